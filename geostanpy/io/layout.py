"""Find the table among a file's rows: under its title, above its notes and totals."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from .._errors import listing, warn
from .._types import Array
from .columns import Cell, Column, Row, Sheet, as_text
from .headings import distinct_names
from .numbers import is_missing, is_number
from .totals import TOTAL

_NOTE = re.compile(
    r"[#*\u2020\u00a9]|\(?\d+ rows?\b|https?:|(?:data )?(?:notes?|sources?|footnotes?)\b"
    r"|(?:crown |ons crown )?copyright\b|terms (?:and|of)\b|licen[sc]ed? under\b",
    re.IGNORECASE,
)
_NAME_HEADER = "Give the line of the column names with `header`."
_ENDS = 500  # the rows at each end of a file that its layout is judged by


@dataclass
class Table:
    """Named columns of cells, the line on which each row starts, and what the file says of its columns."""

    columns: dict[str, Column]
    lines: Array
    labels: dict[str, str] = field(default_factory=dict)
    text: list[str] = field(default_factory=list)
    decimal: str | None = None
    totals: dict[str, Cell] = field(default_factory=dict)

    def line(self, name: str, cell: Cell) -> int:
        """Return the first line on which a column holds a cell."""
        return int(self.lines[self.columns[name].among(cell).argmax()])


def find_table(sheet: Sheet, header: int | None = None) -> Table:
    """Return the table in a sheet, whose column names are on line `header` if that is given."""
    at = _find_header(sheet.rows(slice(_ENDS))) if header is None else _row_on_line(sheet, header)
    (names,) = sheet.rows(slice(at, at + 1))
    body = body_under(names, sheet)
    if header is None:
        first, *rest = body.rows(slice(50))
        if words := _second_header(first, rest):
            headings = [cell for cell in names.cells if cell != ""]
            if len(set(headings)) == len(headings) or len(set(words)) == 1:
                raise ValueError(
                    f"line {first.line} has text ({listing(words, 3)}) above numbers, like units or a second "
                    f"header. Delete it, or pass header={first.line} if it names the columns, or "
                    f"header={names.line} if it is data."
                )
            return find_table(sheet, first.line)  # the first of two rows spans groups of columns
    above = [row for row in sheet.rows(slice(max(at - 1, 0), at)) if row.line == names.line - 1]
    names = distinct_names(names, above[0] if above and len(_filled(above[0])) > 1 else None)
    total = _total_row(body)
    table = tabulate(names, body if total is None else body.take(body.lines < total.line))
    if total is not None:
        table.totals = dict(zip(map(as_text, names.cells), total.cells, strict=False))
    return table


def body_under(header: Row, sheet: Sheet) -> Sheet:
    """Return the rows of data under a header, without comments, rules and notes."""
    body, width = sheet.take(sheet.lines > header.line), len(_filled(header))
    if width > 1 and (short := body.widths < width).any():
        short[short] = body.columns[0].take(short).test(lambda cell: as_text(cell).startswith("#"))
        body = body.take(~short)
    if width > 1 and len(body.lines):
        body = _without_footer(body, width)
    rules = body.wholly(column.test(lambda x: not as_text(x).strip("-=_\u2013")) for column in body.columns)
    body = body.take(~(rules & (body.widths > 1)) & ~repeats(header, body))
    if not len(body.lines):
        raise ValueError(f"it has no data under the column names on line {header.line}.")
    return body


def repeats(row: Row, sheet: Sheet) -> Array:
    """Tell which rows are copies of one, as the header is in files joined end to end."""
    return sheet.wholly(column.among(cell) for column, cell in zip(sheet.columns, row.cells, strict=False))


def tabulate(header: Row, body: Sheet) -> Table:
    """Put rows under their column names. A column with no name and no values is left out."""
    width, least = len(header.cells), _filled(header)[-1] + 1
    wrong = (body.widths < least) | ~body.wholly(column.among("") for column in body.columns[width:])
    for k in np.flatnonzero(wrong)[:1]:
        raise ValueError(
            f"line {body.lines[k]} has {body.widths[k]} field(s), but the header on line "
            f"{header.line} has {width}. Give one value a column, and quote any that holds the separator."
        )
    columns = {}
    for k, (cell, column) in enumerate(zip(header.cells, body.columns, strict=False)):
        name = " ".join(as_text(cell).split())
        if not name and (blank := column.among("")).all():
            continue
        if not name and k >= least:
            raise ValueError(
                f"line {body.lines[blank.argmin()]} has the value {column.take(~blank).sample()[0]!r} beyond "
                f"the last named column. Name that column on line {header.line}, or remove the value."
            )
        if name in columns:
            raise ValueError(f"two columns on line {header.line} are named {name!r}. Rename one of them.")
        columns[name or f"column_{k + 1}"] = column
    return Table(columns, body.lines)


def _filled(row: Row) -> list[int]:
    return [k for k, cell in enumerate(row.cells) if cell != ""]


def _holds_data(row: Row) -> bool:
    """Tell whether a row has a number in it, other than a year, which may name a column."""
    return any(is_number(cell) and not re.fullmatch(r"(19|20)\d\d", as_text(cell)) for cell in row.cells)


def _row_on_line(sheet: Sheet, line: int) -> int:
    if line not in sheet.lines:
        raise ValueError(f"`header` is {line!r}, but no row starts on that line. Lines count from 1.")
    return int((sheet.lines == line).argmax())


def _find_header(rows: list[Row]) -> int:
    """Find the first row with a cell over every column that is mostly filled; the first may lack one."""
    sample = [row for row in rows if len(_filled(row)) > 1] or rows
    uses = Counter(k for row in sample for k in _filled(row))
    needed = {k for k, count in uses.items() if 2 * count > len(sample)}
    needed -= {min(needed)} if len(needed) > 1 else set()
    full = [k for k, row in enumerate(rows) if needed <= set(_filled(row))] or [0]
    usual = float(np.median([len(row.cells) for row in sample]))
    while len(full) > 2 and _is_title(rows[full[0]], rows[full[1]], rows[full[2]], usual):
        del full[0]
    at = full[0]
    if as_text(rows[at].cells[0]).startswith("#") and at + 1 < len(rows) and not _holds_data(rows[at + 1]):
        return at + 1 + _find_header(rows[at + 1 :])
    above = rows[at - 1] if at else None
    rival = above is not None and 2 * len(_filled(above)) > len(rows[at].cells) and not _holds_data(above)
    if _holds_data(rows[at]):
        if rival:  # a header with a name missing
            return at - 1
        raise ValueError(
            f"line {rows[at].line} holds numbers ({listing(rows[at].cells, 4)}), so the header seems to be "
            f"missing. Add a row of column names, or pass header={rows[at].line} if these are the names."
        )
    if rival and at + 1 < len(rows) and not any(_holds_data(row) for row in sample):
        raise ValueError(f"the header could be line {rows[at - 1].line} or {rows[at].line}. {_NAME_HEADER}")
    return at


def _is_title(row: Row, below: Row, third: Row, usual: float) -> bool:
    """Tell whether a row is prose that its commas have cut into more cells than the table under it has."""
    names = not any(is_missing(cell) and cell != "" for cell in below.cells) and not _holds_data(below)
    return _filled(row)[-1] >= usual and names and (_holds_data(third) or len(below.cells) > usual)


def _second_header(first: Row, rest: list[Row]) -> list[Cell]:
    """Return the text that a first row has above numbers, if it is like units or a lower row of headings."""
    numeric = [
        cell
        for k, cell in enumerate(first.cells)
        if sum(is_number(row.cells[k]) for row in rest if k < len(row.cells)) > len(rest) / 2
    ]
    words = [cell for cell in numeric if not is_missing(cell)]
    is_header = (len(words) > 1 or first.cells[0] == "") and not _holds_data(first)
    return words if is_header else []


def _without_footer(body: Sheet, width: int) -> Sheet:
    """Drop the notes under the table. An area with no values is not a note."""
    rows = body.rows(slice(-_ENDS, None))
    start = len(rows)
    while start > 1 and _may_be_note(rows[start - 1], width):
        start -= 1
    data = rows[:start]
    if start == len(rows):
        return body
    gapless = data[-1].line - data[0].line < 1.5 * len(data)
    labels = [as_text(row.cells[_filled(row)[0]]) for row in data]
    coded = all(re.fullmatch(r"\S*\d\S*", label) for label in labels)
    shapes = {re.sub(r"\d", "0", label) for label in labels}
    for above, row in zip(rows[start - 1 :], rows[start:], strict=False):
        text, gap = as_text(row.cells[_filled(row)[0]]), row.line > above.line + 1
        alone, short = len(_filled(row)) == 1, len(row.cells) < width
        prose = " " in text and (short or coded or (gap and alone))
        unlike = gap and gapless and re.sub(r"\d", "0", text) not in shapes and (alone or coded)
        if (_NOTE.match(text) and (alone or short or gap or coded or ":" in text)) or prose or unlike:
            count = np.count_nonzero(body.lines >= row.line)
            warn(f"The rows from line {row.line} on were left out as notes ({count} in all): {text!r}.")
            return body.take(body.lines < row.line)
    return body


def _may_be_note(row: Row, width: int) -> bool:
    """Tell whether a row has few cells and no number, unless it is one that marks a footnote."""
    cells = [row.cells[k] for k in _filled(row)]
    if len(cells) == 2 and re.fullmatch(r"\d\d?", as_text(cells[0])) and as_text(cells[1]).count(" ") > 2:
        cells = cells[1:]
    few = len(cells) == 1 or len(row.cells) < width or len(cells) == 2 < width
    return few and not _holds_data(Row(row.line, cells))


def _total_row(body: Sheet) -> Row | None:
    (last,) = body.rows(slice(-1, None))
    k = _filled(last)[0]
    if len(body.lines) < 3 or not TOTAL.fullmatch(as_text(last.cells[k])):
        return None
    if body.columns[k].among(last.cells[k]).sum() > 1:  # a category, such as both sexes
        return None
    warn(f"Line {last.line} was left out, being a row of totals.")
    return last

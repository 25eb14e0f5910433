"""Find the table among a file's rows: under its title, above its notes and totals."""

import re
from collections import Counter
from dataclasses import dataclass

from .._errors import listing, warn
from .cells import Cell, Row
from .numbers import is_missing, is_number

_NOTE = re.compile(r"#|\*|\u2020|(?:data )?(?:notes?|sources?|footnotes?)\b|\(?\d+ rows?\b", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)
_NAME_HEADER = "Give the line of the column names with `header`."


@dataclass
class Table:
    """Named columns of cells, and the line on which each row starts."""

    columns: dict[str, list[Cell]]
    lines: list[int]


def as_text(cell: Cell) -> str:
    """Write a cell as text; a whole number has no decimal point."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def find_table(rows: list[Row], header: int | None = None) -> Table:
    """Return the table in `rows`, whose column names are on line `header` if that is given."""
    at = _find_header(rows) if header is None else _row_on_line(rows, header)
    names, body = rows[at], _without_footer(rows[at], rows[at + 1 :])
    # Files joined end to end repeat the header.
    body = [row for row in body if row.cells != names.cells and not _is_dashes(row)]
    if not body:
        raise ValueError(f"it has no data under the column names on line {names.line}.")
    if header is None:
        _refuse_second_header(names, body)
    return tabulate(names, _without_total(body))


def tabulate(header: Row, body: list[Row]) -> Table:
    """Put rows under their column names. A column with no name and no values is left out."""
    width, least = len(header.cells), _filled(header)[-1] + 1
    for row in body:
        if len(row.cells) < least or any(cell != "" for cell in row.cells[width:]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} field(s), but the header on line "
                f"{header.line} has {width}. Give one value a column, and quote any that holds the separator."
            )
    columns = {}
    for k, name in enumerate(" ".join(as_text(cell).split()) for cell in header.cells):
        cells = [row.cells[k] if k < len(row.cells) else "" for row in body]
        if not name and k >= least and any(cell != "" for cell in cells):
            row = next(row for row, cell in zip(body, cells, strict=True) if cell != "")
            raise ValueError(
                f"line {row.line} has the value {row.cells[k]!r} beyond the last named column. "
                f"Name that column on line {header.line}, or remove the value."
            )
        if name in columns:
            raise ValueError(f"two columns on line {header.line} are named {name!r}. Rename one of them.")
        if name or any(cell != "" for cell in cells):
            columns[name or f"column_{k + 1}"] = cells
    return Table(columns, [row.line for row in body])


def _filled(row: Row) -> list[int]:
    return [k for k, cell in enumerate(row.cells) if cell != ""]


def _holds_data(row: Row) -> bool:
    """Tell whether a row has a number in it, other than a year, which may name a column."""
    return any(is_number(cell) and not re.fullmatch(r"(19|20)\d\d", as_text(cell)) for cell in row.cells)


def _row_on_line(rows: list[Row], line: int) -> int:
    at = next((k for k, row in enumerate(rows) if row.line == line), None)
    if at is None:
        raise ValueError(f"`header` is {line!r}, but no row starts on that line. Lines count from 1.")
    return at


def _find_header(rows: list[Row]) -> int:
    """Find the first row with a cell over every column that is mostly filled; the first may lack one."""
    sample = [row for row in rows[:500] if len(_filled(row)) > 1] or rows
    uses = Counter(k for row in sample for k in _filled(row))
    needed = {k for k, count in uses.items() if 2 * count > len(sample)}
    needed -= {min(needed)} if len(needed) > 1 else set()
    at = next((k for k, row in enumerate(rows) if needed <= set(_filled(row))), 0)
    if _is_comment(rows[at]) and at + 1 < len(rows) and not _holds_data(rows[at + 1]):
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


def _is_dashes(row: Row) -> bool:
    return len(row.cells) > 1 and all(isinstance(c, str) and not c.strip("-=_\u2013") for c in row.cells)


def _is_comment(row: Row) -> bool:
    return as_text(row.cells[0]).startswith("#")


def _refuse_second_header(names: Row, body: list[Row]) -> None:
    """Refuse a first row of text above numbers: units, or the real header under a title as wide."""
    first, rest = body[0], body[1:50]
    numeric = [
        cell
        for k, cell in enumerate(first.cells)
        if sum(is_number(row.cells[k]) for row in rest if k < len(row.cells)) > len(rest) / 2
    ]
    words = [cell for cell in numeric if not is_missing(cell)]
    if (len(words) > 1 or (words and first.cells[0] == "")) and not _holds_data(first):
        raise ValueError(
            f"line {first.line} has text ({listing(words, 3)}) above numbers, like units or a second header. "
            f"Delete it, or pass header={first.line} if it names the columns, or header={names.line} if "
            "it is data."
        )


def _without_footer(header: Row, body: list[Row]) -> list[Row]:
    """Drop comment lines, and the notes under the table. An area with no values is not a note."""
    width = len(_filled(header))
    if width < 2:
        return body
    body = [row for row in body if not (_is_comment(row) and len(row.cells) < width)]
    start = len(body)
    while start > 1 and not _holds_data(body[start - 1]) and _is_partial(body[start - 1], width):
        start -= 1
    for k in range(start, len(body)):
        text = as_text(body[k].cells[_filled(body[k])[0]])
        set_apart = body[k].line > body[k - 1].line + 1 or len(body[k].cells) < width
        if _NOTE.match(text) or (set_apart and " " in text):
            warn(f"The rows from line {body[k].line} on were left out as notes under the table: {text!r}.")
            return body[:k]
    return body


def _is_partial(row: Row, width: int) -> bool:
    return len(_filled(row)) == 1 or len(row.cells) < width


def _without_total(body: list[Row]) -> list[Row]:
    last = body[-1]
    k = _filled(last)[0]
    if len(body) < 3 or not _TOTAL.fullmatch(as_text(last.cells[k])):
        return body
    if any(row.cells[k : k + 1] == [last.cells[k]] for row in body[:-1]):  # a category, such as both sexes
        return body
    warn(f"Line {last.line} was left out, being a row of totals.")
    return body[:-1]

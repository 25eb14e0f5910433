"""Read an export from CDC WONDER."""

import re
from collections.abc import Iterable
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import listing, warn
from .._types import Array
from .cells import about, read_cells
from .columns import Cell, Column, Row, Sheet, as_text
from .layout import repeats, tabulate
from .numbers import HIDDEN, is_missing, is_value
from .selection import counted
from .values import to_frame

_NO_VALUE = ("missing", "unreliable", "not applicable", "not available")
_COUNTS = ("Deaths", "Births", "Count", "Cases")
_CODE_WIDTHS = {"County": 5, "State": 2}
_LEFT_OUT = {"Show Suppressed": "suppressed counts", "Show Zero Values": "counts of zero"}
_CODE = re.compile(r"(.+)[ ._]Code")  # R and other programs replace the space
_PROVISIONAL = re.compile(r" *\(provisional[^)]*\)", re.IGNORECASE)
_INCOMPLETE = ["provisional", "partial"]
_PERIOD = re.compile("Year|Quarter|Month|Week")
_BLANK = ("", "NA", "NaN", "nan")


def read_wonder(
    path: str | PathLike[str] | Iterable[str | PathLike[str]],
    *,
    id: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Read a CDC WONDER export, without its notes and totals.

    A suppressed or missing value becomes NaN, and zero stays zero. To model the suppressed counts, pass
    ``censored="suppressed"`` and ``censor_point`` to a Stan model. Every model warns if they
    are not censored.

    Parameters
    ----------
    path : str, path or a list of these
        The export, as downloaded or saved again as CSV or Excel. Several with the same columns are put end to
        end. If their rows are for the same groups, a column ``file`` tells them apart.
    id : str, optional
        The column that becomes the index, such as ``"County Code"``.
    decimal, encoding, sheet : str, optional
        As in `read_table`.
    quiet : bool
        Whether to keep from printing how many rows of totals were left out.

    Returns
    -------
    pandas.DataFrame
        The export's columns under their own names, with codes as text, and three boolean columns:
        ``suppressed`` and ``missing`` say why the count is NaN, and ``unreliable`` marks flagged rates.
        An export with provisional data also has ``provisional``, and ``partial`` for incomplete periods.
    """
    frames = {}
    for file in [path] if isinstance(path, str | PathLike) else path:
        with about(file):
            if str(file) in frames:
                raise ValueError("it is listed twice. List each export once.")
            cells = read_cells(file, encoding=encoding, sheet=sheet)
            frames[str(file)] = wonder_frame(*cells, id=id, decimal=decimal, quiet=quiet)
    if not frames:
        raise ValueError("`path` lists no file. Check the folder, or the pattern of the names.")
    return _stacked(frames) if len(frames) > 1 else frames.popitem()[1]


def _stacked(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Put exports end to end, keeping apart the rows that would otherwise count one group twice."""
    (first, model), *others = frames.items()
    for file, frame in others:
        if odd := set(frame.columns).symmetric_difference(model.columns).difference(_INCOMPLETE):
            raise ValueError(
                f"Only one of {first!r} and {file!r} has the column {listing(sorted(odd))}. Export them with "
                "the same groups and measures, or read each by itself."
            )
    table = pd.concat(frames.values(), ignore_index=model.index.name is None)
    for flag in table.columns.intersection(_INCOMPLETE):
        table[flag] = table[flag].eq(True)
    codes = table.reset_index().filter(regex=f"^{_CODE.pattern}$")
    if (shared := codes.duplicated()).any():
        table["file"] = np.repeat(_short_names(list(frames)), [len(frame) for frame in frames.values()])
        warn(
            f"{shared.sum():,} rows are for a group that an earlier export has too. The column 'file' tells "
            "them apart. If the exports overlap, and do not differ in years or causes, deaths count twice."
        )
    return table


def _short_names(files: list[str]) -> list[str]:
    names = [Path(file).name for file in files]
    return names if len(set(names)) == len(names) else files


def is_wonder(sheet: Sheet) -> bool:
    """Tell whether a sheet comes from CDC WONDER, by its paired columns and its notes."""
    header = _header(sheet)
    if header is None:
        return False
    as_exported = header.cells[0] == "Notes" and any(as_text(x).endswith(" Code") for x in header.cells)
    return as_exported or bool(_notes(header, sheet).among("---").any())


def _header(sheet: Sheet) -> Row | None:
    """Return the first row that names a pair such as "County" and "County Code"."""
    return next((row for row in sheet.rows(slice(20)) if _pairs(row)), None)


def _pairs(header: Row) -> dict[int, int]:
    """Return the position of each column of codes, and of the column that it codes."""
    names = {as_text(cell): k for k, cell in enumerate(header.cells)}
    found = {k: _CODE.fullmatch(name) for name, k in names.items()}
    return {k: names[code[1]] for k, code in found.items() if code and code[1] in names}


def _notes(header: Row, sheet: Sheet) -> Column:
    return sheet.columns[header.cells.index("Notes") if "Notes" in header.cells else 0]


def wonder_frame(
    sheet: Sheet, sep: str | None, *, id: str | None, decimal: str | None, quiet: bool
) -> pd.DataFrame:
    """Build the result of `read_wonder` from a file's cells, using them up."""
    header = _header(sheet)
    if header is None:
        raise ValueError(
            "it is not a CDC WONDER export, whose header has a pair of columns such as 'County' and "
            "'County Code'. Use `read_table` for other tables."
        )
    pairs = _pairs(header)
    coded = [k for k, cell in enumerate(header.cells) if k in pairs or as_text(cell).endswith(" Code")]
    # Notes run from a rule to the end, or to the header of another export that was put after them.
    starts, rules = repeats(header, sheet), _notes(header, sheet).among("---")
    notes = _latest(rules, sheet.lines) > _latest(starts, sheet.lines)
    body = (sheet.lines > header.line) & ~starts & ~notes
    kept = body.copy()
    for k in coded:  # a total or subtotal has no code for the groups that it adds up
        code, label = sheet.columns[k], sheet.columns[pairs.get(k, k)]
        kept &= ~(code.among("") | (code.among(*_BLANK) & label.among(*_BLANK))) | (sheet.widths <= k)
    if not kept.any():
        raise ValueError("it has no rows other than totals and notes.")
    if (totals := int(np.sum(body & ~kept))) and not quiet:
        print(f"Left out {counted(totals, 'row')} of totals.")
    _warn_of_hidden_rows(sheet.take(notes).rows())
    names = [" ".join(as_text(cell).split()) for cell in header.cells]
    table = tabulate(header, sheet.take(kept))
    sheet.columns.clear()
    columns = table.columns
    for name in ("Notes", *(["column_1"] if names[:2] == ["", "Notes"] else [])):  # R's row numbers too
        columns.pop(name, None)
    labels = [names[k] for k in sorted({*coded, *pairs.values()})]
    measures = [name for name in columns if name not in labels]
    if not measures:
        raise ValueError("it has no column of counts. Export it again with Deaths, Births or Cases.")
    unreliable = _mention("unreliable", [columns[name] for name in measures])
    periods = {
        word: _mention(rf"\(.*{word}.*\)", [columns[name] for name in labels if _PERIOD.search(name)])
        for word in _INCOMPLETE
    }
    for name in measures:
        columns[name] = columns[name].edit(_measure)
    for name in labels if np.any(periods["provisional"]) else ():
        columns[name] = columns[name].edit(lambda cell: _PROVISIONAL.sub("", as_text(cell)))
    for k in coded:
        columns[names[k]] = columns[names[k]].edit(partial(_code, names[k]))
    count = columns[next((name for name in measures if name in _COUNTS), measures[0])]
    suppressed = count.among(HIDDEN)
    flags = {"suppressed": suppressed, "missing": count.test(is_missing) & ~suppressed}
    flags |= {"unreliable": unreliable} | {word: rows for word, rows in periods.items() if np.any(rows)}
    text = [name for name in labels if name != "Year" or not all(map(is_value, columns[name].kinds))]
    frame = to_frame(table, sep, id=id, text=text, decimal=decimal)
    for name, rows in flags.items():
        frame[name] = rows
    return frame


def _latest(marked: Array, lines: Array) -> Array:
    return np.maximum.accumulate(np.where(marked, lines, 0))


def _mention(pattern: str, columns: list[Column]) -> Array:
    search = re.compile(pattern, re.IGNORECASE).search
    return np.any([column.test(lambda cell: search(as_text(cell))) for column in columns], axis=0)


def _measure(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return cell
    if cell.lower() == "suppressed":
        return HIDDEN
    return "" if cell.lower() in _NO_VALUE else cell.removesuffix("(Unreliable)").strip()


def _code(name: str, cell: Cell) -> Cell:
    """Put back the leading zero that a spreadsheet drops from a FIPS code, and drop the ".0" pandas adds."""
    width = next((width for place, width in _CODE_WIDTHS.items() if place in name), 0)
    digits = re.fullmatch(r"(\d+)(?:\.0)?", as_text(cell))
    return digits[1].zfill(width) if digits and (width or "Year" in name) else cell


def _warn_of_hidden_rows(notes: list[Row]) -> None:
    text = "\n".join(as_text(cell) for row in notes for cell in row.cells)
    for option, what in _LEFT_OUT.items():
        if re.search(rf"{option}: False", text):
            warn(
                f"This export leaves out the rows with {what}, which biases rates upwards. "
                f"Export it again with {option!r} ticked."
            )

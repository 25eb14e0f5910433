"""Read a table as people save one, without guessing at what is ambiguous."""

import re
from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from .._errors import as_list, check_choice, listing, suggestion, warn
from .acs import NO_ESTIMATE
from .cells import Cell, Row, about, read_cells
from .layout import Table, as_text, find_table
from .numbers import decimal_evidence, is_missing, is_number, parse_number, stray_text

_ID_NAME = re.compile(r"(fips|geo_?id|zcta|(?<![a-z])zip|postcode)[\W_]?(code|no|\d*)$", re.IGNORECASE)
_CODE = re.compile(r"0\d+|\d{16,}")  # digits that a number would not keep
_TRUTH = {"true": True, "false": False}


def read_table(
    path: str | PathLike[str],
    *,
    id: str | None = None,
    text: str | Iterable[str] = (),
    na_values: Any = (),
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel file, finding its encoding, separator, number format and header.

    Titles, blank rows, notes and a last row of totals are left out. Ids keep their leading zeros. Where a
    file can be read in two ways, the error names the line, the value and the option that settles it.

    Parameters
    ----------
    path : str or path
        The file. Its content decides how it is read, not its extension.
    id : str, optional
        The column of area ids. It is read as text and becomes the index.
    text : str or list of str
        Columns to keep as text. So are those with leading zeros, and those named like FIPS, GEOID or ZIP.
    na_values : str, number or list
        Values that mean "missing", beyond blanks and common marks such as ``NA``, ``.`` and ``-``.
    decimal : {".", ","}, optional
        The decimal mark. The other mark, a space or an apostrophe may separate thousands.
    sep : str, optional
        The character between fields.
    encoding : str, optional
        The encoding of a file with no byte-order mark, such as ``"cp1250"``. By default UTF-8 or UTF-16,
        or else Windows-1252 with a warning.
    header : int, optional
        The line that holds the column names, counted from 1 as in an editor or a spreadsheet.
    sheet : str, optional
        The name of the sheet, for a workbook with several tables.

    Returns
    -------
    pandas.DataFrame
    """
    with about(path):
        rows, sep = read_cells(path, sep=sep, encoding=encoding, sheet=sheet)
        if header is None and is_wonder(rows):
            raise ValueError(
                "it is a CDC WONDER export. Use `read_wonder`, which marks suppressed counts, or give "
                "`header` to read it as a plain table."
            )
        return to_frame(find_table(rows, header), sep, id=id, text=text, na_values=na_values, decimal=decimal)


def is_wonder(rows: list[Row]) -> bool:
    """Tell whether rows come from CDC WONDER, by its paired columns and its notes."""
    at = wonder_header(rows)
    return at is not None and (rows[at].cells[0] == "Notes" or any("---" in row.cells[:1] for row in rows))


def wonder_header(rows: list[Row]) -> int | None:
    """Return the position of the first row that names a pair such as "County" and "County Code"."""
    pairs = (at for at, row in enumerate(rows[:20]) if any(f"{x} Code" in row.cells for x in row.cells))
    return next(pairs, None)


def to_frame(
    table: Table,
    sep: str | None,
    *,
    id: str | None = None,
    text: str | Iterable[str] = (),
    na_values: Any = (),
    decimal: str | None = None,
) -> pd.DataFrame:
    """Give each column its type. The options are those of `read_table`."""
    kept = [*as_list(text), *([] if id is None else [id])]
    for name in kept:
        if name not in table.columns:
            raise ValueError(f"it has no column {name!r}. {suggestion(name, table.columns)}")
    blanks = {
        as_text(value) for value in (na_values if pd.api.types.is_list_like(na_values) else [na_values])
    }
    columns = {
        name: ["" if as_text(cell) in blanks else cell for cell in cells] if blanks else cells
        for name, cells in table.columns.items()
    }
    values = {name: [c for c in dict.fromkeys(cells) if not is_missing(c)] for name, cells in columns.items()}
    candidates = [name for name in columns if name not in kept and not _holds_ids(name, values[name])]
    numeric = {name: values[name] for name in candidates if all(map(is_number, values[name]))}
    marks = _decimal_marks(table, numeric, decimal, sep)
    frame = {}
    for name, cells in columns.items():
        if name in numeric:
            frame[name] = _numbers(name, cells, marks[name])
        elif name in candidates and all(as_text(value).lower() in _TRUTH for value in values[name]):
            truth = pd.Series([_TRUTH.get(as_text(cell).lower()) for cell in cells], dtype="boolean")
            frame[name] = truth if truth.hasnans else truth.astype(bool)
        else:
            frame[name] = _text(cells)
            if name in candidates and (stray := stray_text(values[name])):
                warn(
                    f"Column {name!r} was read as text, because among its numbers is {listing(stray, 3)} "
                    f"(line {_line(table, name, stray[0])}). List what means 'missing' in `na_values`, "
                    "or the column in `text`."
                )
    if id is None:
        return pd.DataFrame(frame)
    _check_ids(table, id, frame[id])
    return pd.DataFrame(frame).set_index(id)


def _holds_ids(name: str, values: list[Cell]) -> bool:
    if _ID_NAME.search(name) and all(as_text(value).isalnum() for value in values):
        return True
    return any(isinstance(value, str) and _CODE.fullmatch(value) for value in values)


def _line(table: Table, name: str, cell: Cell) -> int:
    return table.lines[table.columns[name].index(cell)]


def _decimal_marks(
    table: Table, numeric: dict[str, list[Cell]], decimal: str | None, sep: str | None
) -> dict[str, str]:
    """Decide each column's decimal mark: from the option, else its own values, else the other columns."""
    evidence = {name: decimal_evidence(values) for name, values in numeric.items()}
    proven = {mark for found in evidence.values() for mark in found} - {"?"}
    if decimal is not None:
        proven = {check_choice(decimal, ".,", "decimal mark")}
    marks = {}
    for name, found in evidence.items():
        where = {mark: f"{cell!r} on line {_line(table, name, cell)}" for mark, cell in found.items()}
        own = set(found) - {"?"}
        if len(own) == 2:
            raise ValueError(
                f"column {name!r} mixes decimal marks: {where['.']} and {where[',']}. Use one of them."
            )
        if decimal is not None and own - proven:
            raise ValueError(f"column {name!r} has {where[own.pop()]}, which contradicts {decimal=}.")
        options = own or proven
        if not options and sep == "," and not any("," in as_text(value) for value in numeric[name]):
            options = {"."}  # where commas part the fields, 1.234 is not a thousand
        if "?" in found and len(options) != 1:
            raise ValueError(
                f"column {name!r} has {where['?']}, where the mark could be a decimal mark or a "
                "thousands separator. Name the file's decimal mark with decimal='.' or decimal=','."
            )
        marks[name] = min(options) if len(options) == 1 else "."
    return marks


def _numbers(name: str, cells: list[Cell], mark: str) -> pd.Series:
    known = {cell: parse_number(cell, mark) for cell in dict.fromkeys(cells)}
    percent = [cell for cell in known if as_text(cell).endswith("%")]
    if percent and len(percent) < sum(value is not None for value in known.values()):
        raise ValueError(f"column {name!r} mixes plain numbers with {percent[0]!r}. Use one form.")
    if percent:
        warn(f"Column {name!r} was read as fractions, so that {percent[0]!r} is {known[percent[0]]:g}.")
    if codes := [code for code in NO_ESTIMATE if code in known.values()]:
        warn(f"Column {name!r} holds {codes[0]}, the Census Bureau's code for none. List it in `na_values`.")
    numbers = np.array([known[cell] for cell in cells], dtype=float)
    whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def _text(cells: list[Cell]) -> pd.Series:
    words = [as_text(cell) for cell in cells]
    # Among two-letter codes, NA is Namibia or North America.
    abbreviations = all(re.fullmatch("([A-Z]{2})?", word) for word in set(words))
    absent = {"", "#N/A", "N/A", "NaN", "nan", "<NA>", "NULL"} | (set() if abbreviations else {"NA"})
    return pd.Series([None if word in absent else word for word in words])


def _check_ids(table: Table, name: str, ids: pd.Series) -> None:
    for line, value in zip(table.lines, ids, strict=True):
        if pd.isna(value):
            raise ValueError(f"line {line} has no id in column {name!r}. Fill it in, or delete the row.")
        if re.fullmatch(r"\d[.,]\d+E\+\d+", value, re.IGNORECASE):
            raise ValueError(
                f"the id {value!r} on line {line} was rounded by a spreadsheet. "
                f"Export the table again with column {name!r} formatted as text."
            )

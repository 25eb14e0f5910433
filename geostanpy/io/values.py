"""Give each column of a table its type: numbers, truth values or text."""

import re
from collections.abc import Iterable
from itertools import chain, filterfalse
from typing import Any

import numpy as np
import pandas as pd

from .._errors import as_list, check_choice, listing, suggestion, warn
from .._types import Array
from .acs import NO_ESTIMATE
from .columns import Cell, Column, as_text
from .ids import id_parts, indexed_by
from .layout import Table
from .numbers import HIDDEN, decimal_evidence, is_missing, is_number, is_value, parse_number, stray_text
from .totals import DASHES, read_dashes, unlabelled_totals

_ID_NAME = re.compile(r"(fips|geo_?id|zcta|(?<![a-z])zip|postcode)[\W_]?(code|no|\d*)$", re.IGNORECASE)
_CODE = re.compile(r"0\d+|\d{16,}")  # digits that a number would not keep
_WITHHELD = re.compile(r"(?:data )?(?:suppressed|not available|not applicable)", re.IGNORECASE)
_TRUTH = {"true": True, "false": False}
_ABSENT = ("", HIDDEN, "#N/A", "N/A", "NaN", "nan", "<NA>", "NULL")
_PLACEHOLDERS = (-99, -888, -999, -999.9, -999.99, -8888, -9999, -99999, -999999, -9999999, -99999999)


def to_frame(
    table: Table,
    sep: str | None,
    *,
    id: Any = None,
    text: str | Iterable[str] = (),
    na_values: Any = (),
    decimal: str | None = None,
    totals: bool = False,
) -> pd.DataFrame:
    """Use up a table to make a frame. `totals` drops unlabelled totals; the rest is as in `read_table`."""
    columns, ids = table.columns, id_parts(id, table.columns)
    kept = [*as_list(text), *ids, *table.text]
    for name in kept:
        if name not in columns:
            raise ValueError(f"it has no column {name!r}. {suggestion(name, columns)}")
    blanks = {as_text(x) for x in (na_values if pd.api.types.is_list_like(na_values) else [na_values])}
    if blanks:
        columns.update({name: _blanked(column, blanks) for name, column in columns.items()})
    candidates = [name for name in columns if name not in kept and not _holds_ids(name, columns[name])]
    _blank_withheld(columns, candidates)
    numeric = {
        name: [*dict.fromkeys(_values(columns[name]))]
        for name in candidates
        if all(map(is_value, columns[name].kinds))
    }
    marks = _decimal_marks(table, numeric, decimal or table.decimal, sep)
    dashes = {name: rows for name in numeric if (rows := columns[name].among(*DASHES)).any()}
    typed: dict[str, Any] = {}
    for name in list(columns):
        if name in numeric:
            typed[name] = _numbers(name, columns[name], numeric[name], marks[name], blanks)
        elif name in candidates and all(as_text(x).lower() in _TRUTH for x in _values(columns[name])):
            truth = columns[name].test(lambda cell: _TRUTH.get(as_text(cell).lower()))
            missing = columns[name].test(is_missing)
            typed[name] = pd.arrays.BooleanArray(truth, missing) if missing.any() else truth
        else:
            typed[name] = _text(columns[name])
            if name in candidates:
                _warn_of_stray_text(table, name)
        if name not in ids:
            del columns[name]
    frame = pd.DataFrame(typed, copy=False)
    _warn_of_placeholders(frame, numeric)
    total = unlabelled_totals(frame) if totals else np.zeros(len(frame), bool)
    for name in ids:
        _check_ids(table, name, frame[name].isna().to_numpy() & ~total)
    stated = {name: parse_number(table.totals.get(name, ""), marks[name]) for name in dashes}
    read_dashes(frame, dashes, stated)
    if total.any():
        warn(f"Line {listing(table.lines[total])} was left out, being a row of totals with no label.")
        frame = frame[~total].reset_index(drop=True)
        frame = frame.assign(**{name: _whole(frame[name].to_numpy(float)) for name in numeric})
    if table.labels:
        frame.attrs["labels"] = table.labels
    return frame if id is None else indexed_by(frame, id, "it")


def _blanked(column: Column, words: set[str]) -> Column:
    """Make some words missing, with the mark of a suppressed count for those that say so."""
    hidden = {word for word in words if "suppress" in word.lower()}
    return column.replace(hidden, HIDDEN).replace(words, "")


def _blank_withheld(columns: dict[str, Column], candidates: list[str]) -> None:
    """Read words such as "Data suppressed" as missing, where all else in their column is numbers."""
    found = {}
    for name in candidates:
        kinds = columns[name].kinds
        words = {as_text(cell) for cell in kinds if _WITHHELD.fullmatch(as_text(cell))}
        if words and any(map(is_number, kinds)) and all(cell in words or is_value(cell) for cell in kinds):
            columns[name], found[name] = _blanked(columns[name], words), words
    if found:
        warn(
            f"Column {listing(found, 5)} has {listing(sorted(set().union(*found.values())))}, which was read "
            "as missing. To model suppressed counts, pass censored='suppressed' and `censor_point`."
        )


def _values(column: Column) -> Iterable[Cell]:
    return filterfalse(is_missing, column.kinds)


def _holds_ids(name: str, column: Column) -> bool:
    if _ID_NAME.search(name) and all(as_text(value).isalnum() for value in _values(column)):
        return True
    return any(isinstance(value, str) and _CODE.fullmatch(value) for value in _values(column))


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

        def where(mark: str, name: str = name) -> str:
            return f"{evidence[name][mark]!r} on line {table.line(name, evidence[name][mark])}"

        own = set(found) - {"?"}
        if len(own) == 2:
            raise ValueError(
                f"column {name!r} mixes decimal marks: {where('.')} and {where(',')}. Use one of them."
            )
        if decimal is not None and own - proven:
            raise ValueError(f"column {name!r} has {where(own.pop())}, which contradicts {decimal=}.")
        options = own or proven
        if not options and sep == "," and not any("," in as_text(value) for value in numeric[name]):
            options = {"."}  # where commas part the fields, 1.234 is not a thousand
        if "?" in found and len(options) != 1:
            raise ValueError(
                f"column {name!r} has {where('?')}, where the mark could be a decimal mark or a "
                "thousands separator. Name the file's decimal mark with decimal='.' or decimal=','."
            )
        marks[name] = min(options) if len(options) == 1 else "."
    return marks


def _numbers(name: str, column: Column, kinds: list[Cell], mark: str, blanks: set[str]) -> Array:
    percent = [cell for cell in kinds if as_text(cell).endswith("%")]
    if percent and len(percent) < len(kinds):
        raise ValueError(f"column {name!r} mixes plain numbers with {percent[0]!r}. Use one form.")
    if percent:
        fraction = parse_number(percent[0], mark)
        warn(f"Column {name!r} was read as fractions, so that {percent[0]!r} is {fraction:g}.")
    numbers = column.numbers(mark)
    for value in {parse_number(word, ".") for word in blanks} - {None} if not percent else ():
        numbers[numbers == value] = np.nan  # -999 is also written -999.0
    return _whole(numbers)


def _whole(numbers: Array) -> Array:
    whole = (numbers == np.trunc(numbers)).all() and max(numbers.max(), -numbers.min()) < 2**53
    return numbers.astype(np.int64) if whole else numbers


def _warn_of_placeholders(frame: pd.DataFrame, numeric: Iterable[str]) -> None:
    """Warn of numbers such as -999 that lie far below all others, and so stand for none."""
    found: dict[float, list[str]] = {}
    for name in numeric:
        values = frame[name].to_numpy()
        low = values[values < -40]
        coded = np.isin(low, [*NO_ESTIMATE, *_PLACEHOLDERS])
        for code in np.unique(low[coded]).tolist():
            if not (low[~coded] < code / 2).any():
                found.setdefault(code, []).append(name)
    for code, names in found.items():
        meaning = "the Census Bureau's code" if code in NO_ESTIMATE else "a common code"
        warn(
            f"Column {listing(names, 5)} holds {as_text(float(code))}, {meaning} for none. "
            "List it in `na_values`."
        )


def _warn_of_stray_text(table: Table, name: str) -> None:
    column = table.columns[name]
    sample = [*filterfalse(is_missing, column.sample())]
    if not stray_text(sample) and not all(map(is_number, sample)):
        return  # the first rows show it to be text
    if stray := stray_text(chain(sample, column.kinds)):
        warn(
            f"Column {name!r} was read as text, because among its numbers is {listing(stray, 3)} "
            f"(line {table.line(name, stray[0])}). List what means 'missing' in `na_values`, "
            "or the column in `text`."
        )


def _text(column: Column) -> pd.Series:
    # Among two-letter codes, NA is Namibia or North America.
    abbreviations = all(re.fullmatch("([A-Z]{2})?", as_text(cell)) for cell in column.kinds)
    return column.text(_ABSENT if abbreviations else (*_ABSENT, "NA"))


def _check_ids(table: Table, name: str, blank: Array) -> None:
    for line in table.lines[blank][:1]:
        raise ValueError(f"line {line} has no id in column {name!r}. Fill it in, or delete the row.")
    for value in table.columns[name].kinds:
        if re.fullmatch(r"\d[.,]\d+E\+\d+", as_text(value), re.IGNORECASE):
            raise ValueError(
                f"the id {as_text(value)!r} on line {table.line(name, value)} was rounded by a spreadsheet. "
                f"Export the table again with column {name!r} formatted as text."
            )

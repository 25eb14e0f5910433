"""The layouts and marks of the US Census Bureau, Eurostat and the UK's statistical offices."""

import re
from collections.abc import Callable
from itertools import pairwise

from .._errors import listing, warn
from .columns import Cell, Row, Sheet, as_text
from .layout import Table, body_under, repeats, tabulate
from .numbers import HIDDEN, is_value

_CENSUS_NONE = {"-", "**", "***", "N", "(X)"}
_CENSUS_NUMBER = re.compile(r"(?:\u00b1|\+/-)? ?(-?[\d,.]+%?) ?([-+]|\(r\d+\))?")
_EUROSTAT_KEY = re.compile(r"(?:\w+[,;])+\w+\\\w+|geo\\time\w*")
_EUROSTAT_VALUE = re.compile(r"(:|[-+]?[\d.]+(?:[eE][-+]?\d+)?) *([a-zA-Z@]*)")
_SHORTHAND = re.compile(r"([-+\d.,%]*) ?\[(b|c|e|er|f|p|r|u|w|x|z|low)\]")


def published_table(sheet: Sheet, header: int | None, text: list[str]) -> Table | None:
    """Return the table of a download from data.census.gov or Eurostat, or None for any other.

    The columns in `text` keep their marks.
    """
    rows = sheet.rows(slice(20))
    for names, below in pairwise(rows):
        if header not in (None, names.line):
            continue
        if any(map(_is_census_id, names.cells)) and _is_census(names, below):
            return _census(sheet, names, below, text)
        if _EUROSTAT_KEY.fullmatch(as_text(names.cells[0])):
            return _eurostat_download(tabulate(names, body_under(names, sheet)), text)
        if names.cells[0] == "TIME" and as_text(below.cells[0]).startswith("GEO ("):
            return _eurostat_spreadsheet(sheet, names, below)
    return None


def _is_census_id(name: Cell) -> bool:
    return bool(re.fullmatch(r"geo[_. ]id", as_text(name), re.IGNORECASE))


def _census_id(names: Row, row: Row) -> str:
    return next(
        (as_text(x) for name, x in zip(names.cells, row.cells, strict=False) if _is_census_id(name)), ""
    )


def _is_census(names: Row, below: Row) -> bool:
    """Tell a download by its row of labels or, if that was deleted, by its codes for columns."""
    codes = any(re.fullmatch(r"[A-Z]+\d\w*_\d+P?[EMN]", as_text(name)) for name in names.cells)
    return codes or _census_id(names, below).lower() in ("geography", "id", "geographic identifier code")


def _census(sheet: Sheet, names: Row, below: Row, text: list[str]) -> Table:
    labelled = not re.search(r"\d", _census_id(names, below))
    body = body_under(names, sheet.take(~repeats(below, sheet)) if labelled else sheet)
    table = tabulate(names, body)
    if labelled:
        pairs = zip(map(as_text, names.cells), map(as_text, below.cells), strict=False)
        table.labels = {name: label for name, label in pairs if name}
    table.text = [
        name for name in table.columns if re.fullmatch(r"(?i)GEO[_. ].*|NAME|\w+_\d+P?[EMN]A", name)
    ]
    flagged = _split_marks(table, _census_marks, text)
    bounded = [name for name in flagged if table.columns[f"{name}_flag"].among("+", "-").any()]
    if bounded:
        warn(
            f"Column {listing(bounded, 5)} has values known only to lie beyond a limit, such as '250,000+'. "
            f"They were read as the limit, and are marked in {bounded[0] + '_flag'!r}."
        )
    return table


def _census_marks(cell: str) -> tuple[str, str]:
    if cell == "*****":  # the margin of an estimate that is controlled, and so exact
        return "0", ""
    if found := _CENSUS_NUMBER.fullmatch(cell):
        return re.sub(r",(?=\d{3}\b)", "", found[1]), found[2] or ""
    return "" if cell in _CENSUS_NONE else cell, ""


def _eurostat_download(table: Table, text: list[str]) -> Table:
    """Part the first column into its dimensions, and each value from its flags."""
    key = next(iter(table.columns))
    names, keys = re.split("[,;]", key.partition("\\")[0]), table.columns.pop(key)
    for cell in keys.kinds:
        if len(re.split("[,;]", as_text(cell))) != len(names):
            raise ValueError(f"it has {cell!r} under {key!r}, which does not fit. Download it again.")
    dimensions = {
        name: keys.edit(lambda cell, k=k: re.split("[,;]", as_text(cell))[k])  # type: ignore[misc]
        for k, name in enumerate(names)
    }
    table.columns, table.text, table.decimal = dimensions | table.columns, names, "."
    _split_marks(table, _eurostat_marks, text)
    return table


def _eurostat_marks(cell: str) -> tuple[str, str]:
    found = _EUROSTAT_VALUE.fullmatch(cell)
    if found is None:
        return cell, ""
    return HIDDEN if found[1] == ":" and "c" in found[2].lower() else found[1], found[2]


def _eurostat_spreadsheet(sheet: Sheet, periods: Row, places: Row) -> Table:
    """Join the two rows of headings. Flags stand in columns with none, and notes follow a blank row."""
    names: list[Cell] = []
    for period, place in zip(map(as_text, periods.cells), places.cells, strict=False):
        names.append(place or period or f"{names[-1]}_flag")
    body = sheet.take(sheet.lines > places.line)
    body = body.take(body.lines - places.line == range(1, len(body.lines) + 1))
    header = Row(places.line, names)
    body = body_under(header, body)
    used = [
        name if not column.among("").all() else "" for name, column in zip(names, body.columns, strict=False)
    ]
    return tabulate(Row(places.line, used), body)


def split_shorthand(table: Table, text: list[str]) -> Table:
    """Read the shorthand of UK official statistics, such as ``[x]`` for not available and ``12 [u]``."""

    def marks(cell: str) -> tuple[str, str]:
        found = _SHORTHAND.fullmatch(cell)
        return (cell, "") if found is None else (found[1] or HIDDEN * (found[2] == "c"), found[2])

    if flagged := _split_marks(table, marks, text):
        warn(
            f"Column {listing(flagged, 5)} has shorthand such as '[x]' or '[c]', which was read as missing "
            f"where it stands alone. It is kept in {flagged[0] + '_flag'!r}."
        )
    return table


def _split_marks(table: Table, split: Callable[[str], tuple[str, str]], text: list[str]) -> list[str]:
    """Part each cell into value and mark, in columns where that leaves numbers. Name those with marks."""

    def value(cell: Cell) -> Cell:
        return split(cell)[0] if isinstance(cell, str) else cell

    def mark(cell: Cell) -> Cell:
        return split(cell)[1] if isinstance(cell, str) else ""

    flags = {}
    for name, column in table.columns.items():
        if name in (*text, *table.text) or not all(map(is_value, map(value, column.kinds))):
            continue
        table.columns[name] = column.edit(value)
        if any(map(mark, column.kinds)):
            flags[name] = column.edit(mark)
    for name, column in flags.items():
        if f"{name}_flag" in table.columns:
            raise ValueError(
                f"the marks of column {name!r} need the name {name + '_flag'!r}. Rename that one."
            )
        table.columns[f"{name}_flag"] = column
        table.text.append(f"{name}_flag")
    return list(flags)

"""Read an export from CDC WONDER."""

import re
from os import PathLike

import pandas as pd

from .._errors import warn
from .cells import Cell, Row, about, read_cells
from .layout import as_text, tabulate
from .numbers import is_missing, is_number
from .tables import to_frame, wonder_header

_NO_VALUE = ("suppressed", "missing", "unreliable", "not applicable", "not available")
_COUNTS = ("Deaths", "Births", "Count", "Cases")
_CODE_WIDTHS = {"County": 5, "State": 2}
_HIDDEN = {"Show Suppressed": "suppressed counts", "Show Zero Values": "counts of zero"}


def read_wonder(
    path: str | PathLike[str],
    *,
    id: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CDC WONDER export, without its notes and totals.

    A suppressed or missing value becomes NaN, and zero stays zero. To model the suppressed counts, pass
    ``censored="suppressed"`` and ``censor_point`` to a Stan model.

    Parameters
    ----------
    path : str or path
        The export, as downloaded or saved again as CSV or Excel.
    id : str, optional
        The column that becomes the index, such as ``"County Code"``.
    decimal, encoding, sheet : str, optional
        As in `read_table`.

    Returns
    -------
    pandas.DataFrame
        The export's columns under their own names, with codes as text, and three boolean columns:
        ``suppressed`` and ``missing`` say why the count is NaN, and ``unreliable`` marks flagged rates.
    """
    with about(path):
        rows, sep = read_cells(path, encoding=encoding, sheet=sheet)
        return wonder_frame(rows, sep, id=id, decimal=decimal)


def wonder_frame(rows: list[Row], sep: str | None, *, id: str | None, decimal: str | None) -> pd.DataFrame:
    """Build the result of `read_wonder` from a file's rows."""
    at = wonder_header(rows)
    if at is None:
        raise ValueError(
            "it is not a CDC WONDER export, whose header has a pair of columns such as 'County' and "
            "'County Code'. Use `read_table` for other tables."
        )
    header = rows[at]
    codes = {k: name for k, name in enumerate(map(as_text, header.cells)) if name.endswith(" Code")}
    end = next((k for k in range(at + 1, len(rows)) if _is_rule(rows[k])), len(rows))
    # A total or subtotal has no code for the groups that it adds up.
    body = [row for row in rows[at + 1 : end] if not any(row.cells[k : k + 1] == [""] for k in codes)]
    if not body:
        raise ValueError("it has no rows other than totals and notes.")
    table = tabulate(header, body)
    columns = table.columns
    columns.pop("Notes", None)
    labels = [name for name in columns if {name, f"{name} Code"} & set(codes.values())]
    measures = [name for name in columns if name not in labels]
    if not measures:
        raise ValueError("it has no column of counts. Export it again with Deaths, Births or Cases.")
    words = {name: [as_text(cell).lower() for cell in columns[name]] for name in measures}
    count = words[next((name for name in measures if name in _COUNTS), measures[0])]
    flags = {
        "suppressed": [word == "suppressed" for word in count],
        "missing": [word != "suppressed" and (word in _NO_VALUE or is_missing(word)) for word in count],
        "unreliable": ["unreliable" in " ".join(row) for row in zip(*words.values(), strict=True)],
    }
    for name in measures:
        columns[name] = [_measure(cell) for cell in columns[name]]
    for name in codes.values():
        columns[name] = [_code(name, as_text(cell)) for cell in columns[name]]
    _warn_of_hidden_rows(rows[end:])
    text = [name for name in labels if name != "Year" or not all(map(is_number, columns[name]))]
    return to_frame(table, sep, id=id, text=text, decimal=decimal).assign(**flags)


def _is_rule(row: Row) -> bool:
    return [cell for cell in row.cells if cell != ""] == ["---"]


def _measure(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return cell
    return "" if cell.lower() in _NO_VALUE else cell.removesuffix("(Unreliable)").strip()


def _code(name: str, code: str) -> str:
    """Put back the leading zero that a spreadsheet drops from a FIPS code."""
    width = next((width for place, width in _CODE_WIDTHS.items() if place in name), 0)
    return code.zfill(width) if code.isdigit() else code


def _warn_of_hidden_rows(notes: list[Row]) -> None:
    text = "\n".join(as_text(cell) for row in notes for cell in row.cells)
    for option, what in _HIDDEN.items():
        if re.search(rf"{option}: False", text):
            warn(
                f"This export leaves out the rows with {what}, which biases rates upwards. "
                f"Export it again with {option!r} ticked."
            )

"""Read a sheet of an Excel or OpenDocument workbook."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any
from xml.etree import ElementTree

from .._errors import listing, suggestion
from .columns import Cell, Row

_FORMULA_OR_ERROR = re.compile(rb"""[<:]f[\s/>]|\st\s*=\s*["']e["']""")


def workbook_rows(content: bytes, sheet: str | None, tidy: Callable[[str], str]) -> list[Row]:
    """Return the rows of the sheet named, or of the only visible one with a table. `tidy` cleans text."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        kind = calamine.SheetVisibleEnum.Visible, calamine.SheetTypeEnum.WorkSheet
        sheets = {
            x.name: book.get_sheet_by_name(x.name) for x in book.sheets_metadata if (x.visible, x.typ) == kind
        }
        if (name := _choose(sheets, sheet)) is None:
            return []
        grid: Any = sheets[name].to_python(skip_empty_area=False)
        for row, column, value in _unreported(content, name):
            if row < len(grid) and column < len(grid[row]):
                grid[row][column] = value
    except (calamine.CalamineError, zipfile.BadZipFile, KeyError, ElementTree.ParseError) as error:
        raise ValueError("it is a damaged workbook, or one with a password. Save it again.") from error
    rows = (Row(line, [_cell(value, tidy) for value in cells]) for line, cells in enumerate(grid, 1))
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _choose(sheets: dict[str, Any], sheet: str | None) -> str | None:
    if sheet is not None:
        if str(sheet) not in sheets:
            raise ValueError(f"it has no visible sheet named {sheet!r}. {suggestion(sheet, sheets)}")
        return str(sheet)
    used = [name for name, cells in sheets.items() if cells.height]
    tables = [name for name in used if sheets[name].height > 1 and sheets[name].width > 1] or used
    if len(tables) > 1:
        raise ValueError(f"it has tables on the sheets {listing(tables)}. Choose one with `sheet`.")
    return tables[0] if tables else None


def _cell(value: Any, tidy: Callable[[str], str]) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return float(value) if isinstance(value, int | float) else tidy(str(value))


def _unreported(content: bytes, name: str) -> Iterator[tuple[int, int, str]]:
    """Yield what calamine hides in an .xlsx sheet: errors, and codes shown with leading zeros.

    A formula that no spreadsheet has evaluated would pass for a blank, and is refused.
    """
    if b"xl/workbook.xml" not in content:
        return
    with zipfile.ZipFile(io.BytesIO(content)) as book:

        def find(file: str, path: str) -> list[dict[str, str]]:
            found = ElementTree.fromstring(book.read(file)).iterfind(path) if file in book.namelist() else ()
            return [{key.rpartition("}")[2]: value for key, value in x.items()} for x in found]

        link = {x["name"]: x["id"] for x in find("xl/workbook.xml", "{*}sheets/*")}[name]
        target = {x["Id"]: x["Target"] for x in find("xl/_rels/workbook.xml.rels", "*")}[link]
        text = book.read(target[1:] if target.startswith("/") else f"xl/{target}")
        formats = {x["numFmtId"]: x["formatCode"] for x in find("xl/styles.xml", "{*}numFmts/*")}
        styles = [formats.get(x.get("numFmtId", ""), "") for x in find("xl/styles.xml", "{*}cellXfs/*")]
    padded = {str(k): len(style) for k, style in enumerate(styles) if re.fullmatch("00+", style)}
    if not padded and not _FORMULA_OR_ERROR.search(text):
        return
    for row, column, cell in _cells(text):
        kind, value = cell.get("t", "n"), cell.findtext("{*}v", "")
        if kind == "n" and not value and cell.find("{*}f") is not None:
            raise ValueError(
                f"cell {cell.get('r', f'{column} of row {row}')} holds a formula with no stored result. "
                "Open the workbook in a spreadsheet program and save it."
            )
        if kind == "e":
            yield row - 1, column - 1, value
        elif kind == "n" and value.isdigit() and (width := padded.get(cell.get("s", "0"))):
            yield row - 1, column - 1, value.zfill(width)


def _cells(sheet: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield each cell of an .xlsx sheet with its row and column, from 1. One with no address is the next."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789")
            column = sum(26**k * (ord(x) - ord("@")) for k, x in enumerate(letters[::-1])) or column + 1
            yield row, column, cell
        element.clear()

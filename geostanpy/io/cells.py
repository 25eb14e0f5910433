"""Turn a text file or a workbook into rows of cells, whatever its encoding and separator."""

import codecs
import csv
import datetime
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from .._errors import listing, suggestion, warn
from .numbers import is_number

#: Trimmed text, empty for a blank; or a number that a workbook stored as one.
Cell: TypeAlias = str | float


class Row(NamedTuple):
    """A row that is not blank, and its line in the file (from 1)."""

    line: int
    cells: list[Cell]


class _Uncomputed(str):
    """The address of a formula that no spreadsheet has evaluated, which would pass for a blank."""


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ("\t", ";", "|", ",")  # the earlier one wins a tie, being rarer inside a cell
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'(\d+)""")  # two ways to stop a spreadsheet dropping zeros
# What another code page looks like when read as Western European.
_GARBLED = re.compile(r"[^\x00-\x7f]{4}|[^\W\d_][\xa1-\xac\xaf-\xb3\xb5\xb6\xb8-\xbf\u2020\u2021][^\W\d_]")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@contextmanager
def about(path: str | PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of any error about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {str(path)!r}: {error}") from error


def read_cells(
    path: str | PathLike[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[list[Row], str | None]:
    """Return a file's rows and its separator, which is None for a workbook. The content sets the type."""
    content = _content(path)
    if content.startswith((b"PK\x03\x04", _OLD_WORKBOOK)):
        rows, sep = _choose_sheet(_workbook(content), sheet), None
        if address := next((c for row in rows for c in row.cells if isinstance(c, _Uncomputed)), None):
            raise ValueError(
                f"cell {address} holds a formula with no stored result. "
                "Open the workbook in a spreadsheet program and save it."
            )
    else:
        rows, sep = _split(_decode(content, encoding, path), sep)
    if not rows:
        raise ValueError("it is empty.")
    return rows, sep


def read_text(path: str | PathLike[str], encoding: str | None = None) -> str:
    """Return the text of a file in any encoding that `read_cells` knows."""
    return _decode(_content(path), encoding, path)


def _content(path: str | PathLike[str]) -> bytes:
    content = Path(path).expanduser().read_bytes()
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError("its compressed content is damaged. Copy it again.") from error


def _decode(content: bytes, encoding: str | None, path: str | PathLike[str]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if encoding is None and max(even, odd) > 4 * min(even, odd) + len(content[:2000]) // 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"the encoding {encoding!r} is unknown. Use a name such as 'cp1250'.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise ValueError(f"line {line} is not valid {encoding}. Save the file again as UTF-8.") from error
        text = _decode_code_page(content, line, path)
    text = re.sub(r"\x00+(?=[\"\r\n\t;|,]|$)", "", text).rstrip("\x1a")  # padding, and DOS's end mark
    if "\x00" in text:
        raise ValueError("it is neither text nor a workbook. Save it as CSV or .xlsx.")
    return re.sub(r"\r+\n?", "\n", unicodedata.normalize("NFC", text).translate(_INVISIBLE))


def _decode_code_page(content: bytes, line: int, path: str | PathLike[str]) -> str:
    """Read what is not UTF-8 as Windows-1252 and say so, unless the result is plainly wrong."""
    text = content.decode("cp1252", errors="replace")
    if "\x00" in text:
        return text
    if re.search(rb"\w[\xc3-\xc5][\x80-\xbf]\w", content):
        raise ValueError(f"line {line} is not UTF-8, though other text in it is. Save it in one encoding.")
    if "\ufffd" in text or _GARBLED.search(text):
        raise ValueError(
            f"line {line} is neither UTF-8 nor Western European text. Name its code page, as in "
            "encoding='cp1250' (Central European) or 'cp1251' (Cyrillic), or save it as UTF-8."
        )
    words = dict.fromkeys(re.findall(r"\w*[^\x00-\x7f]\w*", text))
    warn(
        f"{str(path)!r} is not UTF-8 (line {line}), so it was read as Windows-1252, giving "
        f"{listing(words, 3)}. Pass encoding='cp1252' to confirm this, or name another code page."
    )
    return text


def _tidy(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] in "='" and (kept := _KEPT_AS_TEXT.fullmatch(cell)):
        return kept[1] or kept[2] or ""
    return cell


def _records(text: str, sep: str) -> Iterator[Row]:
    if sep == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader, line = csv.reader(io.StringIO(text + "\n\n"), delimiter=sep, skipinitialspace=True), 1
    unclosed = "line {} opens a quotation mark that is never closed. Remove or double it."
    try:
        for record in reader:
            if record and record[-1].endswith("\n\n") and reader.line_num >= text.count("\n") + 2:
                raise ValueError(unclosed.format(line))
            cells: list[Cell] = [_tidy(cell) for cell in record]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(unclosed.format(line)) from error


def _split(text: str, sep: str | None) -> tuple[list[Row], str]:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):  # Excel's own hint
        text, sep = text[declared.end() :], sep or declared[1]
    if sep is None:
        scores = {candidate: _score(text[:200_000], candidate) for candidate in _SEPARATORS}
        sep = max(scores, key=scores.__getitem__)
        if scores[sep] == 0:
            sep = " " if _score(text[:200_000], " ") > 1.25 else ","
    sep = {"\\t": "\t", "tab": "\t"}.get(sep, sep)
    if len(sep) != 1:
        raise ValueError(f"`sep` must be one character, not {sep!r}.")
    return list(_records(text, sep)), sep


def _score(text: str, sep: str) -> float:
    """Rate a separator by the share of rows that it cuts alike, raised by the share of numbers in them."""
    rows: list[Row] = []
    try:
        rows.extend(islice(_records(text, sep), 200))
    except ValueError:  # the sample may end inside quotes, and a wrong separator misplaces them
        rows = rows[:-1] or rows
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if not widths:
        return 0.0
    width, count = widths.most_common(1)[0]
    numbers = sum(is_number(cell) for row in rows if len(row.cells) == width for cell in row.cells)
    return (count + numbers / width) / len(rows)


def _workbook(content: bytes) -> dict[str, list[Row]]:
    """Return the rows of each visible sheet."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not needed
            if content.startswith(b"PK") and b"xl/workbook.xml" in content:
                return _xlsx(content)
            sheets = pd.read_excel(
                io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False
            )
    except ImportError as error:
        raise ValueError(f"this kind of workbook needs another package: {error} Or save as .xlsx.") from error
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, pd.errors.OptionError) as error:
        raise ValueError("it is a damaged workbook, or a ZIP file. Unpack it, or save it again.") from error
    return {str(name): _rows(sheet.map(_cell).to_numpy().tolist()) for name, sheet in sheets.items()}


def _xlsx(content: bytes) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    sheets = {}
    with (
        closing(load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as results,
        closing(load_workbook(io.BytesIO(content), read_only=True)) as formulas,
    ):
        for sheet, source in zip(results.worksheets, formulas.worksheets, strict=True):
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # some programs record a wrong size
            source.reset_dimensions()
            grid = [
                [_stored(*cell) for cell in zip(row, written, strict=True)]
                for row, written in zip(sheet.rows, source.rows, strict=True)
            ]
            sheets[sheet.title] = _rows(grid)
    return sheets


def _stored(result: Any, source: Any) -> Cell:
    if source.data_type == "f" and result.value is None and result.data_type == "n":
        return _Uncomputed(source.coordinate)
    return _cell(result.value, result.number_format)


def _cell(value: Any, number_format: str | None = None) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        padded = re.fullmatch("00+", number_format or "") and float(value).is_integer()
        return f"{int(value):0{len(number_format or '')}d}" if padded else float(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else _tidy(unicodedata.normalize("NFC", str(value)).translate(_INVISIBLE))


def _rows(grid: list[list[Cell]]) -> list[Row]:
    width = max(map(len, grid), default=0)
    padded = (Row(line, [*cells, *[""] * (width - len(cells))]) for line, cells in enumerate(grid, 1))
    return [row for row in padded if any(cell != "" for cell in row.cells)]


def _choose_sheet(sheets: dict[str, list[Row]], sheet: str | None) -> list[Row]:
    if sheet is not None:
        if str(sheet) not in sheets:
            raise ValueError(f"it has no visible sheet named {sheet!r}. {suggestion(sheet, sheets)}")
        return sheets[str(sheet)]
    used = [name for name, rows in sheets.items() if rows]
    tables = [name for name in used if len(sheets[name]) > 1 and len(sheets[name][0].cells) > 1] or used
    if len(tables) > 1:
        raise ValueError(f"it has tables on the sheets {listing(tables)}. Choose one with `sheet`.")
    return sheets[tables[0]] if tables else []

"""Turn a text file or a workbook into a sheet of cells, whatever its encoding and separator."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import filterfalse, islice
from os import PathLike
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from .._errors import listing, suggestion, warn
from .._types import Array
from .columns import Column, Row, Sheet, as_text
from .numbers import is_number
from .workbooks import workbook_rows

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ("\t", ";", "|", ",")  # the earlier one wins a tie, being rarer inside a cell
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x01\x02"
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'(\d+)""")  # two ways to stop a spreadsheet dropping zeros
# What another code page looks like when read as Western European.
_GARBLED = re.compile(r"[^\x00-\x7f]{4}|[^\W\d_][\xa1-\xac\xaf-\xb3\xb5\xb6\xb8-\xbf\u2020\u2021][^\W\d_]")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PART = re.compile(r"xl/workbook\.\w+|content\.xml")
_NOT_DATA = re.compile(r"__MACOSX|metadata|table.notes|table.title|readme", re.IGNORECASE)
_SAMPLE, _BLOCK = 1 << 16, 1 << 19  # bytes
_SAMPLE_LINES = 50  # at least, however long a title is
_TITLE_ROWS, _TITLE_RATIO = 20, 20  # a title comes this early, and is this much wider than any other row
_LEAST_ROWS = 1000  # in a block, however wide the table


class _UnclosedError(ValueError):
    def __init__(self, line: int) -> None:
        super().__init__(f"line {line} opens a quotation mark that is never closed. Remove or double it.")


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
) -> tuple[Sheet, str | None]:
    """Return a file's cells and its separator, which is None for a workbook. The content sets the type."""
    content = _content(path, sheet)
    if content.startswith((b"PK\x03\x04", _OLD_WORKBOOK)):
        cells, sep = Sheet.of(workbook_rows(content, sheet, lambda text: _tidy(_normalised(text)))), None
    else:
        cells, sep = _split(_stream(content, encoding, path), sep)
        del content
        cells.columns = [column.edit(_tidy) for column in cells.columns]
        cells = cells.take(~cells.wholly(column.among("") for column in cells.columns))
    if not len(cells.lines):
        raise ValueError("it is empty.")
    return cells, sep


def read_text(path: str | PathLike[str], encoding: str | None = None) -> str:
    """Return the text of a file in any encoding that `read_cells` knows."""
    return _next_lines(_stream(_content(path), encoding, path), -1).decode()


def _content(path: str | PathLike[str], member: str | None = None) -> bytes:
    """Return a file's bytes; of a ZIP file that is no workbook, those of the table in it."""
    content = Path(path).expanduser().read_bytes()
    try:
        if content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as zipped:
                names = [name for name in zipped.namelist() if not name.endswith("/")]
                if not any(map(_WORKBOOK_PART.fullmatch, names)):
                    return zipped.read(_table_among(names, member))
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise ValueError("it is a damaged workbook or compressed file. Copy it again.") from error


def _table_among(names: list[str], member: str | None) -> str:
    tables = [name for name in names if not _NOT_DATA.search(name)]
    if member is not None and member not in names:
        raise ValueError(f"it holds no file {member!r}. {suggestion(member, names)}")
    if member is None and len(tables) != 1:
        raise ValueError(f"it holds the files {listing(tables or names)}. Choose one with `sheet`.")
    return member or tables[0]


def _stream(content: bytes, encoding: str | None, path: str | PathLike[str]) -> io.BytesIO:
    """Open a file's content as UTF-8, from the encoding that it proves to have."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if encoding is None and max(even, odd) > 4 * min(even, odd) + len(content[:2000]) // 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        if encoding not in (None, "utf-8-sig"):
            return io.BytesIO(content.decode(encoding).encode())
        if not content.isascii():
            blocks = (content[k : k + _SAMPLE] for k in range(0, len(content), _SAMPLE))
            deque(codecs.iterdecode(blocks, "utf-8"), 0)
        return io.BytesIO(content)
    except LookupError as error:
        raise ValueError(f"the encoding {encoding!r} is unknown. Use a name such as 'cp1250'.") from error
    except UnicodeError as error:
        line = content.decode(encoding or "utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        if encoding is not None:
            raise ValueError(f"line {line} is not valid {encoding}. Save the file again as UTF-8.") from error
        _check_code_page(content, line, path)
        return io.BytesIO(content.decode("cp1252", "replace").encode())


def _check_code_page(content: bytes, line: int, path: str | PathLike[str]) -> None:
    """Say that what is not UTF-8 is read as Windows-1252, or refuse it if the result is plainly wrong."""
    _without_padding(content[:_SAMPLE])
    lines = list(islice(filterfalse(bytes.isascii, io.BytesIO(content)), 20_000))
    text = b"".join(lines).decode("cp1252", errors="replace")
    if re.search(rb"\w[\xc3-\xc5][\x80-\xbf]\w", b"".join(lines)):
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


def _next_lines(stream: io.BytesIO, size: int) -> bytes:
    """Read about `size` bytes, up to the end of a line."""
    text = (stream.read(size) + stream.readline()).rstrip(b"\x1a")  # DOS's end mark
    letters = np.frombuffer(text, np.uint8)
    if text and (letters.min() < 3 or letters.max() >= 0xCC):  # other characters need no normalising
        text = _normalised(_without_padding(text).decode()).encode()
    if b"\r" in text:
        text = re.sub(rb"\r+\n?", b"\n", text) if re.search(rb"\r(?!\n)", text) else text.replace(b"\r", b"")
    return text


def _without_padding(text: bytes) -> bytes:
    if b"\0" in text and b"\0" in (text := re.sub(rb"\0+(?=[\"\r\n\t;|,]|$)", b"", text)):
        raise ValueError("it is neither text nor a workbook. Save it as CSV or .xlsx.")
    return text


def _normalised(text: str) -> str:
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return unicodedata.normalize("NFC", text)


def _tidy(cell: str) -> str:
    cell = cell.strip()
    if cell[:1] in "='" and (kept := _KEPT_AS_TEXT.fullmatch(cell)):
        return kept[1] or kept[2] or ""
    return cell


def _split(stream: io.BytesIO, sep: str | None) -> tuple[Sheet, str]:
    """Cut text into cells, a block at a time, with the separator that its first lines show."""
    text = _next_lines(stream, _SAMPLE).decode()
    for _ in range(_SAMPLE_LINES - text.count("\n")):
        text += _next_lines(stream, 0).decode()
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):  # Excel's own hint
        text, sep = text[declared.end() :], sep or declared[1]
    if sep is None and re.match(r"[\w,]+\\\w+ ?\t", text):  # Eurostat's first column has commas in it
        sep = "\t"
    if sep is None:
        scores = {candidate: _score(text, candidate) for candidate in _SEPARATORS}
        sep = max(scores, key=scores.__getitem__)
        if scores[sep] == 0:
            sep = " " if _score(text, " ") > 1.25 else ","
    sep = {"\\t": "\t", "tab": "\t"}.get(sep, sep)
    if len(sep) != 1:
        raise ValueError(f"`sep` must be one character, not {sep!r}.")
    blocks, line, block = [Sheet.of([])], 1, text.encode()
    size = max(_BLOCK, _LEAST_ROWS * len(text) // (text.count("\n") + 1))
    while block:
        try:
            end = line + int(np.count_nonzero(np.frombuffer(block, np.uint8)[:-1] == ord("\n"))) + 1
            quick = _regular(block, sep, np.arange(line, end, dtype=np.int32))
            rows = [] if quick else [*_records(block.decode(), sep, line)]
            blocks.append(quick or Sheet.of(_with_title_whole(rows, sep) if line == 1 else rows))
            line, block = end, _next_lines(stream, size)
        except _UnclosedError:  # a quoted cell may run on into the next block
            if not (more := _next_lines(stream, len(block))):
                raise
            block += more
    return Sheet.stack(blocks), sep


def _with_title_whole(rows: list[Row], sep: str) -> list[Row]:
    """Join again a title that lists many places, which would give the sheet thousands of empty columns."""
    widths = [len(row.cells) for row in rows]
    if len(rows) > 2 and max(widths[:_TITLE_ROWS]) > _TITLE_RATIO * sorted(widths)[-2]:
        at = widths.index(max(widths))
        rows[at] = Row(rows[at].line, [sep.join(map(as_text, rows[at].cells))])
    return rows


def _regular(block: bytes, sep: str, lines: Array) -> Sheet | None:
    """Let Arrow cut a block of `lines`. Return None unless it gives what `_records` would."""
    block = block.removesuffix(b"\n") + b"\n\n"  # a quotation left open would swallow the blank line
    while sep == " " and (block[:1] == b" " or any(gap in block for gap in (b"  ", b" \n", b"\n "))):
        if b'"' in block:
            return None
        block = block.replace(b"  ", b" ").replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
    if b'"' in block and b' "' in block and re.search(f'(?m)(^|{re.escape(sep)}) +"'.encode(), block):
        return None
    try:
        first = next(_records(block[: block.index(b"\n")].decode(), sep))
        types = {str(k): pa.string() for k in range(len(first.cells))}
        table = arrow_csv.read_csv(
            pa.py_buffer(block),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=[*types]),
            arrow_csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=types, check_utf8=False),
        )
    except (ValueError, StopIteration):
        return None
    if len(table) != len(lines) + 1:
        return None
    # Tidying would trim a padded column too, but slowly.
    columns = [
        Column(pc.utf8_trim(x, " ") if " " in x[0].as_py()[:1] + x[0].as_py()[-1:] else x)
        for x in table[:-1].columns
    ]
    return Sheet(columns, lines, np.full_like(lines, len(types)))


def _records(text: str, sep: str, start: int = 1) -> Iterator[Row]:
    if sep == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader, line = csv.reader(io.StringIO(text + "\n\n"), delimiter=sep, skipinitialspace=True), start
    limit = csv.field_size_limit(
        max(csv.field_size_limit(), len(text) + 2)
    )  # one cell may hold a whole outline
    try:
        for record in reader:
            if record and record[-1].endswith("\n\n") and reader.line_num >= text.count("\n") + 2:
                raise _UnclosedError(line)
            if any(map(_tidy, record)):
                yield Row(line, [*record])
            line = start + reader.line_num
    finally:
        csv.field_size_limit(limit)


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
    numbers = sum(is_number(_tidy(as_text(x))) for row in rows if len(row.cells) == width for x in row.cells)
    return (count + numbers / width) / len(rows)

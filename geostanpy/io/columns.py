"""Columns of cells, held so that a rule written for one cell runs quickly on a million.

A column is a list of parts, each with its distinct cells (its words, in UTF-8) and a code for every row.
Words that differ only in their digits are of one kind, and rules are tried on one word of each kind.
"""

import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._types import Array
from ..formula.suppressed import SUPPRESSED
from .numbers import HIDDEN, parse_number

#: Trimmed text, empty for a blank; or a number that a workbook stored as one.
Cell: TypeAlias = str | float

_STORED = b"\x01"  # in front of a number that a workbook stored
# Older versions of pandas may be wrong in a number's last place, unless they are asked not to be.
EXACT: Any = {"float_precision": "round_trip"} if pd.__version__.split(".")[:2] < ["3", "1"] else {}
_PLAIN = re.compile(r"[-+0-9.,' $\u20ac\u00a3\u00a5\u00a0\u202f]+(?:%|[eE][-+]?[0-9]+)?")


class Row(NamedTuple):
    """A row that is not blank, and its line in the file (from 1)."""

    line: int
    cells: list[Cell]


def as_text(cell: Cell) -> str:
    """Write a cell as text; a whole number has no decimal point."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def _word(cell: Cell) -> bytes:
    return cell.encode() if isinstance(cell, str) else _STORED + as_text(cell).encode()


def _cell(word: bytes) -> Cell:
    return float(word[1:]) if word[:1] == _STORED else word.decode()


def _fitted(words: Array) -> Array:
    """Give words the least width that is a multiple of eight bytes and ends in padding."""
    words = np.ascontiguousarray(words, f"S{-(-words.itemsize // 8) * 8}")
    pieces = words[:, None].view(np.uint64).T
    used = max((k for k, piece in enumerate(pieces) if piece.any()), default=0) + 1
    return words.astype(f"S{8 * (used + words[:, None].view(np.uint8)[:, 8 * used - 1].any())}", copy=False)


def _distinct(words: Array) -> tuple[Array, Array]:
    """Return a code for each word, and where each code first occurs."""
    key, *pieces = words[:, None].view(np.uint64).T
    for piece in pieces:  # hashing integers is many times quicker than hashing or sorting text
        key = (key ^ (key >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + piece
    for keys in (key, words):
        codes = pd.factorize(keys, size_hint=1024)[0]
        first = np.full(codes.max() + 1, len(codes))
        np.minimum.at(first, codes, np.arange(len(codes)))
        if not pieces or np.array_equal(words[first][codes].view(np.uint64), words.view(np.uint64)):
            break
    return codes.astype(np.min_scalar_type(len(first))), first


def _convert(words: Array, mark: bytes) -> Array:
    """Convert plainly spelt numbers all at once, rid of thousands separators and the like."""
    words[:, None].view(np.uint8)[:, -1] = ord("\n")
    unwanted = bytes(range(256)).translate(None, b"\n0123456789+-eE%" + mark)
    text = words.tobytes().translate(bytes.maketrans(mark, b"."), unwanted).replace(b"%", b"e-2")
    if len(words) < 2000:
        return np.array(text.split(), float)
    return pd.read_csv(io.BytesIO(text), header=None, dtype=float, na_filter=False, **EXACT)[0].to_numpy()


def _way(cell: Cell, mark: str) -> Any:
    """Say how to convert cells of a kind: with which decimal mark, or singly, or not at all."""
    if not isinstance(cell, str):
        return "."
    if parse_number(cell, mark) is None:
        return HIDDEN if cell == HIDDEN else None
    return mark if _PLAIN.fullmatch(cell) else "singly"


@dataclass
class Part:
    """Some rows of a column, whose cells are ``words[codes]``."""

    codes: Array
    words: Array

    @classmethod
    def of(cls, cells: Array | Sequence[Cell]) -> "Part":
        """Hold cells, or an array of their words."""
        words = _fitted(cells if isinstance(cells, np.ndarray) else np.array([*map(_word, cells)], bytes))
        if len(words) > 4000 and len(_distinct(words[:4000])[1]) > 3800:  # too few repeat to be worth finding
            return cls(np.arange(len(words), dtype=np.min_scalar_type(len(words))), words)
        codes, first = _distinct(words)
        return cls(codes, words[first])

    @cached_property
    def kinds(self) -> tuple[Array, list[Cell]]:
        """The kind of each word, and the first cell of each kind. A leading zero makes another kind."""
        letters = self.words.view(np.uint8)
        shape = (letters - np.uint8(48) < 10).view(np.uint8)  # 1 for a digit
        leading = (letters[1:] == 48) & (shape[:-1] == 0) & (letters[:-1] | np.uint8(2) != ord("."))  # or ","
        shape = letters + shape * (np.uint8(49) - letters)
        shape[1:] -= leading
        shape[0] -= letters[0] == 48
        codes, first = _distinct(shape.view(self.words.dtype))
        return codes, [*map(_cell, self.words[first].tolist())]

    def test(self, rule: Callable[[Cell], Any]) -> Array:
        """Tell which words meet a rule that does not depend on their digits."""
        return np.array([bool(rule(cell)) for cell in self.kinds[1]])[self.kinds[0]]

    def edit(self, change: Callable[[Any], Cell], chosen: Array) -> "Part":
        """Return the part with its `chosen` words changed."""
        if not chosen.any():
            return self
        new = np.array([_word(change(_cell(word))) for word in self.words[chosen].tolist()], bytes)
        words = self.words.astype(np.result_type(self.words, new))
        words[chosen] = new
        return Part(self.codes, _fitted(words))

    def among(self, wanted: list[bytes]) -> Array:
        """Tell which words are wanted. Their first eight bytes rule out most, at the speed of integers."""
        found = np.isin(self.words[:, None].view(np.uint64)[:, 0], np.array(wanted, "S8").view(np.uint64))
        found[found] = np.isin(self.words[found], wanted)
        return found

    def take(self, kept: Array) -> "Part":
        """Keep the rows where `kept` is true."""
        codes, used = pd.factorize(self.codes[kept])
        return Part(codes.astype(self.codes.dtype), self.words[used])

    def numbers(self, mark: str) -> Array:
        """Return what `parse_number` makes of each row, with NaN for None."""
        values, ways = np.full(len(self.words), np.nan), [_way(cell, mark) for cell in self.kinds[1]]
        for way in set(ways) - {None}:
            chosen = np.array([x == way for x in ways])[self.kinds[0]]
            if way == "singly":
                values[chosen] = [parse_number(_cell(word), mark) for word in self.words[chosen]]
            else:
                values[chosen] = SUPPRESSED if way == HIDDEN else _convert(self.words[chosen], way.encode())
        return values[self.codes]


class Decimals(Part):
    """Numbers that were converted as they were read, and are all of a kind with `example`, or blank.

    Their spelling is read, by `spell`, only if it comes to matter.
    """

    def __init__(self, values: Array, example: str, spell: Callable[[], Array]) -> None:
        self.values, self.example, self._spell = values, example, spell
        self.codes, blank = np.arange(len(values), dtype=np.min_scalar_type(len(values))), np.isnan(values)
        kinds: list[Cell] = [example, ""] if blank.any() else [example]
        self.kinds = blank.view(np.uint8), kinds

    @cached_property
    def words(self) -> Array:  # type: ignore[override]
        """The word of each row."""
        return self._spell()

    def among(self, wanted: list[bytes]) -> Array:
        """Tell which words are wanted, without reading them if none can be."""
        numbers = pd.to_numeric([word.decode().replace(",", ".") for word in wanted], errors="coerce")
        possible = np.isclose(self.values[:, None], numbers, 1e-12, 0, equal_nan=True).any()
        return super().among(wanted) if possible else np.zeros(len(self.values), bool)

    def take(self, kept: Array) -> Part:
        """Keep the rows where `kept` is true."""
        return Decimals(self.values[kept], self.example, lambda: self.words[kept])

    def numbers(self, mark: str) -> Array:
        """Return the numbers."""
        return self.values


@dataclass
class Column:
    """A column of cells."""

    parts: list[Part]

    def kinds(self) -> Iterator[Cell]:
        """Yield a cell of each kind, in the order of the rows; a long column repeats some."""
        return (cell for part in self.parts for cell in part.kinds[1])

    def sample(self) -> list[Cell]:
        """Return the first different cells."""
        return [*map(_cell, np.concatenate([part.words[:500] for part in self.parts[:10]]).tolist())]

    def cells(self) -> list[Cell]:
        """Return every row's cell."""
        return [_cell(word) for part in self.parts for word in part.words[part.codes].tolist()]

    def among(self, *cells: Cell) -> Array:
        """Tell which rows hold one of these cells."""
        return np.concatenate([part.among([*map(_word, cells)])[part.codes] for part in self.parts])

    def test(self, rule: Callable[[Cell], Any]) -> Array:
        """Tell which rows meet a rule that does not depend on their digits."""
        return np.concatenate([part.test(rule)[part.codes] for part in self.parts])

    def edit(self, change: Callable[[Cell], Cell]) -> "Column":
        """Change cells, by a rule that takes or leaves each whatever its digits."""
        return Column([part.edit(change, part.test(lambda x: change(x) != x)) for part in self.parts])

    def replace(self, old: Iterable[str], new: str) -> "Column":
        """Put `new` in place of the cells that `as_text` writes as one of `old`."""
        words = [mark + _word(text) for text in old for mark in (b"", _STORED)]
        return Column([part.edit(lambda _: new, part.among(words)) for part in self.parts])

    def take(self, kept: Array) -> "Column":
        """Keep the rows where `kept` is true."""
        parts, start = [], 0
        for part in self.parts:
            here, start = kept[start : start + len(part.codes)], start + len(part.codes)
            if here.any():
                parts.append(part if here.all() else part.take(here))
        return Column(parts)

    def numbers(self, mark: str) -> Array:
        """Return the column as numbers with this decimal mark, and NaN for anything else."""
        return np.concatenate([part.numbers(mark) for part in self.parts])

    def text(self, absent: Iterable[str] = ("",)) -> pd.Series:
        """Return the column as text, in which the cells in `absent` are missing."""
        pieces, dtype, missing = [], pd.Series([""]).dtype, [*map(_word, absent)]
        for part in self.parts:
            joined = b"\0".join(part.words.tolist()).replace(_STORED, b"")
            words = np.array(joined.decode().split("\0"), object)
            words[part.among(missing)] = None
            pieces.append(pd.Series(pd.Series(words, dtype=dtype).array.take(part.codes), dtype=dtype))
        return pd.concat(pieces, ignore_index=True)


@dataclass
class Sheet:
    """Rows that are not blank, by column; with each row's line and number of fields."""

    columns: list[Column]
    lines: Array
    widths: Array

    @classmethod
    def of(cls, rows: list[Row]) -> "Sheet":
        """Hold some rows."""
        columns = zip_longest(*(row.cells for row in rows), fillvalue="")
        lines, widths = np.array([(row.line, len(row.cells)) for row in rows], np.int32).reshape(-1, 2).T
        return cls([Column([Part.of(cells)]) for cells in columns], lines, widths)

    @classmethod
    def stack(cls, sheets: list["Sheet"]) -> "Sheet":
        """Put sheets end to end."""
        columns = [Column([]) for _ in range(max(len(sheet.columns) for sheet in sheets))]
        for sheet in (sheet for sheet in sheets if len(sheet.lines)):
            blank = Column([Part(np.zeros(len(sheet.lines), np.uint8), np.array([b""], "S8"))])
            for column, more in zip_longest(columns, sheet.columns, fillvalue=blank):
                column.parts += more.parts
        lines, widths = zip(*((sheet.lines, sheet.widths) for sheet in sheets), strict=True)
        return cls(columns, np.concatenate(lines), np.concatenate(widths))

    def take(self, kept: Array) -> "Sheet":
        """Keep the rows where `kept` is true."""
        if kept.all():
            return self
        return Sheet([column.take(kept) for column in self.columns], self.lines[kept], self.widths[kept])

    def rows(self, which: slice = slice(None)) -> list[Row]:
        """Return some of the rows."""
        kept = np.zeros(len(self.lines), bool)
        kept[which] = True
        some = self.take(kept)
        cells = zip(*(column.cells() for column in some.columns), strict=True)
        rows = zip(some.lines.tolist(), some.widths.tolist(), cells, strict=True)
        return [Row(line, list(row[:width])) for line, width, row in rows]

    def wholly(self, tests: Iterable[Array]) -> Array:
        """Tell which rows pass all of some tests, which stop as soon as no row is left."""
        passed = np.ones(len(self.lines), bool)
        for test in tests if len(passed) else ():
            passed &= test
            if not passed.any():
                break
        return passed

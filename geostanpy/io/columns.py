"""Columns of cells, held by Arrow so that a rule written for one cell runs quickly on a million.

Cells that differ only in their digits are of one kind, and rules are tried on one cell of each kind.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._types import Array
from ..formula.suppressed import SUPPRESSED
from .numbers import HIDDEN, parse_number

#: Trimmed text, empty for a blank; or a number that a workbook stored as one.
Cell: TypeAlias = str | float

_STORED = "\x01"  # in front of a number that a workbook stored
_ORNAMENTS = "+.,' $\u20ac\u00a3\u00a5\u00a0\u202f"
_PLAIN = re.compile(rf"[-0-9{_ORNAMENTS}]+(?:%|[eE][-+]?[0-9]+)?")


class Row(NamedTuple):
    """A row that is not blank, and its line in the file (from 1)."""

    line: int
    cells: list[Cell]


def as_text(cell: Cell) -> str:
    """Write a cell as text; a whole number has no decimal point."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def _words(cells: Iterable[Cell]) -> pa.Array:
    return pa.array([x if isinstance(x, str) else _STORED + as_text(x) for x in cells], pa.string())


def _cells(words: pa.Array) -> list[Cell]:
    return [float(word[1:]) if word[:1] == _STORED else word for word in words.to_pylist()]


def _shapes(words: pa.Array) -> pa.Array:
    """Write every digit as 0, but a zero that leads a number as 1."""
    _, offsets, data = words.buffers()
    letters = np.frombuffer(data, np.uint8)
    starts = np.frombuffer(offsets, np.int32, words.offset + len(words))
    values, inner = letters - np.uint8(ord("0")), np.zeros(len(letters) + 1, bool)
    digit = values < 10
    inner[1:] = digit | (letters | np.uint8(2) == ord("."))  # or ","
    inner[starts] = False
    shapes = letters - values * digit.view(np.uint8) + ((values == 0) > inner[:-1]).view(np.uint8)
    return pa.StringArray.from_buffers(len(words), offsets, pa.py_buffer(shapes), offset=words.offset)


@dataclass
class Column:
    """A column of cells, as text; with a code for each one's kind, once that is known."""

    words: pa.ChunkedArray
    codes: Array | None = None

    @cached_property
    def _examples(self) -> dict[int, Cell]:
        if self.codes is None:
            shapes = pa.chunked_array([*map(_shapes, self.words.chunks)], pa.string())
            found = shapes.dictionary_encode().combine_chunks()
            self.codes = found.indices.to_numpy().astype(np.min_scalar_type(len(found.dictionary)))
        rows, first = np.arange(len(self.codes), dtype=np.int32), np.zeros(len(self.codes), bool)
        places = np.full(int(self.codes.max(initial=0)) + 1, len(rows), np.int32)
        np.minimum.at(places, self.codes, rows)
        first[places[places < len(rows)]] = True
        return dict(zip(self.codes[first].tolist(), _cells(self.words.filter(first)), strict=True))

    @property
    def kinds(self) -> Iterable[Cell]:
        """The first cell of each kind, in the order of the rows."""
        return self._examples.values()

    def sample(self) -> list[Cell]:
        """Return the first different cells."""
        return _cells(self.words[:20_000].unique()[:500])

    def among(self, *cells: Cell) -> Array:
        """Tell which rows hold one of these cells."""
        if not re.search(r"\d", "".join(map(as_text, cells))):
            return self.test(cells.__contains__)
        return pc.is_in(self.words, _words(cells)).to_numpy()

    def test(self, rule: Callable[[Cell], Any]) -> Array:
        """Tell which rows meet a rule that does not depend on their digits."""
        met = [code for code, cell in self._examples.items() if rule(cell)]
        return np.isin(np.asarray(self.codes), met) if met else np.zeros(len(self.words), bool)

    def edit(self, change: Callable[[Any], Cell], chosen: Array | None = None) -> "Column":
        """Change the `chosen` cells; or all, by a rule that takes or leaves each whatever its digits."""
        chosen = self.test(lambda cell: change(cell) != cell) if chosen is None else chosen
        if not chosen.any():
            return self
        old = self.words.filter(chosen).combine_chunks().dictionary_encode()
        new = _words(map(change, _cells(old.dictionary))).take(old.indices)
        return Column(pc.replace_with_mask(self.words, chosen, new))

    def replace(self, old: Iterable[str], new: str) -> "Column":
        """Put `new` in place of the cells that `as_text` writes as one of `old`."""
        return self.edit(lambda _: new, self.among(*(mark + text for text in old for mark in ("", _STORED))))

    def take(self, kept: Array | slice) -> "Column":
        """Keep a slice of the rows, or those where `kept` is true."""
        words = self.words[kept] if isinstance(kept, slice) else self.words.filter(kept)
        return Column(words, None if self.codes is None else self.codes[kept])

    def numbers(self, mark: str) -> Array:
        """Return what `parse_number` makes of each cell with this decimal mark, and NaN for None."""

        def plain(cell: Cell) -> str:
            if (number := parse_number(cell, mark)) is None:
                return "nan"
            if isinstance(cell, str) and _PLAIN.fullmatch(cell):
                return cell
            return str(number).replace(".", mark)

        words, used = self.edit(plain).words, mark + "".join(map(plain, self.kinds))
        for old, new in (dict.fromkeys(_ORNAMENTS.replace(mark, ""), "") | {mark: ".", "%": "e-2"}).items():
            words = pc.replace_substring(words, old, new) if old != new and old in used else words
        return np.where(self.test(lambda cell: cell == HIDDEN), SUPPRESSED, words.cast(pa.float64()))

    def text(self, absent: Iterable[str] = ("",)) -> pd.Series:
        """Return the column as text, in which the cells in `absent` are missing."""
        # A copy, because `if_else` garbles a slice of text in some versions of Arrow, such as 19.
        words = pa.concat_arrays(self.edit(as_text).words.cast(pa.large_string()).chunks)
        return pc.if_else(self.among(*absent), None, words).to_pandas()


@dataclass
class Sheet:
    """Rows by column; with each row's line and number of fields."""

    columns: list[Column]
    lines: Array
    widths: Array

    @classmethod
    def of(cls, rows: list[Row]) -> "Sheet":
        """Hold some rows."""
        columns = zip_longest(*(row.cells for row in rows), fillvalue="")
        lines, widths = np.array([(row.line, len(row.cells)) for row in rows], np.int32).reshape(-1, 2).T
        return cls([Column(pa.chunked_array([_words(cells)])) for cells in columns], lines, widths)

    @classmethod
    def stack(cls, sheets: list["Sheet"]) -> "Sheet":
        """Put sheets end to end."""
        columns: list[list[pa.Array]] = [[] for _ in range(max(len(sheet.columns) for sheet in sheets))]
        for sheet in sheets:
            for chunks, column in zip_longest(columns, sheet.columns):
                chunks += column.words.chunks if column else [pa.repeat("", len(sheet.lines))]
        lines, widths = map(np.concatenate, zip(*((x.lines, x.widths) for x in sheets), strict=True))
        return cls([Column(pa.chunked_array(chunks)) for chunks in columns], lines, widths)

    def take(self, kept: Array | slice) -> "Sheet":
        """Keep a slice of the rows, or those where `kept` is true."""
        if not isinstance(kept, slice):
            if kept.all():
                return self
            if kept[run := slice(kept.argmax(), kept.argmax() + np.count_nonzero(kept))].all():
                kept = run  # which copies nothing
        return Sheet([column.take(kept) for column in self.columns], self.lines[kept], self.widths[kept])

    def rows(self, which: slice = slice(None)) -> list[Row]:
        """Return some of the rows."""
        cells = zip(*(_cells(column.words[which]) for column in self.columns), strict=True)
        rows = zip(self.lines[which].tolist(), self.widths[which].tolist(), cells, strict=True)
        return [Row(line, list(row[:width])) for line, width, row in rows]

    def wholly(self, tests: Iterable[Array]) -> Array:
        """Tell which rows pass all of some tests, which stop as soon as no row is left."""
        passed = np.ones(len(self.lines), bool)
        for test in tests if len(passed) else ():
            passed &= test
            if not passed.any():
                break
        return passed

"""Let pandas cut the regular blocks of a text file, which are those like the block before."""

import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .columns import EXACT, Column, Decimals, Part, Sheet
from .numbers import decimal_evidence

# Tidying can change only cells with one of these bytes at an end; all but ASCII may be part of a space.
_UNTIDY = ~np.isin(np.arange(256), [0, *range(33, 128)]) | np.isin(np.arange(256), [*b"='"])
_BLANKS = ["", "NA"]
_SIMPLE = re.compile(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?")


def regular(block: bytes, sep: str, line: int, previous: Sheet, tidy: Callable[[str], str]) -> Sheet | None:
    """Return the cells of a block that starts on `line`, or None unless every row is one full line."""
    if not len(previous.lines) or not sep.isascii() or (sep == " " and b"\t" in block):
        return None
    before = [column.parts[0] for column in previous.columns[: previous.widths[-1]]]
    proofs = {
        k: proof for k, part in enumerate(before) if (proof := _decimal_proof(part, previous.lines[0] < 50))
    }
    mark = "." if sep == "," or any("." in proof for proof in proofs.values()) else ","
    proofs = {k: proof for k, proof in proofs.items() if mark in proof}
    sizes = {
        k: 40 if isinstance(part, Decimals) else part.words.itemsize + 8 for k, part in enumerate(before)
    }
    for quick in (proofs, {}) if proofs else ({},):  # text may turn up among the decimals
        types = {k: float if k in quick else f"S{size}" for k, size in sizes.items()}
        try:
            rows = _parse(block, sep, dtype=types, decimal=mark, na_values=dict.fromkeys(quick, _BLANKS))
            break
        except ValueError:
            rows = pd.DataFrame()
    if rows.shape[1] != len(before):
        return None
    parts = [
        Decimals(rows[k].to_numpy(), proofs[k], partial(_spelling, block, sep, k, tidy))
        if k in quick
        else Part.of(np.asarray(rows.pop(k), types[k]))
        for k in range(len(before))
    ]
    if any(k not in quick and part.words.itemsize > sizes[k] for k, part in enumerate(parts)):
        return None  # a cell may have been cut short
    used = np.arange(count_lines(block))
    if len(used) != len(rows):
        used = np.flatnonzero([bool(text.strip(b" ")) for text in block.split(b"\n")])
    if len(used) != len(rows) or _has_short_rows(block, sep, parts):
        return None
    columns = [Column([part if k in quick else _tidied(part, tidy)]) for k, part in enumerate(parts)]
    sheet = Sheet(columns, (line + used).astype(np.int32), np.full(len(rows), len(parts), np.int32))
    return sheet.take(~sheet.wholly(x.among("") for x in columns))


def count_lines(block: bytes) -> int:
    """Count the lines of a block, the last of which may have no end."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8)[:-1] == ord("\n"))) + bool(block)


def _parse(block: bytes, sep: str, **options: Any) -> pd.DataFrame:
    options |= {"header": None, "skipinitialspace": True, "keep_default_na": False, "low_memory": False}
    return pd.read_csv(io.BytesIO(block), sep=r"\s+" if sep == " " else sep, **options, **EXACT)


def _decimal_proof(part: Part, headed: bool) -> str | None:
    """Return a cell that shows the decimal mark, if a column has held plain decimals that seldom repeat."""
    if isinstance(part, Decimals):
        return part.example
    if 4 * len(part.words) < len(part.codes):
        return None
    cells = [str(cell) for cell in part.kinds[1] if cell not in _BLANKS]
    plain = [cell for cell in cells if _SIMPLE.fullmatch(cell)]
    evidence = decimal_evidence(plain) if len(cells) - len(plain) <= 3 * headed else {}  # titles and a name
    return evidence.get(".") or evidence.get(",")


def _spelling(block: bytes, sep: str, k: int, tidy: Callable[[str], str]) -> Any:
    cells = _parse(block, sep, usecols=[k], dtype=object, na_filter=False)[k]
    part = _tidied(Part.of(cells.tolist()), tidy)
    return part.words[part.codes]


def _has_short_rows(block: bytes, sep: str, parts: list[Part]) -> bool:
    """Tell whether pandas has filled up rows that lack their last cells."""
    blanks = bool(parts[-1].test(lambda cell: cell == "").any())
    if not blanks or sep == " ":
        return blanks
    words = [part for part in parts if not isinstance(part, Decimals)] if b'"' in block else []
    quoted = sum(np.strings.count(part.words, sep.encode())[part.codes].sum() for part in words)
    separators = np.count_nonzero(np.frombuffer(block, np.uint8) == ord(sep)) - quoted
    return separators != len(parts[0].codes) * (len(parts) - 1)


def _tidied(part: Part, tidy: Callable[[str], str]) -> Part:
    letters = part.words[:, None].view(np.uint8)
    ends = letters[np.arange(len(letters)), np.strings.str_len(part.words) - 1]
    return part.edit(tidy, _UNTIDY[letters[:, 0]] | _UNTIDY[ends])

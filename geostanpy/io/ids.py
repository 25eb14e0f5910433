"""Match the ids of areas, however each file spells them."""

import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, refuse_areas, suggestion, warn
from .._types import Array

_WHOLE = re.compile(r"(\d+|[1-9]\d{0,2}(?:[,. \u00a0\u202f']\d{3})+)(?:[.,]00?)?")
_CENSUS_PREFIX = re.compile(r"^\d{3}\w{4}US")
# A code before a name, or in brackets after it.
_NAMED = re.compile(r"([A-Z]{0,3}\d+)\s+(?:[-:\u2013]\s*)?[^\W\d].*|.+ \(([A-Z]{0,3}\d+)\)")
_SHORTEST_CHECKED = 5  # digits; shorter codes could agree by chance once a digit is dropped


def id_parts(id: Any, columns: Collection[Any]) -> list[Any]:
    """Return the columns that make up an id: one, or several given as a list or as "state+county"."""
    if isinstance(id, list | tuple):
        return list(id)
    if isinstance(id, str) and "+" in id and id not in columns:
        return [part.strip() for part in id.split("+")]
    return [] if id is None else [id]


def indexed_by(table: Any, id: Any, owner: str) -> Any:
    """Return a table with `id` as its index. Columns that are only parts of the id also stay columns."""
    parts = id_parts(id, table.columns)
    name = "+".join(id) if isinstance(id, list | tuple) else id
    if table.index.name == name and name not in table.columns:
        return table
    for part in parts:
        if part not in table.columns:
            raise ValueError(
                f"{owner.capitalize()} has no id column {part!r}. {suggestion(part, table.columns)}"
            )
        missing = table[part].isna().to_numpy()
        refuse_areas(missing, table.index, f"{owner.capitalize()} has no {part!r}", "Give every row an id.")
    if len(parts) == 1:
        return table.set_index(name)
    pieces = zip(*(_padded(spelt(table[part])) for part in parts), strict=True)
    return table.set_axis(pd.Index(["".join(piece) for piece in pieces], name=name))


def _padded(codes: pd.Index) -> pd.Index:
    """Give codes of digits one length, so that state 1 and county 11 are not state 11 and county 1."""
    return codes.str.zfill(codes.str.len().max()) if codes.str.isdigit().all() else codes


def locate(ids: pd.Index, known: pd.Index, owner: str, reference: str) -> Array:
    """Return the position in `known` of each id, all of which must be there."""
    at = positions(ids, known, reference)
    if (at < 0).any():
        raise ValueError(not_found(ids, known, at, owner, reference))
    return at


def positions(ids: pd.Index, known: pd.Index, reference: str) -> Array:
    """Return the position in `known` of each id, or -1.

    Ids match as text; failing that, as whole numbers, so that 1001, "01001" and "1001.0" are one area.
    If none matches even so, names joined to the codes are ignored, and then a check digit on one side.
    """
    text = spelt(known)
    if not text.is_unique:
        raise ValueError(
            f"The ids {listing(known[text.duplicated()].unique())} occur more than once in {reference}. "
            "Choose a column that tells areas apart, or merge the parts of each area."
        )
    at = text.get_indexer(spelt(ids))
    if (at < 0).any() and (numbers := numbered(known)).is_unique:  # otherwise the zeros tell areas apart
        at = numbers.get_indexer(numbered(ids))
    return _by_code(ids, known, reference) if len(at) and (at < 0).all() else at


def _by_code(ids: pd.Index, known: pd.Index, reference: str) -> Array:
    """Match the codes within ids, as long as that makes no two areas one."""
    ours, theirs = numbered(bare_codes(ids)), numbered(bare_codes(known))
    lengths = [_common_length(codes) for codes in (ours, theirs)]
    checked = abs(lengths[0] - lengths[1]) == 1 and min(lengths) >= _SHORTEST_CHECKED
    if checked:
        ours, theirs = ours.str[: min(lengths)], theirs.str[: min(lengths)]
    if not theirs.is_unique or ours.nunique() < ids.nunique():
        return np.full(len(ids), -1)
    at = theirs.get_indexer(ours)
    if checked and (at >= 0).any():
        first = (at >= 0).argmax()
        warn(
            f"The last digit of the longer ids was taken for a check digit, so that "
            f"{listing([ids[first]])} is {listing([known[at[first]]])} in {reference}."
        )
    return at


def _common_length(codes: pd.Index) -> int:
    """Return the length of codes that are all digits and equally long; otherwise 0."""
    lengths = codes.str.len().unique()
    return int(lengths[0]) if len(lengths) == 1 and codes.str.isdigit().all() else 0


def not_found(ids: pd.Index, known: pd.Index, at: Array, owner: str, reference: str) -> str:
    """Word the error for ids that `positions` did not find."""
    unused = known.delete(at[at >= 0])
    others = f" Unmatched in {reference}: {listing(unused)}." if len(unused) else ""
    return (
        f"The ids {listing(ids[at < 0].unique())} of {owner} are not in {reference}.{others} "
        "Check that both use the same kind of id, from the same year."
    )


def spelt(ids: Iterable[Any]) -> pd.Index:
    """Write ids as text."""
    return _each(ids, _as_text)


def numbered(ids: Iterable[Any]) -> pd.Index:
    """Write ids as text, and those that are whole numbers in their shortest form."""
    return _each(ids, lambda id: _as_number(_as_text(id)))


def bare_codes(ids: Iterable[Any]) -> pd.Index:
    """Write ids as text, without a name that is joined to them or the Census Bureau's prefix."""

    def bare(id: Any) -> str:
        text = _CENSUS_PREFIX.sub("", _as_text(id))
        return named[1] or named[2] if (named := _NAMED.fullmatch(text)) else text

    return _each(ids, bare)


def _each(ids: Iterable[Any], write: Callable[[Any], str]) -> pd.Index:
    values = ids if isinstance(ids, pd.Index | pd.Series) else pd.Index(list(ids), dtype=object)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pd.Index([write(id) for id in distinct], dtype=object)[codes]


def _as_text(id: Any) -> str:
    return str(int(id)) if isinstance(id, float) and id.is_integer() else str(id).strip()


def _as_number(id: str) -> str:
    whole = _WHOLE.fullmatch(_CENSUS_PREFIX.sub("", id))
    return str(int(re.sub(r"\D", "", whole[1]))) if whole else id

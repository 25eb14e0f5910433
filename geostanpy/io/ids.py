"""Match the ids of areas, however each file spells them."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from .._errors import listing, refuse_areas, suggestion
from .._types import Array

_WHOLE = re.compile(r"(\d+|[1-9]\d{0,2}(?:[,. \u00a0\u202f']\d{3})+)(?:[.,]00?)?")


def indexed_by(table: Any, id: str, owner: str) -> Any:
    """Return a table with the column `id` as its index, unless it is that already."""
    if id not in table.columns:
        if table.index.name == id:
            return table
        raise ValueError(f"{owner.capitalize()} has no id column {id!r}. {suggestion(id, table.columns)}")
    missing = table[id].isna().to_numpy()
    refuse_areas(missing, table.index, f"{owner.capitalize()} has no {id!r}", "Give every row an id.")
    return table.set_index(id)


def locate(ids: pd.Index, known: pd.Index, owner: str, reference: str) -> Array:
    """Return the position in `known` of each id, all of which must be there."""
    at = positions(ids, known, reference)
    if (at < 0).any():
        raise ValueError(not_found(ids, known, at, owner, reference))
    return at


def positions(ids: pd.Index, known: pd.Index, reference: str) -> Array:
    """Return the position in `known` of each id, or -1.

    Ids match as text; failing that, as whole numbers, so that 1001, "01001" and "1001.0" are one area.
    """
    text = spelt(known)
    if not text.is_unique:
        raise ValueError(
            f"The ids {listing(known[text.duplicated()].unique())} occur more than once in {reference}. "
            "Choose a column that tells areas apart, or merge the parts of each area."
        )
    at = text.get_indexer(spelt(ids))
    if (at < 0).any() and (numbers := numbered(known)).is_unique:  # otherwise the zeros tell areas apart
        return numbers.get_indexer(numbered(ids))
    return at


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


def _each(ids: Iterable[Any], write: Callable[[Any], str]) -> pd.Index:
    values = ids if isinstance(ids, pd.Index | pd.Series) else pd.Index(list(ids), dtype=object)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pd.Index([write(id) for id in distinct], dtype=object)[codes]


def _as_text(id: Any) -> str:
    return str(int(id)) if isinstance(id, float) and id.is_integer() else str(id).strip()


def _as_number(id: str) -> str:
    whole = _WHOLE.fullmatch(re.sub(r"^\d{3}\w{4}US", "", id))  # the Census Bureau's long form
    return str(int(re.sub(r"\D", "", whole[1]))) if whole else id

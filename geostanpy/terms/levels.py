"""Find the groups of new rows among the fitted ones."""

from decimal import Decimal, InvalidOperation
from typing import Any

import pandas as pd

from .._errors import listing, warn
from .._types import Array
from ..formula.latent import columns_of
from ..formula.rows import ModelRows, label_of
from ..formula.syntax import parse


def find_levels(levels: pd.Index, groups: pd.Index) -> Array:
    """Return the position of each group among `levels`, or -1. A code matches as a number or as text."""
    return levels.get_indexer(_respelt(groups, levels))


def match_levels(levels: pd.Index, groups: pd.Index, term: str, fate: str) -> tuple[Array, pd.Index]:
    """Return each row's position among `levels` and then the new levels; and those, which are announced.

    `fate` says what the new levels of the `term` get, as in "effects of zero".
    """
    groups = _respelt(groups, levels)
    codes = levels.get_indexer(groups)
    is_new = codes < 0
    if not is_new.any():
        return codes, groups[:0]
    places, new = groups[is_new].factorize()
    codes[is_new] = len(levels) + places
    warn(f"{term} was not fitted to {listing(new)}. As new groups, they get {fate}.")
    return codes, new


def groups_of(table: ModelRows, variables: list[str]) -> pd.Index:
    """Return each row's group: a combination of some variables, each as ``"~ g"`` or a column's name."""
    columns = [table.groups(variable) for variable in variables]
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def locate_groups(
    levels: pd.Index, table: ModelRows, variables: list[str], text: str | None
) -> tuple[Array, pd.Index]:
    """Do `match_levels` for the rows of a table, in a term whose new groups are drawn at random."""
    if not variables:
        raise ValueError("This fit was saved without the name of its grouping column.")
    fate = "effects drawn from the distribution of the fitted ones"
    return match_levels(levels, groups_of(table, variables), text or "`re`", fate)


def group_columns(variables: list[str]) -> list[str]:
    """Return the names that some grouping variables read."""
    return [name for text in variables for name in (columns_of(parse(text)[1]) if "~" in text else [text])]


def describe_groups(variables: list[str]) -> str:
    """Name some grouping variables."""
    return " and ".join(label_of(text.removeprefix("~").strip()) for text in variables) or "group"


def _respelt(groups: pd.Index, levels: pd.Index) -> pd.Index:
    """Write codes as the fitted levels do: 6 or "6" as "06", if no other level has that number."""
    if groups.nlevels > 1:
        pairs = ((groups.get_level_values(k), levels.unique(k)) for k in range(groups.nlevels))
        return pd.MultiIndex.from_arrays([_respelt(*pair) for pair in pairs])
    strangers = groups[~groups.isin(levels)].unique()
    if strangers.empty:
        return groups
    keys = pd.Index([_key(level) for level in levels], dtype=object)
    single = ~keys.duplicated(keep=False)
    known = dict(zip(keys[single], levels[single], strict=True))
    spelling = {group: known.get(_key(group), group) for group in strangers}
    return pd.Index([spelling.get(group, group) for group in groups], tupleize_cols=False)


def _key(value: Any) -> Any:
    """Return the number that a code stands for, or else its text without outer spaces."""
    text = str(value).strip()
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    return number if number.is_finite() and "e" not in text.lower() else text

"""Give areas new ids in tables and a map, merging those that come to share one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, warn
from .._types import Array
from .counties import SUCCESSORS
from .ids import numbered, positions
from .selection import Selection


def recoded(tables: list[pd.DataFrame], shapes: Any, recode: Any, selection: Selection) -> tuple[Any, Any]:
    """Return the tables and the map, which may be None, with the ids that `recode` gives them."""
    changes, recode = recode if isinstance(recode, list | tuple) else [recode], {}
    for change in changes:
        if isinstance(change, str) and change == "us_counties":
            files = [set(numbered(x.index.unique())) for x in (*tables, shapes) if x is not None]
            everywhere = set.intersection(*files)
            change = {old: new for old, new in SUCCESSORS.items() if str(int(old)) not in everywhere}
        if not isinstance(change, Mapping | pd.Series):
            raise ValueError(
                f"`recode` must pair old ids with new ones, or be 'us_counties'; got {change!r}."
            )
        recode |= zip(numbered(change.keys()), dict(change).values(), strict=True)
    if shapes is not None:
        positions(shapes.index[:0], shapes.index, "the map")  # only recoding may give two shapes one id
        shapes = shapes.set_axis(_new_ids(shapes.index, recode))
        if (shared := shapes.index.duplicated(keep=False)).any():
            wholes = (
                shapes[shared].geometry.groupby(level=0).agg(lambda parts: parts.make_valid().union_all())
            )
            shapes = shapes[~shapes.index.duplicated()].copy()
            shapes.loc[wholes.index, shapes.active_geometry_name] = wholes
            warn(f"The shapes of {listing(wholes.index)} were merged. The map's columns describe one part.")
    return [_recoded_table(table, recode, selection) for table in tables], shapes


def _new_ids(ids: pd.Index, recode: dict[str, Any]) -> pd.Index:
    """Recode ids. A new id is spelt as these ids already spell it, or else with their type."""
    numbers = numbered(ids)
    if not numbers.isin(recode.keys()).any():
        return ids
    spelling = dict(zip(numbers, ids, strict=True))
    targets = dict(zip(recode, numbered(recode.values()), strict=True))
    whole = ids.dtype.kind in "iuf" and all(x.isdigit() for x in targets.values())
    new = {old: spelling.get(x, int(x) if whole else str(recode[old])) for old, x in targets.items()}
    pairs = zip(numbers, ids, strict=True)
    return pd.Index([new.get(number, id) for number, id in pairs], name=ids.name)


def _recoded_table(table: pd.DataFrame, recode: dict[str, Any], selection: Selection) -> pd.DataFrame:
    """Recode a table. Where two ids become one, rows that only hold an id's place give way to the other's."""
    old, table = pd.Series(table.index), table.set_axis(_new_ids(table.index, recode))

    def merged(rows: Array) -> Array:
        return (old.where(rows).groupby(table.index).transform("nunique") > 1).to_numpy()

    shared = merged(np.ones(len(table), bool))
    measures = table.select_dtypes("floating").notna()
    blank = ~measures.any(axis=1).to_numpy() & (measures.shape[1] > 0)
    blank &= ~table["suppressed"].to_numpy(bool) if "suppressed" in table else True
    blank &= shared & ~pd.Series(blank).groupby(table.index).transform("all").to_numpy()
    if (both := merged(~blank)).any():
        warn(
            f"After `recode`, {listing(table.index[both].unique())} has the rows of several old areas. They "
            "stay apart: give the model `area`, which lets rows share an area, or add them up."
        )
    selection.tell("`recode`", table.index[blank], "with no values")
    return table[~blank]

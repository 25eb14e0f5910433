"""What a page calls each area. The data may be a list of patients, whose names must stay out of it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, suggestion
from ..plots.canvas import caption
from ..plots.measure import Measure
from ..rates.cells import ids_of

_PLACES = "county|region|district|municipality|state|province|country|area|zone|tract|town|city"
_OF_A_PLACE = re.compile(rf"({_PLACES})[\W_]?(name|label)?", re.IGNORECASE)
_OF_ANYTHING = re.compile(r"name|namelsad|label", re.IGNORECASE)


def area_names(measure: Measure, shape: Any, names: Any, points: bool) -> tuple[list[str], list[str]]:
    """Return what to call each area, and its id. Names that repeat get the id as well.

    A point may be somebody's home, and its id their name or number. So points are counted instead.
    """
    index = measure.cells.areas.ids
    ids = [str(k + 1) for k in range(len(index))] if points else [caption(x) for x in index]
    unnamed = [f"Point {k}" for k in ids] if points else ids
    if isinstance(names, pd.Series):
        if not names.index.is_unique or not index.isin(names.index).any():
            raise ValueError("A Series of `names` must be indexed by the areas' ids, each once.")
        found = names.reindex(index)
    elif names is not None:
        found = _named_column(measure, shape, names)
    else:
        found = None if points else _likely_column(measure, shape)
    if found is None:
        return unnamed, ids
    labels = pd.Series([own if pd.isna(x) else caption(x) for x, own in zip(found, unnamed, strict=True)])
    return labels.where(~labels.duplicated(keep=False), labels + " (" + pd.Series(ids) + ")").tolist(), ids


def _tables(measure: Measure, shape: Any) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Yield the data and `shape`, each with the position of its rows among the areas, or -1."""
    areas = measure.cells.areas
    yield measure.about.table, areas.codes
    if isinstance(shape, pd.DataFrame):
        keys = ids_of(shape, areas)
        if keys.equals(areas.ids):
            yield shape, np.arange(len(keys))
        elif areas.ids.is_unique:
            yield shape, areas.ids.get_indexer(keys)


def _by_area(values: Any, area: np.ndarray, count: int) -> tuple[pd.Series, pd.Index]:
    """Return a column's value in each area, and the positions of the areas in which it has several."""
    groups = pd.Series(np.asarray(values, dtype=object))[area >= 0].groupby(area[area >= 0])
    distinct = groups.nunique()
    return groups.first().reindex(range(count)), distinct.index[distinct > 1]


def _named_column(measure: Measure, shape: Any, name: Any) -> pd.Series:
    """Return, by area, a column or a level of the index of the data or of `shape`."""
    ids, known = measure.cells.areas.ids, []
    for table, area in _tables(measure, shape):
        known += list(table.columns)
        if name not in [*table.columns, *table.index.names]:
            continue
        column = table[name] if name in list(table.columns) else table.index.get_level_values(name)
        values, varied = _by_area(column, area, len(ids))
        if len(varied):
            raise ValueError(
                f"The column {name!r} has several values in the areas {listing(ids[varied])}, so it does not "
                "hold their names. Give `names` a column with one value in each area, or a Series by id."
            )
        return values
    raise ValueError(f"`names` names no column of the fit or of `shape`: {name!r}. {suggestion(name, known)}")


def _likely_column(measure: Measure, shape: Any) -> pd.Series | None:
    """Return, by area, a column that surely holds the names of places, if there is one.

    One value in each area is not enough, as each area may have one patient. So the heading must speak of a
    place. Plain "name" will do only in a table of counts among many people, or in a map apart from the data.
    """
    design, count = measure.about.design, len(measure.cells.areas.ids)
    of_populations = measure.unit.kind in ("rate", "risk", "proportion") and (design.y > 1).any()
    likely = []
    for table, area in _tables(measure, shape):
        only_a_map = table is shape and not design.data.columns.isin(table.columns).all()
        for heading, column in table.items():
            plain = (of_populations or only_a_map) and _OF_ANYTHING.fullmatch(str(heading))
            if (plain or _OF_A_PLACE.fullmatch(str(heading))) and not pd.api.types.is_numeric_dtype(column):
                values, varied = _by_area(column, area, count)
                # Names tell most areas apart, and are not codes.
                if (
                    not len(varied)
                    and values.nunique() > count / 2
                    and not values.map(str).str.isdigit().any()
                ):
                    likely.append(values)
    return max(likely, key=lambda values: values.nunique(), default=None)

"""Lay a fit's rows out on the map: a cell is one area at one time, for one outcome."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing
from .._fit import Diagnosis, Outline
from .._types import Array
from ..graph.areas import Areas
from ..graph.core import is_numbered, match_ids
from ..graph.shapes import geometry_of
from .groups import Groups, distinct


@dataclass
class Cells(Groups):
    """Rows grouped by outcome, time and area. If rows are areas, they are the cells, in the same order.

    Attributes
    ----------
    areas : Areas
    outcomes, times : Index or None
        Their sorted values.
    at : tuple of ndarray
        The position of each cell among the outcomes, the times and the areas.
    """

    areas: Areas
    outcomes: pd.Index | None
    times: pd.Index | None
    at: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of outcomes, times and areas."""
        return tuple(1 if x is None else len(x) for x in (self.outcomes, self.times, self.areas.ids))

    def grid(self, values: Any, chosen: Any = slice(None)) -> Array:
        """Spread the values of some cells, the last axis, over outcomes, times and areas; NaN elsewhere."""
        values = np.asarray(values, dtype=float)
        grid = np.full((*values.shape[:-1], *self.shape), np.nan)
        grid[(..., *(axis[chosen] for axis in self.at))] = values
        return grid

    def of_effect(self, index: pd.Index, data: pd.DataFrame) -> "Cells | None":
        """Return the cells of a term's levels, or None if it is not by area.

        A level is the areas if it holds their ids, and is not named after some other column of `data`.
        """
        ids = self.areas.ids
        if index.equals(ids) and index.names == ids.names:
            return find_cells(Areas(ids, np.arange(len(ids))))
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        for level in levels:
            other = level.name not in (self.areas.column, ids.name) and level.name in list(data.columns)
            if not other and level.nunique() == len(ids) and level.isin(ids).all():
                rest = [pd.Series(x) for x in levels if x is not level]
                kind = next(
                    (x for x in rest if self.outcomes is not None and x.isin(self.outcomes).all()), None
                )
                time = next((x for x in rest if x is not kind), None)
                if time is not None and self.times is not None and time.isin(self.times).all():
                    time = time.astype(self.times.dtype)  # ordered categories keep their order
                return find_cells(Areas(ids, ids.get_indexer(level)), time, kind)
        return None


def find_cells(areas: Areas, time: pd.Series | None = None, outcome: pd.Series | None = None) -> Cells:
    """Group rows by their area, and by their time and outcome if they have them."""
    codes, levels = [], []
    for key in (outcome, time):
        code, level = (np.zeros_like(areas.codes), None) if key is None else pd.factorize(key, sort=True)
        codes.append(code)
        levels.append(None if key is None else pd.Index(level, name=key.name))
    at, inverse = distinct([*codes, areas.codes])
    labels = [level[k] for level, k in zip([*levels, areas.ids], at, strict=True) if level is not None]
    index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels[::-1])
    return Cells(index, inverse, areas, levels[0], levels[1], tuple(at))


def cells_of(about: Outline) -> Cells:
    """Return the cells of a fit."""
    return find_cells(areas_of(about.areas, about.design.index), *about.time_and_outcome())


def areas_of(areas: Areas | None, rows: pd.Index) -> Areas:
    """Return a fit's areas; its rows, if it names none."""
    return Areas(rows, np.arange(len(rows))) if areas is None else areas


def shapes_of(areas: Areas, shape: Any = None) -> Any:
    """Return the geometry of each area: from `shape`, or else the fit's own, which may lack some or be None.

    `shape` may hold the ids as its index or in a column of their name. Unless they are only row numbers, it
    may have further areas; and with several rows an area, it may repeat them.
    """
    if shape is None:
        return areas.geometry
    shapes, ids = geometry_of(shape), areas.ids
    if isinstance(shape, np.ndarray) and len(shape) == len(ids):
        return shapes.set_axis(ids)
    shapes = shapes.set_axis(ids_of(shape, areas))
    if areas.column is not None:
        shapes = shapes[~shapes.index.duplicated()]
    if shapes.index.equals(ids):
        return shapes
    if shapes.index.is_unique and ids.is_unique and not is_numbered(shapes.index):
        if not len(lacking := ids[np.unique(areas.codes)].difference(shapes.index, sort=False)):
            return shapes.reindex(ids)
        if areas.column is not None:
            raise ValueError(
                f"`shape` lacks the areas {listing(lacking)}. Give it the ids as its index, or as the column "
                f"{areas.column!r}."
            )
    return shapes.iloc[match_ids(shapes.index, ids, "shape")]


def ids_of(shape: Any, areas: Areas) -> pd.Index:
    """Return the id of each of a user's shapes."""
    name = areas.column or areas.ids.name
    if isinstance(shape, pd.DataFrame) and name in list(shape.columns) and shape.index.name != name:
        return pd.Index(shape[name])
    return getattr(shape, "index", pd.RangeIndex(len(shape)))


def pool(diagnosis: Diagnosis, groups: Groups, weights: Array) -> Diagnosis:
    """Add up a fit's weighted rows by group. A group whose rows all weigh nothing has no values.

    Intervals are those of a group's only row, or else come from the draws; without draws there are none.
    """
    matrix = groups.matrix(weights)
    members = np.diff(matrix.indptr)

    def total(values: Any) -> Array:
        return np.where(members > 0, (matrix @ np.asarray(values, dtype=float).T).T, np.nan)

    observed = pd.Series(total(diagnosis.observed), groups.index)
    draws = None if diagnosis.residual_draws is None else total(diagnosis.residual_draws)
    tables = []
    for table in (diagnosis.fitted, diagnosis.residuals):
        limits = [name for name in ("2.5%", "97.5%") if name in table]
        pooled = pd.DataFrame({name: total(table[name]) for name in ["mean", *limits]}, groups.index)
        if limits and (several := members > 1).any():
            spread: Any = np.nan
            if draws is not None:
                about_mean = draws[:, several] - draws[:, several].mean(axis=0)
                sign = -1 if table is diagnosis.fitted else 1
                spread = np.quantile(sign * about_mean, [0.025, 0.975], axis=0).T
            pooled.loc[several, limits] = np.tile(pooled["mean"].to_numpy()[several, None], 2) + spread
        tables.append(pooled)
    return Diagnosis(observed, tables[0], tables[1], diagnosis.graph, draws)

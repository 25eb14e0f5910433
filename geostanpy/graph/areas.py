"""Match the rows of a table to the areas of a graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_column, listing, warn
from .._saveable import saveable
from .._types import Array, GraphLike
from .core import as_graph, has_geometry, model_graph, split_labels


@saveable("areas")
@dataclass(eq=False)
class Areas:
    """The areas of a model, and the area of each row.

    Attributes
    ----------
    ids : Index
        The areas, with or without rows. Without `column` they are the data's index.
    codes : ndarray
        The position in `ids` of each row.
    column : str or None
        The column that holds each row's area; None if every row is an area.
    geometry : GeoSeries or None
        The shapes, indexed by `ids`.
    """

    ids: pd.Index
    codes: Array
    column: str | None = None
    geometry: Any = None

    def locate(self, data: pd.DataFrame) -> Array:
        """Return the position in `ids` of each row of new data."""
        values = data.index if self.column is None else pd.Index(check_column(data, self.column, "area"))
        codes = self.ids.get_indexer(values)
        if (codes < 0).any():
            raise ValueError(f"The areas {listing(values[codes < 0].unique())} are not in the graph.")
        return codes


def find_areas(data: pd.DataFrame, area: str | None = None) -> Areas:
    """Return the areas of a model that has no graph."""
    shapes = data.geometry if has_geometry(data) else None
    if area is None:
        return Areas(data.index, np.arange(len(data)), None, None if shapes is None else shapes.copy())
    codes, ids = pd.factorize(check_column(data, area, "area"), sort=True)
    ids, first = pd.Index(ids, name=area), np.unique(codes, return_index=True)[1]
    return Areas(ids, codes, area, None if shapes is None else shapes.iloc[first].set_axis(ids))


def model_areas(
    C: GraphLike | None, data: pd.DataFrame, area: str | None = None, *, style: str = "B"
) -> tuple[Areas, sparse.csr_array]:
    """Return a model's areas, and its graph in their order: `C`, or else queen contiguity in `style`."""
    found = find_areas(data, area)
    if area is None:
        return found, model_graph(C, data, style=style)
    if C is None:
        shapes = pd.DataFrame() if found.geometry is None else found.geometry.to_frame()
        return found, model_graph(None, shapes, style=style)
    matrix, ids = split_labels(C)
    ids = (pd.RangeIndex(matrix.shape[0]) if ids is None else ids).rename(area)
    areas = Areas(ids, found.codes, area, None if found.geometry is None else found.geometry.reindex(ids))
    areas.codes = areas.locate(data)
    if len(empty := ids.difference(found.ids)):
        warn(f"The areas {listing(empty)} have no rows. They keep an effect, from their neighbours alone.")
    return areas, as_graph(matrix, ids)

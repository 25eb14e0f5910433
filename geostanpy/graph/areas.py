"""Match the rows of a table to the areas of a graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_column, listing, refuse_areas, warn
from .._saveable import saveable
from .._types import Array, GraphLike
from .core import (
    as_graph,
    check_placement,
    has_geometry,
    has_polygons,
    is_numbered,
    model_graph,
    row_order,
    split_labels,
    touching,
)
from .placement import valid_links
from .shapes import shape_codes
from .symmetry import same_graph_order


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

    def locate(self, data: pd.DataFrame, fitted: pd.DataFrame | None = None) -> Array:
        """Return the position in `ids` of each row of new data.

        Given the `fitted` table, rows that are merely numbered from 0 are not taken to name their areas.
        """
        values = data.index if self.column is None else id_column(data, self.column)
        if self.column is None and fitted is not None:
            named_areas(data, fitted, "or fit with `area=` and give that column")
        if not self.ids.is_unique:
            if not values.equals(self.ids):
                raise ValueError("The fitted data's index repeats ids, so new rows cannot be matched to it.")
            return np.arange(len(values))
        return _positions(values, self.ids, "the graph", "Use the ids of the fitted areas.")


def named_areas(data: pd.DataFrame, fitted: pd.DataFrame, remedy: str) -> pd.Index:
    """Return the index of new rows as their areas, unless they are merely numbered from 0."""
    if _are_strangers(data, fitted):
        raise ValueError(
            "The new rows name no area: they are only numbered 0, 1, 2 and so on, and are not the fitted "
            f"rows of those numbers. Start from rows of the fitted data, {remedy}."
        )
    return data.index


def _are_strangers(data: pd.DataFrame, fitted: pd.DataFrame) -> bool:
    """Tell whether rows have pandas' default index, and no values to show that they are the fitted ones."""
    numbered = isinstance(data.index, pd.RangeIndex) and data.index.equals(pd.RangeIndex(len(data)))
    if not numbered or data.index.name is not None or not data.index.isin(fitted.index).all():
        return False
    if not fitted.index.is_unique:
        return False
    whole = len(data) == len(fitted)
    shared = [name for name in fitted if list(data.columns).count(name) == 1 and fitted[name].nunique() > 1]
    kept = [name for name in shared if _same_values(data[name], fitted.loc[data.index, name])]
    if whole:  # a copy of the data with some columns changed
        return bool(shared) and not kept
    return not kept or (kept != shared and not any(fitted[name].is_unique for name in kept))


def _same_values(first: pd.Series, second: pd.Series) -> bool:
    return first.astype(object).equals(second.astype(object))


def id_column(data: pd.DataFrame, name: Any, argument: str = "area") -> pd.Index:
    """Return the area of each row, from a column or a level of the index."""
    if name not in list(data.columns) and name in list(data.index.names):
        values = data.index.get_level_values(name)
    else:
        values = check_column(data, name, argument)
    if values.ndim > 1 or values.dtype.name == "geometry":
        raise ValueError(f"`{argument}` must name one column of ids, which {name!r} is not.")
    if (missing := np.asarray(values.isna())).any():
        raise ValueError(
            f"The id in {name!r} is missing in rows {listing(data.index[missing])}. Give every row an area."
        )
    return pd.Index(np.asarray(values), name=name).infer_objects()


def _positions(values: pd.Index, ids: pd.Index, owner: str, remedy: str) -> Array:
    codes = ids.get_indexer(values)
    if (codes < 0).any():
        if pd.api.types.is_numeric_dtype(values) != pd.api.types.is_numeric_dtype(ids):
            remedy = f"Its ids, such as {listing(ids[:1])}, are of another type. {remedy}"
        raise ValueError(f"The areas {listing(values[codes < 0].unique())} are not in {owner}. {remedy}")
    return codes


def find_areas(data: pd.DataFrame, area: str | None = None) -> Areas:
    """Return the areas of a model that has no graph: sorted by id, with shapes if each area has just one."""
    return _found(data, area)[0]


def _found(data: pd.DataFrame, area: str | None) -> tuple[Areas, Array]:
    """Return the areas that have rows, and which of them have more than one shape."""
    shapes = data.geometry if has_geometry(data) else None
    if area is None:
        areas = Areas(data.index, np.arange(len(data)), None, None if shapes is None else shapes.copy())
        return areas, np.zeros(len(data), bool)
    codes, ids = pd.factorize(id_column(data, area), sort=True)
    areas, varied = Areas(ids.rename(area), codes, area), np.zeros(len(ids), bool)
    if shapes is not None:
        shape = shape_codes(shapes.to_numpy())
        order = np.lexsort((shape < 0, codes))  # an area's shape may stand in only some of its rows
        first = order[np.unique(codes[order], return_index=True)[1]]
        varied[codes[(shape >= 0) & (shape != shape[first][codes])]] = True
        areas.geometry = None if varied.any() else shapes.iloc[first].set_axis(areas.ids)
    return areas, varied


def model_areas(
    C: GraphLike | None, data: pd.DataFrame, area: str | None = None, *, style: str = "B"
) -> tuple[Areas, sparse.csr_array]:
    """Return a model's areas, and its graph in their order: `C`, or else queen contiguity in `style`."""
    if area is None:
        return find_areas(data), model_graph(C, data, style=style)
    if C is None:
        areas, varied = _found(data, area)
        if has_polygons(data):
            remedy = (
                f"Keep the rows, and pass `C=shape2mat(data.dissolve({area!r}), style={style!r}, ids=True)`."
            )
            refuse_areas(varied, areas.ids, "The rows hold different shapes", remedy)
        shapes = pd.DataFrame() if areas.geometry is None else areas.geometry.to_frame("geometry")
        return areas, model_graph(None, shapes, style=style)
    matrix, ids = split_labels(C)
    areas, order = arrange(matrix, ids, data, area)
    return areas, as_graph(matrix if order is None else matrix[order][:, order], areas.ids)


def arrange(
    matrix: sparse.csr_array,
    ids: pd.Index | None,
    data: pd.DataFrame,
    area: str | None = None,
    argument: str = "C",
) -> tuple[Areas, Array | None]:
    """Return a model's areas, and the permutation, if any, that puts a graph and its vectors in their order.

    Parameters
    ----------
    matrix : csr_array
        The weights, in their own order.
    ids : Index or None
        The graph's ids. With `area`, a graph that has none has the ids 0 to n - 1.
    data, area
        The table, and its column of area ids if rows are not areas.
    argument : str
        The graph's name in messages.
    """
    found = find_areas(data, area)
    if area is None:
        return found, row_order(matrix, ids, data, argument)
    links = valid_links(matrix)
    ids = (pd.RangeIndex(matrix.shape[0]) if ids is None else ids).set_names(
        [area] * getattr(ids, "nlevels", 1)
    )
    if not ids.is_unique:
        raise ValueError(f"`{argument}` repeats the ids {listing(ids[ids.duplicated()].unique())}.")
    remedy = "Add them to the graph, correct the ids, or leave these rows out."
    if is_numbered(ids) and not found.ids.isin(ids).all():
        if (order := _order_by_shapes(links, found)) is not None:
            return found, order
        remedy = (
            f"It knows its areas only as 0 to {len(ids) - 1}. Label it when you build it from the map: "
            f"`shape2mat(map, ids={area!r})`."
        )
    codes = _positions(found.ids, ids, f"the graph `{argument}`", remedy)[found.codes]
    areas = Areas(ids, codes, area, None if found.geometry is None else found.geometry.reindex(ids))
    if areas.geometry is not None:
        check_placement(links, areas.geometry, argument)
    if len(empty := ids[~ids.isin(found.ids)]):
        warn(f"The areas {listing(empty)} have no rows. They keep an effect, from their neighbours alone.")
    return areas, None


def _order_by_shapes(C: sparse.csr_array, areas: Areas) -> Array | None:
    """Return the order that makes an unlabelled graph the contiguity of the areas' polygons, if one does."""
    if areas.geometry is None or len(areas.ids) != C.shape[0] or areas.geometry.isna().any():
        return None
    if has_polygons(areas.geometry.to_frame("geometry")):
        for rook in (False, True):
            if (order := same_graph_order(C, touching(areas.geometry, rook))) is not None:
                return order
    return None

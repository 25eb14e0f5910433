"""Read and check the shapes of a map."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, refuse_areas
from .._types import Array

_POLYGON, _MULTIPOLYGON, _COLLECTION = 3, 6, 7


def geometry_of(shape: Any) -> Any:
    """Return the shapes as a GeoSeries, none of them missing."""
    import geopandas
    import shapely

    if getattr(shape, "shape", ())[1:] == (2,):
        xy = pd.DataFrame(shape if isinstance(shape, pd.DataFrame) else np.asarray(shape))
        if all(map(pd.api.types.is_numeric_dtype, xy.dtypes)):
            shape = geopandas.GeoSeries.from_xy(*xy.to_numpy(float).T, index=xy.index)
    if not isinstance(getattr(shape, "geometry", None), geopandas.GeoSeries):
        raise ValueError(
            f"`shape` must be a GeoDataFrame, a GeoSeries or two columns of coordinates, not this "
            f"{type(shape).__name__}. Read a map with `geopandas.read_file`."
        )
    if len(shape) == 0:
        raise ValueError("`shape` has no rows.")
    blank = ~np.isfinite(shapely.bounds(np.asarray(shape.geometry))).all(axis=1)
    problem = "`shape` has a missing, empty or infinite geometry"
    refuse_areas(blank, shape.index, problem, "Supply these shapes, or leave the rows out.")
    return shape.geometry


def centroids(shapes: Array) -> Array:
    """Return the planar centroid of each shape, one row a shape."""
    import shapely

    return shapely.get_coordinates(shapely.centroid(shapes))


def polygon_parts(shapes: Array) -> Array:
    """Return the polygons of each shape, or None if it has none.

    Repairing or clipping a map leaves collections of polygons with stray lines and points.
    """
    import shapely

    kinds = shapely.get_type_id(shapes)
    plain = (kinds == _POLYGON) | (kinds == _MULTIPOLYGON)
    if plain.all():
        return shapes
    polygons = np.where(plain, shapes, np.array(None))
    for k in np.flatnonzero(kinds == _COLLECTION):
        parts = shapely.get_parts(polygon_parts(shapely.get_parts(shapes[k])))
        parts = parts[~shapely.is_empty(parts)]
        polygons[k] = shapely.multipolygons(parts) if len(parts) else None
    return polygons


def shape_codes(shapes: Array) -> Array:
    """Return a code for each shape, in order of first appearance; a missing or empty one gets -1.

    Shapes are the same if their extent, area and centroid are, in whatever order their vertices are listed.
    """
    import shapely

    boxes = shapely.bounds(shapes)
    present = np.isfinite(boxes).all(axis=1)
    codes = np.where(present, np.cumsum(present) - 1, -1)
    west, south, east, north = boxes.T
    if (np.diff(np.sort(west + np.e * south + np.pi * east + 7**0.5 * north)) == 0).any():
        codes[present] = _row_codes(boxes[present])
        shapes, low, size = shapes[present], boxes[present, :2], boxes[present, 2:] - boxes[present, :2]
        size[size == 0] = 1
        form = np.column_stack([(centroids(shapes) - low) / size, shapely.area(shapes) / size.prod(axis=1)])
        # The shift keeps round fractions away from the points at which rounding changes.
        codes[present] = _row_codes(np.column_stack([codes[present], np.round(form + np.pi, 6)]))
    return codes


def _row_codes(rows: Array) -> Array:
    codes = np.zeros(len(rows), np.int64)
    for values in rows.T:
        codes = pd.factorize(codes * len(rows) + pd.factorize(values)[0])[0]
    return codes


def refuse_repeats(polygons: Array, index: pd.Index) -> None:
    """Refuse a polygon that stands in several rows, since each copy would become an area."""
    codes = shape_codes(polygons)
    counts = np.bincount(codes[codes >= 0])
    if (counts > 1).any():
        copies = index[codes == np.argmax(counts > 1)]
        raise ValueError(
            f"The map repeats polygons: {(codes >= 0).sum()} rows hold {codes.max() + 1} shapes, and rows "
            f"{listing(copies)} are the same one. Each copy would count as an area. For several rows an "
            "area, give the model `area=`, the column of area ids. Build its graph from one row an area, "
            "with `shape2mat(..., ids=)`. Only a model without `area=` takes the space-time graph of `t=`."
        )

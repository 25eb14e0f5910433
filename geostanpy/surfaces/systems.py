"""Coordinate systems: that of a model, and the way into it from those of grids and districts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import refuse_areas, warn
from .._types import Array

#: The names, in lower case, that tell columns or axes to be longitude and latitude.
DEGREES = [("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat")]
_EDGE_PIECES = 200  # to the longer side of a polygon, so that straight edges bend as they are projected


def as_crs(crs: Any) -> Any:
    """Return anything that names a CRS as one of pyproj, and None as it is."""
    import pyproj

    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{crs!r} is not a CRS. Give one as in 'EPSG:32631'.") from None


def named_pair(names: Any, pairs: list[tuple[str, str]]) -> tuple[str, str] | None:
    """Return the first pair that is among some names, in their own capitals."""
    spelt = {str(name).lower(): name for name in names}
    return next(((spelt[x], spelt[y]) for x, y in pairs if x in spelt and y in spelt), None)


def degrees_or_none(names: Any, xy: Array) -> Any:
    """Return WGS 84 if two coordinates have the names and the values of longitude and latitude."""
    possible = np.abs(xy[:, 0]).max() <= 360 and np.abs(xy[:, 1]).max() <= 90
    return as_crs(4326) if possible and named_pair(names, DEGREES) == tuple(names) else None


def converted(xy: Array, source: Any, target: Any) -> Array:
    """Return coordinates in another CRS; as they are, if either is unknown."""
    if source is None or target is None or source.equals(target, ignore_axis_order=True):
        return xy
    import pyproj

    return np.column_stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*xy.T))


def polygons_in(shapes: Any, crs: Any, argument: str) -> Array:
    """Return the valid polygons of a GeoDataFrame or GeoSeries, in a CRS."""
    import shapely

    polygons = shapes.geometry.to_numpy().copy()
    invalid = ~shapely.is_valid(polygons)
    polygons[invalid] = shapely.buffer(shapely.make_valid(polygons[invalid]), 0)
    problem = f"`{argument}` has no polygon"
    refuse_areas(~(shapely.area(polygons) > 0), shapes.index, problem, "Leave these rows out.")
    mixed = shapely.get_type_id(polygons) == shapely.GeometryType.GEOMETRYCOLLECTION
    polygons[mixed] = shapely.buffer(polygons[mixed], 0)
    if shapes.crs is None or crs is None or shapes.crs.equals(crs, ignore_axis_order=True):
        return polygons
    west, south, east, north = shapely.bounds(polygons).T
    polygons = shapely.segmentize(polygons, np.maximum(east - west, north - south) / _EDGE_PIECES)
    polygons = shapely.transform(polygons, lambda xy: converted(xy, shapes.crs, crs))
    problem = f"`{argument}` cannot be put in the grid's CRS"
    refuse_areas(~np.isfinite(shapely.area(polygons)), shapes.index, problem, "Check the CRS of both.")
    return polygons


def beside(polygons: Array, x: Array, crs: Any) -> Array:
    """Turn polygons in degrees by whole circles, to lie by a grid's longitudes, which may run past 180."""
    import shapely

    if crs is None or not crs.is_geographic:
        return polygons
    parts, owner = shapely.get_parts(polygons, return_index=True)
    turns = np.round(((x.min() + x.max()) / 2 - shapely.bounds(parts)[:, [0, 2]].mean(axis=1)) / 360)
    if not turns.any() or np.abs(turns).max() > 1:
        return polygons
    shifts = np.outer(turns.repeat(shapely.get_num_coordinates(parts)), [360, 0])
    return shapely.buffer(
        shapely.multipolygons(shapely.transform(parts, lambda xy: xy + shifts), indices=owner), 0
    )


@dataclass
class CoordinateSystem:
    """How a model reads places.

    Attributes
    ----------
    columns : tuple of str, or None
        The columns of x and y; None if it reads the geometry.
    crs : CRS or None
    xy : ndarray
        The fitted rows' places.
    """

    columns: tuple[str, str] | None
    crs: Any
    xy: Array
    #: Whether the CRS is the user's word, and unknown to the fit.
    is_declared: bool = False

    @classmethod
    def of_columns(cls, columns: tuple[str, str], xy: Array, areas: Any) -> "CoordinateSystem":
        """Return the system of two columns. It is that of the data's shapes if they lie at those places."""
        shapes = None if areas is None else areas.geometry
        if shapes is not None and shapes.crs is not None:
            import shapely

            centres = shapely.centroid(shapes.to_numpy())[areas.codes]
            gaps = np.column_stack([shapely.get_x(centres), shapely.get_y(centres)]) - xy
            if np.abs(gaps).max() <= 1e-3 * np.ptp(xy, axis=0).max():
                return cls(columns, shapes.crs, xy)
        return cls(columns, degrees_or_none(columns, xy), xy)

    def declared(self, crs: Any) -> "CoordinateSystem":
        """Return the system with the CRS that the user says it has."""
        crs = as_crs(crs)
        if crs is None:
            return self
        if self.crs is not None and not self.crs.equals(crs, ignore_axis_order=True):
            raise ValueError(
                f"`crs` is for data that have none, and these have {self.crs.name}. Leave it out."
            )
        return replace(self, crs=crs, is_declared=self.crs is None)

    def placed(self, rows: pd.DataFrame, xy: Array, crs: Any) -> pd.DataFrame:
        """Give some rows their places, which are in another CRS, as the model reads them."""
        if self.columns is not None and set(self.columns) <= set(rows.columns):
            return rows
        if self.crs is None and crs is not None:
            warn(
                f"The grid has a CRS ({crs.name}) and the fitted data had none, so they are taken to share "
                "it. Pass the data's as `crs`, such as 'EPSG:32631' or '+proj=utm +zone=31 +units=km'."
            )
        xy = converted(xy, crs, self.crs)
        if not np.isfinite(xy).all():
            raise ValueError("Some cells cannot be put in the data's CRS. Check the grid's CRS, or crop it.")
        if self.columns is not None:
            return rows.assign(**dict(zip(self.columns, xy.T, strict=True)))
        import geopandas

        points = geopandas.points_from_xy(*xy.T, crs=None if self.is_declared else self.crs)
        return geopandas.GeoDataFrame(rows, geometry=points)

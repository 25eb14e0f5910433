"""Where rows lie: their coordinates as the user holds them, and in the plane in which a field is modelled."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial

from .._errors import check_column, refuse_areas, warn
from .._saveable import saveable
from .._types import Array
from ..graph.core import has_geometry

_LONGITUDE = re.compile(r"longitude|(?<![a-z])(lon|long|lng)(?![a-z])", re.IGNORECASE)
_LATITUDE = re.compile(r"latitude|(?<![a-z])lat(?![a-z])", re.IGNORECASE)
#: Kilometres from the centre of the projection, at which it stretches distances by a tenth, and doubles them.
_STRETCHED, _DOUBLED = 4_000, 12_700
_LINE, _NARROW = 1e-6, 1e-3  # widths of the places, as shares of their length


@saveable("sites")
@dataclass(eq=False)
class Locations:
    """The places of the fitted rows.

    Attributes
    ----------
    columns : tuple of str, or None
        The columns of x and y, longitude first; None for the geometry.
    crs : str or None
        Their coordinate reference system as WKT, if it is known.
    points : ndarray
        Each row's x and y, as given.
    """

    columns: tuple[str, str] | None
    crs: str | None
    points: Array

    def __getstate__(self) -> dict[str, Any]:
        return {"columns": self.columns, "crs": self.crs, "points": self.points}

    @cached_property
    def is_geographic(self) -> bool:
        """Whether they are longitude and latitude, so that the plane is in kilometres."""
        return self.crs is not None and bool(_crs(self.crs).is_geographic)

    @cached_property
    def _projection(self) -> Any:
        """The stereographic projection about the mean direction. It keeps angles, and knows no date line."""
        import pyproj

        lon, lat = np.radians(np.unique(self.points, axis=0).T)
        equatorial = np.mean(np.cos(lat) * np.exp(1j * lon))
        centre = np.degrees([np.angle(equatorial), np.arctan2(np.sin(lat).mean(), abs(equatorial))])
        return pyproj.Proj(proj="stere", lon_0=centre[0], lat_0=centre[1], ellps="WGS84", units="km")

    @cached_property
    def _origin(self) -> Array:
        return (self.points.min(axis=0) + self.points.max(axis=0)) / 2

    def project(self, points: Array) -> Array:
        """Return coordinates like `points` in the plane, whose origin lies among the fitted rows."""
        return np.column_stack(self._projection(*points.T)) if self.is_geographic else points - self._origin

    @cached_property
    def plane(self) -> Array:
        """The fitted rows in the plane."""
        return self.project(self.points)

    def read(self, data: pd.DataFrame) -> Array:
        """Return coordinates like `points` for new rows, from the fitted columns or a geometry in any CRS."""
        has_columns = self.columns is not None and set(self.columns) <= set(data.columns)
        if has_columns:
            points = _of_columns(data, self.columns)
            # The columns may be those of a grid in another CRS, which its geometry then shows.
            crs = _crs_of_columns(data, points)
        elif has_geometry(data):
            points, crs = _of_geometry(data), data.crs
            if self.crs is None and self.columns is not None:
                raise ValueError(
                    f"The fit does not know the CRS of {self.columns[0]!r} and {self.columns[1]!r}, so new "
                    "rows need these columns. Add them, or fit with gp(..., crs=...)."
                )
            if (crs is None) != (self.crs is None):
                warn("Only one of the fitted data and the new rows has a CRS. They are taken to share it.")
        else:
            columns = (
                "" if self.columns is None else f"the columns {' and '.join(map(repr, self.columns))}, or "
            )
            raise ValueError(f"New rows need their places: give them {columns}a geometry.")
        if crs is not None and self.crs is not None:
            points = _converted(points, crs, self.crs)
        _check_points(points, data.index, self.is_geographic)
        return points


def find_sites(data: pd.DataFrame, columns: tuple[str, str] | None, crs: Any, text: str) -> Locations:
    """Read the fitted rows' places for the term `text`. A `crs` of "planar" says that they have none."""
    if columns is None and not has_geometry(data):
        raise ValueError(f"{text} needs places. Name their columns, as in gp(x, y), or give a GeoDataFrame.")
    named = columns is not None and _axis_names(columns)
    if columns is not None and named == "lat, lon":
        columns = columns[1], columns[0]
    points = _of_geometry(data) if columns is None else _of_columns(data, columns)
    _check_points(points, data.index, False)
    if crs is None:
        crs = data.crs if columns is None else _crs_of_columns(data, points)
        if crs is None and named and could_be_degrees(*points.T):
            crs = 4326
        elif crs is None and look_like_degrees(*points.T):
            warn(
                f"The coordinates of {text} look like longitude and latitude, but are taken as planar. If "
                "they are degrees, write gp(..., crs=4326); if not, gp(..., crs='planar')."
            )
    sites = Locations(columns, None if crs in (None, "planar") else _crs(crs).to_wkt(), points)
    _check_points(points, data.index, sites.is_geographic)
    if sites.is_geographic:
        _check_projection(sites.plane, text)
    return sites


def could_be_degrees(x: Array, y: Array) -> bool:
    """Tell whether x and y lie within the limits of longitude and latitude."""
    return bool(-180 <= x.min() <= x.max() <= 360 and np.abs(y).max() <= 90)


def look_like_degrees(x: Array, y: Array) -> bool:
    """Tell from their values alone whether x and y are degrees that distort distances.

    A plot or a grid starts near its origin, or has whole numbers. Near the equator, degrees distort little.
    """
    whole = not (x % 1).any() and not (y % 1).any()
    return could_be_degrees(x, y) and not whole and bool(np.abs(y).min() > max(10, np.ptp(y) / 2))


def extent_of(places: Array, text: str) -> float:
    """Return the greatest distance between places, if they can inform a field in the plane."""
    places = np.unique(places, axis=0)
    if len(places) < 3:
        raise ValueError(
            f"{text} needs outcomes at three or more places, and there are {len(places)}. "
            "Give each place an intercept instead, with factor(place)."
        )
    length, width = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    if width < _NARROW * length:
        warn(
            f"The places of {text} lie on a line, so the data says nothing of the field across it. Check the "
            "coordinates. For a transect, a smooth s(distance) is simpler."
        )
    if width < _LINE * length:
        return float(np.linalg.norm(np.ptp(places, axis=0)))
    corners = places[spatial.ConvexHull(places).vertices]
    return float(spatial.distance.pdist(corners[:: 1 + len(corners) // 2000]).max())


def _axis_names(columns: tuple[str, str]) -> str | None:
    """Tell whether two columns are named as "lon, lat" or as "lat, lon"."""
    first, second = (re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name) for name in columns)
    if _LONGITUDE.search(first) and _LATITUDE.search(second):
        return "lon, lat"
    return "lat, lon" if _LATITUDE.search(first) and _LONGITUDE.search(second) else None


def _crs(crs: Any) -> Any:
    import pyproj

    try:
        return pyproj.CRS(int(crs) if isinstance(crs, float) else crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"`crs` must be like 4326, 'EPSG:32631' or 'planar', not {crs!r}.") from None


def _converted(points: Array, source: Any, target: Any) -> Array:
    import pyproj

    if _crs(source) == _crs(target):
        return points
    return np.column_stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*points.T))


def _of_columns(data: pd.DataFrame, columns: Any) -> Array:
    values = [check_column(data, name, "formula") for name in columns]
    for name, column in zip(columns, values, strict=True):
        if pd.api.types.infer_dtype(column) not in ("floating", "integer", "mixed-integer-float", "decimal"):
            raise ValueError(f"The coordinate {name!r} holds no numbers. Convert it with pd.to_numeric.")
    return np.column_stack([column.to_numpy(float, na_value=np.nan) for column in values])


def _of_geometry(data: Any) -> Array:
    """Return the points of a geometry, or the centroids of its shapes."""
    import shapely

    shapes = data.geometry.to_numpy()
    are_points = (shapely.get_type_id(shapes) == shapely.GeometryType.POINT).all()
    return shapely.bounds(shapes if are_points else shapely.centroid(shapes))[:, :2]


def _crs_of_columns(data: Any, points: Array) -> Any:
    """Return the CRS of the geometry, if the points lie at its shapes, and so are in that CRS."""
    if not has_geometry(data) or data.crs is None:
        return None
    bounds = data.geometry.bounds.to_numpy()
    slack = 0.01 * np.ptp(points, axis=0).max() + 1e-6 * np.abs(points).max()
    return data.crs if ((bounds[:, :2] - slack <= points) & (points <= bounds[:, 2:] + slack)).all() else None


def _check_points(points: Array, index: pd.Index, in_degrees: bool) -> None:
    remedy = "Give every row a location, or leave these rows out."
    refuse_areas(
        ~np.isfinite(points[:, 0] + points[:, 1]), index, "The coordinates are missing or infinite", remedy
    )
    if in_degrees and len(points) and not could_be_degrees(*points.T):
        raise ValueError(
            "The coordinates should be longitude and latitude, but lie beyond their limits. Put longitude "
            "first, or give the rows a geometry with their true CRS."
        )


def _check_projection(plane: Array, text: str) -> None:
    furthest = np.linalg.norm(plane, axis=1).max()
    if not furthest < _DOUBLED:
        raise ValueError(f"The places of {text} span more than a hemisphere. Fit each region by itself.")
    if furthest > _STRETCHED:
        warn(
            f"The places of {text} span so much of the globe that their projection stretches the outermost "
            f"distances by {(furthest / _DOUBLED) ** 2:.0%}. Fit each region by itself, if that matters."
        )

"""Draw values on a map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.patches import Patch
from matplotlib.path import Path

from .._types import Array
from ..graph.build import centroids, geometry_of
from ..graph.core import match_ids
from .canvas import literal

_MISSING: dict[str, Any] = {"facecolor": "0.85", "edgecolor": "0.4", "hatch": "////", "linewidth": 0.3}


def align_shape(shape: Any, index: pd.Index) -> Any:
    """Return the geometry of `shape` in the order of `index`, matching areas by id if it has any."""
    shapes = geometry_of(shape)
    if isinstance(shape, np.ndarray) and len(shape) == len(index):
        return shapes.set_axis(index)
    return shapes if shapes.index.equals(index) else shapes.iloc[match_ids(shapes.index, index, "shape")]


def draw_map(
    ax: Axes,
    shape: Any,
    values: Any,
    *,
    centre: float | None = None,
    label: str = "",
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
) -> Collection:
    """Colour polygons, or else mark points, by value, with a colour bar and no axes.

    Parameters
    ----------
    ax : Axes
    shape : GeoDataFrame or GeoSeries
    values : array or Series
        One value an area; a Series is matched to `shape` by index. Areas with no finite value are marked.
    centre : float, optional
        The value at the middle of a diverging scale. Without it the scale is sequential.
    label : str
        The title of the colour bar, as plain text.
    cmap : str or Colormap, optional
    limits : (float, float), optional
        The ends of the scale. By default it covers the values, and is symmetric about `centre`.

    Returns
    -------
    Collection
        The coloured areas.
    """
    shapes = align_shape(shape, values.index) if isinstance(values, pd.Series) else geometry_of(shape)
    values = np.asarray(values, dtype=float)
    if values.shape != (len(shapes),):
        raise ValueError(f"`shape` has {len(shapes)} areas, but the values have shape {values.shape}.")
    known = np.isfinite(values)
    norm = _scale(values[known], centre, limits)
    colours = {"norm": norm, "cmap": cmap or ("viridis" if centre is None else "RdBu_r")}
    draw = _polygons if shapes.geom_type.isin(["Polygon", "MultiPolygon"]).all() else _points
    drawn, missing = draw(ax, shapes.to_numpy(), known)
    drawn.set(array=values[known], **colours)
    if not known.all():
        ax.legend(
            [missing], ["Missing"], loc="upper left", bbox_to_anchor=(0, 0), frameon=False, fontsize="small"
        )
    ax.autoscale_view()
    geographic = shapes.crs is not None and shapes.crs.is_geographic
    ax.set_aspect(1 / np.cos(np.radians(shapes.total_bounds[[1, 3]].mean())) if geographic else 1)
    ax.set_axis_off()
    beyond = (values[known] < norm.vmin).any() + 2 * (values[known] > norm.vmax).any()
    extend = ("neither", "min", "max", "both")[beyond]
    ax.figure.colorbar(drawn, ax=ax, shrink=0.7, label=literal(label), extend=extend).outline.set_linewidth(
        0.4
    )
    return drawn


def _scale(values: Array, centre: float | None, limits: tuple[float, float] | None) -> Any:
    if limits is not None:
        if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
            raise ValueError(f"`limits` must be two finite numbers, the lower first; got {limits!r}.")
        if centre is not None and limits[0] < centre < limits[1]:
            return TwoSlopeNorm(centre, *limits)
        return Normalize(*limits)
    if centre is None:
        return Normalize(values.min(), values.max()) if len(values) else Normalize(0, 1)
    # Widened by rounding, so that the extreme value is inside the scale.
    reach = (1 + 1e-9) * np.abs(values - centre).max(initial=0) or 1.0
    return Normalize(centre - reach, centre + reach)


def _polygons(ax: Axes, shapes: Array, known: Array) -> tuple[Collection, Any]:
    paths = _outlines(shapes)
    many = len(shapes) > 5000
    width = 0 if many else min(0.3, 5 / np.sqrt(len(shapes)))
    drawn = PathCollection(list(paths[known]), edgecolor="0.35", linewidth=width, antialiased=not many)
    drawn.set_rasterized(many)
    ax.add_collection(drawn)
    if not known.all():
        ax.add_collection(PathCollection(list(paths[~known]), **_MISSING))
    return drawn, Patch(**_MISSING)


def _outlines(shapes: Array) -> Array:
    """Return each polygon's path. Normalising winds holes against their shell, which leaves them unfilled."""
    import shapely

    parts, part_owner = shapely.get_parts(shapely.normalize(shapes), return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.flatnonzero(np.diff(ring, prepend=-1))
    codes = np.full(len(xy), Path.LINETO)
    codes[starts], codes[starts - 1] = Path.MOVETO, Path.CLOSEPOLY
    cuts = np.searchsorted(part_owner[ring_part[ring]], np.arange(1, len(shapes)))
    return np.fromiter(map(Path, np.split(xy, cuts), np.split(codes, cuts)), dtype=object)


def _points(ax: Axes, shapes: Array, known: Array) -> tuple[Collection, Any]:
    x, y = centroids(shapes).T
    size = float(np.clip(6000 / len(shapes), 2, 40))
    missing = ax.scatter(x[~known], y[~known], s=size, marker="x", color="0.4", linewidths=0.6)
    return ax.scatter(x[known], y[known], s=size, edgecolors="0.35", linewidths=0.3), missing

"""Draw values on a map, or on many small ones."""

import textwrap
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path

from .._errors import listing, suggestion, warn
from .._types import Array
from ..graph.shapes import centroids, geometry_of, polygon_parts
from ..rates.cells import areas_of, shapes_of
from .canvas import COLOUR_BAR, caption, literal, panel, panel_grid
from .frame import in_degrees, stretch_of, unwrapped, with_insets
from .scales import Scale, colour_scale

_MISSING: dict[str, Any] = {"facecolor": "0.85", "edgecolor": "0.4", "hatch": "////", "linewidth": 0.3}
_INSET: dict[str, Any] = {"fill": False, "edgecolor": "0.7", "linewidth": 0.4}
_MOST_PANELS = 36


class Atlas:
    """Shapes made ready to draw, once for any number of panels. Areas without a shape are left out."""

    def __init__(self, shapes: Any) -> None:
        import shapely

        self.present = ~(shapes.isna() | shapes.is_empty).to_numpy()
        self.shapes = shapes.to_numpy()[self.present]
        degrees = in_degrees(shapes)
        if degrees:
            self.shapes = unwrapped(self.shapes)
        polygons = polygon_parts(self.shapes)
        self.polygons = not shapely.is_missing(polygons).any()
        #: The boxes around parts that were moved, and the length of a unit of y in units of x.
        self.insets, self.stretch = np.empty((0, 4)), stretch_of(shapely.total_bounds(self.shapes), degrees)
        if self.polygons:
            self.shapes, self.insets, self.stretch = with_insets(polygons, degrees)
        west, south, east, north = shapely.total_bounds([*self.shapes, *shapely.box(*self.insets.T)])
        margin = (0.004 if self.polygons else 0.03) * max(east - west, north - south) or 1.0
        self.bounds = west - margin, south - margin, east + margin, north + margin
        #: Width over height.
        self.aspect = (east - west + 2 * margin) / (north - south + 2 * margin) / self.stretch

    @cached_property
    def _paths(self) -> Array:
        """Each polygon's path. Normalising winds holes against their shell, which leaves them unfilled."""
        xy, starts, owner = rings(self.shapes)
        codes = np.full(len(xy), Path.LINETO)
        codes[starts], codes[starts - 1] = Path.MOVETO, Path.CLOSEPOLY
        cuts = starts[np.searchsorted(owner, np.arange(1, len(self.shapes)))]
        return np.fromiter(map(Path, np.split(xy, cuts), np.split(codes, cuts)), dtype=object)

    def size(self, area: float, widest: float, tallest: float) -> tuple[float, float]:
        """Return the width and height of a panel of about `area` square inches, which the map fills."""
        width = min(np.sqrt(area * self.aspect), widest, tallest * self.aspect)
        return max(width, 1.0), max(width / self.aspect, 0.6)

    def paint(self, ax: Axes, values: Array, scale: Scale, panels: int = 1) -> tuple[Collection, Any]:
        """Colour the areas. Return them, and a sample of the mark of missing values if it was needed."""
        values = values[self.present]
        known, count = np.isfinite(values), len(values) * panels
        if self.polygons:
            width = 0 if count > 5000 else min(0.3, 5 / np.sqrt(count))
            # Where borders would hide the colours, edges take the face's colour, which closes the seams.
            look = {"edgecolor": "0.35" if width else "face", "linewidth": width or 0.1}
            drawn: Collection = PathCollection(list(self._paths[known]), rasterized=not width, **look)
            ax.add_collection(drawn)
            missing: Any = Patch(**_MISSING)
            if not known.all():
                marks = _MISSING | {"linewidth": width, "rasterized": not width}
                ax.add_collection(PathCollection(list(self._paths[~known]), **marks))
        else:
            x, y = centroids(self.shapes).T
            size, edge = float(np.clip(6000 / count, 2, 40)), 0.3 * (count <= 3000)
            missing = ax.scatter(x[~known], y[~known], s=size, marker="x", color="0.4", linewidths=0.6)
            drawn = ax.scatter(x[known], y[known], s=size, edgecolors="0.35", linewidths=edge)
            drawn.set_rasterized(count > 5000)
        drawn.set(array=values[known], norm=scale.norm, cmap=scale.cmap)
        for west, south, east, north in self.insets:
            ax.add_patch(Rectangle((west, south), east - west, north - south, **_INSET))
        ax.set(xlim=self.bounds[::2], ylim=self.bounds[1::2], aspect=self.stretch)
        ax.set_axis_off()
        return drawn, None if known.all() else missing


def rings(shapes: Array) -> tuple[Array, Array, Array]:
    """Return the coordinates of polygons' rings, where each ring starts, and which shape it belongs to."""
    import shapely

    parts, owner = shapely.get_parts(shapely.normalize(shapes), return_index=True)
    found, part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(found, return_index=True)
    starts = np.flatnonzero(np.diff(ring, prepend=-1))
    return xy, starts, owner[part][ring[starts]]


def draw_map(ax: Axes, shape: Any, values: Any, *, label: str = "", **scale: Any) -> Collection:
    """Colour polygons, or else mark points, by value, with a colour bar and no axes.

    Parameters
    ----------
    ax : Axes
    shape : GeoDataFrame, GeoSeries or Atlas
    values : array or Series
        One value an area; a Series is matched to shapes by index. Areas with no finite value are marked.
    label : str
        The title of the colour bar, as plain text.
    **scale
        The options of `colour_scale`.

    Returns
    -------
    Collection
        The coloured areas.
    """
    if not isinstance(shape, Atlas):
        labelled = isinstance(values, pd.Series)
        shape = Atlas(shapes_of(areas_of(None, values.index), shape) if labelled else geometry_of(shape))
    values = np.asarray(values, dtype=float)
    if values.shape != shape.present.shape:
        raise ValueError(f"`shape` has {len(shape.present)} areas, but the values have shape {values.shape}.")
    return _draw([ax], shape, values[None], label, colour_scale(values, **scale))


def map_figure(
    atlas: Atlas,
    grid: Array,
    outcomes: tuple[pd.Index | None, Array],
    times: tuple[pd.Index | None, Array],
    ax: Axes | None,
    *,
    label: str,
    **scale: Any,
) -> Figure:
    """Draw `grid` on one scale: a map for each outcome and time, given as all levels and those chosen."""
    grid = grid[np.ix_(outcomes[1], times[1])]
    down, across = grid.shape[:2]
    count, width = down * across, np.inf
    if count == 1:
        width, height = atlas.size(22, 6.4, 6.0)
        figure, only = panel(ax, size=(width + COLOUR_BAR, max(height, 2.0) + 0.3))
        axes = [only]
    elif ax is not None:
        raise ValueError(f"This needs {count} maps, and `ax` holds one. Choose one `time` and `outcome`.")
    else:
        # Outcomes and times each keep to their own rows or columns, where that leaves the maps large enough.
        crossed = [n for n in (across, down) if min(down, across) > 1 and max(down, across) <= 8]
        columns = _columns(count, atlas.aspect, crossed or range(1, count + 1))
        rows = -(-count // columns)
        width, height = atlas.size(9, max(6.4 / columns, 1.3), 9 / rows)
        size = (
            width + COLOUR_BAR / columns,
            max(height + (0.4 if crossed and width <= 2 else 0.25), 2.2 / rows),
        )
        figure, axes = panel_grid(count, columns, size=size)
        if crossed and columns != across:
            axes = [axes[t * down + k] for k in range(down) for t in range(across)]
    if ax is None:
        figure.set_layout_engine("compressed")
    for k, each in enumerate(axes):
        places = zip((outcomes, times), divmod(k, across), strict=True)
        if labels := [levels[chosen[at]] for (levels, chosen), at in places if levels is not None]:
            text = (", " if width > 2 else "\n").join(map(caption, labels))
            each.set_title(literal(text), fontsize="medium" if width > 2 else "small", pad=2)
    _draw(axes, atlas, grid.reshape(count, -1), label, colour_scale(grid, **scale))
    return figure


def _columns(count: int, aspect: float, options: Iterable[int]) -> int:
    """Return the number of columns that gives a figure of nearly square shape, with few empty places."""

    def fault(columns: int) -> float:
        rows = -(-count // columns)
        return float(abs(np.log(columns * aspect / rows / 1.3)) + 2.5 * (1 - count / (rows * columns)))

    return min(options, key=fault)


def _draw(axes: list[Axes], atlas: Atlas, values: Array, label: str, scale: Scale) -> Collection:
    painted = [atlas.paint(ax, row, scale, len(axes)) for ax, row in zip(axes, values, strict=True)]
    if marks := [mark for _, mark in painted if mark is not None]:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, 0), "borderpad": 0}
        axes[-1].legend(marks[:1], ["No value"], frameon=False, fontsize="small", **place)
    drawn, shrink = painted[0][0], 0.9 if len(axes) <= 3 else 0.6
    bar = axes[0].figure.colorbar(drawn, ax=axes, shrink=shrink, pad=0.02, extend=scale.extend)
    bar.set_ticks(list(scale.ticks), labels=scale.labels)
    bar.set_label(literal(textwrap.fill(label, 36)))
    bar.minorticks_off()
    bar.outline.set_linewidth(0.4)  # type: ignore[operator]
    return drawn


def choose(levels: pd.Index | None, wanted: Any, argument: str) -> Array:
    """Return the positions of the times, outcomes or areas that were asked for; all of them by default."""
    if levels is None:
        if wanted is not None:
            raise ValueError(f"`{argument}` does not apply, since this result is not by {argument}.")
        return np.zeros(1, dtype=int)
    if wanted is None:
        return np.arange(len(levels))
    asked = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    at, texts = levels.get_indexer(asked), list(map(caption, levels))
    at = np.array(
        [texts.index(str(x)) if k < 0 and str(x) in texts else k for k, x in zip(at, asked, strict=True)]
    )
    if not asked or (at < 0).any():
        unknown = [x for k, x in zip(at, asked, strict=True) if k < 0] or [wanted]
        raise ValueError(f"The fit has no {argument} {listing(unknown)}. {suggestion(unknown[0], texts)}")
    return at


def choose_panels(
    outcomes: pd.Index | None, times: pd.Index | None, outcome: Any, time: Any
) -> tuple[Array, Array]:
    """Return the positions of the outcomes and times to map. Too many times are thinned, with a warning."""
    down, across = choose(outcomes, outcome, "outcome"), choose(times, time, "time")
    room = max(_MOST_PANELS // len(down), 1)
    if time is None and len(across) > room:
        warn(f"Only {room} of the {len(across)} times are drawn. Choose others with `time`.")
        across = across[np.linspace(0, len(across) - 1, room).round().astype(int)]
    return down, across

"""Draw a surface, or the figures for districts that were summed from one."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .._errors import as_list, check_choice
from .._types import Array
from ..surfaces.districts import is_districts
from ..surfaces.grids import axes_of, crs_of
from ..surfaces.layouts import Raster
from ..surfaces.systems import beside, polygons_in
from .canvas import COLOUR_BAR, caption, literal, panel, panel_grid
from .frame import stretch_of
from .maps import Atlas, rings
from .scales import Scale, colour_scale

_MOST_PANELS, _MOST_ACROSS = 36, 6
_PANEL_AREA, _WIDEST, _TALLEST = 11, 11, 5  # in inches: of a panel, of all in a row, and of one
_WIDE = 1.6  # width over height, from which maps go one above another

#: Colours one panel by some values on a scale, and returns what it drew.
_Painter = Callable[[Axes, Array, Scale], Any]


def plot_surface(
    result: Any,
    what: str | Sequence[str] | None = None,
    *,
    borders: Any = None,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Map a surface, or districts. The places of the data are not marked.

    Parameters
    ----------
    result : Dataset or GeoDataFrame
        From a fit's ``surface``, or from its ``aggregate`` for districts. Several times get a panel each, on
        one scale.
    what : str or list of str, optional
        Its variables or columns. By default ``mean``, ``sd`` and any ``exceedance``.
    borders : GeoDataFrame or GeoSeries, optional
        Polygons to outline on a surface.
    cmap : str or Colormap, optional
    limits : (float, float), optional
        The ends of the colour scale.
    ax : Axes, optional
        Where to draw a single panel.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(result, xarray.Dataset):
        values, titles, aspect, paint = _cells(result, borders)
    elif isinstance(result, pd.DataFrame) and is_districts(result):
        values, titles, aspect, paint = _districts(result)
    else:
        raise ValueError("`result` must come from a fit's surface(), or from its aggregate() for districts.")
    names = as_list(what) or [name for name in ("mean", "sd", "exceedance") if name in values] or ["mean"]
    for name in names:
        check_choice(name, values, "`what`")
    figure, axes = _panels(len(names), len(titles), aspect, ax)
    for name, own in zip(names, axes, strict=True):
        label, look = _look(name, result.attrs)
        look |= {key: value for key, value in (("cmap", cmap), ("limits", limits)) if value is not None}
        scale = colour_scale(values[name], **look)
        for each, layer, title in zip(own, values[name], titles, strict=True):
            drawn = paint(each, layer, scale)
            each.set_title(literal(title), fontsize="medium", pad=2)
        bar = figure.colorbar(drawn, ax=own, shrink=0.8, pad=0.02, extend=scale.extend)
        bar.set_ticks(list(scale.ticks), labels=scale.labels)
        bar.set_label(literal(textwrap.fill(label, 36)))
        bar.outline.set_linewidth(0.4)  # type: ignore[operator]
    return figure


def _look(name: str, attrs: Any) -> tuple[str, dict[str, Any]]:
    """Return the label and the colour scale of one variable."""
    unit, threshold = attrs.get("unit", "Mean"), attrs.get("threshold")
    if name == "exceedance":
        above = "the threshold" if threshold is None else f"{threshold:,.10g}"
        return f"Probability of being above {above}", {"centre": 0.5, "limits": (0, 1)}
    if name == "sd":
        return "Standard deviation", {"cmap": "magma_r"}
    if name in ("lower", "upper") or name.endswith("%"):
        return f"{unit}: {name} limit", {}
    return unit if name == "mean" else name, {}


def _panels(variables: int, layers: int, aspect: float, ax: Axes | None) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure, and for each variable the axes of its layers."""
    count = variables * layers
    if ax is not None and count > 1:
        raise ValueError(f"This needs {count} maps, and `ax` holds one. Choose one `what`, and one time.")
    if count > _MOST_PANELS:
        raise ValueError(
            f"This needs {count} maps. Choose one `what`, or fewer times, as with .sel(year=...)."
        )
    if ax is not None:
        return panel(ax)[0], [[ax]]
    rows = -(-count // _MOST_ACROSS)
    if layers == 1:
        columns = 1 if aspect > _WIDE else min(variables, _MOST_ACROSS)
    else:
        columns = layers if variables > 1 else -(-count // rows)
    width = min(np.sqrt(_PANEL_AREA * aspect), _WIDEST / columns, _TALLEST * aspect)
    size = max(width, 0.8) + COLOUR_BAR / min(layers, columns), max(width / aspect, 2.0) + 0.3
    figure, axes = panel_grid(count, columns, size=size)
    figure.set_layout_engine("compressed")
    return figure, [axes[start : start + layers] for start in range(0, count, layers)]


def _axes(surface: xarray.Dataset) -> list[xarray.DataArray]:
    axes = axes_of(surface)
    if axes is None:
        raise ValueError("The Dataset has no coordinates x and y. Pass the result of a fit's surface().")
    return [surface[name] for name in axes]


def layers_of(surface: xarray.Dataset) -> list[str]:
    """Return the dimensions of a surface, such as the year, that are not those of its map."""
    x, y = _axes(surface)
    return [str(name) for name in surface.dims if name not in (*x.dims, *y.dims)]


def _cells(surface: xarray.Dataset, borders: Any) -> tuple[dict[str, Array], list[str], float, _Painter]:
    """Return each variable by layers and cells, the layers' titles, the map's aspect, and its painter."""
    x, y = _axes(surface)
    across, crs = list(dict.fromkeys([*y.dims, *x.dims])), crs_of(surface)
    layers, titles = layers_of(surface), [""]
    if layers:
        titles = list(map(caption, pd.MultiIndex.from_product([surface.get_index(name) for name in layers])))
    values = {
        str(name): own.transpose(*layers, *across).to_numpy().reshape(len(titles), -1)
        for name, own in surface.data_vars.items()
        if set(own.dims) == set(surface.dims)
    }
    box = np.array([x.min(), y.min(), x.max(), y.max()], dtype=float)
    is_raster = x.dims != y.dims
    margin = (
        np.abs(Raster(x.to_numpy(), y.to_numpy(), crs).step) / 2
        if is_raster
        else 0.03 * (box[2:] - box[:2]).max() or 1.0
    )
    (west, south), (east, north) = box[:2] - margin, box[2:] + margin
    stretch = stretch_of(box, crs is not None and crs.is_geographic)
    lines = []
    if borders is not None:
        if not is_districts(borders):
            raise ValueError("`borders` must be a GeoDataFrame or GeoSeries of polygons.")
        xy, starts, _ = rings(beside(polygons_in(borders, crs, "borders"), x.to_numpy(), crs))
        lines = np.split(xy, starts[1:])

    def paint(ax: Axes, layer: Array, scale: Scale) -> Any:
        look = {"norm": scale.norm, "cmap": scale.cmap, "rasterized": True}
        if is_raster:
            drawn: Any = ax.pcolormesh(x, y, layer.reshape(len(y), len(x)), shading="nearest", **look)
        else:
            drawn = ax.scatter(x, y, np.clip(30_000 / len(x), 0.5, 40), layer, linewidths=0, **look)
        ax.add_collection(LineCollection(lines, colors="0.2", linewidths=0.35), autolim=False)
        ax.set(xlim=(west, east), ylim=(south, north), aspect=stretch)
        ax.set_axis_off()
        return drawn

    return values, titles, (east - west) / (north - south) / stretch, paint


def _districts(table: Any) -> tuple[dict[str, Array], list[str], float, _Painter]:
    """Do as `_cells` for a table that has the same districts in each layer."""
    names = [name for name in table.attrs.get("layers", []) if name in table.index.names]
    parts = [own for _, own in table.groupby(names, sort=False)] if names else [table]
    if not all(own.geometry.array.equals(parts[0].geometry.array) for own in parts):
        raise ValueError("The times of `result` have different districts. Choose one time, or keep all rows.")
    titles = [caption(tuple(own.index.get_level_values(name)[0] for name in names)) for own in parts]
    columns = table.select_dtypes("number").columns
    values = {str(name): np.array([own[name].to_numpy(float) for own in parts]) for name in columns}
    atlas = Atlas(parts[0].geometry)
    return values, titles, atlas.aspect, lambda ax, layer, scale: atlas.paint(ax, layer, scale, len(parts))[0]

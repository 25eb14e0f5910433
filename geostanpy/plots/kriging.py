"""Map the predictions of a point model beside their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._types import Array
from ..graph.core import has_geometry
from .canvas import panels
from .maps import draw_map

_MOST_MARKS = 5000  # data points above which marking them would hide the map


def _lattice(values: Array) -> tuple[Array, float] | None:
    """Return the position of each value on an evenly spaced axis, and its step, if there is one."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-6 * np.ptp(values)]
    if not len(gaps):
        return None
    step = np.ptp(values) / np.round(np.ptp(values) / np.median(gaps))
    places = (values - values.min()) / step
    return (np.round(places).astype(int), step) if np.abs(places - np.round(places)).max() < 0.05 else None


def _draw(ax: Axes, xy: Array, values: Array, label: str, cmap: str) -> None:
    """Draw cells of a regular grid as an image, and other points as dots."""
    across, up = map(_lattice, xy.T)
    if across and up and (across[0].max() + 1) * (up[0].max() + 1) <= 50 * len(xy):
        image = np.full((up[0].max() + 1, across[0].max() + 1), np.nan)
        image[up[0], across[0]] = values
        half = np.array([across[1], up[1]]) / 2
        (left, bottom), (right, top) = xy.min(axis=0) - half, xy.max(axis=0) + half
        drawn: Any = ax.imshow(image, origin="lower", extent=(left, right, bottom, top), cmap=cmap)
    else:
        size = float(np.clip(30_000 / len(xy), 0.5, 40))
        drawn = ax.scatter(xy[:, 0], xy[:, 1], s=size, c=values, cmap=cmap, linewidths=0)
        drawn.set_rasterized(len(xy) > _MOST_MARKS)
    ax.set_aspect(1)
    ax.set_axis_off()
    ax.figure.colorbar(drawn, ax=ax, shrink=0.7, label=label).outline.set_linewidth(0.4)


def plot_predictions(table: pd.DataFrame, xy: Array, seen: Array, shape: Any, spread: str) -> Figure:
    """Draw predictions and their uncertainty.

    Parameters
    ----------
    table : DataFrame
        Predictions with their standard errors and limits.
    xy, seen : ndarray
        The coordinates of the predicted rows and of the data.
    shape : DataFrame or None
        The predicted rows, in the coordinate system of the data. Polygons are filled.
    spread : {"se", "interval"}
    """
    maps = {"Prediction": (table["fit"], "", "viridis")}
    if spread == "interval":
        maps["Uncertainty"] = table["upper"] - table["lower"], "Width of the interval", "magma"
    elif "se" in table:
        maps["Uncertainty"] = table["se"], "Standard error", "magma"
    else:
        maps["Uncertainty"] = table["se_link"], "Standard error, on the link scale", "magma"
    filled = shape is not None and has_geometry(shape) and shape.geom_type.str.endswith("Polygon").all()
    figure, axes = panels(1, 2, size=(4.8, 4.0))
    for ax, (title, (values, label, cmap)) in zip(axes, maps.items(), strict=True):
        if filled:
            draw_map(ax, shape, values.to_numpy(), label=label, cmap=cmap)
        else:
            _draw(ax, xy, values.to_numpy(), label, cmap)
        ax.set_title(title)
    if len(seen) <= _MOST_MARKS:
        axes[1].autoscale(False)
        size = float(np.clip(1000 / len(seen), 0.6, 8))
        axes[1].scatter(seen[:, 0], seen[:, 1], s=size, color="#7fdbff", linewidths=0, label="Data")
        axes[1].legend(loc="upper left", bbox_to_anchor=(0, 0), frameon=False, markerscale=(12 / size) ** 0.5)
    return figure

"""The Moran scatter plot, and the histograms that accompany it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle

from .._errors import check_between
from .._types import Array, GraphLike
from ..esda import moran_rows
from ..esda.inputs import Mapped, pair, without_islands, without_missing
from .canvas import ACCENT, GUIDE, INK, POINTS_PER_UNIT, literal, panel, relabel

BinWidth = Callable[[Array], float] | float | None

# R's symbols 0 to 25. Those below 15 are open.
_SYMBOLS = "so^+xDvs*Do*sosso^DooosD^v"


def moran_plot(
    x: Any,
    w: GraphLike,
    xlab: str = "x (centered)",
    ylab: str = "Spatial Lag",
    pch: int | str = 20,
    col: Any = "darkred",
    size: float = 2,
    alpha: float = 1,
    lwd: float = 0.5,
    na_rm: bool = False,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot centred values against their spatial lag, with a regression line and the Moran coefficient.

    For row-standardised weights the slope of the line is the coefficient. Areas with no neighbours are left
    out, with a warning.

    Parameters
    ----------
    x : array or Series
        One value an area. A Series is matched to a labelled graph by id.
    w : matrix, DataFrame, or libpysal Graph or W
        The weights, used as given.
    xlab, ylab : str
        The axis labels, as plain text.
    pch : int or str
        The symbol: one of R's numbers from 0 to 25, or a Matplotlib marker.
    col : colour
        The colour of the symbols.
    size, lwd : float
        The size of the symbols and the width of the line, in ggplot2's units (about a millimetre).
    alpha : float
        The opacity of the symbols, from 0 to 1.
    na_rm : bool
        Whether to leave out areas where `x` is missing, rather than refuse them.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    used = without_islands(without_missing(pair(x, w), na_rm, True), True)
    if not is_color_like(col):
        raise ValueError(f"`col` must be a Matplotlib colour, such as 'darkred' or '#8b0000', not {col!r}.")
    symbols: dict[str, Any] = {"marker": _marker(pch), "color": col, "alpha": alpha}
    size, lwd = check_between(size, "size", 0), check_between(lwd, "lwd", 0)
    figure, ax = panel(ax)
    draw_moran(ax, used, xlab, ylab, size=size, lwd=lwd, **symbols)
    return figure


def _marker(pch: int | str) -> MarkerStyle:
    if isinstance(pch, str):
        return MarkerStyle(pch)
    if pch not in range(len(_SYMBOLS)):
        raise ValueError(f"`pch` must be a whole number from 0 to 25 or a Matplotlib marker, not {pch!r}.")
    return MarkerStyle(_SYMBOLS[int(pch)], fillstyle="none" if pch < 15 else "full")


def draw_moran(
    ax: Axes,
    used: Mapped,
    xlab: str,
    ylab: str = "Spatial lag",
    *,
    size: float = 1.6,
    lwd: float = 0.5,
    factor: float = 1,
    **symbols: Any,
) -> None:
    """Draw the Moran scatter plot of areas that all have values and neighbours."""
    z = used.centred()
    lag = used.w @ z
    for draw_guide in (ax.axhline, ax.axvline):
        draw_guide(0, color=GUIDE, linewidth=0.6, linestyle=":")
    look: dict[str, Any] = {"color": INK, "alpha": 0.7, "linewidths": 0.5, "rasterized": len(z) > 5000}
    ax.scatter(z, lag, s=(size * POINTS_PER_UNIT) ** 2, **look | symbols)
    ends = np.array([z.min(), z.max()])
    ax.plot(ends, lag.mean() + ends * (z @ lag) / (z @ z), color="black", linewidth=lwd * POINTS_PER_UNIT)
    ax.set(xlabel=literal(xlab), ylabel=literal(ylab))
    ax.locator_params(nbins=5)
    relabel(ax.xaxis, ax.yaxis, factor=factor)
    ax.set_title(f"MC = {moran_rows(z, used.w)[0]:.3f}", fontsize="medium")


def draw_histogram(ax: Axes, values: Array, label: str, binwidth: BinWidth = None) -> None:
    """Draw a histogram of the finite values; by default its bins are half a standard deviation wide."""
    values = values[np.isfinite(values)]
    bins = 1
    if len(values) > 1 and np.ptp(values) > 1e-12 * np.abs(values).max():
        width = values.std(ddof=1) / 2 if binwidth is None else binwidth
        width = check_between(width(values) if callable(width) else width, "binwidth", np.ptp(values) / 1e4)
        bins = values.min() + width * np.arange(np.ptp(values) // width + 2)
    ax.hist(values, bins, color=INK, edgecolor="white", linewidth=0.4)
    ax.set(xlabel=literal(label), ylabel="Count")
    ax.locator_params(axis="x", nbins=5)


def draw_moran_histogram(ax: Axes, coefficients: Array, label: str, binwidth: BinWidth = None) -> None:
    """Draw the Moran coefficients of posterior draws, and mark their mean."""
    draw_histogram(ax, coefficients, label, binwidth)
    ax.axvline(float(np.nanmean(coefficients)), color=ACCENT, linewidth=1)
    ax.set_title(f"Mean MC = {np.nanmean(coefficients):.3f}", fontsize="medium")

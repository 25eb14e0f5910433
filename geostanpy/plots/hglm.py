"""Diagnostics of a hierarchical generalised linear model."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from .._errors import as_list, check_choice
from .._types import Array
from .canvas import ACCENT, GUIDE, INK, literal, panel, panel_grid

_RESIDUAL, _FITTED = "Standardised deviance residual", "Fitted linear predictor"


def _points(ax: Axes, x: Any, y: Any, labels: tuple[str, str], trend: bool = False) -> None:
    ax.plot(x, y, ".", color=INK, alpha=0.6, markeredgewidth=0, markersize=7, rasterized=len(x) > 5000)
    if trend and len(x) >= 40:
        bins = np.array_split(np.argsort(x), min(len(x) // 20, 12))
        ax.plot(*([values[rows].mean() for rows in bins] for values in (x, y)), color=ACCENT)
    ax.set(xlabel=labels[0], ylabel=labels[1])


def _quantiles(ax: Axes, values: Array, label: str, line: tuple[float, float]) -> None:
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    ax.plot(normal[[0, -1]], line[0] + line[1] * normal[[0, -1]], color=GUIDE, linewidth=0.8)
    _points(ax, normal, np.sort(values), ("Normal quantile", label))


def _histogram(ax: Axes, values: Array) -> None:
    ax.hist(values, bins=min(int(len(values) ** 0.5) + 1, 50), density=True, color=INK, alpha=0.6)
    grid = np.linspace(-3.5, 3.5, 141)
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=ACCENT)
    ax.set(xlabel=_RESIDUAL, ylabel="Density")


def plot_fit(
    rows: pd.DataFrame, effects: dict[str, Array], which: str | Iterable[str] | None, ax: Axes | None
) -> Figure:
    """Draw the panels of `HGLMFit.plot`, from a table by row and each term's estimated effects."""
    link, residual, leverage = (rows[name].to_numpy() for name in ("link", "standardised", "leverage"))
    known: dict[str, list[Callable[[Axes], None]]] = {
        "residuals": [partial(_points, x=link, y=residual, labels=(_FITTED, _RESIDUAL), trend=True)],
        "scale": [
            partial(_points, x=link, y=abs(residual), labels=(_FITTED, "Size of residual"), trend=True)
        ],
        "qq": [partial(_quantiles, values=residual, label=_RESIDUAL, line=(0, 1))],
        "histogram": [partial(_histogram, values=residual)],
        "leverage": [partial(_points, x=leverage, y=residual, labels=("Leverage", _RESIDUAL))],
        "effects": [
            partial(_quantiles, values=v, label=f"Effect of {literal(name)}", line=(v.mean(), v.std()))
            for name, v in effects.items()
        ],
    }
    names = known if which is None else [check_choice(name, known, "panel") for name in as_list(which)]
    drawings = [draw for name in names for draw in known[name]]
    if len(drawings) == 1:
        figure, *axes = panel(ax)
    elif drawings and ax is None:
        figure, axes = panel_grid(len(drawings), 2 if len(drawings) in (2, 4) else 3)
    else:
        raise ValueError(f"`which` makes {len(drawings)} panels. Name some, and just one if `ax` is given.")
    for draw, each in zip(drawings, axes, strict=True):
        draw(each)
    return figure

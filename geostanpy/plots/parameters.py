"""Plots of a Stan fit's parameters and of how well its chains mixed."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure

from .._errors import check_choice
from .._types import Array
from ..bayes.posterior import Posterior
from ..bayes.results import parameters
from ..bayes.results.convergence import ESS_PER_CHAIN, R_HAT_LIMIT
from ..bayes.results.mixing import autocovariance
from ..bayes.results.predictor import shape_of
from .canvas import ACCENT, GUIDE, INK, literal, panel, panel_grid

_MOST_PANELS, _MOST_LABELS, _LAGS = 100, 40, 25
_R_COLOURS = {"steelblue4": "#36648b"}  # geostan's default, which Matplotlib lacks


def plot_parameters(fit: Posterior, pars: Any, plotfun: str, fill: Any, ax: Axes | None) -> Figure:
    """Draw what `StanFit.plot` describes."""
    check_choice(plotfun, [*_PANELS, "rhat", "ess"], "plotfun")
    fill = _R_COLOURS.get(fill, fill) if isinstance(fill, str) else fill
    if not is_color_like(fill):
        raise ValueError(
            f"`fill` must be a Matplotlib colour, such as 'steelblue' or '#36648b', not {fill!r}."
        )
    if fit.method != "nuts" and plotfun not in ("hist", "dens"):
        kind = "a Laplace" if fit.method == "laplace" else "an EP"
        raise ValueError(
            f"plotfun={plotfun!r} checks Markov chains, and {kind} fit has none. Use 'hist' or 'dens'."
        )
    variables = parameters.main_variables(fit) if pars is None else parameters.select(fit, pars)
    if plotfun not in _PANELS:
        return _plot_mixing(parameters.tabulate(fit, variables, []), plotfun, shape_of(fit)[0], ax)
    joined = parameters.join(variables)
    count = len(joined.index)
    if count > (_MOST_PANELS if ax is None else 1):
        room = f"a figure holds {_MOST_PANELS}" if ax is None else "`ax` holds one"
        raise ValueError(f"This plot needs {count} panels, and {room}. Name fewer parameters in `pars`.")
    if count == 1:
        figure, only = panel(ax, size=(4.0, 3.0))
        axes = [only]
    else:
        columns = count if count <= 3 else math.ceil(math.sqrt(count))
        figure, axes = panel_grid(count, columns, size=(2.6, 2.0))
    draws = joined.block(slice(0, count)).reshape(count, *shape_of(fit))
    for own, chains, label in zip(axes, draws, parameters.labels_of(variables), strict=False):
        own.set_title(literal(label), fontsize="medium")
        own.locator_params(nbins=4)
        if np.isfinite(chains).all() and np.ptp(chains) > 1e-12 * np.abs(chains).max():
            _PANELS[plotfun](own, chains, fill)
        else:
            own.text(0.5, 0.5, f"{chains.mean():.4g} in every draw", ha="center", transform=own.transAxes)
            own.set_axis_off()
    return figure


def _histogram(ax: Axes, chains: Array, fill: Any) -> None:
    ax.hist(chains.ravel(), 30, color=fill, edgecolor="white", linewidth=0.3)
    _without_height(ax)


def _density(ax: Axes, chains: Array, fill: Any) -> None:
    from arviz_stats.base import array_stats

    grid, density, _ = array_stats.kde(chains.ravel(), bw="silverman")
    ax.fill_between(grid, density, facecolor=fill, edgecolor="0.15", linewidth=0.6)
    ax.set_ylim(bottom=0)
    _without_height(ax)


def _without_height(ax: Axes) -> None:
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _trace(ax: Axes, chains: Array, fill: Any) -> None:
    ax.plot(chains.T, linewidth=0.4, alpha=0.8)
    ax.set_xlabel("Draw")


def _autocorrelation(ax: Axes, chains: Array, fill: Any) -> None:
    covariance = autocovariance(chains)[: _LAGS + 1]
    ax.bar(np.arange(len(covariance)), covariance / covariance[0], color=fill)
    ax.axhline(0, color=GUIDE, linewidth=0.6)
    ax.set(xlabel="Lag", ylabel="Autocorrelation")


_PANELS = {"hist": _histogram, "dens": _density, "trace": _trace, "ac": _autocorrelation}


def _plot_mixing(table: pd.DataFrame, plotfun: str, chains: int, ax: Axes | None) -> Figure:
    """Draw a dot for each parameter, or a histogram if they are too many to label."""
    if plotfun == "rhat":
        series, limit, label = {"R-hat": table["r_hat"]}, R_HAT_LIMIT, "R-hat"
    else:
        series = {"Bulk": table["ess_bulk"], "Tail": table["ess_tail"]}
        limit, label = ESS_PER_CHAIN * chains, "Effective sample size"
    labelled = len(table) <= _MOST_LABELS
    figure, ax = panel(ax, size=(5.0, 1.3 + 0.25 * len(table) if labelled else 3.5))
    for (name, values), colour, marker in zip(series.items(), (INK, ACCENT), "oD", strict=False):
        if labelled:
            ax.plot(values.to_numpy(), np.arange(len(table)), marker, color=colour, markersize=4, label=name)
        else:
            ax.hist(values.dropna(), 30, color=colour, alpha=0.7, label=name)
    if labelled:
        ax.set_yticks(np.arange(len(table)), [literal(name) for name in table.index])
        ax.set_ylim(len(table) - 0.5, -0.5)
        ax.grid(axis="y", color="0.92")
    else:
        ax.set_ylabel("Parameters")
    ax.axvline(limit, color=GUIDE, linestyle="--", linewidth=0.8)
    ax.set_xlabel(label)
    ax.locator_params(axis="x", nbins=5)
    if len(series) > 1:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return figure

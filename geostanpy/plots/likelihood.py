"""Diagnostics of the spatial models fitted by likelihood, and the semivariogram."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from .._errors import check_choice
from .._fit import outline
from .._types import Array
from ..graph.shapes import centroids
from ..likelihood.spmodel import SpmodelFit
from ..likelihood.spmodel.correlation import correlation, isotropic, range_power
from .canvas import ACCENT, GUIDE, INK, literal, panel, panel_grid

_STANDARDISED = "Standardised residual"


def _points(fit: SpmodelFit) -> Any:
    """Return the coordinates of a fit whose covariance depends on distance, and otherwise None."""
    about = outline(fit)
    if about is None or fit.C is not None or fit.spcov_type in ("none", "ie"):
        return None
    return centroids(about.areas.geometry.to_numpy()) if about.coordinates is None else about.coordinates


def _scatter(ax: Axes, x: Any, y: Any, xlabel: str, ylabel: str) -> None:
    ax.scatter(x, y, s=12, color=INK, alpha=0.6, linewidths=0, rasterized=len(x) > 5000)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", nbins=5)


def _against_fitted(ax: Axes, fit: SpmodelFit, values: pd.Series, label: str) -> None:
    scale = "Fitted trend" if fit.family.name == "gaussian" else "Fitted linear predictor"
    _scatter(ax, fit.fitted("link"), values, scale, label)


def _residuals(ax: Axes, fit: SpmodelFit) -> None:
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    _against_fitted(ax, fit, fit.residuals("standardized"), _STANDARDISED)


def _scale(ax: Axes, fit: SpmodelFit) -> None:
    _against_fitted(ax, fit, fit.residuals("standardized").abs() ** 0.5, "Root of |standardised residual|")


def _qq(ax: Axes, fit: SpmodelFit) -> None:
    ordered = np.sort(fit.residuals("standardized").dropna())
    ax.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
    _scatter(
        ax,
        special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)),
        ordered,
        "Normal quantile",
        _STANDARDISED,
    )


def _cooks(ax: Axes, fit: SpmodelFit) -> None:
    distance = fit.cooks_distance().fillna(0)
    ax.vlines(
        np.arange(len(distance)), 0, distance, color=INK, linewidth=0.8, rasterized=len(distance) > 5000
    )
    for row in np.argsort(distance.to_numpy())[-3:]:
        point = row, distance.iloc[row]
        ax.annotate(literal(distance.index[row]), point, ha="center", va="bottom", size="small", color=ACCENT)
    ax.set(xlabel="Row", ylabel="Cook's distance", ylim=(0, 1.1 * distance.max() or 1))


def _leverage(ax: Axes, fit: SpmodelFit) -> None:
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    _scatter(ax, fit.hatvalues(), fit.residuals("standardized"), "Leverage", _STANDARDISED)


def _curves(fit: SpmodelFit, distance: Array) -> dict[str, Array]:
    """Return the fitted covariance at each distance, along both axes if it depends on direction."""
    values = fit.params.to_dict()
    stretches = {"Major axis": 1, "Minor axis": values["scale"]} if "scale" in values else {"Fitted": 1}
    kind = fit.spcov_type
    return {name: values["de"] * correlation(kind, distance / by, values) for name, by in stretches.items()}


def _lines(ax: Axes, distance: Array, curves: dict[str, Array]) -> None:
    for (name, curve), style in zip(curves.items(), ["-", "--"], strict=False):
        ax.plot(distance, curve, style, color=ACCENT, label=name)
    if len(curves) > 1:
        ax.legend(frameon=False)


def _covariance(ax: Axes, fit: SpmodelFit) -> None:
    distance = np.linspace(0, np.linalg.norm(np.ptp(_points(fit), axis=0)), 400)
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    _lines(ax, distance, _curves(fit, distance))
    ax.plot(0, fit.params["de"] + fit.params["ie"], "o", color=ACCENT, markersize=4)
    ax.locator_params(axis="x", nbins=4)
    ax.set(xlabel="Distance", ylabel=f"Covariance ({fit.spcov_type})")


def _anisotropy(ax: Axes, fit: SpmodelFit) -> None:
    values, angle = fit.params.to_dict(), np.linspace(0, 2 * np.pi, 721)
    length = values["range"] ** (1 / range_power(fit.spcov_type, values))
    ellipse = (
        length
        * np.c_[np.cos(angle), np.sin(angle)]
        @ np.linalg.inv(isotropic("exponential", np.eye(2), values))
    )
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.plot(*ellipse.T, color=ACCENT)
    limits = -1.1 * length, 1.1 * length
    ax.locator_params(nbins=4)
    ax.set(xlabel="Range along x", ylabel="Range along y", xlim=limits, ylim=limits, aspect="equal")


_GENERAL = {"residuals": _residuals, "qq": _qq, "scale": _scale, "cooks": _cooks, "leverage": _leverage}
_PANELS: dict[str, Callable[[Axes, SpmodelFit], None]] = {
    **_GENERAL,
    "covariance": _covariance,
    "anisotropy": _anisotropy,
}


def plot_fit(fit: SpmodelFit, which: str | Iterable[str] | None, ax: Axes | None) -> Figure:
    """Draw the panels of `SpmodelFit.plot`."""
    points = _points(fit) is not None
    if which is None:
        which = ["residuals", "qq", "cooks", "covariance" if points else "leverage"]
    names = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    for name in names:
        check_choice(name, _PANELS if points else _GENERAL, "panel")
    if not names or (ax is not None and len(names) > 1):
        raise ValueError("`which` must name at least one panel, and exactly one if `ax` is given.")
    if len(names) == 1:
        figure, ax = panel(ax)
        axes = [ax]
    else:
        columns = 2 if len(names) in (2, 4) else 3
        figure, axes = panel_grid(len(names), columns)
    for name, each in zip(names, axes, strict=False):
        _PANELS[name](each, fit)
    return figure


def plot_esv(table: pd.DataFrame, fit: SpmodelFit | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw an empirical semivariogram. The area of a dot shows its number of pairs.

    Parameters
    ----------
    table : DataFrame
        The result of `esv`.
    fit : SpmodelFit, optional
        A fit of `splm` whose semivariogram to add, without its random effects.
    ax : Axes, optional

    Returns
    -------
    Figure
    """
    if not isinstance(table, pd.DataFrame) or not {"dist", "gamma", "np"} <= set(table.columns):
        raise ValueError("`table` must be the result of esv().")
    if fit is not None and not (
        isinstance(fit, SpmodelFit) and fit.family.name == "gaussian" and _points(fit) is not None
    ):
        raise ValueError(
            "`fit` must come from splm with a spatial covariance, which is on the outcome's scale."
        )
    figure, ax = panel(ax)
    dots: dict[str, Any] = {"s": 8 + 70 * table["np"] / max(table["np"].max(), 1)}
    if "first" in table:  # a cloud, with a dot for each pair
        dots = {"s": 4, "alpha": 0.3, "rasterized": True}
    ax.scatter(table["dist"], table["gamma"], color=INK, linewidths=0, **dots)
    if fit is not None:
        distance, sill = np.linspace(0, 1.03 * table["dist"].max(), 300), fit.params["de"] + fit.params["ie"]
        _lines(ax, distance, {name: sill - curve for name, curve in _curves(fit, distance).items()})
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="Distance", ylabel="Semivariance", xlim=(0, None), ylim=(0, 1.05 * ax.get_ylim()[1]))
    return figure

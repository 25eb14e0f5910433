"""Spatial diagnostics for a variable or a fitted model."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import sparse

from .._errors import check_between, check_choice, listing
from .._fit import Diagnosis, Fit, diagnose, outline
from .._types import Array, GraphLike
from ..esda import moran_rows
from ..esda.inputs import numbers, pair, without_islands, without_missing
from ..graph.build import shape2mat
from ..graph.core import as_graph, graph_ids, has_polygons, row_standardize
from ..graph.shapes import geometry_of
from ..rates.cells import Cells, areas_of, find_cells, pool, shapes_of
from ..rates.groups import Groups
from ..rates.units import Unit, unit_of
from .canvas import GUIDE, INK, POINTS_PER_UNIT, apart, draw_intervals, literal, relabel, together
from .maps import Atlas, choose, draw_map
from .moran import BinWidth, draw_histogram, draw_moran, draw_moran_histogram
from .periods import draw_correlations, residual_correlations

_NEIGHBOURS = 6  # for points; about as many as a polygon has


def sp_diag(
    y: Any,
    shape: Any = None,
    name: Any = None,
    plot: bool = True,
    mc_style: str = "scatter",
    style: str | None = None,
    w: GraphLike | None = None,
    rates: bool = True,
    binwidth: BinWidth = None,
    size: float = 0.1,
    *,
    outcome: Any = None,
    **residual_options: Any,
) -> Any:
    """Draw spatial diagnostics for a variable or a fitted model.

    A variable gets a histogram, a Moran scatter plot and a map. A fit gets its fitted values against the
    observed ones, with 95% intervals where it has them, and a Moran plot and a map of its residuals.
    Missing values and islands are left out of the Moran plot.

    With several rows an area, those that have an outcome are pooled: by area, time and outcome for the fitted
    values, and by area for the Moran plot and the map. A model with time also gets the residuals' Moran
    coefficient at each time, and their correlation over time within areas.

    Parameters
    ----------
    y : array, Series or fit
        One value an area, or any fitted model.
    shape : GeoDataFrame or GeoSeries, optional
        Polygons or points, or two columns of coordinates, matched to a Series or a fit by index. By default
        those of the fit's data, unless `w` is given. Without any there is no map, and the weights must come
        from `w` or the fit.
    name : str, optional
        The label: by default the name of a Series, ``"y"`` or ``"Residual"``. A graph in this position is
        taken as `w`.
    plot : bool
        Whether to return one figure, rather than each panel by itself.
    mc_style : {"scatter", "hist"}
        For a fit: a Moran scatter plot of the mean residuals, or a histogram of the Moran coefficients of
        posterior draws of the residuals.
    style : {"W", "B"}, optional
        Row-standardised or binary weights, when `w` is not given. By default a fit's graph is used as it is,
        and a graph built from `shape` is row-standardised.
    w : matrix, DataFrame, or libpysal Graph or W, optional
        The weights. By default those of the fit, or else queen contiguity, or six nearest neighbours for
        points.
    rates : bool
        Whether to divide a fit's counts by their exposure or trials.
    binwidth : float or callable, optional
        The width of a histogram's bins, or a function of the values that gives it. The default is half their
        standard deviation.
    size : float
        The size of the points and intervals of the fitted values.
    outcome : label or list, optional
        Which of a model's several outcomes to show. By default all.
    **residual_options
        Passed to the fit's ``residuals`` method, such as ``detrend=False`` or ``type="pearson"``.

    Returns
    -------
    matplotlib.figure.Figure or dict
        With ``plot=False``, a dict of the figures ``histogram`` or ``fitted``, ``moran`` and ``map``. For a
        fit it also has ``mc``: the Moran coefficient of each draw, or of the residuals if there are no draws.
        With time it has the figures ``periods`` and ``lags``, and their tables ``mc_by_time`` and ``acf``.
    """
    check_choice(mc_style, ["scatter", "hist"], "mc_style")
    if w is None and (np.ndim(name) == 2 or graph_ids(name) is not None):
        name, w = None, name
    accepted = inspect.signature(y.residuals).parameters if isinstance(y, Fit) else {}
    unknown = [key for key in residual_options if key not in accepted or key == "summary"]
    if unknown := unknown + ["outcome"] * (outcome is not None and not isinstance(y, Fit)):
        raise ValueError(f"`sp_diag` has no argument {listing(unknown)} for this `y`. Check the spelling.")
    drawings: dict[str, Callable[[Axes], Any]] = {}
    data: dict[str, Any] = {}
    if isinstance(y, Fit):
        seen = _Residuals(y, rates, outcome, residual_options)
        values, areas, own = seen.by_area.residuals["mean"], seen.cells.areas, seen.by_area.graph
        name = seen.label if name is None else name
    else:
        seen, values, own = None, _variable(y, shape, w), None
        areas, name = areas_of(None, values.index), next(x for x in (name, values.name, "y") if x is not None)
    shapes = None if shape is None and w is not None else shapes_of(areas, shape)
    graph = diagnostic_weights(w, own, shapes, style, values.index)
    used = without_islands(without_missing(pair(values, graph, "y"), True, False), False)

    if seen is None:
        drawings["histogram"] = lambda ax: draw_histogram(ax, values.to_numpy(), name, binwidth)
    else:
        drawings["fitted"] = lambda ax: _draw_fitted(
            ax, seen.by_cell, seen.unit, check_between(size, "size", 0)
        )
        draws = seen.by_area.residual_draws
        if draws is None and mc_style == "hist":
            raise ValueError('mc_style="hist" needs posterior draws, and this fit has none. Use "scatter".')
        data["mc"] = moran_rows(values.to_numpy(float) if draws is None else draws, graph)
    factor = 1 if seen is None else seen.factor
    if data and mc_style == "hist":
        drawings["moran"] = lambda ax: draw_moran_histogram(ax, data["mc"], f"{name} MC", binwidth)
    else:
        drawings["moran"] = lambda ax: draw_moran(ax, used, f"{name} (centred)", factor=factor)
    atlas = None if shapes is None else Atlas(shapes)
    if atlas is not None:
        centre = 0 if seen or values.min() < 0 < values.max() else None
        drawings["map"] = lambda ax: draw_map(ax, atlas, values, centre=centre, label=name, factor=factor)
    if seen is not None and seen.cells.times is not None:
        data |= residual_correlations(seen.by_cell, seen.cells, graph, seen.sizes)
        drawings["periods"] = lambda ax: draw_correlations(ax, data["mc_by_time"], "Residual MC")
        drawings["lags"] = lambda ax: draw_correlations(ax, data["acf"], "Residual autocorrelation")
    aspect = 1.0 if atlas is None else atlas.aspect
    return together(drawings, aspect) if plot else apart(drawings, aspect) | data


class _Residuals:
    """What a fit shows, with its residuals as `options` ask, pooled by cell and by area."""

    def __init__(self, fit: Fit, rates: bool, outcome: Any, options: dict[str, Any]) -> None:
        rows, about = diagnose(fit, rates), outline(fit)
        areas = areas_of(rows.areas, rows.observed.index)
        self.cells: Cells = find_cells(areas, rows.time, rows.outcome)
        self.unit = Unit("value", "") if about is None else unit_of(fit, about, rates)
        kinds = choose(self.cells.outcomes, outcome, "outcome")
        used = np.isfinite(rows.observed.to_numpy(float)) & np.isin(self.cells.at[0][self.cells.codes], kinds)
        accepted = inspect.signature(fit.residuals).parameters
        # Other residuals than observed minus fitted have no unit, and add up as standardised ones do.
        plain = not options or ("summary" in accepted and options.get("type", "response") == "response")
        self.factor = self.unit.factor if plain else 1
        self.label = f"Residual {self.unit.phrase}" if plain and self.unit.kind == "rate" else "Residual"
        other = _other_residuals(
            fit, rows, options | ({"rates": rates} if options and "rates" in accepted else {})
        )

        def pooled(groups: Groups) -> Diagnosis:
            weights: Array = used * 1.0
            if rows.exposure is not None:
                weights *= groups.shares(np.where(used, rows.exposure, 0))
            found = pool(rows, groups, weights)
            if other is None:
                return found
            weights = weights if plain else used / np.sqrt(np.maximum(groups.total(used), 1))[groups.codes]
            return replace(pool(other, groups, weights), observed=found.observed, fitted=found.fitted)

        self.sizes: Array = np.ones(len(self.cells.index))
        if plain and rows.exposure is not None:
            self.sizes = self.cells.total(np.where(used, rows.exposure, 0))
        self.by_cell, self.by_area = pooled(self.cells), pooled(Groups(areas.ids, areas.codes))


def _other_residuals(fit: Fit, diagnosis: Diagnosis, options: dict[str, Any]) -> Diagnosis | None:
    if not options:
        return None
    residuals, draws = fit.residuals(**options), None
    if "summary" in inspect.signature(fit.residuals).parameters:
        draws = np.asarray(fit.residuals(**options, summary=False))  # type: ignore[call-arg]
    table = residuals.to_frame("mean") if isinstance(residuals, pd.Series) else residuals
    return replace(diagnosis, residuals=table, residual_draws=draws)


def _variable(y: Any, shape: Any, w: GraphLike | None) -> pd.Series:
    """Return a variable as a Series. One without labels is in the order of the shapes, or else the graph."""
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    values = numbers(y, "y")
    if isinstance(y, pd.Series):
        return pd.Series(values, index=y.index, name=y.name)
    index = graph_ids(w) if shape is None else geometry_of(shape).index
    if values.ndim != 1 or (index is not None and len(values) != len(index)):
        areas = "each area" if index is None else f"each of the {len(index)} areas"
        raise ValueError(f"`y` must be a fit, or have one value for {areas}; it has shape {values.shape}.")
    return pd.Series(values, index=index)


def diagnostic_weights(
    w: GraphLike | None, fitted: sparse.csr_array | None, shapes: Any, style: str | None, index: pd.Index
) -> sparse.csr_array:
    """Return the weights of a Moran plot: `w`, or else a fit's graph, or else neighbours among the shapes."""
    if style is not None:
        check_choice(style, ["W", "B"], "style")
    if w is not None:
        return as_graph(w, index if shapes is None or shapes.isna().any() else shapes, argument="w")
    if fitted is not None:
        graph = as_graph(fitted > 0 if style == "B" else fitted)
        return row_standardize(graph) if style == "W" else graph
    if shapes is None:
        raise ValueError("`sp_diag` needs to know which areas are neighbours: pass `shape` or `w`.")
    method = "queen" if has_polygons(shapes.to_frame("geometry")) else "knn"
    return shape2mat(shapes, style or "W", method=method, k=min(_NEIGHBOURS, len(index) - 1), quiet=True)


def _draw_fitted(ax: Axes, diagnosis: Diagnosis, unit: Unit, size: float) -> None:
    observed = diagnosis.observed.to_numpy(float)
    fitted = diagnosis.fitted[np.isfinite(observed)]
    observed = observed[np.isfinite(observed)]
    look: dict[str, Any] = {"color": INK, "rasterized": len(observed) > 5000}
    if "2.5%" in fitted:
        width = 0.3 + size * POINTS_PER_UNIT
        draw_intervals(ax, observed, fitted[["2.5%", "97.5%"]].to_numpy(), linewidth=width, **look)
    ax.scatter(observed, fitted["mean"], s=(2.2 + 4 * size * POINTS_PER_UNIT) ** 2, linewidths=0, **look)
    ax.axline((observed.mean(), observed.mean()), slope=1, color=GUIDE, linewidth=0.8, linestyle="--")
    ax.set(xlabel=literal(f"Observed {unit.phrase}".strip()), ylabel=literal(f"Fitted {unit.phrase}".strip()))
    relabel(ax.xaxis, ax.yaxis, factor=unit.factor)
    ax.locator_params(nbins=5)

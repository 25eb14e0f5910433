"""Maps and checks of a Stan fit: results by area, simulated outcomes and measurement error."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import check_between, check_choice, check_integer
from .._types import Array, GraphLike, Seed
from ..bayes.posterior import Posterior
from ..bayes.results import StanFit
from ..bayes.results.aggregate import combined, describe
from ..bayes.results.blocks import Quantity, check_probs
from ..bayes.results.density import informative
from ..bayes.results.prediction import posterior_predict
from ..bayes.results.predictor import Predictor, spaced, stored
from ..esda import moran_rows
from ..esda.inputs import pair, without_islands
from ..rates.cells import shapes_of
from .canvas import (
    ACCENT,
    GUIDE,
    INK,
    POINTS_PER_UNIT,
    apart,
    draw_intervals,
    footnote,
    literal,
    panel,
    relabel,
    together,
)
from .diagnostics import diagnostic_weights
from .maps import Atlas, choose_panels, draw_map, map_figure
from .measure import Measure
from .moran import BinWidth, draw_moran, draw_moran_histogram

#: What to add to the label of an effect, by the family's link.
LINK_SCALES = {"log": " (log scale)", "logit": " (log odds)"}


def atlas_of(measure: Measure, shape: Any) -> Atlas:
    """Return the map: `shape`, or else that of the data."""
    shapes = shapes_of(measure.cells.areas, shape)
    if shapes is None:
        raise ValueError("The fit's data had no geometry. Pass the areas as `shape`.")
    return Atlas(shapes)


def _values(measure: Measure, what: str, chosen: Array, threshold: float | None) -> Array:
    """Return a result for some cells. Residuals pool the rows that have an outcome."""
    parts, cells, rates = Predictor(measure.fit), measure.cells, measure.rates
    weights = measure.cell_weights
    if what == "residuals":
        seen = np.isfinite(parts.observed(rates))
        adding = measure.fit.family.is_count and not rates
        weights = seen * (1.0 if adding else cells.shares(np.where(seen, weights, 0)))
    matrix = cells.matrix(weights)[chosen]
    table = describe(combined(parts.mean(rates), matrix, cells.index[chosen]), [], threshold)
    if what == "residuals":
        gaps = matrix @ parts.observed(rates) - table["mean"].to_numpy()
        return np.where(np.diff(matrix.indptr) > 0, gaps, np.nan)
    return table[{"fitted": "mean", "uncertainty": "sd"}.get(what, what)].to_numpy()


def _rescaled(measure: Measure, numbers: Any, argument: str) -> Any:
    """Put the limits or the breaks of a colour scale on the scale of the fitted values."""
    values = np.asarray(numbers)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).any():
        return numbers  # the name of a scheme, or something for `colour_scale` to refuse
    return tuple((values / measure.factor_of(values[np.isfinite(values)].max(), argument)).tolist())


def plot_map(
    fit: Any,
    what: str,
    shape: Any,
    threshold: float | None,
    rates: bool,
    ax: Axes | None,
    *,
    time: Any = None,
    outcome: Any = None,
    per: float | None = None,
    age: str | None = None,
    standard: Any = None,
    **look: Any,
) -> Figure:
    """Draw what `StanFit.plot_map` describes."""
    if not isinstance(what, str) and (shape is None or isinstance(shape, str)):  # the shapes came first
        what, shape = shape or "fitted", what
    check_choice(what, ["fitted", "spatial", "residuals", "uncertainty", "exceedance"], "what")
    measure = Measure(fit, rates, per, age, standard)
    atlas, cells, unit = atlas_of(measure, shape), measure.cells, measure.unit
    if threshold is not None:
        if what not in ("fitted", "exceedance"):
            raise ValueError(f"`threshold` applies to 'exceedance' and 'fitted', not to {what!r}.")
        threshold = measure.threshold(threshold)
    if what == "spatial":
        look |= {"centre": 0, "label": f"Spatial trend{LINK_SCALES.get(fit.family.link, '')}"}
        return map_effect(fit.spatial(), measure, atlas, ax, time=time, outcome=outcome, **look)
    if what == "exceedance":
        if threshold is None:
            raise ValueError("An exceedance map needs a `threshold`, on the scale of fitted() or of `per`.")
        look |= {"centre": 0.5, "label": f"P({unit.phrase} > {threshold * unit.factor:,.6g})"}
        if look.get("scheme") is None:
            look["limits"] = look.get("limits") or (0, 1)
    elif what == "residuals":
        look |= {"centre": 0, "label": f"Residual {unit.phrase}", "factor": unit.factor}
    elif what == "uncertainty":
        look |= {"cmap": look.get("cmap") or "Purples", "label": f"Posterior sd of {unit.phrase}"}
        look["factor"] = unit.factor
    else:
        label = f"Fitted {unit.phrase}" if unit.kind in ("value", "count") else unit.label
        centre = 1.0 if threshold is None and unit.kind == "risk" else threshold
        look |= {"centre": centre, "ratio": unit.kind in ("risk", "rate"), "label": label}
        look["factor"] = unit.factor
    if what != "exceedance":
        look |= {key: _rescaled(measure, look.get(key), key) for key in ("limits", "scheme")}
    down, across = choose_panels(cells.outcomes, cells.times, outcome, time)
    chosen = np.flatnonzero(np.isin(cells.at[0], down) & np.isin(cells.at[1], across))
    grid = cells.grid(_values(measure, what, chosen, threshold), chosen)
    figure = map_figure(atlas, grid, (cells.outcomes, down), (cells.times, across), ax, **look)
    return footnote(figure, ax, measure.note)


def map_effect(
    table: pd.DataFrame,
    measure: Measure,
    atlas: Atlas,
    ax: Axes | None,
    *,
    time: Any,
    outcome: Any,
    **look: Any,
) -> Figure:
    """Map a term whose levels are areas, or areas by time or outcome."""
    own = measure.cells.of_effect(table.index, measure.about.table)
    assert own is not None
    down, across = choose_panels(own.outcomes, own.times, outcome, time)
    values = np.empty(len(table))
    values[own.codes] = table["mean"]
    return map_figure(atlas, own.grid(values), (own.outcomes, down), (own.times, across), ax, **look)


def plot_predictive(fit: Posterior, S: int | None, rates: bool, seed: Seed, ax: Axes | None) -> Figure:
    """Draw what `StanFit.plot_predictive` describes."""
    parts, measure = Predictor(fit), Measure(fit, rates)
    regression, unit = parts.regression, measure.plain_unit
    simulated = posterior_predict(fit, len(spaced(fit, 50)) if S is None else S, seed=seed)
    outcomes = np.vstack([regression.y, simulated])
    if regression.censor_range is not None:
        low, high = regression.censor_range
        outcomes[(outcomes >= low) & (outcomes <= high)] = outcomes[0, regression.censored] = high
    sizes = measure.exposure if rates else np.ones(len(regression.y))
    used = informative(parts) & (sizes > 0)
    if not used.any():
        raise ValueError("The data has no outcome to compare with. Use posterior_predict() for the draws.")
    ranks = np.unique(np.linspace(0, used.sum() - 1, 1000).round().astype(int))
    steps = np.sort(outcomes[:, used] / sizes[used])[:, np.r_[0, ranks]]
    shares = np.r_[0, ranks + 1] / used.sum()
    figure, ax = panel(ax, size=(5.0, 3.6))
    lines = ax.step(steps[1:].T, shares, where="post", color="#7fa7cf", linewidth=0.6, alpha=0.5)
    lines += ax.step(steps[0], shares, where="post", color="black", linewidth=1.4)
    ax.legend([lines[-1], lines[0]], ["Observed", "Simulated"], loc="lower right", frameon=False)
    outcome = literal(regression.design.formula.partition("~")[0].strip())
    label = f"{outcome} ({literal(unit.phrase)})" if regression.family.is_count else outcome
    noun = "areas" if measure.cells.areas.column is None else "rows"
    ax.set(xlabel=label, ylabel=f"Share of {noun} at or below")
    relabel(ax.xaxis, factor=unit.factor)
    ax.locator_params(axis="x", nbins=6)
    return figure


def me_diag(
    fit: Any,
    varname: str,
    shape: Any = None,
    probs: Sequence[float] = (0.025, 0.975),
    plot: bool = True,
    mc_style: str = "scatter",
    size: float = 0.25,
    index: int = 0,
    style: str = "W",
    w: GraphLike | None = None,
    binwidth: BinWidth = None,
) -> Any:
    """Compare the survey estimates of a covariate with its modelled true values.

    The panels are the true values against the estimates, a Moran plot of their difference (delta: estimate
    minus true value), and a map of its posterior mean. Spatial pattern in delta is a sign of a poor prior.

    Parameters
    ----------
    fit : StanFit
        A model fitted with `ME`.
    varname : str
        The covariate, as in the formula.
    shape : GeoDataFrame or GeoSeries, optional
        The areas, matched by index. By default those of the data; without any there is no map.
    probs : (float, float)
        The quantiles at the ends of the intervals.
    plot : bool
        Whether to return one figure, rather than each panel by itself with the numbers.
    mc_style : {"scatter", "hist"}
        A Moran scatter plot of mean delta, or a histogram of the Moran coefficients of its draws.
    size : float
        The size of the points and intervals.
    index : int
        How many areas with the largest absolute delta to label and print.
    style : {"W", "B"}
        Row-standardised or binary weights, when `w` is not given.
    w : matrix, DataFrame, or libpysal Graph or W, optional
        The weights. By default they are built from the shapes, or else are those of the fit.
    binwidth : float or callable, optional
        The width of the histogram's bins, or a function of the values that gives it.

    Returns
    -------
    matplotlib.figure.Figure or dict
        With ``plot=False``, the figures ``intervals``, ``moran`` and ``map``; ``data``, a table of each
        area's ``estimate``, the ``mean``, ``sd`` and quantiles of its true value, and ``delta``; and ``mc``,
        the Moran coefficients of draws of delta.
    """
    if not isinstance(fit, StanFit) or not fit.ME["has_me"]:
        raise ValueError("me_diag needs a model with measurement error. Fit one with ME=prep_me_data(...).")
    estimates, ends = Predictor(fit).regression.uncertain, check_probs(probs)
    check_choice(varname, fit.ME["variables"], "varname")
    check_choice(mc_style, ["scatter", "hist"], "mc_style")
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"`probs` must be two probabilities, the lower first, not {probs!r}.")
    size, shapes = check_between(size, "size", 0), shapes_of(Measure(fit).cells.areas, shape)
    if w is None and shapes is None and fit.C is None:
        raise ValueError("me_diag needs to know which areas are neighbours: pass `shape` or `w`.")
    graph = diagnostic_weights(w, fit.C if shapes is None else None, shapes, style, estimates.index)

    draws, estimate = (
        stored(fit, "x_true")[:, estimates.columns.get_loc(varname)],
        estimates[varname].to_numpy(),
    )
    table = Quantity.of(estimates.index, draws).summary(ends)
    table.insert(0, "estimate", estimate)
    table["delta"] = estimate - table["mean"]
    if (np.ptp(draws, axis=0) == 0).all():
        raise ValueError(f"Every standard error of {varname!r} is zero, so it has no error to diagnose.")
    marked = table.iloc[np.argsort(-table["delta"].abs().to_numpy())[: check_integer(index, "index", 0)]]
    if len(marked):
        print(marked.to_string())
    coefficients = moran_rows(estimate - draws[spaced(fit, 1000)], graph)

    drawings: dict[str, Callable[[Axes], Any]] = {}
    drawings["intervals"] = lambda ax: _draw_intervals(ax, table, marked, literal(varname), size)
    if mc_style == "hist":
        drawings["moran"] = lambda ax: draw_moran_histogram(ax, coefficients, "Delta MC", binwidth)
    else:
        used = without_islands(pair(table["delta"], graph), False)
        drawings["moran"] = lambda ax: draw_moran(ax, used, "Delta (centred)")
    atlas = None if shapes is None else Atlas(shapes)
    if atlas is not None:
        drawings["map"] = lambda ax: draw_map(ax, atlas, table["delta"], centre=0, label="Delta")
    aspect = 1.0 if atlas is None else atlas.aspect
    return (
        together(drawings, aspect) if plot else apart(drawings, aspect) | {"data": table, "mc": coefficients}
    )


def _draw_intervals(ax: Axes, table: pd.DataFrame, marked: pd.DataFrame, name: str, size: float) -> None:
    estimate, mean, _, lower, upper, _ = table.to_numpy().T
    look: dict[str, Any] = {"color": INK, "rasterized": len(table) > 5000}
    draw_intervals(ax, estimate, np.c_[lower, upper], linewidth=0.3 + size * POINTS_PER_UNIT, **look)
    ax.scatter(estimate, mean, s=(1.5 + 3 * size * POINTS_PER_UNIT) ** 2, linewidths=0, **look)
    ax.axline((mean.mean(), mean.mean()), slope=1, color=GUIDE, linewidth=0.8, linestyle="--")
    for area, x, y in zip(marked.index, marked["estimate"], marked["mean"], strict=True):
        ax.annotate(literal(area), (x, y), (3, -8), textcoords="offset points", color=ACCENT, size="small")
    ax.set(xlabel=f"Estimate of {name}", ylabel="Modelled true value")
    ax.locator_params(nbins=5)

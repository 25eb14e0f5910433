"""Trends with their bands, and the effects of a model's terms."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..bayes.results.aggregate import combined
from ..bayes.results.areas import find_term, rugs
from ..bayes.results.predictor import Predictor
from ..rates.groups import Groups
from .canvas import GUIDE, INK, caption, draw_band, footnote, literal, panel, panel_grid
from .maps import Atlas, choose, choose_panels, map_figure
from .measure import Measure
from .posterior import LINK_SCALES, atlas_of, map_effect

_MOST_LINES, _MOST_TRENDS, _MOST_LABELS = 4, 36, 40


def plot_trend(
    fit: Any,
    areas: Any = None,
    *,
    outcome: Any = None,
    per: float | None = None,
    age: str | None = None,
    standard: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw what `StanFit.plot_trend` describes."""
    measure = Measure(fit, True, per, age, standard)
    cells, unit = measure.cells, measure.unit
    if cells.times is None:
        raise ValueError("The model has no time. Add a term such as rw1(year) to its formula.")
    outcomes = choose(cells.outcomes, outcome, "outcome")
    places = [None] if areas is None else list(choose(cells.areas.ids, areas, "area"))
    if len(places) > _MOST_TRENDS:
        raise ValueError(f"A figure holds the trends of {_MOST_TRENDS} areas. Choose fewer `areas`.")
    # Bands hide each other, so more than a few areas get a panel each.
    apart = ax is None and len(places) > _MOST_LINES
    count = len(places) if apart else 1 if ax is not None else len(outcomes)
    if count == 1:
        figure, only = panel(ax, size=(5.6, 3.6))
        axes = [only]
    else:
        columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
        figure, axes = panel_grid(count, columns, size=(3.0, 2.4), sharey=apart)
    means = Predictor(fit).mean()
    kind, period, area = (axis[cells.codes] for axis in cells.at)
    weights = measure.weights(measure.wholes) if areas is None else measure.cell_weights
    for i, k in enumerate(outcomes):
        for j, place in enumerate(places):
            rows = (kind == k) & (place is None or area == place)
            matrix = Groups(cells.times, period).matrix(np.where(rows, weights, 0))
            table = combined(means, matrix, cells.times).summary([0.025, 0.975])
            names = [None if cells.outcomes is None else caption(cells.outcomes[k])]
            names.append(None if place is None else caption(cells.areas.ids[place]))
            own = axes[0 if count == 1 else j if apart else i]
            if count > 1:
                own.set_title(literal(names.pop(apart)), fontsize="medium")
            label = ", ".join(name for name in names if name is not None)
            draw_band(own, unit.factor * table[np.diff(matrix.indptr) > 0], cells.times, label)
    for k, own in enumerate(axes):
        if unit.kind == "risk":
            own.axhline(1, color=GUIDE, linewidth=0.8, linestyle="--")
        if not apart or own.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            own.set_ylabel(literal(textwrap.fill(unit.label, 40 if count == 1 else 24)))
        if k == 0 and own.get_legend_handles_labels()[1]:
            own.legend(frameon=False, fontsize="small")
    return footnote(figure, ax, measure.note)


def plot_effect(
    fit: Any, name: str, shape: Any = None, *, time: Any = None, outcome: Any = None, ax: Axes | None = None
) -> Figure:
    """Draw what `StanFit.plot_effect` describes."""
    table, measure, (term, name) = fit.effect(name), Measure(fit), find_term(fit, name)
    index, areas = table.index, measure.cells.areas
    label = f"Effect of {name}{LINK_SCALES.get(fit.family.link, '')}"
    if (values := rugs(fit).get(name)) is not None and time is None and outcome is None:
        return _curves(table, values, label, ax)
    if term.sites is not None:
        return _places(table, term.sites.crs, label, ax, time, outcome)
    mapped = index.nlevels > 1 or shape is not None or areas.geometry is not None
    if mapped and measure.cells.of_effect(index, measure.about.table) is not None:
        return map_effect(
            table, measure, atlas_of(measure, shape), ax, time=time, outcome=outcome, label=label, centre=0
        )
    if time is not None or outcome is not None:
        raise ValueError(f"`time` and `outcome` choose among maps, and {name!r} is not drawn as maps.")
    if term.time is not None and index.nlevels == 1:
        figure, ax = panel(ax, size=(5.6, 3.6))
        ax.axhline(0, color=GUIDE, linewidth=0.8, linestyle="--")
        draw_band(ax, table, index)
        ax.set_ylabel(literal(label))
        return figure
    return _caterpillar(table, label, ax)


def _places(table: pd.DataFrame, crs: Any, label: str, ax: Axes | None, time: Any, outcome: Any) -> Figure:
    """Map a field at its places, which are the first two levels of the index; a third holds any times."""
    import geopandas

    times = table.index.unique(2) if table.index.nlevels > 2 else None
    grid = table["mean"].to_numpy().reshape(1, 1 if times is None else len(times), -1)
    x, y = (table.index.get_level_values(k)[: grid.shape[2]] for k in (0, 1))
    atlas = Atlas(geopandas.GeoSeries.from_xy(x.to_numpy(), y.to_numpy(), crs=crs))
    down, across = choose_panels(None, times, outcome, time)
    return map_figure(atlas, grid, (None, down), (times, across), ax, label=label, centre=0)


def _curves(table: pd.DataFrame, rug: pd.Series, label: str, ax: Axes | None) -> Figure:
    """Draw a smooth with its band, over a rug. Each group gets a panel, unless there is an `ax`."""
    groups = [None] if table.index.nlevels == 1 else list(table.index.unique(1))
    if ax is None and len(groups) > 1:
        columns = len(groups) if len(groups) <= 3 else int(np.ceil(np.sqrt(len(groups))))
        figure, axes = panel_grid(len(groups), columns, size=(3.0, 2.6), sharey=True)
    else:
        figure, only = panel(ax, size=(5.6, 3.6))
        axes = [only] * len(groups)
    for k, (group, own) in enumerate(zip(groups, axes, strict=True)):
        curve = table if group is None else table.xs(group, level=1)
        name = "" if group is None else f"{table.index.names[1]}: {caption(group)}"
        own.axhline(0, color=GUIDE, linewidth=0.8, linestyle="--")
        draw_band(own, curve, curve.index, "" if ax is None else name)
        # The marks are rounded to the curve's own points, so that the figure gives no row's value away.
        points = curve.index.to_numpy()
        marks = points[
            np.unique(np.interp(rug[rug.index == k], points, np.arange(len(points))).round().astype(int))
        ]
        own.vlines(marks, 0, 0.03, color=INK, linewidth=0.6, transform=own.get_xaxis_transform())
        if ax is None:
            own.set_title(literal(name), fontsize="medium")
        if ax is not None or own.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            own.set_ylabel(literal(textwrap.fill(label, 40 if len(groups) == 1 else 24)))
    if ax is not None and len(groups) > 1:
        ax.legend(frameon=False, fontsize="small")
    return figure


def _caterpillar(table: pd.DataFrame, label: str, ax: Axes | None) -> Figure:
    """Draw an interval for each group, in order of size."""
    table, rank = table.sort_values("mean"), np.arange(len(table))
    named = len(table) <= _MOST_LABELS
    figure, ax = panel(ax, size=(5.0, 1.2 + 0.22 * len(table) if named else 4.5))
    look: dict[str, Any] = {"color": INK, "rasterized": len(table) > 5000}
    ax.axvline(0, color=GUIDE, linewidth=0.8, linestyle="--")
    ax.hlines(rank, table["2.5%"], table["97.5%"], linewidth=1.2 if named else 0.5, alpha=0.6, **look)
    ax.scatter(table["mean"], rank, s=16 if named else 3, linewidths=0, **look)
    ax.set_yticks(*((rank, [literal(caption(x)) for x in table.index]) if named else ([],)))
    ax.set(xlabel=literal(label), ylabel=literal(table.index.name or ""))
    return figure

"""Figures that belong to the caller: pyplot does not hold them, so they are freed like any other object."""

import io
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

#: Colours for data, for a fitted line or highlight, and for reference lines.
INK, ACCENT, GUIDE = "#27496d", "#b2182b", "0.6"
#: Sizes and widths are given as in ggplot2; this turns them into points.
POINTS_PER_UNIT = 2.13
#: The inches beside a map that its colour bar takes.
COLOUR_BAR = 1.1
# Lines that readers with any common colour blindness can tell apart.
_LINES = [INK, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
_PANEL, _MARGIN = (3.7, 3.3), 0.7
# The room that small print takes, in inches.
_LETTERS_PER_INCH, _LINE_HEIGHT = 15, 0.16


class _Figure(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and show it."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            manager: Any = pyplot.figure(figsize=tuple(self.get_size_inches())).canvas.manager
            manager.canvas.figure = self
            self.set_canvas(manager.canvas)
        pyplot.show()


def _blank(width: float, height: float) -> Figure:
    figure = _Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _axes(parent: Any, rows: int, columns: int, **options: Any) -> list[Axes]:
    axes = list(parent.subplots(rows, columns, squeeze=False, **options).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def panels(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (3.8, 3.4), sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its axes, row by row. `size` is that of one panel, in inches."""
    figure = _blank(size[0] * columns, size[1] * rows)
    return figure, _axes(figure, rows, columns, sharey=sharey)


def panel(ax: Axes | None = None, *, size: tuple[float, float] = (5.0, 4.0)) -> tuple[Figure, Axes]:
    """Return `ax` with its figure, or a new figure of one panel."""
    if ax is None:
        figure, (ax,) = panels(size=size)
        return figure, ax
    if not isinstance(ax, Axes):
        raise ValueError(f"`ax` must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax.figure.figure, ax


def panel_grid(count: int, columns: int, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a new figure with `count` panels, in rows of `columns`."""
    figure, axes = panels(-(-count // columns), columns, **options)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def together(drawings: dict[str, Callable[[Axes], Any]], aspect: float = 1.0) -> Figure:
    """Return one figure with a panel for each drawing. That named "map" is `aspect` times as wide as high."""
    (width, height), keys = _PANEL, list(drawings)
    plain = [key for key in keys if key != "map"]
    beside = "map" in keys and aspect < 1.4
    rows = [dict.fromkeys(plain[:2], width - _MARGIN)]
    heights = [height]
    if beside:
        rows[0]["map"] = (height - 0.6) * max(aspect, 0.3)
    elif "map" in keys:  # a wide map gets a row of its own
        rows.append({"map": 1})
        heights.append(max((2 * width - COLOUR_BAR) / aspect, 1.8) + 0.2)
    if plain[2:]:
        rows.append(dict.fromkeys(plain[2:], width))
        heights.append(0.8 * height)
    figure = _blank(sum(rows[0].values()) + 2 * _MARGIN + beside * COLOUR_BAR, sum(heights))
    strips = [figure] if len(rows) == 1 else figure.subfigures(len(rows), height_ratios=heights)
    axes: dict[str, Axes] = {}
    for strip, row in zip(strips, rows, strict=True):  # type: ignore[arg-type]
        axes |= dict(zip(row, _axes(strip, 1, len(row), width_ratios=list(row.values())), strict=True))
    for key, draw in drawings.items():
        draw(axes[key])
    return figure


def apart(drawings: dict[str, Callable[[Axes], Any]], aspect: float = 1.0) -> dict[str, Any]:
    """Return a figure for each drawing."""
    figures, width = {}, float(np.clip(4.4 * aspect, 1.5, 5.4))
    for key, draw in drawings.items():
        size = (
            (width + COLOUR_BAR, float(np.clip(width / aspect, 2, 4.4)) + 0.3) if key == "map" else (5.0, 4.0)
        )
        figures[key], ax = panel(size=size)
        draw(ax)
    return figures


def draw_band(ax: Axes, table: pd.DataFrame, levels: pd.Index, label: str = "") -> None:
    """Draw a table's ``mean`` along its index, which holds some of `levels`, with any 95% band."""
    x: Any = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    if x.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=6)  # type: ignore[no-untyped-call]
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    elif x.dtype.kind in "iuf":
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=not (x.to_numpy() % 1).any()))
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        x, shown = levels.get_indexer(x), np.arange(0, len(levels), -(-len(levels) // 10))
        names = [literal(caption(level)) for level in levels[shown]]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if len("".join(names)) > 25 else {}
        ax.set_xticks(shown, names, **slant)
    colour = _LINES[sum(line.get_gid() == "trend" for line in ax.lines) % len(_LINES)]
    if "2.5%" in table:
        ax.fill_between(x, table["2.5%"], table["97.5%"], color=colour, alpha=0.18, linewidth=0)
    marker = "o" if len(table) <= 30 else ""
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    label = literal(" " + label if label.startswith("_") else label)
    ax.plot(x, table["mean"], color=colour, marker=marker, markersize=2.5, label=label, gid="trend")
    ax.set_xlabel(literal("" if levels.name is None else levels.name))


def draw_intervals(ax: Axes, x: Any, limits: Any, **look: Any) -> None:
    """Draw a vertical line at each `x`. For many lines, the masked arrays of ``vlines`` are slow."""
    ends = np.stack([np.c_[x, x], limits], axis=-1)
    ax.add_collection(LineCollection(list(ends[np.isfinite(ends).all(axis=(1, 2))]), alpha=0.45, **look))


def relabel(*axes: Axis, factor: float) -> None:
    """Label axes with `factor` times their values, as for rates per 100,000."""
    if factor != 1:
        for axis in axes:
            axis.set_major_formatter(lambda x, _: f"{round(x * factor, 9) + 0:,.10g}".replace("-", "\u2212"))


def caption(level: Any) -> str:
    """Write a time, an outcome or an id as people do: 2010.0 as 2010, and a midnight as its date."""
    if isinstance(level, tuple):
        return ", ".join(map(caption, level))
    if isinstance(level, float):
        return f"{level:.15g}"
    return str(level).removesuffix(" 00:00:00") if isinstance(level, pd.Timestamp) else str(level)


def in_words(items: list[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def footnote(figure: Figure, ax: Axes | None, text: str) -> Figure:
    """Write a note under a figure; under `ax`, if that is the user's own part of one."""
    look: dict[str, Any] = {"fontsize": "small", "color": "0.3"}
    inches = figure.get_figwidth() * (1 if ax is None else ax.get_position(original=True).width)
    lines = literal(textwrap.fill(text, max(int(_LETTERS_PER_INCH * inches), 20)))
    if text and ax is None:
        figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * (lines.count("\n") + 1))
        figure.supxlabel(lines, **look)
    elif text and ax is not None:
        under = ax.xaxis.label if ax.axison else ax
        ax.annotate(lines, (0.5, 0), (0, -4), under, "offset points", ha="center", va="top", **look)
    return figure


def literal(text: Any) -> str:
    """Escape a user's text, so that Matplotlib does not read dollar signs as mathematics."""
    return str(text).replace("$", r"\$")

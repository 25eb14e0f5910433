"""Figures that belong to the caller: pyplot does not hold them, so they are freed like any other object."""

import io
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

#: Colours for data, for a fitted line or highlight, and for reference lines.
INK, ACCENT, GUIDE = "#27496d", "#b2182b", "0.6"
#: Sizes and widths are given as in ggplot2; this turns them into points.
POINTS_PER_UNIT = 2.13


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


def panels(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (3.8, 3.4)
) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its axes, row by row. `size` is that of one panel, in inches."""
    figure = _Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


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


def together(drawings: dict[str, Callable[[Axes], Any]]) -> Figure:
    """Return one figure with a panel for each drawing; that named "map" is wider."""
    figure, axes = panels(1, len(drawings))
    axes[0].get_gridspec().set_width_ratios([1.3 if key == "map" else 1 for key in drawings])  # type: ignore[union-attr]
    for ax, draw in zip(axes, drawings.values(), strict=True):
        draw(ax)
    return figure


def apart(drawings: dict[str, Callable[[Axes], Any]]) -> dict[str, Any]:
    """Return a figure for each drawing."""
    figures = {}
    for key, draw in drawings.items():
        figures[key], ax = panel()
        draw(ax)
    return figures


def literal(text: Any) -> str:
    """Escape a user's text, so that Matplotlib does not read dollar signs as mathematics."""
    return str(text).replace("$", r"\$")

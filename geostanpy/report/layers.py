"""The data behind a report's maps and its table of areas, which the page's script draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from .._types import Array
from ..bayes.results.predictor import NotStored
from ..plots.canvas import caption
from ..plots.maps import Atlas
from ..plots.scales import Scale, colour_scale
from .blocks import number
from .geometry import svg_map
from .subject import CONTRAST, INTERVAL, Subject

_MOST_POINTS, _SHADES = 20_000, 48
#: A value this many interquartile ranges beyond the quartiles is far out (Tukey's outer fences).
_FENCE = 3


@dataclass
class Maps:
    """The maps of a page. A layer is one outcome of one fit; layers on the same areas share their paths."""

    maps: list[dict[str, Any]] = field(default_factory=list)
    layers: list[dict[str, Any]] = field(default_factory=list)
    cells: int = 0
    #: Why some fit has no maps.
    lacking: str | None = None
    _drawn: list[tuple[Any, Any, Array, list[str]]] = field(default_factory=list)

    def add(self, subject: Subject, job: str | None = None) -> None:
        """Add a fit's layers, if its rows are at places and it has kept the draws that they need."""
        if subject.hides_points:
            self.lacking = (
                "points may be homes, so they are left out. Pass `surface` or `districts`, or use `geostanpy "
                "surface`. To show the points themselves, pass them as `shape`."
            )
            return
        try:
            table, cells = subject.areas, subject.cells
        except NotStored:
            self.lacking = "`slim` or `drop` removed the draws for each area. Fit again without them."
            return
        if subject.shapes is None:
            self.lacking = "the data had no geometry. Pass the areas as `shape`."
        if not subject.has_places:
            return
        place, shown, notes = self._map(subject)
        grids = dict(zip(table, cells.grid(table.to_numpy(float).T), strict=True))
        for k, outcome in enumerate([None] if cells.outcomes is None else cells.outcomes):
            values = {name: grid[k][:, shown] for name, grid in grids.items()}
            self.layers.append(
                {
                    "label": ": ".join(caption(x) for x in (job, outcome) if x is not None),
                    "map": place,
                    "time": None if cells.times is None else str(cells.times.name),
                    "times": None if cells.times is None else [caption(time) for time in cells.times],
                    "notes": notes + _notes(subject),
                    **_layer(subject, values, subject.unit.factor * subject.thresholds[k]),
                }
            )
            self.cells += cells.shape[1] * len(shown)

    def _map(self, subject: Subject) -> tuple[int, Array, list[str]]:
        """Return the number of a fit's map, which areas it holds, and what to say of it."""
        for k, (names, shapes, shown, notes) in enumerate(self._drawn):
            if names == (subject.names, subject.ids) and _same(shapes, subject.shapes):
                return k, shown, notes
        shown, notes = np.arange(len(subject.names)), []
        if subject.points and len(shown) > _MOST_POINTS:
            notes.append(
                f"The page holds {_MOST_POINTS:,} of the {len(shown):,} points, taken at even steps."
            )
            shown = np.linspace(0, len(shown) - 1, _MOST_POINTS).astype(int)
        drawing: dict[str, Any] = {}
        if subject.shapes is not None:
            atlas = Atlas(subject.shapes.iloc[shown])
            drawing = svg_map(atlas)
            if absent := (~atlas.present).sum():
                notes.append(f"Areas that have no shape, and so are only in the table: {absent:,}.")
            if len(atlas.insets):
                notes.append("The parts in boxes have been moved, and are not to scale.")
        labels = {"names": [subject.names[k] for k in shown], "ids": [subject.ids[k] for k in shown]}
        self._drawn.append(((subject.names, subject.ids), subject.shapes, shown, notes))
        self.maps.append(drawing | labels)
        return len(self.maps) - 1, shown, notes


def _same(shapes: Any, other: Any) -> bool:
    if shapes is None or other is None:
        return shapes is other
    return bool((shapes.geom_equals_exact(other, 0, align=False) | shapes.isna().to_numpy()).all())


def _notes(subject: Subject) -> list[str]:
    table, notes = subject.areas, []
    if table["exceedance"].isna().all():
        notes.append("This model gives no intervals by area, so it has no maps of uncertainty or exceedance.")
    elif not subject.has_draws:
        notes.append("Probabilities are approximate: they take each interval as normal on the link scale.")
    elif subject.cells.times is not None and subject.threshold is None and subject.unit.kind != "risk":
        notes.append(f"Exceedance is of the overall level across all values of {subject.cells.times.name}.")
    if table["suppressed"].any():
        notes.append("No suppressed count is in this file. Values for such areas come from the model.")
    return notes


def _layer(subject: Subject, values: dict[str, Array], threshold: float) -> dict[str, Any]:
    """Describe the maps and the table of one outcome, given each column as times by areas."""
    mean, lower, upper = (values[name] for name in INTERVAL)
    digits, width = subject.decimals, upper - lower
    if subject.unit.kind == "risk":
        scale = colour_scale(mean, centre=1, ratio=True)
    else:  # darker is higher, also when printed in grey
        scale = colour_scale(mean, cmap="YlOrBr", limits=_bulk(mean))
    panels = [_legend("mean", subject.label, scale)]
    above = f"above {number(threshold)}" if subject.threshold is None else f"above {threshold:,.10g}"
    if np.isfinite(width).any():
        spread, about = width, "Uncertainty: width of the 95% interval"
        if subject.relative:
            with np.errstate(divide="ignore", invalid="ignore"):
                spread, about = 100 * width / mean, f"{about}, as % of the estimate"
        panels.append(_legend("spread", about, colour_scale(spread, cmap="Purples", limits=_bulk(spread))))
        chance = colour_scale(100 * values["exceedance"], centre=50, limits=(0, 100))
        panels.append(_legend("chance", f"Exceedance: % probability of being {above}", chance))
    # Numbers are stored as whole multiples of their last decimal place.
    estimates = dict(zip(["mean", "lower", "upper"], [mean, lower, upper], strict=True))
    return {
        "unit": subject.label,
        "basis": subject.measure.note,
        "source": subject.source,
        "above": above,
        "relative": subject.relative,
        "digits": digits,
        "contrastDigits": subject.contrast_decimals,
        "panels": panels,
        **{name: _whole(x * 10.0**digits) for name, x in estimates.items()},
        "contrast": [_whole(values[name] * 10.0**subject.contrast_decimals) for name in CONTRAST],
        "chance": _whole(100 * values["exceedance"]),
        "high": _marks(values["side"] == 1),
        "low": _marks(values["side"] == -1),
        "unreliable": _marks(values["unreliable"] == 1),
        "suppressed": _marks(values["suppressed"] == 1),
    }


def _bulk(values: Array) -> tuple[float, float] | None:
    """Return the ends of a scale on which values that are far out do not wash out the rest."""
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    low, high = np.quantile(values, [0.25, 0.75])
    if np.isclose(low, high, atol=0):
        return None
    return max(values.min(), low - _FENCE * (high - low)), min(values.max(), high + _FENCE * (high - low))


def _marks(flags: Array) -> str:
    return "".join(np.where(flags.ravel(), "1", "0"))


def _whole(values: Array) -> list[int | None]:
    return [round(x) if abs(x) < np.inf else None for x in values.ravel().tolist()]


def _legend(key: str, title: str, scale: Scale) -> dict[str, Any]:
    steps = np.linspace(0, 1, _SHADES + 1)
    return {
        "key": key,
        "title": title,
        "breaks": np.asarray(scale.norm.inverse(steps[1:-1])).tolist(),
        "colours": [to_hex(colour) for colour in scale.cmap((steps[1:] + steps[:-1]) / 2)],
        "clipped": scale.extend != "neither",
        "ticks": list(zip(np.asarray(scale.norm(scale.ticks)).tolist(), scale.labels, strict=True)),
    }

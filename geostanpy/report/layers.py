"""The data behind a report's maps. No count goes in: only fitted values, their limits and exceedance."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from .._errors import suggestion
from .._fit import Outline
from .._types import Array
from ..bayes.results import StanFit
from ..bayes.results.predictor import NotStored
from ..graph.areas import Areas
from ..plots.canvas import caption
from ..plots.maps import Atlas
from ..plots.measure import Measure
from ..plots.scales import Scale, colour_scale
from ..rates.cells import ids_of, shapes_of
from ..rates.groups import Groups
from ..rates.units import Unit
from .geometry import svg_map
from .table import censored, estimates, overall

_MOST_POINTS, _SHADES = 20_000, 48
_NAMES = re.compile(
    r"(.*[\W_])?(name|namelsad|label|county|region|district|municipality|state)", re.IGNORECASE
)


@dataclass
class Maps:
    """The maps of a page. A layer is one outcome of one fit; layers on the same areas share their paths."""

    maps: list[dict[str, Any]] = field(default_factory=list)
    layers: list[dict[str, Any]] = field(default_factory=list)
    cells: int = 0
    #: Why some fit has no maps.
    lacking: str | None = None
    _drawn: list[tuple[Any, list[str]]] = field(default_factory=list)

    def add(self, fit: Any, job: str | None, shape: Any, names: Any, threshold: Any, scale: Any) -> None:
        """Add a fit's layers, if it has shapes and has kept the draws they need."""
        try:
            self._add(fit, job, shape, names, threshold, scale)
        except NotStored:
            self.lacking = "`slim` or `drop` removed the draws for each area. Fit again without them."

    def _add(self, fit: Any, job: str | None, shape: Any, names: Any, threshold: Any, scale: Any) -> None:
        measure = Measure(fit, **scale)
        about, cells, unit = measure.about, measure.cells, measure.unit
        if (shapes := shapes_of(cells.areas, shape)) is None:
            self.lacking = "the data had no geometry. Pass the areas as `shape`."
            return
        place, shown, notes = self._map(shapes, area_names(cells.areas, about, shape, names))
        notes.insert(0, measure.note)
        kinds = Groups(pd.RangeIndex(cells.shape[0]), cells.at[0][cells.codes])
        if threshold is not None or unit.kind == "risk":
            limits = np.full(cells.shape[0], 1.0 if threshold is None else measure.threshold(threshold))
        else:
            limits = overall(measure, kinds)
            if unit.kind != "value":
                limits = np.array([float(f"{level:.3g}") for level in limits])
        table = estimates(measure, cells, limits[cells.at[0]])
        hidden = censored(about, cells)
        if unit.kind == "count":  # with no exposure, a fitted value would stand in for the suppressed count
            table.loc[hidden] = np.nan
        if table["exceedance"].isna().all():
            notes.append(
                "This model gives no intervals by area, so it has no maps of uncertainty or exceedance."
            )
        elif not isinstance(fit, StanFit):
            notes.append(
                "Probabilities are approximate: they take each interval as normal on the link scale."
            )
        if hidden.any():
            notes.append("No suppressed count is in this file. Values for such areas come from the model.")
        grids = cells.grid(np.vstack([table[["mean", "2.5%", "97.5%", "exceedance"]].to_numpy().T, hidden]))
        for k, outcome in enumerate([None] if cells.outcomes is None else cells.outcomes):
            label = ": ".join(caption(x) for x in (job, outcome) if x is not None)
            times = None if cells.times is None else [caption(time) for time in cells.times]
            about_layer = {"label": label, "map": place, "times": times, "notes": notes}
            about_layer["time"] = None if cells.times is None else str(cells.times.name)
            self.layers.append(about_layer | _layer(grids[:, k][..., shown], unit, limits[k]))
            self.cells += cells.shape[1] * len(shown)

    def _map(self, shapes: Any, names: list[str]) -> tuple[int, Array, list[str]]:
        """Return the number of the map of some shapes, which areas it shows, and what to say of the rest."""
        atlas, notes = Atlas(shapes), []
        keep = np.arange(len(atlas.shapes))
        if not atlas.polygons and len(keep) > _MOST_POINTS:
            notes.append(f"The maps show {_MOST_POINTS:,} of the {len(keep):,} points, taken at even steps.")
            keep = np.linspace(0, len(keep) - 1, _MOST_POINTS).astype(int)
        shown = np.flatnonzero(atlas.present)[keep]
        for k, (other, labels) in enumerate(self._drawn):
            if labels == names and other.geom_equals_exact(shapes, 0, align=False)[atlas.present].all():
                return k, shown, notes
        self._drawn.append((shapes, names))
        self.maps.append(svg_map(atlas, keep) | {"names": [names[k] for k in shown]})
        return len(self.maps) - 1, shown, notes


def _layer(grids: Array, unit: Unit, threshold: float) -> dict[str, Any]:
    """Describe the maps of one outcome, given its values as times by areas."""
    mean, lower, upper = unit.factor * grids[:3]
    width, threshold = upper - lower, unit.factor * threshold
    # Values are stored as whole numbers of a step that is small beside most intervals, and the map's spread.
    fine = [
        np.quantile(x[x > 0], 0.1) for x in (width, np.abs(mean - np.nanmedian(mean)) * 10) if (x > 0).any()
    ]
    digits = int(np.clip(np.ceil(-np.log10(min(fine, default=1) / 20)), 0, 15))
    relative = unit.kind != "value"
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = 100 * width / mean if relative else width
    title = f"Fitted {unit.phrase}" if unit.kind in ("value", "count") else unit.label
    centre = 1 if unit.kind == "risk" else None
    panels = [_legend("mean", title, colour_scale(mean, centre=centre, ratio=True))]
    above = f"above {threshold:,.{digits}f}".rstrip("0").rstrip(".") if digits else f"above {threshold:,.0f}"
    if np.isfinite(width).any():
        about = "Uncertainty: width of the 95% interval" + ", as % of the estimate" * relative
        panels.append(_legend("spread", about, colour_scale(spread, cmap="Purples")))
        chance = colour_scale(100 * grids[3], centre=50, limits=(0, 100))
        panels.append(_legend("chance", f"Exceedance: % probability of being {above}", chance))
    values = {"mean": mean, "lower": lower, "upper": upper}
    return {
        "unit": title,
        "above": above,
        "relative": relative,
        "digits": digits,
        "panels": panels,
        **{name: _whole(x * 10.0**digits) for name, x in values.items()},
        "chance": _whole(100 * grids[3]),
        "suppressed": "".join(np.where(grids[4].ravel() == 1, "1", "0")),
    }


def _whole(values: Array) -> list[int | None]:
    return [round(x) if abs(x) < np.inf else None for x in values.ravel().tolist()]


def _legend(key: str, title: str, scale: Scale) -> dict[str, Any]:
    steps = np.linspace(0, 1, _SHADES + 1)
    return {
        "key": key,
        "title": title,
        "breaks": np.asarray(scale.norm.inverse(steps[1:-1])).tolist(),
        "colours": [to_hex(colour) for colour in scale.cmap((steps[1:] + steps[:-1]) / 2)],
        "ticks": list(zip(np.asarray(scale.norm(scale.ticks)).tolist(), scale.labels, strict=True)),
    }


def area_names(areas: Areas, about: Outline, shape: Any, names: Any) -> list[str]:
    """Return what to call each area: its name, with its id if names repeat; or else its id."""
    ids = [caption(x) for x in areas.ids]
    if isinstance(names, pd.Series):
        if not names.index.is_unique or not areas.ids.isin(names.index).any():
            raise ValueError("A Series of `names` must be indexed by the areas' ids, each once.")
        found = names.reindex(areas.ids)
    else:
        found = _named_column(areas, about, shape, names)
    if found is None:
        return ids
    labels = pd.Series(
        [own if pd.isna(name) else caption(name) for name, own in zip(found, ids, strict=True)]
    )
    return labels.where(~labels.duplicated(keep=False), labels + " (" + pd.Series(ids) + ")").tolist()


def _named_column(areas: Areas, about: Outline, shape: Any, name: Any) -> pd.Series | None:
    """Return, by area, the column of the data or of `shape` that is named, or else looks like names."""
    columns: dict[Any, pd.Series] = {}
    tables = [(about.table, pd.Index(areas.codes), pd.RangeIndex(len(areas.ids)))]
    if isinstance(shape, pd.DataFrame):
        tables.append((shape, ids_of(shape, areas), areas.ids))
    for table, keys, wanted in tables:
        for column, values in table.items():
            texts = not pd.api.types.is_numeric_dtype(values)
            if column == name or (name is None and texts and _NAMES.fullmatch(str(column))):
                own = (
                    values
                    if keys.equals(wanted)
                    else values.set_axis(keys)[~keys.duplicated()].reindex(wanted)
                )
                columns.setdefault(column, own)
    if name is not None:
        if name not in columns:
            known = [column for table, _, _ in tables for column in table.columns]
            raise ValueError(
                f"`names` names no column of the fit or of `shape`: {name!r}. {suggestion(name, known)}"
            )
        return columns[name]
    # Names tell most areas apart, and are not codes.
    likely = [
        x for x in columns.values() if x.nunique() > len(x) / 2 and not x.astype(str).str.isdigit().any()
    ]
    return max(likely, key=lambda x: x.nunique(), default=None)

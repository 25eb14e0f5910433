"""A fit with all that its page is made from: each area's estimate, and how it compares with the whole map.

No count goes in, only fitted values.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..bayes.results import StanFit
from ..bayes.results.aggregate import describe, unreliable
from ..bayes.results.blocks import Quantity
from ..graph.shapes import polygon_parts
from ..plots.measure import Measure
from ..rates.cells import shapes_of
from ..rates.groups import Groups
from .blocks import decimals_for
from .names import area_names
from .table import censored, estimates, overall

INTERVAL = ["mean", "2.5%", "97.5%"]
CONTRAST = ["contrast", "contrast_lower", "contrast_upper"]
#: A contrast with the whole that is smaller than this share of the whole is rounding error.
_ROUNDING = 1e-9


class Subject:
    """What a report is about. The arguments are those of `Fit.report`.

    Attributes
    ----------
    measure : Measure
    shapes : GeoSeries or None
    points : bool
        Whether the rows are at points, rather than in areas.
    names, ids : list of str
        What the page may call each area.
    """

    def __init__(
        self, fit: Any, shape: Any, names: Any, threshold: float | None, source: str | None, **scale: Any
    ) -> None:
        self.fit, self.shape, self.source, self.threshold = fit, shape, source, threshold
        self.measure = Measure(fit, **scale)
        self.about, self.cells, self.unit = self.measure.about, self.measure.cells, self.measure.unit
        self.shapes = shapes_of(self.cells.areas, shape)
        self.points = False
        if self.shapes is not None:
            present = self.shapes[~(self.shapes.isna() | self.shapes.is_empty)]
            self.points = any(part is None for part in polygon_parts(present.to_numpy()))
        self.names, self.ids = area_names(self.measure, shape, names, self.points)
        self.has_draws = isinstance(fit, StanFit)
        #: Whether the page must not show where the rows are. Those of ``gp`` are often homes.
        self.hides_points = (
            self.has_draws and self.about.coordinates is not None and self.points and shape is None
        )
        self.is_bayesian = self.has_draws or getattr(fit, "method", None) == "Bayes"
        #: Whether sections draw their figures, which the page of a large batch has no room for.
        self.has_pictures = True
        #: Whether areas are compared by their ratio to the whole, rather than by their difference from it.
        self.relative = self.unit.kind != "value"

    @property
    def has_places(self) -> bool:
        """Whether the rows are known to be at places. If not they may be people, and the page lists none."""
        graph = self.fit.C if self.has_draws else self.measure.rows.graph
        return not self.hides_points and (self.shapes is not None or graph is not None)

    @cached_property
    def whole_draws(self) -> Array:
        """Draws of the whole map's value: a row for each of the measure's `wholes`, in the page's unit."""
        return self.unit.factor * self.measure.draws(self.measure.wholes).matrix().T

    @cached_property
    def whole(self) -> pd.DataFrame:
        """The `INTERVAL` of the whole map, by the positions of the outcome and the time."""
        wholes = self.measure.wholes
        if self.has_draws:
            return Quantity.of(wholes.index, self.whole_draws.T).summary([0.025, 0.975])[INTERVAL]
        means = self.unit.factor * overall(self.measure, wholes)
        return pd.DataFrame({"mean": means}, wholes.index).reindex(columns=INTERVAL)

    @cached_property
    def thresholds(self) -> Array:
        """For each outcome, the value whose exceedance is mapped, on the scale of the fitted values."""
        outcomes = self.cells.shape[0]
        if self.threshold is not None:
            return np.full(outcomes, self.measure.threshold(self.threshold))
        if self.unit.kind == "risk":
            return np.ones(outcomes)
        if self.cells.times is None:
            return self.whole["mean"].to_numpy() / self.unit.factor
        return overall(self.measure, Groups(pd.RangeIndex(outcomes), self.cells.at[0][self.cells.codes]))

    @cached_property
    def areas(self) -> pd.DataFrame:
        """By cell: its `INTERVAL`, its `CONTRAST` with the whole map at that time, and what follows.

        ``side`` is 1 or -1 if the contrast's interval lies above or below the whole, and otherwise 0. The
        other columns are ``exceedance``, ``unreliable`` and ``suppressed``.
        """
        cells, whole = self.cells, np.empty(len(self.cells.index), int)
        whole[cells.codes] = self.measure.wholes.codes
        limits = self.thresholds[cells.at[0]] if self.threshold is None else self.thresholds[0]
        table = self._from_draws(whole, limits) if self.has_draws else self._from_intervals(whole, limits)
        table["unreliable"] = self.relative & table["2.5%"].notna() & unreliable(table)
        table[INTERVAL] *= self.unit.factor
        table["suppressed"] = censored(self.about, cells)
        if self.unit.kind == "count":  # with no exposure, a fitted value would stand in for the hidden count
            table.loc[table["suppressed"], [*INTERVAL, *CONTRAST, "exceedance"]] = np.nan
            table.loc[table["suppressed"], "unreliable"] = False
        same, scale = (1, 1) if self.relative else (0, self.whole["mean"].abs().max())
        higher = table["contrast_lower"] > same + _ROUNDING * scale
        lower = table["contrast_upper"] < same - _ROUNDING * scale
        return table.assign(side=np.select([higher, lower], [1, -1], 0))

    def _from_draws(self, whole: Array, limits: Any) -> pd.DataFrame:
        """Compare each cell with the whole within each draw, which allows for their dependence."""
        contrasts = np.empty((len(whole), 3))

        def compare(block: Array, rows: slice) -> Array:
            draws = self.contrast(self.unit.factor * block, self.whole_draws[whole[rows]])
            summary = Quantity.of(pd.RangeIndex(len(draws)), draws.T).summary([0.025, 0.975])
            contrasts[rows] = summary[INTERVAL]
            return block

        table = describe(self.measure.draws(self.cells).map(compare), [0.025, 0.5, 0.975], limits)
        table[CONTRAST] = contrasts
        return table

    def _from_intervals(self, whole: Array, limits: Any) -> pd.DataFrame:
        """Compare each cell's interval with the estimate of the whole, taken as known."""
        table = estimates(self.measure, self.cells, limits)
        levels = self.whole["mean"].to_numpy()[whole, None]
        table[CONTRAST] = self.contrast(self.unit.factor * table[INTERVAL].to_numpy(), levels)
        return table.assign(**{"50%": table["mean"]})

    def contrast(self, values: Array, reference: Array) -> Array:
        """Return the ratio of values to a reference, or for a continuous outcome their difference."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return values / reference if self.relative else values - reference

    @cached_property
    def decimals(self) -> int:
        """The decimal places of estimates: a step is small beside most intervals, and the map's spread."""
        mean, lower, upper = self.areas[INTERVAL].to_numpy().T
        spreads = [upper - lower, 10 * np.abs(mean - self.areas["mean"].median())]
        noise = _ROUNDING * np.nanmax(np.abs(mean), initial=0)
        fine = [np.quantile(x[x > noise], 0.1) for x in spreads if (x > noise).any()]
        return decimals_for(min(fine, default=1))

    @property
    def contrast_decimals(self) -> int:
        """The decimal places of contrasts with the whole."""
        return 2 if self.relative else self.decimals

    @property
    def label(self) -> str:
        """What the estimates are."""
        return f"Fitted {self.unit.phrase}" if self.unit.kind in ("value", "count") else self.unit.label

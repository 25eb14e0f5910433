"""Surfaces and district totals from the draws of a Bayesian model of points."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._runtime import generator, progress_bar
from ..._types import Array, Seed
from ...formula.latent import columns_of
from ...formula.syntax import parse
from ...latent.terms import Term
from ...surfaces.model import PointModel
from ...surfaces.systems import CoordinateSystem, as_crs
from .aggregate import combined, describe
from .blocks import Quantity, check_draws
from .predictor import Predictor
from .rows import RowDesign, new_rows

_ROWS_AT_ONCE = 20_000


class PosteriorSurface(PointModel):
    """A Bayesian fit with a ``gp`` term, as a model of points."""

    def __init__(self, fit: Any, undo_log: bool, seed: Seed) -> None:
        self.parts, self.rng = Predictor(fit), generator(seed)
        model = self.parts.model
        sites = model.sites
        if sites is None:
            raise ValueError(
                "A surface needs a model of points. Add gp(x, y) to the formula of `stan_glm`; for areas, "
                "use predict() or plot_map()."
            )
        if model.regression.slx is not None or model.lagged_outcome:
            raise ValueError("A grid has no neighbours to lag. Fit the model without spatial lags.")
        if undo_log and model.regression.weights is not None:
            raise ValueError(
                "`undo_log` needs one variance of the outcome for all places, and this model's differs by "
                "row. Leave it out, or fit a model without `weights` and `se`."
            )
        system = CoordinateSystem(sites.columns, as_crs(sites.crs), sites.points)
        needed, groups = [], []
        for term in model.terms:
            read = [] if term.text is None else columns_of(parse(f"~ {term.text}")[1])
            needed += [name for name in read if name in model.table and name not in term.grouping]
            needed += [model.areas.column] if term.is_areal and model.areas.column else []
            groups += term.grouping
        super().__init__(fit, system, needed, [name for name in groups if name in model.table], undo_log)

    def _designs(self, rows: pd.DataFrame, terms: list[Term]) -> Iterator[tuple[slice, RowDesign]]:
        """Yield the design of each part of the rows, in which a level that is new has the same column.

        A field's Z can be dense, so it is made for a part at a time. A row of every time joins each part, so
        that all parts forecast equally far.
        """
        model, fields = self.parts.model, [term for term in terms if term.sites is not None]
        others = replace(model, terms=[term for term in terms if term not in fields])
        whole = new_rows(others, rows, None, lags=False, terms=True)
        times = [term.time.column for term in fields if term.time is not None]
        each_time = np.flatnonzero(~rows.duplicated(times)) if times else np.empty(0, int)
        for start in progress_bar("Mapping", None, iterable=range(0, len(rows), _ROWS_AT_ONCE)):
            at = slice(start, min(start + _ROWS_AT_ONCE, len(rows)))
            design, table = whole.part(at), model.rows(rows.iloc[np.r_[at, each_time]])
            design.Z |= {term.name: term.design(table)[: len(design.X)] for term in fields}
            yield at, design

    def _expected(self, rows: pd.DataFrame, averaged: list[str]) -> Iterator[tuple[slice, Quantity]]:
        """Yield the expected outcomes of each part of the rows. All share the draws of new levels."""
        parts, model = self.parts, self.parts.model
        absent = [term for term in model.terms if set(term.grouping) & set(averaged)]
        drawn: dict[str, Array] = {}
        for at, design in self._designs(rows, [term for term in model.terms if term not in absent]):
            eta = parts.eta(offset=not self.has_exposure, rows=design, rng=self.rng, drawn=drawn)
            own = model.rows(rows.iloc[at])
            variances = [term.group_variance(own, parts.hyperparameters(term)) for term in absent]
            yield (
                at,
                self._on_scale(Quantity(rows.index[at], parts.draws, eta.block, self.fit._cores), variances),
            )

    def _on_scale(self, eta: Quantity, variances: list[tuple[Array, Array]]) -> Quantity:
        """Turn the linear predictor into the mean, averaged over effects that have some `group_variance`."""
        family, dispersion = self.fit.family, self.parts.dispersion()
        noise = dispersion**2 if self.undo_log else 0.0
        # Without slopes every row has the same variance, which is then computed once.
        is_shared = not any(np.ptp(loadings, axis=0).any() for loadings, _ in variances)
        # The share of a zero-inflated outcome that is not replaced by zero.
        kept = family.mean(0.0, dispersion) if family.link == "log" else None

        def mean(block: Array, at: Any) -> Array:
            own = slice(1) if is_shared else at
            values = self.response.mean(
                block, sum((loadings[own] @ draws for loadings, draws in variances), noise)
            )
            return values if kept is None else values * kept

        return eta.map(mean)

    def describe(
        self, rows: pd.DataFrame, averaged: list[str], level: float, threshold: float | None
    ) -> pd.DataFrame:
        """Summarise the draws, a block of cells at a time."""
        probs = [(1 - level) / 2, (1 + level) / 2]
        # With a threshold for each row, no part warns by itself that the threshold is far from its values.
        limit = None if threshold is None else [threshold]
        table = pd.concat([describe(values, probs, limit) for _, values in self._expected(rows, averaged)])
        return table.set_axis(["mean", "sd", "lower", "upper", *table.columns[4:]], axis=1)

    def sums(self, rows: pd.DataFrame, averaged: list[str], weights: sparse.csr_array) -> Array:
        """Add up the draws, a block of cells at a time."""
        check_draws(self.parts.draws, weights.shape[0], "Ask for fewer districts or times at once.", copies=3)
        totals, by_row = np.zeros((weights.shape[0], self.parts.draws)), weights.tocsc()
        for at, values in self._expected(rows, averaged):
            own = by_row[:, at].tocsr()
            touched = np.flatnonzero(np.diff(own.indptr))
            totals[touched] += combined(values, own[touched], pd.Index(touched)).matrix().T
        return totals

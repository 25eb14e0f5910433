"""Build the linear predictor of any rows, and a model's trend and mean, from its stored draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.terms import Term
from ..posterior import Posterior
from .blocks import Quantity
from .linear import Linear
from .rows import RowDesign, fitted_rows


class NotStored(ValueError):
    """A result needs draws that the fit did not keep."""


def stored(fit: Posterior, name: str) -> Array:
    """Return a parameter's draws, chain after chain along the first axis."""
    if name not in fit._draws:
        why = "`slim` or `drop` removed them" if name in fit._dropped else "the fit does not hold them"
        raise NotStored(f"This needs the draws of {name!r}, but {why}. Fit again without `slim` and `drop`.")
    values = fit._draws[name]
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def shape_of(fit: Posterior) -> tuple[int, int]:
    """Return the number of chains and of draws in each."""
    return fit._draws["coef"].shape[:2]


def spaced(fit: Posterior, most: int) -> Array:
    """Return evenly spaced draws, fewer on a map so large that `most` would take much memory."""
    total, room = len(stored(fit, "coef")), max(20, 10**7 // len(fit._regression.y))
    return np.linspace(0, total - 1, min(total, most, room)).astype(int)


def is_auto(fit: Posterior) -> bool:
    """Tell whether the outcome itself is a Gaussian CAR or SAR process."""
    return fit._specification.error is not None


def graph_of(fit: Posterior) -> sparse.csr_array:
    """Return the weights of a model that is known to have some."""
    assert fit.C is not None
    return fit.C


@dataclass
class Predictor:
    """The per-row parts of a model, in the draws that `keep` selects."""

    fit: Posterior
    keep: Any = None

    def __post_init__(self) -> None:
        self.model, self.regression = self.fit._specification, self.fit._regression
        self.n, self.draws = len(self.regression.y), len(self.get("coef"))

    def get(self, name: str) -> Array:
        """Return the selected draws of a parameter."""
        values = stored(self.fit, name)
        return values if self.keep is None else values[self.keep]

    def quantity(self, block: Callable[[slice], Array]) -> Quantity:
        """Label a function of rows by the data's index."""
        return Quantity(self.regression.design.index, self.draws, block, self.fit._cores)

    @property
    def error(self) -> tuple[Any, Array, Array]:
        """The structure of a Gaussian CAR or SAR outcome, and the draws of its scale and of its rho."""
        term = self.model.error
        assert term is not None
        scale, rho = (self.get(name) for name in (*term.multiplier, term.structure.rho))  # type: ignore[attr-defined]
        return term.structure, scale, rho

    def dispersion(self, rows: Any = None) -> Any:
        """Return the family's dispersion: for each draw, and with `rows` for each of those."""
        family, weights = self.regression.family, self.regression.weights
        if is_auto(self.fit):
            structure, scale, _ = self.error
            weights = getattr(structure, "M_inv", None)
            return scale if weights is None or rows is None else scale / np.sqrt(weights[rows, None])
        if self.regression.se is None:
            values = {name: self.get(name) for name in family.parameters}
        else:
            values = {"sigma": np.ones(self.draws)}
        return family.dispersion(values, None if weights is None or rows is None else weights[rows, None])

    def hyperparameters(self, term: Term) -> dict[str, Array]:
        """Return the draws of a term's hyperparameters, by the names that it knows them by."""
        return term.hyperparameters(self.get)

    def trials(self, rows: Any) -> Array | None:
        """Return the binomial trials of some rows, as a column."""
        return None if self.regression.trials is None else self.regression.trials[rows, None]

    def exposure(self) -> Array:
        """Return what turns a rate into a count: the trials, or the exponential of the offset."""
        regression = self.regression
        if regression.trials is not None:
            return regression.trials
        return regression.design.exposure if regression.family.is_count else np.ones(self.n)

    def constant(self, values: Array) -> Linear:
        """Return a vector that is the same in every draw."""
        return Linear(values[:, None], np.ones((1, self.draws)))

    @cached_property
    def rows(self) -> RowDesign:
        """The design of the fitted rows."""
        return fitted_rows(self.model)

    def covariates(self, rows: RowDesign | None = None) -> Linear:
        """Return the intercept and covariates, with true values for those measured with error."""
        rows, coef = rows or self.rows, self.get("coef")
        X = rows.X.copy() if rows.true_values else rows.X
        total = Linear(X, coef.T)
        for part in rows.true_values:
            estimates = self.regression.uncertain.iloc[:, part.covariate].to_numpy()
            true, slope = self.get("x_true")[:, part.covariate], coef[:, part.column]
            total.design[:, part.column] -= part.M @ estimates
            total = total.plus(part.M, true, slope)
            if part.center is not None:
                total -= self.constant(np.ones(len(X))).times(slope * ((true - estimates) @ part.center))
        return total

    def eta(
        self,
        offset: bool = True,
        without: str | None = None,
        *,
        rows: RowDesign | None = None,
        rng: np.random.Generator | None = None,
        drawn: dict[str, Array] | None = None,
    ) -> Linear:
        """Return the linear predictor of the fitted rows, or of other `rows`. Every result is built on it.

        Levels that a term has not seen are drawn by `rng`, and kept in `drawn` for calls that must share
        them. The implicit trend of a Gaussian CAR or SAR model is no part of it.
        """
        rows, drawn = rows or self.rows, {} if drawn is None else drawn
        total = self.covariates(rows)
        if offset and rows.offset.any():
            total += self.constant(rows.offset)
        if rows.patterns is not None:
            total += Linear(rows.patterns, self.get("beta_ev").T)
        for term in self.model.terms:
            if term.name == without or term.name not in rows.Z:
                continue
            Z, effects = rows.Z[term.name], self.get(term.name)
            if unseen := Z.shape[1] - term.size:
                assert rng is not None
                if term.name not in drawn:
                    drawn[term.name] = term.unseen(unseen, effects, self.hyperparameters(term), rng)
                total = total.plus(Z[:, term.size :], drawn[term.name])
                Z = Z[:, : term.size]
            total = total.plus(Z, effects)
        return total

    def outcome(self) -> Linear:
        """Return the outcome of a Gaussian CAR or SAR model, with draws in place of missing values."""
        known, gaps = self.constant(np.nan_to_num(self.regression.y)), ~self.regression.observed
        return known.plus(self._identity()[:, gaps], self.get("y_missing")) if gaps.any() else known

    def trend(self) -> Linear:
        """Return the implicit trend of a Gaussian CAR or SAR model."""
        lagged = self.outcome() if self.model.lagged_outcome else self.outcome() - self.eta()
        return lagged.lag(self.error[0].W).times(self.error[2])

    def location(self, trend: bool = True) -> Linear:
        """Return the linear predictor, with the implicit trend if there is one and `trend` is set."""
        return self.eta() + self.trend() if trend and is_auto(self.fit) else self.eta()

    def mean(self, rates: bool = True, trend: bool = True) -> Quantity:
        """Return the fitted values."""
        family = self.regression.family
        if not family.is_count:
            location = self.quantity(self.location(trend).block)
            return location if family.link == "identity" else location.map(lambda eta, _: family.mean(eta))
        eta, dispersion = (
            self.quantity(self.eta(offset=family.has_trials or not rates).block),
            self.dispersion(),
        )
        mean = eta.map(lambda block, rows: family.mean(block, dispersion))
        size = self.regression.trials if family.has_trials else self.regression.design.populated
        return mean if rates else mean.map(lambda block, rows: block * size[rows, None])  # type: ignore[index]

    def observed(self, rates: bool = True) -> Array:
        """Return the outcome on the scale of `mean`."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.regression.y / self.exposure() if rates else self.regression.y

    def _identity(self) -> sparse.csr_array:
        return sparse.eye_array(self.n, format="csr")

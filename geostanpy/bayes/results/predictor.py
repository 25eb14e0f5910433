"""Rebuild a model's linear predictor, trend and mean from its stored draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ..posterior import Posterior
from .blocks import Quantity
from .linear import Linear

LAG_MODELS = ("SLM", "SDLM")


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
    return fit._regression.family_name == "auto_gaussian"


def graph_of(fit: Posterior) -> sparse.csr_array:
    """Return the weights of a model that is known to have some."""
    assert fit.C is not None
    return fit.C


@dataclass
class Predictor:
    """The per-area parts of a model, in the draws that `keep` selects."""

    fit: Posterior
    keep: Any = None

    def __post_init__(self) -> None:
        self.regression = self.fit._regression
        self.n, self.draws = len(self.regression.y), len(self.get("coef"))

    def get(self, name: str) -> Array:
        """Return the selected draws of a parameter."""
        values = stored(self.fit, name)
        return values if self.keep is None else values[self.keep]

    def quantity(self, block: Callable[[slice], Array]) -> Quantity:
        """Label a function of rows by area."""
        return Quantity(self.regression.design.index, self.draws, block)

    @property
    def rho(self) -> Array:
        """The dependence parameter of a CAR or SAR model."""
        return self.get(f"{self.fit.model}_rho")

    @property
    def dispersion(self) -> Any:
        """What the family takes as its dispersion, for each draw."""
        name = self.regression.family_name
        if name == "auto_gaussian":
            return self.get(f"{self.fit.model}_scale")
        if name == "student_t":
            return self.get("sigma"), self.get("nu")
        if name == "gaussian":
            return self.get("sigma") if "sigma" in self.fit._draws else self.get("tau_h") ** -0.5
        return self.get("dispersion") if self.regression.family.has_dispersion else None

    def trials(self, rows: Any) -> Array | None:
        """Return the binomial trials of some rows, as a column."""
        return None if self.regression.trials is None else self.regression.trials[rows, None]

    def exposure(self) -> Array:
        """Return what turns a rate into a count: the trials, or the exponential of the offset."""
        regression = self.regression
        if regression.trials is not None:
            return regression.trials
        return np.exp(regression.design.offset) if regression.family.is_count else np.ones(self.n)

    def constant(self, values: Array) -> Linear:
        """Return a vector that is the same in every draw."""
        return Linear(values[:, None], np.ones((1, self.draws)))

    def covariates(self) -> Linear:
        """Return the intercept and covariates, with true values for those measured with error."""
        regression, coef = self.regression, self.get("coef")
        exact, uncertain = np.ones(len(regression.names), dtype=bool), []
        for k, name in enumerate(regression.uncertain):
            for column, M in zip(regression.columns_of(name), (self._identity(), self.fit.C), strict=True):
                if column is not None:
                    exact[column] = False
                    uncertain.append((M, self.get("x_true")[:, k], coef[:, column]))
        total = Linear(regression.X if exact.all() else regression.X[:, exact], coef.T[exact])
        for M, values, slope in uncertain:
            total = total.plus(M, values, slope)
            if regression.centered:
                total -= self.constant(np.ones(self.n)).times(slope * (values @ M.mean(axis=0)))
        return total

    def field(self) -> Linear | None:
        """Return the spatial term of the linear predictor, if it has one."""
        if self.fit.EV is not None:
            return Linear(self.fit.EV, self.get("beta_ev").T)
        if self.fit.model == "glm" or is_auto(self.fit):
            return None
        return self.constant(np.zeros(self.n)).plus(self._identity(), self.get("phi"))

    def eta(self, offset: bool = True) -> Linear:
        """Return the linear predictor, without the implicit trend of a Gaussian CAR or SAR model."""
        fit, regression, total = self.fit, self.regression, self.covariates()
        if offset and regression.design.offset.any():
            total += self.constant(regression.design.offset)
        if regression.groups is not None:
            members = sparse.eye_array(len(regression.groups.categories), format="csr")
            total = total.plus(members[regression.groups.codes], self.get("alpha_re"))
        if (field := self.field()) is not None:
            total += field
        if fit.type in ("bym", "bym2") or "theta" in fit._draws:
            total = total.plus(self._identity(), self.get("theta"))
        return total

    def outcome(self) -> Linear:
        """Return the outcome of a Gaussian CAR or SAR model, with draws in place of missing values."""
        known, gaps = self.constant(np.nan_to_num(self.regression.y)), ~self.regression.observed
        return known.plus(self._identity()[:, gaps], self.get("y_missing")) if gaps.any() else known

    def trend(self) -> Linear:
        """Return the implicit trend of a Gaussian CAR or SAR model."""
        lagged = self.outcome() if self.fit.type in LAG_MODELS else self.outcome() - self.eta()
        return lagged.lag(self.fit.C).times(self.rho)

    def location(self, trend: bool = True) -> Linear:
        """Return the linear predictor, with the implicit trend if there is one and `trend` is set."""
        return self.eta() + self.trend() if trend and is_auto(self.fit) else self.eta()

    def mean(self, rates: bool = True, trend: bool = True) -> Quantity:
        """Return the fitted values."""
        family = self.regression.family
        if not family.is_count:
            return self.quantity(self.location(trend).block)
        eta = self.quantity(self.eta(offset=family.has_trials or not rates).block)
        mean = eta.map(lambda block, rows: family.inverse_link(block))
        return mean.map(lambda p, rows: p * self.trials(rows)) if family.has_trials and not rates else mean

    def observed(self, rates: bool = True) -> Array:
        """Return the outcome on the scale of `mean`."""
        with np.errstate(invalid="ignore"):
            return self.regression.y / self.exposure() if rates else self.regression.y

    def _identity(self) -> sparse.csr_array:
        return sparse.eye_array(self.n, format="csr")

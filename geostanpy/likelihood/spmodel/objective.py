"""The likelihood of a model and its gradient, as functions of the covariance and dispersion parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..._types import Array
from ...families import FAMILIES
from ...formula.design import Design
from ...glm.deviance import expected_weights
from ...glm.fitting import GLMResult, fit_glm, whiten
from ...latent.mode import Outcome
from .correlation import KERNELS, Values
from .dense import DenseCovariance
from .field import ArealField
from .local import LocalCovariance
from .precision import SparseCovariance
from .settings import SpmodelSettings
from .sites import SampleSites

FLOOR = 1e-4  # the usual one of the nugget at points: relative to `de`, and for a GLM absolute too
_RIDGE = 1e-6  # the precision that keeps a coefficient finite when the outcomes are separated


@dataclass
class Evaluation:
    """Minus twice the log likelihood at some parameter values, and the solution that gave it."""

    value: float
    solution: Any
    gradient: dict[str, float]


class Objective:
    """A model on the rows that have an outcome.

    The covariates are made orthogonal: coefficients of `X` times `basis` are those of the design. The nugget
    is at least `floors`: a share of ``de``, and for a GLM a number.
    """

    def __init__(
        self,
        design: Design,
        settings: SpmodelSettings,
        sites: SampleSites,
        field: ArealField | None,
        nugget: bool,
    ) -> None:
        rows, self.floors = design.observed, (FLOOR, FLOOR)
        self.settings, self.field, self.family = settings, field, FAMILIES[settings.family]
        self.sites, self._copies = sites[rows], int(sites.partition.max()) + 1
        self.nugget = nugget or self.floor(de=1.0) > 0
        self.y, self.offset = design.y[rows], design.offset[rows]
        self.trials = None if design.trials is None else design.trials[rows]
        self.X, self.basis = whiten(design.X[rows])
        self.n, self.p = self.X.shape
        self.covariance = self._covariance(self.nugget)

    def _covariance(self, nugget: bool) -> DenseCovariance | LocalCovariance | SparseCovariance:
        if self.settings.neighbors:
            return LocalCovariance(self.settings.spcov_type, self.sites, self.X, self.settings.neighbors)
        if self.settings.spcov_type in KERNELS:
            return DenseCovariance(self.settings.spcov_type, self.sites, self.X)
        return SparseCovariance(self.field, self.sites, self.X, nugget, self._copies)

    @cached_property
    def plain(self) -> GLMResult:
        """The fit without any random effects."""
        return fit_glm(self.X, self.y, self.family, trials=self.trials, offset=self.offset)

    @cached_property
    def separated(self) -> bool:
        """Whether some coefficient can grow without limit and still improve the fit."""
        if not self.family.is_count:
            return False
        return bool(self.plain.unbounded.any() or not np.all(self.plain.vcov.diagonal() < 1e4))

    @property
    def spiked(self) -> bool:
        """Whether the ML objective rises without limit as some variance vanishes.

        That of a GLM always does. That of Gaussian data does if the trend can fit the islands exactly.
        """
        if not self.settings.gaussian:
            return True
        alone = self.X[:0] if self.field is None else self.X[self.field.islands[self.sites.areas]]
        return 0 < len(alone) <= self.p and np.linalg.matrix_rank(alone) == len(alone)

    def fit_floor_to_outcomes(self) -> None:
        """Keep a GLM's least nugget below 1% of the outcomes' own variance, on the scale of the link."""
        if not self.settings.gaussian and self.floor(0.0) > 0:
            eta = np.clip(self.plain.eta, -30, 30)
            weights = np.nan_to_num(expected_weights(self.family, eta, self.trials, self.plain.dispersion))
            typical = weights @ weights / (weights.sum() or 1.0)
            self.floors = FLOOR, 0.01 / max(typical, 0.01 / FLOOR)

    def floor(self, de: float) -> float:
        """Return the least nugget that the likelihood uses."""
        kind, absolute = self.settings.spcov_type, 0.0 if self.settings.gaussian else self.floors[1]
        return max(self.floors[0] * de, absolute) if kind in KERNELS or kind == "ie" else 0.0

    @cached_property
    def shared(self) -> bool:
        """Whether some rows have the same spatial effect in a CAR or SAR model."""
        pairs = self.sites.areas * self._copies + self.sites.partition
        return self.settings.area is not None and len(np.unique(pairs)) < self.n

    def floored(self, values: Values) -> dict[str, float]:
        """Return the values with the nugget raised to its floor."""
        return {**values, "ie": max(values["ie"], self.floor(values["de"]))}

    def outcome(self, values: Values) -> Outcome:
        """Return the likelihood given the linear predictor."""
        return Outcome(self.family, self.y, self.trials, values.get("dispersion"))

    @cached_property
    def _with_nugget(self) -> DenseCovariance | LocalCovariance | SparseCovariance:
        return self._covariance(True)

    def regress(self, values: Values, eta: Array) -> Any:
        """Regress a linear predictor on the covariates, as if it had been observed."""
        if self.nugget or (self.field is not None and not self.shared):
            return self.covariance.gls(values, eta - self.offset)
        return self._with_nugget.gls({**values, "ie": FLOOR}, eta - self.offset)

    def solve(self, values: Values, start: Array | None = None) -> Any:
        """Estimate the coefficients and the effects; `start` is a guess at a GLM's linear predictor."""
        if self.settings.gaussian:
            return self.regress(values, self.y)
        if start is None:
            start = self.family.rough_link(self.y, self.trials)
        return self.covariance.laplace(
            values, self.outcome(values), self.offset, start, _RIDGE * self.separated
        )

    def evaluate(self, values: Values, names: list[str], start: Array | None, restricted: bool) -> Evaluation:
        """Return minus twice the log likelihood, and its derivatives by the parameters in `names`."""
        solution = self.solve(values, start)
        value, gradient = solution.value + self.n * np.log(2 * np.pi), {}
        gaussian = self.settings.gaussian
        if names and solution.converged:
            gradient = solution.gradient(names, restricted) if gaussian else solution.gradient(names)
            if "dispersion" in names:
                gradient["dispersion"] = _dispersion_slope(solution)
        if restricted:
            value -= self.p * np.log(2 * np.pi) + 2 * np.linalg.slogdet(self.basis)[1]
        else:
            regression = solution if gaussian else self.regress(values, solution.eta)
            value -= regression.coef_logdet
            if gradient and not gaussian:
                for name, slope in regression.coef_logdet_gradient(names).items():
                    gradient[name] -= slope
        return Evaluation(float(value), solution, gradient)

    def attempt(
        self, values: Values, names: list[str], start: Array | None, restricted: bool
    ) -> Evaluation | None:
        """Return what `evaluate` does, or None where it fails."""
        try:
            with np.errstate(all="ignore"):
                found = self.evaluate(values, names, start, restricted)
        except np.linalg.LinAlgError:
            return None
        sound = found.solution.converged and np.isfinite([found.value, *found.gradient.values()]).all()
        return found if sound else None


def _dispersion_slope(solution: Any) -> float:
    """Differentiate a Laplace objective by the dispersion."""
    outcome, eta, step = solution.likelihood, solution.eta, 1e-4
    f = outcome.dispersion
    up, down = (replace(outcome, dispersion=f * (1 + h)).derivatives(eta) for h in (step, -step))
    through_mode = 2 * solution.skew @ (up[0] - down[0]) + solution.variance @ (up[1] - down[1])
    return float(
        -2 * _dispersion_score(outcome.family.name, outcome.y, eta, f).sum() - through_mode / (2 * step * f)
    )


def _dispersion_score(family: str, y: Array, eta: Array, f: float) -> Array:
    """Differentiate the log density by the dispersion, which differences do poorly when it is large."""
    if family == "beta":
        mu, rest = special.expit(eta), special.expit(-eta)
        low, high = np.log(y) - special.digamma(f * mu), np.log1p(-y) - special.digamma(f * rest)
        return special.digamma(f) + mu * low + rest * high
    mu = np.exp(eta)
    if family == "negative_binomial":
        return special.digamma(y + f) - special.digamma(f) - np.log1p(mu / f) + (mu - y) / (f + mu)
    if family == "Gamma":
        return np.log(f) - special.digamma(f) + np.log(y / mu) + 1 - y / mu
    return 0.5 / f - 0.5 * (y - mu) ** 2 / (y * mu)

"""What the diagnostics and predictions of a fit are computed from. It is rebuilt on demand, never stored."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from ...formula.design import Design
from ...glm.deviance import expected_weights, unit_deviance
from .objective import Objective
from .sites import RandomGroups, SampleSites


def combinations(L: Array, coef: Array, covariance: Array) -> tuple[Array, Array]:
    """Return ``L coef`` and its standard errors."""
    return L @ coef, np.sqrt(np.maximum(np.sum(L @ covariance * L, axis=1), 0))


class State:
    """A model at its estimated parameters. Arrays cover the rows that have an outcome."""

    def __init__(
        self,
        design: Design,
        objective: Objective,
        groups: RandomGroups,
        sites: SampleSites,
        params: dict[str, float],
        eta: Array,
    ) -> None:
        self.design, self.objective, self.groups, self.sites = design, objective, groups, sites
        self.values, self.eta = objective.floored(params), eta
        self.nugget_excess = self.values["ie"] - params["ie"]
        self.family, self.gaussian = objective.family, objective.settings.gaussian
        self.size = 1.0 if objective.trials is None else objective.trials

    @cached_property
    def solution(self) -> Any:
        """The coefficients and the effects."""
        return self.objective.solve(self.values, self.eta)

    @cached_property
    def regression(self) -> Any:
        """The regression of the linear predictor on the covariates, as if it had been observed."""
        return self.solution if self.gaussian else self.objective.regress(self.values, self.eta)

    @cached_property
    def trend(self) -> Array:
        """The covariates' part of the linear predictor, with the offset."""
        return self.objective.X @ self.solution.coef + self.objective.offset

    def at(self, values: dict[str, float], eta: Array | None = None) -> "State":
        """Return the model at other parameter values; `eta` is a guess at a GLM's linear predictor."""
        moved = State(self.design, self.objective, self.groups, self.sites, values, self.eta)
        if not self.gaussian:
            moved.solution = self.objective.solve(moved.values, self.eta if eta is None else eta)
            moved.eta = moved.solution.eta
        return moved

    def combine(self, L: Array) -> tuple[Array, Array]:
        """Return linear combinations of the coefficients, and their standard errors."""
        return combinations(L @ self.objective.basis, self.solution.coef, self.solution.coef_covariance)

    def krige(
        self, X: Array, sites: SampleSites, average: bool = False, se: bool = True
    ) -> tuple[Array, Array]:
        """Return the linear predictor of new rows, without their offset, and its standard error if asked."""
        mean, variance = self.solution.krige(X @ self.objective.basis, sites, average, se)
        # The floor steadies the covariance of the data; a new row has only the nugget that was given.
        variance -= self.nugget_excess / (len(sites) if average else 1)
        return mean, np.sqrt(np.maximum(variance, 0))

    def simulate(self, X: Array, sites: SampleSites, rng: np.random.Generator, size: int) -> Array:
        """Draw the linear predictor of new rows given the data, without their offset; one row a draw."""
        draws = self.solution.simulate(X @ self.objective.basis, sites, rng, size)
        return draws + rng.normal(0, np.sqrt(self.values["ie"] - self.nugget_excess), draws.shape)

    def replicate(self, rng: np.random.Generator) -> Array:
        """Draw outcomes for all the rows that have one, with new effects."""
        y, eta = self.design.y.copy(), self.trend + self.objective.covariance.sample(self.values, rng, 1)[0]
        if not self.gaussian:
            eta = self.family.sample(rng, eta, self.objective.trials, self.values.get("dispersion"))
        y[self.design.observed] = eta
        return y

    def effects(self) -> dict[str, Array]:
        """Return the best predictions of the levels of each random effect."""
        weighted = self.solution.weighted
        return {name: self.values[name] * (weighted @ Z) for name, Z in self.objective.sites.effects.items()}

    def components(self) -> dict[str, Array]:
        """Return the best predictions of the spatial and the independent effect."""
        independent = self.values["ie"] * self.solution.weighted
        grouped = sum(self.objective.sites.effects[name] @ b for name, b in self.effects().items())
        spatial = (self.eta - self.trend - independent - grouped) * (self.values["de"] > 0)
        return {"de": spatial, "ie": independent * (1 - self.nugget_excess / (self.values["ie"] or 1))}

    def _unit_deviance(self, eta: Array) -> Array:
        y = self.objective.y
        if self.family.name == "inverse_gaussian":
            return (y * np.exp(-eta) - 1) ** 2 / y
        return np.maximum(unit_deviance(self.family, y, eta, self.size, self.values.get("dispersion")), 0)

    def _deviance(self, solution: Any) -> float:
        return solution.quadratic if self.gaussian else float(self._unit_deviance(solution.eta).sum())

    @cached_property
    def deviance(self) -> float:
        """The deviance; for Gaussian data, the weighted sum of squared residuals."""
        return self._deviance(self.solution)

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only an intercept, at the same covariance and dispersion."""
        full, design = self.objective, replace(self.design, X=np.ones((len(self.design.y), 1)))
        null = Objective(design, full.settings, self.sites, full.field, full.nugget)
        null.floors = full.floors
        return self._deviance(null.solve(self.values, self.eta))

    @cached_property
    def _whitened(self) -> Array:
        return self.objective.covariance.whiten(self.values, np.c_[self.objective.X, self.eta - self.trend])

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        if self.gaussian:
            X = self._whitened[:, :-1]
        else:
            mu, name = self.family.inverse_link(self.eta), self.family.name
            weights = {"Gamma": mu**2, "inverse_gaussian": mu**3, "beta": mu * (1 - mu)}.get(name)
            if weights is None:
                weights = expected_weights(self.family, self.eta, self.size, self.values.get("dispersion"))
            X = np.sqrt(weights)[:, None] * self.objective.X
        return (np.linalg.qr(X)[0] ** 2).sum(axis=1)

    def residuals(self, kind: str) -> Array:
        """Return response, Pearson, deviance or standardised residuals."""
        if kind == "standardized":
            return self.residuals("deviance") / np.sqrt(
                np.where(self.leverage < 1 - 1e-10, 1 - self.leverage, np.nan)
            )
        if self.gaussian:
            return self.eta - self.trend if kind == "response" else self._whitened[:, -1]
        response = self.objective.y - self.size * self.family.inverse_link(self.eta)
        if kind == "deviance":
            return np.sign(response) * np.sqrt(self._unit_deviance(self.eta))
        if kind == "pearson":
            variance = self.family.variance(self.eta, self.size, self.values.get("dispersion"))
            return response / np.sqrt(np.where(variance > 0, variance, np.nan))
        return response

    def cooks_distance(self) -> Array:
        """Return the influence of each row on the coefficients."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                self.residuals("standardized") ** 2 * self.leverage / (1 - self.leverage) / self.objective.p
            )

    def leave_one_out(self, holdout: bool) -> tuple[Array, Array]:
        """Predict each row's linear predictor from the others, with its standard error.

        Unless `holdout`, a GLM uses the other entries of the mode, which the row's own outcome has shaped.
        A row that alone determines a coefficient cannot be predicted, and gives NaN.
        """
        alone = (np.linalg.qr(self.objective.X)[0] ** 2).sum(axis=1) > 1 - 1e-10
        if not self.gaussian:
            score, second, _ = self.solution.likelihood.derivatives(self.eta)
            others = np.where(alone, np.nan, 1 / self.solution.variance + second)
            if holdout:
                return self.eta - score / others, np.abs(others) ** -0.5
        precision = np.where(alone, np.nan, self.regression.conditional_precision())
        variance = 1 / precision if self.gaussian else (2 * precision - others) / precision**2
        return self.eta - self.regression.weighted / precision, np.sqrt(variance)

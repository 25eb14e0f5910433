"""Models whose outcomes are independent given the linear predictor; by itself, ``glm.stan``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from ..._types import Array
from ...families import FAMILIES
from ...latent.mode import LatentModel, Mode, Outcome
from ..regression import Regression
from .base import Conditional, Model, Program
from .hyper import Positive, Term

_FAMILY_CODES = {"gaussian": 1, "student_t": 2, "poisson": 3, "binomial": 4, "negative_binomial": 5}


@dataclass(frozen=True)
class _Censored:
    """The likelihood of observed outcomes, and of censored ones by the probability of their range."""

    outcome: Outcome
    regression: Regression
    rows: Array

    def log_density(self, eta: Array) -> Array:
        values, dispersion = self.outcome.log_density(eta), self.outcome.dispersion
        values[self.rows] = self.regression.censored_log_probability(eta[self.rows], self.rows, dispersion)
        return values

    def derivatives(self, eta: Array) -> tuple[Array, ...]:
        # Those of a sum of densities are cumulants, over the possible counts, of their own derivatives.
        rows, outcome = self.rows, self.outcome
        counts, terms = self.regression.censored_terms(eta[rows], rows, outcome.dispersion)
        trials = None if outcome.trials is None else outcome.trials[rows]
        first, second, third = outcome.family.derivatives(counts, eta[rows], trials, outcome.dispersion)
        chance = special.softmax(terms, axis=0)
        gap = first - (chance * first).sum(axis=0)
        results = outcome.derivatives(eta)
        for result, value in zip(
            results, (first, second + gap**2, third + 3 * gap * second + gap**3), strict=True
        ):
            result[rows] = (chance * value).sum(axis=0)
        return results


class LatentProgram(Program):
    """A generalised linear model. A subclass adds a latent field, or a basis of map patterns."""

    name = "glm"

    def __init__(self, model: Model, spatial: list[Term] | None = None) -> None:
        super().__init__(model, spatial or [])
        self.terms += self._family_terms()
        use = not model.prior_only
        self.observed = np.flatnonzero(self.regression.observed & use)
        self.censored = np.flatnonzero(self.regression.censored & use)
        self.basis = np.empty((self.n, 0))
        self._eta: Array | None = None

    def _family_terms(self) -> list[Term]:
        guesses = {"sigma": self.model.spread, "nu": 10.0, "dispersion": 5.0}
        return [Positive(name, self.priors[name], at) for name, at in guesses.items() if name in self.priors]

    def _dispersion(self, t: Array) -> float | None:
        values = self.hyperparameters(t)
        return values.get("sigma", values.get("dispersion"))  # type: ignore[return-value]

    @cached_property
    def _field_terms(self) -> list[sparse.csr_array]:
        """Matrices over all `fields`, whose weighted sum is their prior precision."""
        return []

    def _field_prior(self, t: Array) -> tuple[Array, float]:
        """Return the weights of `_field_terms`, and half the log-determinant of the sum."""
        return np.empty(0), 0.0

    def _constraints(self) -> Array | None:
        """Return linear combinations of the first field that are zero."""
        return None

    def _basis_precision(self, t: Array) -> Array:
        """Return the prior precision of each coefficient of `basis`."""
        return np.empty(0)

    @cached_property
    def _laplace(self) -> tuple[LatentModel, Array]:
        n, blocks = self.n, [sparse.eye_array(self.n, format="csr")] * len(self.fields)
        # Without groups, one idle effect keeps the latent vector from being empty.
        extra = max(self.n_group, 1)
        rows = np.arange(len(self.group))
        blocks.append(sparse.csr_array((np.ones(len(rows)), (rows, self.group)), shape=(n, extra)))
        none, size = sparse.csr_array((extra, extra)), n * len(self.fields)
        terms = [sparse.block_diag([term, none], format="csr") for term in self._field_terms]
        terms.append(sparse.diags_array(np.r_[np.zeros(size), np.ones(extra)], format="csr"))
        constraints = self._constraints()
        if constraints is not None:
            constraints = sparse.csr_array(np.pad(constraints, ((0, 0), (0, size + extra - n))))
        offset = self.regression.design.offset + self.X @ self.prior_mean
        pattern = sum(abs(term) for term in terms)
        latent = LatentModel(
            sparse.hstack(blocks), pattern, np.hstack([self.X, self.basis]), offset, constraints
        )
        return latent, np.array([latent.cholesky.values(term) for term in terms])

    def _likelihood(self, t: Array) -> Any:
        regression = self.regression
        y = np.full(self.n, np.nan) if self.model.prior_only else regression.y
        # Only the sampler's maps rest on the approximation of Student-t outcomes, so a normal will do.
        family = regression.family if regression.family.is_count else FAMILIES["gaussian"]
        outcome = Outcome(family, y, regression.trials, self._dispersion(t))
        return _Censored(outcome, regression, self.censored) if len(self.censored) else outcome

    def _first_guess(self) -> Array:
        regression = self.regression
        y = np.where(regression.censored, np.mean(regression.censor_range or 0), regression.y)
        if regression.trials is not None:
            y = np.minimum(y, regression.trials)
        return np.nan_to_num(regression.family.rough_link(y, regression.trials))

    def mode(self, t: Array, start: Array | None = None) -> tuple[Mode, float]:
        """Return the mode given hyperparameters, and the Laplace approximation to their likelihood."""
        latent, terms = self._laplace
        weights, log_normaliser = self._field_prior(t)
        tau = self._tau(t) if self.n_group else 1.0
        basis_precision = self._basis_precision(t)
        mode = latent.mode(
            np.r_[weights, tau**-2] @ terms,
            self._likelihood(t),
            start=self._first_guess() if start is None else start,
            coef_precision=np.r_[self.prior_sd**-2, basis_precision],
        )
        log_normaliser += np.log(basis_precision).sum() / 2 - self.n_group * np.log(tau)
        return mode, float(log_normaliser - mode.value / 2)

    def mean(self, mode: Mode) -> tuple[Array, Array]:
        """Return the posterior mean of the latent vector and of the coefficients, corrected for skewness."""
        latent, coef = mode.latent, mode.coef + np.pad(self.prior_mean, (0, self.basis.shape[1]))
        if not self.regression.family.is_count:
            return latent, coef
        model, skew = mode.hessian.model, mode.skew
        # The correction is of first order, and overshoots where the data leaves the predictor wide open.
        trust = 2 / max(np.abs(model.Z @ skew[0] + model.X @ skew[1]).max(), 2)
        return latent + trust * skew[0], coef + trust * skew[1]

    def conditional(self, t: Array, *, mean: bool = False) -> Conditional:
        """Approximate the posterior given hyperparameters: around its mode, or with `mean` its mean."""
        mode, log_density = self.mode(t, self._eta)
        self._eta = mode.eta if mode.converged else None
        latent, coef = self.mean(mode) if mean else (mode.latent, mode.coef)
        weights = np.abs(mode.likelihood.derivatives(mode.eta)[1])
        return Conditional(
            log_density, coef, mode.hessian.coef_covariance, latent, mode.hessian.shift, weights
        )

    def _prepare_rest(self) -> None:
        super()._prepare_rest()
        regression = self.regression
        trials = np.ones(self.n) if regression.trials is None else regression.trials
        low, high = regression.censor_range or (0, 0)
        shape = self.priors.get("nu", self.priors.get("dispersion"))
        self.data |= {
            "family": _FAMILY_CODES[regression.family_name],
            "sigma_prior": self.priors["sigma"]._rows() if "sigma" in self.priors else np.ones(3),
            "shape_prior": np.ones(2) if shape is None else shape._rows(),
            "n_observed": len(self.observed),
            "observed": self.observed + 1,
            "y": regression.y[self.observed],
            "trials": trials[self.observed],
            "n_censored": len(self.censored),
            "censored": self.censored + 1,
            "censored_trials": trials[self.censored],
            "censor_low": low,
            "censor_high": high,
        }

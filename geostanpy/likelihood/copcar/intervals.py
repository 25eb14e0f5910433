"""What intervals need: simulation from a fitted copCAR model, and degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._errors import ConvergenceWarning, warn
from ..._runtime import progress_bar
from ..._types import Array
from ...glm.deviance import expected_weights
from ...glm.fit import quadratic_forms
from ...glm.intervals import satterthwaite
from ...latent.differences import jacobian
from .estimation import ROUGH, clip_to_limits, minimise
from .objectives import CopulaObjective
from .simulate import draws

#: With fewer numbers than this in an evaluation, threads would only queue for the interpreter.
_WORTH_THREADS = 2000


@dataclass(frozen=True)
class Replicator:
    """Apply a function to `bootit` data sets drawn at the estimate `x`."""

    objective: CopulaObjective
    x: Array
    bootit: int
    rng: np.random.Generator
    cores: int
    quiet: bool

    def scores(self) -> Array:
        """Return the gradient at the estimate for each data set."""
        return self._map(lambda z: self.objective(self.x, z)[1], "Sandwich")

    def scores_and_bias(self, inverse: Array) -> tuple[Array, Array]:
        """Return the `scores`, and the estimate's bias to second order, given the `inverse` Hessian.

        Each data set gets two Newton steps from the estimate. The first averages zero, so the mean of the
        second is the bias, free of most of the simulation's noise.
        """

        def both(z: Array) -> Array:
            score = self.objective(self.x, z)[1]
            reached = self.x - inverse @ score
            moved = clip_to_limits(reached, self.objective.X.shape[1])
            return np.array([score, moved - reached - inverse @ self.objective(moved, z)[1]])

        results = self._map(both, "Sandwich")
        return results[:, 0], results[:, 1].mean(axis=0)

    def estimates(self, H: Array) -> Array:
        """Return the estimate for each data set. `H` is the Hessian of the fit."""
        sample = self._map(lambda z: minimise(self.objective, z, self.x, H, ROUGH).x, "Bootstrap")
        X = self.objective.X
        moves = sample[:, : X.shape[1]] - self.x[: X.shape[1]]
        runaway = sum(np.abs(X @ move).max() > 7 for move in moves)
        if runaway > 0.01 * self.bootit:
            warn(
                f"{runaway} of {self.bootit} bootstrap estimates are extreme, most likely from separation, "
                'so standard errors and interval ends are unreliable. Use fewer covariates, or "sandwich".',
                ConvergenceWarning,
            )
        return sample

    def _map(self, function: Callable[[Array], Array], label: str) -> Array:
        import joblib

        objective = self.objective
        linear, strength, dispersion = objective.split(self.x)
        model = objective.curve.copula, np.tanh(strength / 2), objective.family, linear, dispersion
        threads = self.cores if objective.work >= _WORTH_THREADS else 1
        results = []
        with (
            joblib.Parallel(threads, backend="threading", return_as="generator") as pool,
            progress_bar(label, self.quiet, total=self.bootit) as bar,
        ):
            for block in draws(*model, self.bootit, self.rng):
                for result in pool(joblib.delayed(function)(z) for z in block):
                    results.append(result)
                    bar.update()
        return np.array(results)


@dataclass(frozen=True)
class Variances:
    """How the variances of some combinations of the coefficients depend on rho and the dispersion.

    That of a smooth covariate or an intercept rises steeply with rho. How steeply is taken from the ordinary
    GLM estimator, applied to outcomes with the copula's correlation. Each row of `combinations` weights the
    objective's coefficients.
    """

    objective: CopulaObjective
    observed: Array
    combinations: Array

    def logs(self, x: Array) -> Array:
        """Return the log variances at the parameters `x`."""
        objective, (linear, strength, dispersion) = self.objective, self.objective.split(x)
        weights = expected_weights(objective.family, linear, 1, dispersion) * self.observed
        influence = np.linalg.pinv(np.sqrt(weights)[:, None] * objective.X).T
        factor = objective.curve.copula.factor(np.tanh(strength / 2))
        scaled = influence / np.sqrt(factor.inverse_diagonal())[:, None]
        return np.log(np.maximum(quadratic_forms(self.combinations, scaled.T @ factor.solve(scaled)), 1e-300))

    def degrees_of_freedom(self, x: Array, covariance: Array, noise: float = 0.0) -> Array:
        """Return Satterthwaite's degrees of freedom.

        `covariance` is that of the strength, with or without the log dispersion, and `noise` is any further
        variance of the log variances.
        """
        p, d = self.objective.X.shape[1], len(covariance)

        def logs(others: Array) -> Array:
            return self.logs(np.r_[x[:p], others, x[p + d :]])

        slopes = jacobian(logs, x[p : p + d], np.full(d, 0.01), self.logs(x))
        return satterthwaite(quadratic_forms(slopes, np.nan_to_num(covariance)) + noise)

"""What intervals need: simulation from a fitted copCAR model, and degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._errors import ConvergenceWarning, warn
from ..._runtime import progress_bar
from ..._types import Array
from ...glm.deviance import expected_weights
from .estimation import minimise
from .objectives import Objective
from .simulate import draws

#: With fewer numbers than this in an evaluation, threads would only queue for the interpreter.
_WORTH_THREADS = 2000
#: The upper limit gives the normal distribution. Below the lower, the approximation itself breaks down.
MIN_DF, MAX_DF = 3.0, 1e9


@dataclass(frozen=True)
class Replicator:
    """Apply a function to `bootit` data sets drawn at the estimate `x`."""

    objective: Objective
    x: Array
    bootit: int
    rng: np.random.Generator
    cores: int
    quiet: bool

    def scores(self) -> Array:
        """Return the gradient at the estimate for each data set."""
        return self._map(lambda z: self.objective(self.x, z)[1], "Sandwich")

    def estimates(self, H: Array) -> Array:
        """Return the estimate for each data set. `H` is the Hessian of the fit."""
        sample = self._map(lambda z: minimise(self.objective, z, self.x, H, 1e-3).x, "Bootstrap")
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


def degrees_of_freedom(objective: Objective, x: Array, back: Array, observed: Array, rho_se: float) -> Array:
    """Return Satterthwaite's degrees of freedom for each coefficient, given the error in rho.

    The standard error of a smooth covariate or an intercept rises steeply with rho, so normal intervals
    at the estimate of rho are too short. How steeply is taken from the ordinary GLM estimator, applied
    to outcomes with the copula's correlation. `back` maps the objective's coefficients to the user's.
    """
    linear, strength, dispersion = objective.split(x)
    weights = expected_weights(objective.family, linear, 1, dispersion) * observed
    influence = np.linalg.pinv(np.sqrt(weights)[:, None] * objective.X).T @ back.T
    step, log_variances = 0.01, []
    for at in (strength, strength + step):
        factor = objective.curve.copula.factor(np.tanh(at / 2))
        scaled = influence / np.sqrt(factor.inverse_diagonal())[:, None]
        log_variances.append(np.log(np.maximum((scaled * factor.solve(scaled)).sum(axis=0), 1e-300)))
    strength_se = np.nan_to_num(rho_se) * 2 * np.cosh(strength / 2) ** 2
    spread = (log_variances[1] - log_variances[0]) / step * strength_se
    return np.maximum(2 / np.maximum(spread**2, 2 / MAX_DF), MIN_DF)

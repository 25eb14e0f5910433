"""Simulation from a fitted copCAR model, for the sandwich and the bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from ..._errors import ConvergenceWarning, warn
from ..._types import Array
from .estimation import minimise
from .objectives import Objective
from .simulate import draws

#: With fewer numbers than this in an evaluation, threads would only queue for the interpreter.
_WORTH_THREADS = 2000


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
            tqdm(total=self.bootit, desc=label, disable=self.quiet, delay=1, leave=False) as bar,
        ):
            for block in draws(*model, self.bootit, self.rng):
                for result in pool(joblib.delayed(function)(z) for z in block):
                    results.append(result)
                    bar.update()
        return np.array(results)

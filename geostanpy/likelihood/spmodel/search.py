"""Maximise a likelihood over the covariance and dispersion parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from tqdm.auto import tqdm

from ..._types import Array
from .correlation import KERNELS
from .objective import Evaluation
from .space import Space

_FEW_ROWS = 500  # up to which every fit is cheap enough to climb from several starting points


@dataclass
class Peak:
    """Where a search ended."""

    t: Array
    value: float
    eta: Array | None
    converged: bool


class _Climber:
    """Evaluates the objective along a search, and remembers the best point."""

    def __init__(self, space: Space, restricted: bool, bar: tqdm, eta: Array | None = None) -> None:
        self.space, self.restricted, self.bar = space, restricted, bar
        self.best = Peak(np.empty(0), np.inf, eta, False)
        self.slope = np.empty(0)
        self.failures = 0

    def evaluate(self, t: Array, names: list[str]) -> Evaluation | None:
        self.bar.update()
        try:
            with np.errstate(all="ignore"):
                found = self.space.objective.evaluate(
                    self.space.values(t), names, self.best.eta, self.restricted
                )
        except np.linalg.LinAlgError:
            return None
        if not found.solution.converged or not np.isfinite([found.value, *found.gradient.values()]).all():
            return None
        if found.value < self.best.value:
            self.best = Peak(t, found.value, getattr(found.solution, "eta", None), False)
        return found

    def height(self, t: Array) -> float:
        found = self.evaluate(t, [])
        return np.inf if found is None else found.value

    def __call__(self, t: Array) -> tuple[float, Array]:
        if len(self.slope) and np.allclose(t, self.best.t, rtol=1e-14, atol=0):
            return self.best.value, self.slope
        found = self.evaluate(t, list(self.space.axes))
        if found is None:  # a finite value, so that the line search backs away
            self.failures += 1
            return self.best.value + 100 + np.abs(self.slope).sum(), np.zeros(len(t))
        slope = self.space.pull_back(t, found.gradient)
        if self.best.t is t:
            self.slope = slope
        return found.value, slope

    def climb(self, start: Array, maxit: int) -> Peak:
        """Run L-BFGS-B until the gradient vanishes, or a fresh run cannot improve on the last."""
        self(start)
        low, high = np.array([axis.bounds for axis in self.space.axes.values()]).T
        # The curvature grows with the number of rows, so this gradient leaves about 1e-7 to gain.
        flat = 1e-4 * np.sqrt(max(self.space.objective.n, 100) / 100)
        while maxit > 0 and np.isfinite(self.best.value):
            before, self.failures = self.best.value, 0
            scale = np.sqrt(max(np.linalg.norm(self.slope), 1.0))  # the first step has length 1 at most

            def scaled(z: Array, scale: float = scale) -> tuple[float, Array]:
                value, slope = self(z / scale)
                return value, slope / scale

            tolerances = {"gtol": flat / scale, "ftol": 1e-8 / max(abs(before), 1) + 1e-13}
            run = optimize.minimize(
                scaled,
                self.best.t * scale,
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(low * scale, high * scale),
                options={"maxiter": maxit, "maxcor": 30, "maxls": 12, **tolerances},
            )
            maxit -= max(run.nit, 1)
            steepest = np.abs(np.clip(self.best.t - self.slope, low, high) - self.best.t).max()
            stalled = run.status != 1 and before - self.best.value < 1e-5
            if steepest < 20 * flat or stalled:
                self.best.converged = bool(steepest < 20 * flat or not self.failures)
                break
        return self.best


def maximise(space: Space, quiet: bool) -> Peak:
    """Search for the parameters with the highest likelihood, from the best of a grid of starting points."""
    objective = space.objective
    settings = objective.settings
    # The ML objective of a GLM rises without limit as its variances vanish. The peak that means something
    # is the one near the REML estimate.
    restricted = settings.estmethod == "reml" or not settings.gaussian
    kernel = KERNELS.get(settings.spcov_type)
    several = objective.n <= _FEW_ROWS or "rotate" in space.axes or (kernel is not None and kernel.bumpy)
    with tqdm(desc=settings.model, unit=" evaluations", disable=quiet, delay=2, leave=False) as bar:
        scout, groups = _Climber(space, restricted, bar), space.starts()
        ranked = [min(((scout.height(t), t) for t in group), key=lambda pair: pair[0]) for group in groups]
        ranked.sort(key=lambda pair: pair[0])
        peaks = [
            _Climber(space, restricted, bar, scout.best.eta).climb(t, settings.maxit)
            for _, t in ranked[: 3 if several else 1]
        ]
        lowest = min(peak.value for peak in peaks)
        best = max((peak for peak in peaks if peak.value <= lowest + 1e-6), key=lambda peak: peak.converged)
        if not np.isfinite(best.value):
            raise ValueError(
                "The likelihood cannot be computed at any starting point. Check the outcome for extreme "
                "values, or give other values in `spcov_initial`."
            )
        if restricted and settings.estmethod == "ml":
            return _Climber(space, False, bar, best.eta).climb(best.t, settings.maxit)
    return best

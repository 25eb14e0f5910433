"""Maximise a likelihood over the covariance and dispersion parameters."""

import math
from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np
from scipy import optimize
from tqdm import tqdm

from ..._runtime import progress_bar
from ..._types import Array
from .correlation import KERNELS
from .objective import Evaluation, Objective
from .space import Space

_FEW_ROWS = 500  # up to which every fit is cheap enough to climb from several starting points


@dataclass
class _Peak:
    """Where a search ended."""

    t: Array
    value: float
    eta: Array | None
    converged: bool
    slope: Array = field(default_factory=lambda: np.empty(0))


@dataclass
class Optimum:
    """The estimates, those of them that lie at a limit, and a guess at a GLM's linear predictor."""

    values: dict[str, float]
    boundary: dict[str, str] = field(default_factory=dict)
    eta: Array | None = None
    converged: bool = True


class _Climber:
    """Evaluates the objective along a search, and remembers the best point."""

    def __init__(self, space: Space, restricted: bool, bar: tqdm, eta: Array | None = None) -> None:
        self.space, self.restricted, self.bar = space, restricted, bar
        self.best = _Peak(np.empty(0), np.inf, eta, False)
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
            self.best = _Peak(t, found.value, getattr(found.solution, "eta", None), False)
        return found

    def height(self, t: Array) -> float:
        found = self.evaluate(t, [])
        return np.inf if found is None else found.value

    def __call__(self, t: Array) -> tuple[float, Array]:
        if len(self.best.slope) and np.allclose(t, self.best.t, rtol=1e-14, atol=0):
            return self.best.value, self.best.slope
        found = self.evaluate(t, list(self.space.axes))
        if found is None:  # a finite value, so that the line search backs away
            self.failures += 1
            return self.best.value + 100 + np.abs(self.best.slope).sum(), np.zeros(len(t))
        slope = self.space.pull_back(t, found.gradient)
        if self.best.t is t:
            self.best.slope = slope
        return found.value, slope

    def climb(self, start: Array, maxit: int) -> _Peak:
        """Run L-BFGS-B, afresh if need be, until the gradient vanishes or no step improves."""
        self(start)
        low, high = np.array([axis.bounds for axis in self.space.axes.values()]).T
        # The curvature grows with the number of rows, so this gradient leaves about 1e-7 to gain.
        flat = 1e-4 * np.sqrt(max(self.space.objective.n, 100) / 100)
        while maxit > 0 and self.best.value < np.inf:
            before = self.best.value
            scale = max(math.hypot(*self.best.slope), 1.0) ** 0.5  # the first step has length 1 at most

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
            steepest = np.abs(np.clip(self.best.t - self.best.slope, low, high) - self.best.t).max()
            if steepest < 20 * flat:
                return replace(self.best, converged=True)
            if run.status != 1 and before - self.best.value < 1e-5:
                # A kink or rounding has stopped the search. It is at a peak if no nearby point is higher.
                centre, self.failures = self.best.t, 0
                for step in np.kron([[0.2], [-0.2], [0.01], [-0.01]], np.eye(len(centre))):
                    self(np.clip(centre + step, low, high))
                if before - self.best.value < 1e-4:
                    return replace(self.best, converged=not self.failures)
        return self.best


def _highest_peak(space: Space, restricted: bool, bar: tqdm) -> _Peak:
    """Climb from the best of a grid of starting points."""
    settings = space.objective.settings
    kernel = KERNELS.get(settings.spcov_type)
    several = (
        space.objective.n <= _FEW_ROWS or "rotate" in space.axes or (kernel is not None and kernel.bumpy)
    )
    scout = _Climber(space, restricted, bar)
    ranked = [min(((scout.height(t), t) for t in group), key=itemgetter(0)) for group in space.starts()]
    starts = [t for _, t in sorted(ranked, key=itemgetter(0))[: 3 if several else 1]]
    peaks = [_Climber(space, restricted, bar, scout.best.eta).climb(t, settings.maxit) for t in starts]
    lowest = min(peak.value for peak in peaks)
    return max((peak for peak in peaks if peak.value <= lowest + 1e-6), key=lambda peak: peak.converged)


def maximise(objective: Objective, fixed: dict[str, float], free: list[str], quiet: bool) -> Optimum:
    """Search for the values of the free parameters with the highest likelihood."""
    if not free:
        return Optimum(objective.floored(fixed))
    settings, space = objective.settings, Space(objective, fixed, free)
    # The ML objective of a GLM rises without limit as its variances vanish. The peak that means something
    # is the one near the REML estimate.
    restricted = settings.estmethod == "reml" or not settings.gaussian
    with progress_bar(settings.model, quiet, unit=" evaluations") as bar:
        best = _highest_peak(space, restricted, bar)
        if not np.isfinite(best.value):
            raise ValueError(
                "The likelihood cannot be computed at any starting point. Check the outcome for extreme "
                "values, or give other values in `spcov_initial`."
            )
        for _ in range(2):
            finer = space.magnified(best.t, best.slope)
            if finer is None or (peak := _highest_peak(finer, restricted, bar)).value >= best.value:
                break
            space, best = finer, peak
        if restricted and settings.estmethod == "ml":
            peak = _Climber(space, False, bar, best.eta).climb(best.t, settings.maxit)
            best = peak if np.isfinite(peak.value) else replace(best, converged=False)
    values = space.values(best.t)
    if "rotate" in free:
        values["rotate"] %= np.pi
    return Optimum(values, space.boundary(best.t), best.eta, best.converged)

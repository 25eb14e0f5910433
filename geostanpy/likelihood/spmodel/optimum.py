"""Maximise a likelihood over the covariance and dispersion parameters."""

from dataclasses import dataclass, field, replace

import numpy as np
from tqdm import tqdm

from ..._runtime import progress_bar
from ..._types import Array
from ...latent.search import Summit, Survey, climb, explore, scout
from .correlation import KERNELS
from .objective import Objective
from .space import Space

_FEW_ROWS = 500  # up to which every fit is cheap enough to climb from several starting points


@dataclass
class Optimum:
    """The estimates, those of them that lie at a limit, and a guess at a GLM's linear predictor."""

    values: dict[str, float]
    boundary: dict[str, str] = field(default_factory=dict)
    eta: Array | None = None
    converged: bool = True


class _Surface:
    """The log likelihood in the coordinates of a space. Its state is a GLM's linear predictor."""

    def __init__(self, space: Space, restricted: bool, bar: tqdm) -> None:
        self.space, self.restricted, self.bar = space, restricted, bar
        self.scouted = Summit(np.empty(0), -np.inf)

    def __call__(self, t: Array, eta: Array | None, sloped: bool = True) -> Summit | None:
        self.bar.update()
        space, names = self.space, list(self.space.axes) * sloped
        try:
            with np.errstate(all="ignore"):
                found = space.objective.evaluate(space.values(t), names, eta, self.restricted)
        except np.linalg.LinAlgError:
            return None
        if not found.solution.converged or not np.isfinite([found.value, *found.gradient.values()]).all():
            return None
        slope = -space.pull_back(t, found.gradient) / 2 if sloped else np.empty(0)
        return Summit(t, -found.value / 2, True, getattr(found.solution, "eta", None), slope)

    def height(self, t: Array) -> float:
        found = self(t, self.scouted.state, False)
        if found is not None and found.height > self.scouted.height:
            self.scouted = found
        return -np.inf if found is None else found.height

    def climb(self, start: Array, eta: Array | None = None) -> Summit:
        objective, bounds = self.space.objective, [axis.bounds for axis in self.space.axes.values()]
        # The curvature grows with the number of rows, so this gradient leaves about 1e-7 to gain.
        flat = 5e-5 * np.sqrt(max(objective.n, 100) / 100)
        eta = self.scouted.state if eta is None else eta
        return climb(self, start, bounds, flat=flat, maxit=objective.settings.maxit, state=eta)

    def survey(self) -> Survey:
        """Climb from the best of a grid of starting points."""
        space, kernel = self.space, KERNELS.get(self.space.objective.settings.spcov_type)
        several = space.objective.n <= _FEW_ROWS or "rotate" in space.axes or (kernel and kernel.bumpy)
        return explore(self.climb, scout(self.height, space.starts(), 3 if several else 1))


def maximise(objective: Objective, fixed: dict[str, float], free: list[str], quiet: bool) -> Optimum:
    """Search for the values of the free parameters with the highest likelihood."""
    if not free:
        return Optimum(objective.floored(fixed))
    settings, space = objective.settings, Space(objective, fixed, free)
    # The ML objective of a GLM rises without limit as its variances vanish. The peak that means something
    # is the one near the REML estimate.
    restricted = settings.estmethod == "reml" or not settings.gaussian
    with progress_bar(settings.model, quiet, unit=" evaluations") as bar:
        best = _Surface(space, restricted, bar).survey().best
        if not np.isfinite(best.height):
            raise ValueError(
                "The likelihood cannot be computed at any starting point. Check the outcome for extreme "
                "values, or give other values in `spcov_initial`."
            )
        for _ in range(2):
            finer = space.magnified(best.t, -2 * best.slope)
            if (
                finer is None
                or (peak := _Surface(finer, restricted, bar).survey().best).height <= best.height
            ):
                break
            space, best = finer, peak
        if restricted and settings.estmethod == "ml":
            peak = _Surface(space, False, bar).climb(best.t, best.state)
            best = peak if np.isfinite(peak.height) else replace(best, converged=False)
    values = space.values(best.t)
    if "rotate" in free:
        values["rotate"] %= np.pi
    return Optimum(values, space.boundary(best.t), best.state, best.converged)

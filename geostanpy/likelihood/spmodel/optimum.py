"""Maximise a likelihood over the covariance and dispersion parameters."""

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np
from tqdm import tqdm

from ..._runtime import progress_bar
from ..._types import Array
from ...latent._old_search import Summit, Survey, climb, explore, scout
from .correlation import KERNELS
from .local import LocalCovariance
from .local_search import refine
from .objective import Objective
from .space import FEW_ROWS, Space

_LOWER = 1e-5  # the factor by which the floor of the nugget falls where it would bind
_RIVAL = 1.0  # how far below the highest log likelihood another peak counts as a rival


@dataclass
class Optimum:
    """The estimates, those at a limit, a guess at a GLM's linear predictor, and any rival peaks."""

    values: dict[str, float]
    boundary: dict[str, str] = field(default_factory=dict)
    eta: Array | None = None
    converged: bool = True
    height: float = np.nan
    rivals: list["Optimum"] = field(default_factory=list)


class _Surface:
    """The log likelihood in the coordinates of a space. Its state is a GLM's linear predictor."""

    def __init__(self, space: Space, restricted: bool, bar: tqdm) -> None:
        self.space, self.restricted, self.bar = space, restricted, bar
        self.scouted = Summit(np.empty(0), -np.inf)

    def __call__(self, t: Array, eta: Array | None, sloped: bool = True) -> Summit | None:
        self.bar.update()
        space, names = self.space, list(self.space.axes) * sloped
        found = space.objective.attempt(space.values(t), names, eta, self.restricted)
        if found is None:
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

    def _guided(self) -> Summit | None:
        """Climb from the peak of a cheaper likelihood, if the covariance offers one."""
        space, objective = copy(self.space), copy(self.space.objective)
        if not isinstance(objective.covariance, LocalCovariance) or not (
            cheap := objective.covariance.rough()
        ):
            return None
        space.objective, objective.covariance = objective, cheap
        rough, bounds = (
            _Surface(space, self.restricted, self.bar),
            [axis.bounds for axis in space.axes.values()],
        )
        if not np.isfinite((peak := rough.survey().best).height):
            return None
        found = refine(self, rough, peak, bounds, objective.settings.maxit)
        return found if found is None or found.converged else self.climb(found.t, found.state)

    def survey(self) -> Survey:
        """Climb from the best of a grid of starting points."""
        if (found := self._guided()) is not None:
            return Survey(found, [])
        space, kernel = self.space, KERNELS.get(self.space.objective.settings.spcov_type)
        few, bumpy = space.objective.n <= FEW_ROWS, bool(kernel and kernel.bumpy)
        count = 3 if few or bumpy or "rotate" in space.axes else 1
        starts = scout(
            self.height, space.starts(), 6 if few and bumpy and "rotate" not in space.axes else count
        )
        return explore(self.climb, starts, height=self.height, within=_RIVAL)


def optimum_at(space: Space, summit: Summit) -> Optimum:
    """Return the estimates where a search ended."""
    values = space.values(summit.t)
    if "rotate" in space.axes:
        values["rotate"] %= np.pi
    return Optimum(values, space.boundary(summit.t), summit.state, summit.converged, summit.height)


def maximise(objective: Objective, fixed: dict[str, float], free: list[str], quiet: bool) -> Optimum:
    """Search for the values of the free parameters with the highest likelihood.

    If the data ask for a nugget below its usual floor, this lowers the objective's `floors`.
    """
    objective.fit_floor_to_outcomes()
    with progress_bar(objective.settings.model, quiet, unit=" evaluations") as bar:
        best, usual = _search(objective, fixed, free, bar), objective.floors
        if _floor_binds(objective, fixed, best):
            objective.floors = usual[0] * _LOWER, usual[1] * _LOWER
            lower = _search(objective, fixed, free, bar)
            if not free or lower.height > best.height + 0.25:
                return lower
            objective.floors = usual
    return best


def _floor_binds(objective: Objective, fixed: dict[str, float], best: Optimum) -> bool:
    """Tell whether the floor overrides a nugget that was given, or holds back the likelihood."""
    values = best.values
    if "ie" in fixed:
        return 0 < fixed["ie"] < values["ie"] and _LOWER * values["ie"] <= fixed["ie"]
    if best.boundary.get("ie") != "lower" or objective.floor(values["de"]) == 0:
        return False
    # This is about the floor's share of each row's variance, summed. A thousandth changes no result.
    cost = objective.evaluate(values, ["ie"], best.eta, True).gradient.get("ie", 0) * values["ie"]
    return cost > max(0.5, 1e-3 * objective.n)


def _search(objective: Objective, fixed: dict[str, float], free: list[str], bar: tqdm) -> Optimum:
    if not free:
        return Optimum(objective.floored(fixed))
    settings, space = objective.settings, Space(objective, fixed, free)
    # Where the ML objective has no maximum, the peak that means something is the one near the REML estimate.
    restricted = settings.estmethod == "reml" or objective.spiked
    survey = _Surface(space, restricted, bar).survey()
    if not np.isfinite(survey.best.height):
        raise ValueError(
            "The likelihood cannot be computed at any starting point. Check the outcome for extreme "
            "values, or give other values in `spcov_initial`."
        )
    for _ in range(2):
        finer = space.magnified(survey.best.t, -2 * survey.best.slope)
        if (
            finer is None
            or (found := _Surface(finer, restricted, bar).survey()).best.height <= survey.best.height
        ):
            break
        space, survey = finer, found
    best = survey.best
    if restricted and settings.estmethod == "ml":
        peak = _Surface(space, False, bar).climb(best.t, best.state)
        return optimum_at(space, peak if np.isfinite(peak.height) else replace(best, converged=False))
    return replace(optimum_at(space, best), rivals=[optimum_at(space, rival) for rival in survey.rivals])

"""Maximise a likelihood over the covariance and dispersion parameters."""

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np
from tqdm import tqdm

from ..._runtime import progress_bar
from ..._types import Array
from ...latent.differences import jacobian, positive_definite
from ...latent.newton import Bfgs, Iterate, maximise
from ...latent.search import best_starts, multistart
from .correlation import KERNELS, Values
from .local import LocalCovariance
from .objective import Evaluation, Objective
from .space import FEW_ROWS, Space

_LOWER = 1e-5  # the factor by which the floor of the nugget falls where it would bind
_RIVAL = 1.0  # how far below the highest log likelihood another peak counts as a rival
#: The log likelihood that a search may leave to gain: 0.0001 standard errors from the maximum, or where
#: evaluations are costly, 0.005.
_TOLERANCE, _COSTLY_TOLERANCE = 1e-8, 1e-5
_DIFFERENCE = 1e-3  # the step for the Hessian of a cheap likelihood
_LEAST_INFORMATION = 0.1  # that such a Hessian is given in any direction


@dataclass
class Optimum:
    """The estimates, those at a limit, a guess at a GLM's linear predictor, and any rival peaks."""

    values: dict[str, float]
    boundary: dict[str, str] = field(default_factory=dict)
    eta: Array | None = None
    converged: bool = True
    loglik: float = np.nan
    rivals: list["Optimum"] = field(default_factory=list)


class _LogLikelihood:
    """The log likelihood in the coordinates of a space. Its state is a GLM's linear predictor."""

    def __init__(self, space: Space, restricted: bool, bar: tqdm) -> None:
        self.space, self.restricted, self.bar = space, restricted, bar
        self._bounds = np.array([axis.bounds for axis in space.axes.values()])
        self._best_value, self._best_eta = np.inf, None

    def __call__(self, t: Array, eta: Array | None) -> Iterate:
        """Return the log likelihood with its gradient."""
        found = self._attempt(t, list(self.space.axes), eta)
        if found is None:
            return Iterate(t, -np.inf)
        gradient = -self.space.pull_back(t, found.gradient) / 2
        return Iterate(t, -found.value / 2, gradient, getattr(found.solution, "eta", None))

    def _attempt(self, t: Array, names: list[str], eta: Array | None) -> Evaluation | None:
        self.bar.update()
        return self.space.objective.attempt(self.space.values(t), names, eta, self.restricted)

    def value(self, t: Array) -> float:
        """Return the log likelihood alone, and remember the linear predictor of the best such point."""
        found = self._attempt(t, [], self._best_eta)
        if found is None:
            return -np.inf
        if found.value < self._best_value:
            self._best_value, self._best_eta = found.value, getattr(found.solution, "eta", None)
        return -found.value / 2

    def maximum(self, start: Array, eta: Array | None = None, information: Array | None = None) -> Iterate:
        """Find the maximum near `start`, given any guesses at the linear predictor and the information."""
        return maximise(
            self,
            start,
            Bfgs(information),
            bounds=self._bounds,
            tolerance=_TOLERANCE if information is None else _COSTLY_TOLERANCE,
            max_steps=self.space.objective.settings.maxit,
            state=self._best_eta if eta is None else eta,
        )

    def information(self, at: Iterate) -> Array | None:
        """Return minus the Hessian, made positive definite; None if it cannot be computed."""
        steps = np.where(at.t + _DIFFERENCE < self._bounds[:, 1], _DIFFERENCE, -_DIFFERENCE)
        hessian = jacobian(lambda t: self(t, at.state).gradient_or_nan, at.t, steps, at.gradient)
        return positive_definite(-hessian, _LEAST_INFORMATION) if np.isfinite(hessian).all() else None

    def _guided(self) -> Iterate | None:
        """Search from the maximum and the Hessian of a cheaper likelihood, if the covariance offers one."""
        space, objective = copy(self.space), copy(self.space.objective)
        cheap = objective.covariance.rough() if isinstance(objective.covariance, LocalCovariance) else None
        if cheap is None:
            return None
        space.objective, objective.covariance = objective, cheap
        rough = _LogLikelihood(space, self.restricted, self.bar)
        start = rough.maxima()[0]
        if not np.isfinite(start.log_density):
            return None
        found = self.maximum(start.t, start.state, rough.information(start))
        return found if np.isfinite(found.log_density) else None

    def maxima(self) -> list[Iterate]:
        """Return the highest maximum and its rivals, from the best of a grid of starting points."""
        if (found := self._guided()) is not None:
            return [found]
        space, kernel = self.space, KERNELS.get(self.space.objective.settings.spcov_type)
        few, bumpy = space.objective.n <= FEW_ROWS, bool(kernel and kernel.bumpy)
        count = 3 if few or bumpy or "rotate" in space.axes else 1
        if few and bumpy and "rotate" not in space.axes:
            count = 6
        starts = best_starts(self.value, space.starts(), count)
        return multistart(self.maximum, starts, within=_RIVAL, log_density=self.value)


def optimum_at(space: Space, end: Iterate) -> Optimum:
    """Return the estimates where a search ended."""
    values = space.values(end.t)
    if "rotate" in space.axes:
        values["rotate"] %= np.pi
    return Optimum(values, space.boundary(end.t), end.state, end.converged, end.log_density)


def maximum_likelihood(
    objective: Objective, fixed: dict[str, float], free: list[str], quiet: bool
) -> Optimum:
    """Search for the values of the free parameters with the highest likelihood.

    If the data ask for a nugget below its usual floor, this lowers the objective's `floors`.
    """
    objective.fit_floor_to_outcomes()
    with progress_bar(objective.settings.model, quiet, unit=" evaluations") as bar:
        best, usual = _search(objective, fixed, free, bar), objective.floors
        if _floor_binds(objective, fixed, best):
            objective.floors = usual[0] * _LOWER, usual[1] * _LOWER
            lower = _search(objective, fixed, free, bar, {"ie": best.values["ie"] * _LOWER**0.5})
            if not free or lower.loglik > best.loglik + 0.25:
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


def _search(
    objective: Objective, fixed: dict[str, float], free: list[str], bar: tqdm, units: Values | None = None
) -> Optimum:
    if not free:
        return Optimum(objective.floored(fixed))
    settings, space = objective.settings, Space(objective, fixed, free, units)
    # Where the ML objective has no maximum, the peak that means something is the one near the REML estimate.
    restricted = settings.estmethod == "reml" or objective.spiked
    best, *rivals = _LogLikelihood(space, restricted, bar).maxima()
    if not np.isfinite(best.log_density):
        raise ValueError(
            "The likelihood cannot be computed at any starting point. Check the outcome for extreme "
            "values, or give other values in `spcov_initial`."
        )
    for _ in range(2):
        finer = space.magnified(best.t, best.gradient)
        if finer is None:
            break
        found = _LogLikelihood(finer, restricted, bar).maxima()
        if found[0].log_density <= best.log_density:
            break
        space, (best, *rivals) = finer, found
    if restricted and settings.estmethod == "ml":
        peak = _LogLikelihood(space, False, bar).maximum(best.t, best.state)
        return optimum_at(space, peak if np.isfinite(peak.log_density) else replace(best, converged=False))
    return replace(optimum_at(space, best), rivals=[optimum_at(space, rival) for rival in rivals])

"""Solve the EQL equations for the dispersion parameters, and choose the best of their solutions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._types import Array
from ...latent import differences
from ...latent.newton import LONGEST_STEP, Iterate, free_coordinates, newton_step
from ...latent.search import multistart
from .system import AugmentedModel, EqlState, evaluate

#: Steps after which the information is taken to be a poor guide, as it is near a boundary.
_CHEAP_STEPS = 12
#: The tolerance of the searches from further starts, and the gain in loglik that makes one the better.
_ROUGH, _BETTER = 1e-4, 1e-3
#: The steps after which the first search, if it is creeping along a ridge, waits for the others.
_PATIENCE = 25


@dataclass
class Solution:
    """Where the search ended, and which parameters are at the lower (-1) or upper (1) end of their range.

    `rivals` are the other solutions that fit nearly as well, and `level` says that it ended on a ridge
    along which the fit does not change.
    """

    state: EqlState
    iterations: int
    converged: bool
    edge: Array
    level: bool = False
    rivals: list[EqlState] = field(default_factory=list)


@dataclass
class Search:
    """A search within the bounds `lower` and `upper`, which calls `progress` at each step."""

    model: AugmentedModel
    lower: Array
    upper: Array
    maxit: int
    progress: Callable[[], Any] = lambda: None

    def best(self, start: Array, conv: float) -> Solution:
        """Solve from `start`, and from further points unless the data leave no room for another solution."""
        first = self.solve(start, conv, _PATIENCE)
        if first.converged and _is_clear(self.model, first):
            return first

        def from_start(psi: Array) -> Iterate:
            found = first if psi is start else self.solve(psi, max(conv, _ROUGH), _CHEAP_STEPS)
            # As the dispersion of counts vanishes, each zero raises the quasi-likelihood without limit.
            spurious = self.model.rows[0].family.is_count and found.edge[self.model.parameters[0]].any()
            loglik = -np.inf if spurious and found is not first else found.state.loglik
            return Iterate(found.state.psi, loglik, state=found, converged=found.converged)

        others = {np.clip(psi, self.lower, self.upper).tobytes(): psi for psi in _starts(self.model)}
        top, *rivals = multistart(from_start, [start, *others.values()], within=1.0)
        best = first
        if top.log_density > first.state.loglik + _BETTER or not first.converged:
            rough = top.state
            best = self.solve(rough.state.psi, conv, self.maxit - rough.iterations, rough.state)
            best.iterations += rough.iterations
        return replace(best, rivals=[rival.state.state for rival in rivals])

    def solve(self, start: Array, conv: float, most: int, near: EqlState | None = None) -> Solution:
        """Find a root of the score by a safeguarded quasi-Newton method.

        The score ignores how the working weights change, so it is the gradient of no function. That is why
        this is not `newton.maximise`: steps are judged by integrating the score along them. Its Jacobian is
        first the information with Broyden's updates, and later a finite difference.
        """
        model, lower, upper = self.model, self.lower, self.upper
        state = evaluate(model, np.clip(start, lower, upper), near)
        radius, jacobian, iterations = np.full(len(start), LONGEST_STEP), state.information, 0
        path = [(state.psi, state.loglik)]
        while True:
            room = lower - state.psi, upper - state.psi
            step = _step(state.score, jacobian, room, radius)
            gain = state.score @ step
            level = gain >= conv and _is_level(path)
            if gain < conv or level or iterations == min(most, self.maxit):
                break
            iterations += 1
            self.progress()
            try:
                trial = evaluate(model, np.clip(state.psi + step, lower, upper), state)
                overshot = (trial.score * step < 0) & (np.abs(trial.score) > np.abs(state.score) / 2)
                if trial.score @ step < -0.8 * gain:
                    radius = np.minimum(radius, np.abs(step).max() / 3)
                    continue
                late = iterations > _CHEAP_STEPS
                jacobian = _minus_jacobian(model, trial) if late else _broyden(jacobian, state, trial)
            except np.linalg.LinAlgError:
                radius = np.minimum(radius, np.abs(step).max() / 3)
                continue
            state, radius = trial, np.where(overshot, radius / 2, np.minimum(2 * radius, LONGEST_STEP))
            path.append((state.psi, state.loglik))
        # A small gain may only mean that failed steps have shrunk the radius.
        unhindered = state.score @ _step(state.score, jacobian, room, np.ones(len(start)))
        edge = (room[1] < 1e-6).astype(int) - (room[0] > -1e-6)
        converged = level or (gain < conv and unhindered < max(100 * conv, 1e-5))
        return Solution(state, iterations, bool(converged), edge, bool(level))


def _is_level(path: list[tuple[Array, float]]) -> bool:
    """Tell whether the last dozen steps have moved the parameters, but left the loglik as it was."""
    (then, before), (now, after) = path[-13:][0], path[-1]
    return len(path) > 18 and abs(after - before) < 1e-4 and np.abs(now - then).max() > 0.05


def _is_clear(model: AugmentedModel, solution: Solution) -> bool:
    """Tell whether the data settle the dispersions so well that no other solution need be sought.

    The likelihood of effects that are seen directly is concave in their precision. Several solutions arise
    when they are faint, or when two sources can explain the same variation.
    """
    state = solution.state
    if solution.edge.any() or np.linalg.eigvalsh(state.information)[0] < 1e-6:
        return False
    covariance = np.linalg.inv(state.information)
    se, sizes = np.sqrt(np.diag(covariance)), [own.stop - own.start for own in model.parameters]
    counts = np.array([len(model.rows[0].y), *(at.stop - at.start for at in model.columns.values())])
    seen = state.freedom > np.clip(40, counts / 4, counts / 2)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    competing = (np.abs(covariance) > 0.4 * np.outer(se, se))[owner[:, None] != owner]
    return bool(se.max() < 0.15 or (seen[owner].all() and not competing.any()))


def _starts(model: AugmentedModel) -> Iterator[Array]:
    """Yield points at which one source of variation dominates, or a faint field has extreme dependence."""
    centre = model.joined("start")
    up = np.zeros((len(model.components), len(centre)))
    for k, component in enumerate(model.components):
        up[k, model.parameters[k]] = component.up
    for own in up[up.any(axis=1)]:
        yield centre + 3.5 * own - 3 * up.sum(axis=0)
    for k in model.fields:
        for logit in (3.0, -3.0, 8.0, -8.0):
            psi = centre + up[0] / 2 - up[k] * abs(logit) * (0.5 if model.fields[k].kind == "CAR" else 1.3)
            psi[model.parameters[k].start + 1] = logit
            yield psi


def _step(score: Array, jacobian: Array, room: tuple[Array, Array], radius: Array) -> Array:
    """Return the Newton step, or else the best step within the bounds and the radius."""
    low, high = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    free = free_coordinates(score, *room)
    step = np.zeros(len(free))
    if not free.any():
        return step
    units = np.sqrt(np.maximum(np.abs(np.diag(jacobian)[free]), 1e-14))
    score, jacobian = score[free] / units, jacobian[np.ix_(free, free)] / np.outer(units, units)
    if np.linalg.eigvalsh(jacobian + jacobian.T)[0] > 2e-10:
        step[free] = np.linalg.solve(jacobian, score) / units
        if np.all((low <= step) & (step <= high)):
            return step
    step[free] = newton_step(
        score, differences.positive_definite(jacobian, 1e-10), low[free] * units, high[free] * units
    )
    step[free] /= units
    return step


def _broyden(jacobian: Array, old: EqlState, new: EqlState) -> Array:
    """Return the new information, corrected after a short step to explain the change in the score."""
    step, change = new.psi - old.psi, new.information - old.information
    if np.abs(step).max() > 0.5:
        return new.information
    error = old.score - new.score - (jacobian + change / 2) @ step
    direction = new.information @ step + 1e-12 * step
    return jacobian + change + np.outer(error, direction) / (direction @ step)


def _minus_jacobian(model: AugmentedModel, state: EqlState) -> Array:
    """Return minus the Jacobian of the score, by differences."""
    steps = np.full(len(state.psi), 1e-3)
    return -differences.jacobian(lambda psi: evaluate(model, psi, state).score, state.psi, steps, state.score)

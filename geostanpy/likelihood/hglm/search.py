"""Solve the EQL equations for the dispersion parameters, by a safeguarded quasi-Newton method."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..._runtime import progress_bar
from ..._types import Array
from .system import Model, State, evaluate

_LONGEST_STEP = 2.0
#: Steps after which the information is taken to be a poor guide, as it is near a boundary.
_CHEAP_STEPS = 12


@dataclass
class Solution:
    """Where the search ended, and which parameters are at the lower (-1) or upper (1) end of their range."""

    state: State
    iterations: int
    converged: bool
    edge: Array


def solve(model: Model, beta: Array, conv: float, maxit: int, quiet: bool) -> Solution:
    """Find the root of the score, from the coefficients `beta` and no random effects.

    The score ignores how the working weights change, so it is the gradient of no function, and steps are
    judged by integrating it along them. Its Jacobian is first the information with Broyden's updates,
    and later a finite difference.
    """
    start, lower, upper = (
        np.concatenate([getattr(component, name) for component in model.components])
        for name in ("start", "lower", "upper")
    )
    state = evaluate(model, start, beta, np.zeros(model.Z.shape[1]))
    radius, jacobian, iterations = np.full(len(start), _LONGEST_STEP), state.information, 0
    with progress_bar("hglm", quiet, unit=" steps") as bar:
        while True:
            room = lower - state.psi, upper - state.psi
            step = _step(state.score, jacobian, room, radius)
            gain = state.score @ step
            if gain < conv or iterations == maxit:
                break
            iterations += 1
            bar.update()
            try:
                trial = evaluate(model, np.clip(state.psi + step, lower, upper), state.beta, state.v)
                overshot = (trial.score * step < 0) & (np.abs(trial.score) > np.abs(state.score) / 2)
                if trial.score @ step < -0.8 * gain:
                    radius = np.minimum(radius, np.abs(step).max() / 3)
                    continue
                late = iterations >= _CHEAP_STEPS
                jacobian = _differences(model, trial) if late else _broyden(jacobian, state, trial)
            except np.linalg.LinAlgError:
                radius = np.minimum(radius, np.abs(step).max() / 3)
                continue
            state, radius = trial, np.where(overshot, radius / 2, np.minimum(2 * radius, _LONGEST_STEP))
    # A small gain may only mean that failed steps have shrunk the radius.
    unhindered = state.score @ _step(state.score, jacobian, room, np.ones(len(start)))
    edge = (room[1] < 1e-6).astype(int) - (room[0] > -1e-6)
    return Solution(state, iterations, bool(gain < conv and unhindered < max(100 * conv, 1e-5)), edge)


def _step(score: Array, jacobian: Array, room: tuple[Array, Array], radius: Array) -> Array:
    """Return the Newton step, or else the best step within the bounds and the radius."""
    low, high = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    free = np.where(score > 0, room[1], -room[0]) > 1e-9
    step = np.zeros(len(free))
    if not free.any():
        return step
    units = np.sqrt(np.maximum(np.abs(np.diag(jacobian)[free]), 1e-14))
    score, jacobian = score[free] / units, jacobian[np.ix_(free, free)] / np.outer(units, units)
    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    if values[0] > 1e-10:
        step[free] = np.linalg.solve(jacobian, score) / units
        if np.all((low <= step) & (step <= high)):
            return step
    root = np.sqrt(np.maximum(np.abs(values), 1e-10))[:, None] * vectors.T
    bounds = low[free] * units, high[free] * units
    target = np.linalg.solve(root.T, score)
    step[free] = optimize.lsq_linear(root, target, bounds, method="bvls", tol=1e-15).x / units
    return step


def _broyden(jacobian: Array, old: State, new: State) -> Array:
    """Return the new information, corrected after a short step to explain the change in the score."""
    step, change = new.psi - old.psi, new.information - old.information
    if np.abs(step).max() > 0.5:
        return new.information
    error = old.score - new.score - (jacobian + change / 2) @ step
    direction = new.information @ step + 1e-12 * step
    return jacobian + change + np.outer(error, direction) / (direction @ step)


def _differences(model: Model, state: State, size: float = 1e-3) -> Array:
    """Return minus the Jacobian of the score."""
    nearby = [
        evaluate(model, psi, state.beta, state.v).score for psi in state.psi + size * np.eye(len(state.psi))
    ]
    return (state.score - np.array(nearby)).T / size

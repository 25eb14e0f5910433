"""Solve the EQL equations for the dispersion parameters, by a safeguarded quasi-Newton method."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from tqdm import tqdm

from ..._types import Array
from .system import Model, State, evaluate

_LONGEST_STEP = 2.0


@dataclass
class Solution:
    """Where the search ended, and which parameters are at the lower (-1) or upper (1) end of their range."""

    state: State
    iterations: int
    converged: bool
    edge: Array


def solve(model: Model, beta: Array, conv: float, maxit: int, quiet: bool) -> Solution:
    """Find the root of the score, from the coefficients `beta` and no random effects.

    The score ignores how the working weights change, so it is the gradient of no function. Steps are
    judged by integrating it along them, and Broyden's update supplies what the information leaves out.
    """
    start, lower, upper = (
        np.concatenate([getattr(component, name) for component in model.components])
        for name in ("start", "lower", "upper")
    )
    state = evaluate(model, start, beta, np.zeros(model.Z.shape[1]))
    radius, missing, iterations = _LONGEST_STEP, np.zeros_like(state.information), 0
    with tqdm(desc="hglm", unit=" steps", delay=2, leave=False, disable=quiet) as bar:
        while True:
            room = lower - state.psi, upper - state.psi
            step = _step(state, missing, room, radius)
            gain = state.score @ step
            if gain < conv or iterations == maxit:
                break
            iterations += 1
            bar.update()
            try:
                trial = evaluate(model, np.clip(state.psi + step, lower, upper), state.beta, state.v)
            except np.linalg.LinAlgError:
                trial = None
            length = np.abs(step).max()
            if trial is None or trial.score @ step < -0.8 * gain:
                radius, missing = length / 3, np.zeros_like(missing)
                continue
            missing = _broyden(missing, state, trial) if length < 0.5 else np.zeros_like(missing)
            state, radius = trial, min(2 * radius, _LONGEST_STEP)
    # A small gain may only mean that failed steps have shrunk the radius.
    converged = gain < conv and state.score @ _step(state, missing, room, 1.0) < max(100 * conv, 1e-5)
    edge = (room[1] < 1e-6).astype(int) - (room[0] > -1e-6)
    return Solution(state, iterations, bool(converged), edge)


def _step(state: State, missing: Array, room: tuple[Array, Array], radius: float) -> Array:
    """Return the Newton step, or else the best step within the bounds and the radius."""
    low, high = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    free = np.where(state.score > 0, room[1], -room[0]) > 1e-9
    step, block = np.zeros(len(free)), np.ix_(free, free)
    if not free.any():
        return step
    units = np.sqrt(np.maximum(np.diag(state.information)[free], 1e-14))
    score, squares = state.score[free] / units, np.outer(units, units)
    values, vectors = np.linalg.eigh(state.information[block] / squares)
    root = np.sqrt(np.maximum(values, 1e-10))[:, None] * vectors.T
    jacobian = root.T @ root + missing[block] / squares
    if np.linalg.eigvalsh(jacobian + jacobian.T)[0] > 1e-12:
        step[free] = np.linalg.solve(jacobian, score) / units
        if np.all((low <= step) & (step <= high)):
            return step
    bounds = low[free] * units, high[free] * units
    target = np.linalg.solve(root.T, score)
    step[free] = optimize.lsq_linear(root, target, bounds, method="bvls", tol=1e-15).x / units
    return step


def _broyden(missing: Array, old: State, new: State) -> Array:
    """Make the information plus `missing` explain the last change in the score."""
    step = new.psi - old.psi
    error = old.score - new.score - ((old.information + new.information) / 2 + missing) @ step
    direction = new.information @ step + 1e-12 * step
    return missing + np.outer(error, direction) / (direction @ step)

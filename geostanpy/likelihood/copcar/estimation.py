"""Minimise an objective within the bounds of its parameters, and measure its curvature."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ..._types import Array
from ...glm.composite import FLAT
from .copula import MAX_STRENGTH
from .objectives import Objective

LOG_DISPERSION_LIMITS = (float(np.log(1e-3)), float(np.log(1e5)))


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. `at_bound` marks the parameters that sit on a limit."""

    x: Array
    value: float
    gradient: Array
    at_bound: Array


def minimise(objective: Objective, z: Array, start: Array, curvature: Array, tolerance: float) -> Optimum:
    """Search from `start` until the gradient is below `tolerance`, in the units that `curvature` sets.

    `curvature` is a rough Hessian. The bounded parameters are only rescaled, so their bounds stay a box.
    """
    p = objective.X.shape[1]
    values, axes = np.linalg.eigh(curvature[:p, :p])
    scales = 1 / np.sqrt(np.maximum(np.diag(curvature)[p:], 1.0))
    basis = linalg.block_diag(axes / np.sqrt(np.maximum(values, 1.0)), np.diag(scales))
    limits = np.array([(0, MAX_STRENGTH), LOG_DISPERSION_LIMITS][: len(scales)])
    box = (limits - start[p:, None]) / scales[:, None]

    def scaled(step: Array) -> tuple[float, Array]:
        value, gradient = objective(start + basis @ step, z)
        return value, gradient @ basis

    found = optimize.minimize(
        scaled,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(None, None)] * p + box.tolist(),
        options={"gtol": tolerance, "ftol": 1e-15, "maxiter": 300, "maxcor": 25},
    )
    x = start + basis @ found.x
    x[p:] = np.clip(x[p:], *limits.T)
    at_bound = np.r_[np.zeros(p, bool), (np.abs(x[p:, None] - limits) < 1e-6).any(axis=1)]
    return Optimum(x, float(found.fun), np.linalg.solve(basis.T, found.jac), at_bound)


def hessian(objective: Objective, z: Array, x: Array) -> Array:
    """Return the Hessian, by central differences of the gradient."""
    steps = np.full(len(x), 1e-4)
    steps[objective.X.shape[1] :] = 2e-3
    rows = [(objective(x + h, z)[1] - objective(x - h, z)[1]) / (2 * h.sum()) for h in np.diag(steps)]
    return (np.array(rows) + np.transpose(rows)) / 2


def invert(H: Array, best: Optimum, p: int) -> tuple[Array, Array, Array]:
    """Invert the Hessian as far as the data allow.

    Returns
    -------
    inverse : ndarray
        Zero for whatever is held fixed or is flat.
    held : ndarray
        Marks a dispersion on its bound, and a strength about which the objective is not convex.
    flat : ndarray
        Its columns are the directions in which the `p` coefficients have no finite estimate.
    """
    values, axes = np.linalg.eigh(H[:p, :p])
    axes = linalg.block_diag(axes, np.eye(len(H) - p))
    free = np.r_[values > FLAT, np.zeros(len(H) - p, bool)]
    flat = axes[:, :p][:, ~free[:p]]
    for k in reversed(range(p, len(H))):
        free[k] = k == p or not best.at_bound[k]
        free[k] &= bool((np.linalg.eigvalsh(axes[:, free].T @ H @ axes[:, free]) > 1e-6).all())
    kept = axes[:, free]
    return kept @ np.linalg.solve(kept.T @ H @ kept, kept.T), np.r_[np.zeros(p, bool), ~free[p:]], flat

"""Minimise an objective within the bounds of its parameters, and measure its curvature."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._types import Array
from ...formula import Design
from ...glm.composite import FLAT
from ...glm.deviance import expected_weights
from ...glm.fitting import GLMResult, fit_glm
from ...latent.differences import jacobian, positive_definite
from ...latent.newton import Bfgs, Iterate, maximise
from ...latent.search import multistart
from .copula import MAX_STRENGTH
from .objectives import CopulaObjective, Pairwise

_LIMITS = np.array([(0, MAX_STRENGTH), np.log([1e-3, 1e5])])
#: The strengths to start from: rho is 0.76, 0.15 and 0.995.
_STRENGTHS = (2.0, 0.3, 6.0)
#: With more numbers than this in an evaluation, further starts are tried only from an estimate on a bound.
_MUCH_WORK = 500
#: What a search may leave to gain: for the estimate, and for further starts and bootstrap samples.
_EXACT, ROUGH = 1e-12, 5e-7


@dataclass(frozen=True)
class CopulaOptimum:
    """Where a search ended. `at_bound` marks the parameters that sit on a limit."""

    x: Array
    value: float
    gradient: Array
    at_bound: Array


def find_optimum(
    objective: CopulaObjective, design: Design
) -> tuple[CopulaOptimum, list[CopulaOptimum], GLMResult]:
    """Return the lowest minimum from several starts, any rivals to it, and the fit without dependence."""
    z = np.nan_to_num(design.y)
    glm = fit_glm(objective.X, design.y, objective.family, offset=design.offset)
    coef, curvature = _start(objective, design, glm)
    rest = [] if glm.dispersion is None else [np.log(np.clip(glm.dispersion, 0.01, 100))]
    starts = [np.r_[coef, strength, rest] for strength in _STRENGTHS]
    first = minimise(objective, z, starts[0], curvature, _EXACT)
    if not glm.converged or (objective.work > _MUCH_WORK and not first.at_bound.any()):
        return first, [], glm
    uses = _uses(objective, design.observed)

    def solve(start: Array) -> Iterate:
        found = first if start is starts[0] else minimise(objective, z, start, curvature, ROUGH)
        return Iterate(found.x, -found.value / uses, state=found)

    top, *rivals = multistart(solve, starts, within=1.0, log_density=lambda x: -objective(x, z)[0] / uses)
    better = top.state.value < first.value - 1e-5
    best = minimise(objective, z, top.t, curvature, _EXACT) if better else first
    return best, [rival.state for rival in rivals], glm


def _uses(objective: CopulaObjective, observed: Array) -> float:
    """Return how often the objective counts an outcome, on average."""
    return 2 * len(objective.ends[0]) / observed.sum() if isinstance(objective, Pairwise) else 1


def _start(objective: CopulaObjective, design: Design, glm: GLMResult) -> tuple[Array, Array]:
    """Return starting coefficients from the model without dependence, and a rough Hessian."""
    X, family, observed, coef = objective.X, objective.family, design.observed, glm.coef
    if not glm.converged:  # separated data send it so far out that nothing is left to steer the search
        level = family.rough_link(design.y, 1) - design.offset
        coef = np.linalg.lstsq(X[observed], level[observed])[0]
    weights = expected_weights(family, X @ coef + design.offset, 1, glm.dispersion) * observed
    others = np.eye(1 + family.has_dispersion) * observed.sum() / 30
    return coef, linalg.block_diag(X.T @ (weights[:, None] * X), others) * _uses(objective, observed)


def clip_to_limits(x: Array, p: int) -> Array:
    """Bring the strength and any log dispersion, which follow `p` coefficients, within their limits."""
    return np.r_[x[:p], np.clip(x[p:], *_LIMITS[: len(x) - p].T)]


def minimise(
    objective: CopulaObjective, z: Array, start: Array, curvature: Array, tolerance: float
) -> CopulaOptimum:
    """Search from `start`, given a rough Hessian, until less than `tolerance` is left to gain."""
    p = objective.X.shape[1]
    bounds = np.r_[np.tile([-np.inf, np.inf], (p, 1)), _LIMITS[: len(start) - p]]

    def log_likelihood(x: Array, _: None) -> Iterate:
        value, gradient = objective(x, z)
        return Iterate(x, -value, -gradient)

    derivatives = Bfgs(positive_definite(curvature, 1.0))
    found = maximise(log_likelihood, start, derivatives, bounds=bounds, tolerance=tolerance, max_steps=300)
    at_bound = (np.abs(found.t[:, None] - bounds) < 1e-6).any(axis=1)
    return CopulaOptimum(found.t, -float(found.log_density), -found.gradient, at_bound)


def hessian(objective: CopulaObjective, z: Array, x: Array) -> Array:
    """Return the Hessian, by central differences of the gradient."""
    steps = np.full(len(x), 1e-4)
    steps[objective.X.shape[1] :] = 2e-3
    H = jacobian(lambda moved: objective(moved, z)[1], x, steps)
    return (H + H.T) / 2


def invert(H: Array, best: CopulaOptimum, p: int) -> tuple[Array, Array, Array]:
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

"""The search over hyperparameters.

A local solver ends at a `Summit`. There are two here: `climb` needs gradients and keeps within bounds, and
`find_peak` works by differences. `scout` chooses starting points, and `explore` runs any solver from each::

    starts = scout(height, groups_of_points, 3)
    survey = explore(lambda start: climb(surface, start, bounds), starts, height=height)
    survey.best, survey.rivals

Heights are log likelihoods or log densities: higher is better.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import special

from .._types import Array


@dataclass
class Summit:
    """A point of a search; as a solver's result, the one where it ended.

    Attributes
    ----------
    t : ndarray
        The coordinates.
    height : float
        Minus infinity if the solver failed. One that finds a root gives any merit that ranks the roots.
    converged : bool
    state : object
        Whatever the caller wants back, such as the latent mode there.
    slope : ndarray
        The gradient of the height, if known.
    """

    t: Array
    height: float
    converged: bool = True
    state: Any = None
    slope: Array = field(default_factory=lambda: np.empty(0))


@dataclass
class Survey:
    """The highest summit that a search found, and the other distinct ones nearly as high, highest first."""

    best: Summit
    rivals: list[Summit]


def scout(height: Callable[[Array], float], groups: Iterable[Iterable[Array]], count: int) -> list[Array]:
    """Return the highest point of each of the `count` best groups, best first.

    The points of a group should lead to the same summit, so that the starts are spread over several.
    """
    tops = [max(((_finite(height(t)), t) for t in group), key=itemgetter(0)) for group in groups]
    return [t for _, t in sorted(tops, key=itemgetter(0), reverse=True)[:count]]


def explore(
    solve: Callable[[Array], Summit],
    starts: Iterable[Array],
    *,
    height: Callable[[Array], float] | None = None,
    apart: float = 0.1,
    within: float = 2.0,
) -> Survey:
    """Run a local solver from each start, and sort out the distinct summits.

    Parameters
    ----------
    solve : callable
        From a start to a `Summit`. A start at which it raises ``LinAlgError`` is passed over.
    starts : iterable of ndarray
    height : callable, optional
        If given, two summits are distinct only with a valley between them: a flat ridge is one summit.
    apart : float
        Summits that differ by less in every coordinate are the same.
    within : float
        How far below the best a rival may lie.

    Returns
    -------
    Survey
        Its `best` is the highest summit even if that has not converged, since no lower one is the optimum.
        Rivals have converged. If every start fails, the best height is minus infinity.
    """
    found = []
    for start in starts:
        try:
            summit = solve(start)
        except np.linalg.LinAlgError:
            summit = Summit(start, -np.inf, False)
        found.append(replace(summit, height=_finite(summit.height)))
    top = max(summit.height for summit in found)
    kept = [max((s for s in found if s.height >= top - 5e-7), key=lambda summit: summit.converged)]

    def distinct(low: Summit, high: Summit) -> bool:
        if np.abs(low.t - high.t).max(initial=0) < apart:
            return False
        between = (low.t + share * (high.t - low.t) for share in (0.3, 0.1, 0.6))
        return height is None or any(height(t) < low.height - 0.01 for t in between)

    for summit in sorted(found, key=lambda summit: -summit.height):
        if summit.converged and summit.height > top - within and all(distinct(summit, k) for k in kept):
            kept.append(summit)
    return Survey(kept[0], kept[1:])


def _finite(height: float) -> float:
    return float(height) if np.isfinite(height) else -np.inf


#: Evaluates a height and its slope at a point, given the `state` of the best point so far; None if it cannot.
Surface = Callable[[Array, Any], Summit | None]


class _Descent:
    """A surface as a function to minimise, minus twice the height, that remembers its best point."""

    def __init__(self, surface: Surface, start: Array, state: Any) -> None:
        self.surface, self.best, self.failures = surface, Summit(start, -np.inf, False, state), 0

    def __call__(self, z: Array, scale: float = 1.0) -> tuple[float, Array]:
        t, best = z / scale, self.best
        seen = len(best.slope) and np.allclose(t, best.t, rtol=1e-14, atol=0)
        found = best if seen else self.surface(t, best.state)
        if found is None:  # a finite value, so that the line search backs away
            self.failures += 1
            return 100 + 2 * (np.abs(best.slope).sum() - best.height), np.zeros(len(t))
        if found.height > best.height:
            self.best = replace(found, converged=False)
        return -2 * found.height, -2 * found.slope / scale


def climb(
    surface: Surface,
    start: Array,
    bounds: Any,
    *,
    flat: float = 5e-5,
    maxit: int = 200,
    state: Any = None,
) -> Summit:
    """Climb by L-BFGS-B, afresh if need be, until the gradient vanishes or no step improves.

    Parameters
    ----------
    surface : callable
        ``surface(t, state)`` returns ``Summit(t, height, state=..., slope=...)``, or None where it fails.
    start : ndarray
    bounds : array-like
        The lowest and highest value of each coordinate, in which a unit should be a moderate step.
    flat : float
        The slope at which to stop. Up to twenty times as much counts as converged.
    maxit : int
    state : object
        What the first evaluation is given.
    """
    from scipy import optimize

    descent, (low, high) = _Descent(surface, start, state), np.array(bounds, dtype=float).T
    descent(start)
    while maxit > 0 and descent.best.height > -np.inf:
        before = descent.best.height
        scale = max(2 * math.hypot(*descent.best.slope), 1.0) ** 0.5  # the first step has length 1 at most
        tolerances = {"gtol": 2 * flat / scale, "ftol": 1e-8 / max(2 * abs(before), 1) + 1e-13}
        run = optimize.minimize(
            descent,
            descent.best.t * scale,
            (scale,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low * scale, high * scale),
            options={"maxiter": maxit, "maxcor": 30, "maxls": 12, **tolerances},
        )
        maxit -= max(run.nit, 1)
        centre = descent.best.t
        if np.abs(np.clip(centre + 2 * descent.best.slope, low, high) - centre).max() < 40 * flat:
            return replace(descent.best, converged=True)
        if run.status != 1 and descent.best.height - before < 5e-6:
            # A kink or rounding has stopped the search. It is at a summit if no nearby point is higher.
            descent.failures = 0
            for step in np.kron([[0.2], [-0.2], [0.01], [-0.01]], np.eye(len(centre))):
                descent(np.clip(centre + step, low, high))
            if descent.best.height - before < 5e-5:
                return replace(descent.best, converged=not descent.failures)
    return descent.best


@dataclass
class Peak:
    """A normal approximation to the hyperparameters: ``center + root @ raw``, with raw standard normal."""

    center: Array
    root: Array

    def __call__(self, raw: Array) -> Array:
        """Map raw values, along the last axis, to unconstrained hyperparameters."""
        return self.center + raw @ self.root.T

    def standardise(self, t: Array) -> Array:
        """Map rows of unconstrained hyperparameters back to raw values."""
        return np.linalg.solve(self.root, (t - self.center).T).T

    @property
    def sd(self) -> Array:
        """The standard deviation of each hyperparameter."""
        return np.linalg.norm(self.root, axis=1)

    def matched(self, log_density: Callable[[Array], float]) -> "Peak":
        """Return the normal with a skewed density's mean and covariance, by importance sampling."""
        half = 2 * np.random.default_rng(0).normal(size=(15 * len(self.center), len(self.center)))
        raw = np.vstack([half, -half])
        heights = np.array([log_density(t) for t in self(raw)]) + (raw**2).sum(axis=1) / 8
        weights = special.softmax(heights)
        mean = weights @ raw
        # A share of the old covariance guards against a few points taking all the weight.
        covariance = 0.9 * ((raw - mean).T * weights) @ (raw - mean) + 0.1 * np.eye(len(mean))
        return Peak(self(mean), self.root @ np.linalg.cholesky(covariance))


def find_peak(log_density: Callable[[Array], float], start: Array) -> Peak:
    """Climb a smooth density of a few variables by Newton's method.

    Differences are taken over about one conditional standard deviation. That tolerates noise in the density,
    and measures the curvature at the scale on which it matters.
    """
    t, steps = np.array(start, dtype=float), np.full(len(start), 0.2)
    height, root = log_density(t), np.eye(len(t))
    for _ in range(60 if len(t) else 0):
        gradient, curvature = _differences(log_density, t, height, steps)
        if not np.isfinite(curvature).all():
            steps /= 4
            continue
        # Where the density is flat or convex, assume a standard deviation of 2.
        values, vectors = np.linalg.eigh(curvature)
        covariance = (vectors / np.maximum(np.abs(values), 0.25)) @ vectors.T
        root, move = np.linalg.cholesky(covariance), covariance @ gradient
        used, steps = steps, np.minimum(1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-12)), 0.5)
        if move @ gradient < 0.1 and (used < 10 * steps).all():
            return Peak(t + move, root)
        move *= min(1, 2 / np.abs(move).max())
        for length in 0.5 ** np.arange(8):
            if (trial := log_density(t + length * move)) > height:
                t, height = t + length * move, trial
                break
        else:
            if (used < 2 * steps).all():
                break
    return Peak(t, root)


def _differences(f: Callable[[Array], float], t: Array, height: float, steps: Array) -> tuple[Array, Array]:
    """Return the gradient, and minus the Hessian."""
    axes = np.diag(steps)
    up, down = (np.array([f(t + sign * axis) for axis in axes]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        curvature = np.diag(2 * height - up - down)
        for i, j in itertools.combinations(range(len(t)), 2):
            along = 2 * height - f(t + axes[i] + axes[j]) - f(t - axes[i] - axes[j])
            curvature[i, j] = curvature[j, i] = (along - curvature[i, i] - curvature[j, j]) / 2
        return (up - down) / (2 * steps), curvature / np.outer(steps, steps)

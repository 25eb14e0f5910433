"""The earlier search, until its last users have moved."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np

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

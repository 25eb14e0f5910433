"""Finish a costly search in a few steps, from the peak and the curvature of a cheap imitation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._types import Array
from ...latent._old_search import Summit

Surface = Callable[[Array, Any], Summit | None]

_STEP = 1e-3
_GAIN = 1e-5  # in the log likelihood: this much is left at 0.005 standard errors from the peak


def _curvature(surface: Surface, peak: Summit, high: Array) -> Array | None:
    steps = np.where(peak.t + _STEP < high, _STEP, -_STEP)
    moved = [surface(peak.t + step, peak.state) for step in np.diag(steps)]
    rows = [peak.slope - summit.slope for summit in moved if summit is not None]
    if len(rows) < len(steps):
        return None
    half = np.array(rows) / (2 * steps[:, None])
    values, vectors = np.linalg.eigh(half + half.T)
    return (vectors * np.maximum(np.abs(values), 0.1)) @ vectors.T


def refine(surface: Surface, rough: Surface, peak: Summit, bounds: Any, maxit: int) -> Summit | None:
    """Climb `surface` by quasi-Newton steps from the `peak` of `rough`.

    Returns
    -------
    Summit or None
        The highest point reached, which is not `converged` if the steps failed; None if there is no start.
    """
    low, high = np.array(bounds).T
    curvature, best = _curvature(rough, peak, high), surface(peak.t, peak.state)
    if curvature is None or best is None:
        return None
    for count in range(min(maxit, 15)):
        free = ~np.where(best.slope > 0, best.t >= high, best.t <= low)
        step = np.zeros(len(free))
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], best.slope[free])
        if step @ best.slope < 2 * _GAIN and (count or not step.any()):
            return best
        trial = surface(np.clip(best.t + step / max(np.abs(step).max(), 1), low, high), best.state)
        if trial is None:
            break
        moved, change = trial.t - best.t, best.slope - trial.slope
        if moved @ change > 0:
            pushed = curvature @ moved
            curvature += np.outer(change, change) / (moved @ change) - np.outer(pushed, pushed) / (
                moved @ pushed
            )
        elif trial.height <= best.height:
            break
        best = trial if trial.height > best.height else best
    return Summit(best.t, best.height, False, best.state, best.slope)

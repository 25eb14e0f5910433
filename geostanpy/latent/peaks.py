"""The mode of the hyperparameters' posterior that holds the most mass, and any rival to it.

See "Finding the mode of the hyperparameters" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from .._runtime import in_threads
from .._types import Array
from .newton import Evaluate, Iterate
from .search import Peak, find_peak, multistart

_SCAN = np.array([1, 2, 3.5, 5, 7.5])  # distances along an axis at which a further mode is sought
_RIVAL_MASS = 0.02  # the least mass of a rival, as a share of the best mode's
_VALLEY = 2.5  # the depth, in log density, of a valley that chains seldom cross


@dataclass
class Modes:
    """The peak with the most mass, and any other that matters and lies beyond a valley."""

    peak: Peak
    rival: Peak | None = None


def survey_peaks(evaluate: Evaluate, start: Array, axes: list[int], restarts: list[Array]) -> Modes:
    """Search from `start`, from `restarts`, and from wherever the density rises again along `axes`."""
    peak = find_peak(evaluate, start)

    def log_density(t: Array) -> float:
        return evaluate(t, peak.state)[0]

    first = Iterate(peak.center, log_density(peak.center), state=peak)

    def solve(t: Array) -> Iterate:
        if t is first.t:
            return first
        at_start, state = evaluate(t, peak.state)
        other = find_peak(evaluate, t, state) if np.isfinite(at_start) else peak
        if np.linalg.norm(peak.standardise(other.center)) <= 1:
            return first
        return Iterate(other.center, evaluate(other.center, other.state)[0], state=other)

    directions = np.eye(len(start))[axes]
    rises = in_threads(lambda direction: _rise(evaluate, first, direction), [*directions, *-directions])
    starts = [first.t, *(t for t in rises if t is not None), *restarts]
    best, *rivals = multistart(
        solve, starts, within=-np.log(_RIVAL_MASS), log_density=log_density, valley=_VALLEY, merit=_log_mass
    )
    return Modes(best.state, rivals[0].state if rivals else None)


def _log_mass(mode: Iterate) -> float:
    """Return Laplace's approximation to the log of the mass around a mode, up to a constant."""
    if mode.state is None:  # its search failed
        return -np.inf
    return mode.log_density + np.linalg.slogdet(mode.state.root)[1]


def _rise(evaluate: Evaluate, mode: Iterate, direction: Array) -> Array | None:
    """Return the highest point beyond a dip in one direction, if there is one."""
    points, densities, state = mode.t + np.outer(_SCAN, direction), [mode.log_density], mode.state.state
    for point in points:
        log_density, state = evaluate(point, state)
        densities.append(log_density)
        if log_density == -np.inf:
            break
    rising = np.flatnonzero(np.diff(densities) > 0)
    return points[rising[np.argmax(np.array(densities)[rising + 1])]] if len(rising) else None

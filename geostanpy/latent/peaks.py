"""The mode of the hyperparameters' posterior that holds the most mass, and any rival to it.

See "Finding the mode of the hyperparameters" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .newton import Iterate
from .search import Peak, find_peak, multistart

_SCAN = np.array([1, 2, 3.5, 5, 7.5])  # distances along an axis at which a further mode is sought
_RIVAL_MASS = 0.02  # the least mass of a rival, as a share of the best mode's
_VALLEY = 2.5  # the depth, in log density, of a valley that chains seldom cross


@dataclass
class Modes:
    """The peak with the most mass, and any other that matters and lies beyond a valley."""

    peak: Peak
    rival: Peak | None = None


def survey_peaks(
    log_density: Callable[[Array], float], start: Array, axes: list[int], restarts: list[Array]
) -> Modes:
    """Search from `start`, from `restarts`, and from wherever the density rises again along `axes`."""
    peak = find_peak(log_density, start)
    first = Iterate(peak.center, log_density(peak.center), state=peak)

    def solve(t: Array) -> Iterate:
        if t is first.t or not np.isfinite(log_density(t)):
            return first
        other = find_peak(log_density, t)
        if np.linalg.norm(peak.standardise(other.center)) <= 1:
            return first
        return Iterate(other.center, log_density(other.center), state=other)

    starts = [first.t, *_rises(log_density, first, axes), *restarts]
    best, *rivals = multistart(
        solve, starts, within=-np.log(_RIVAL_MASS), log_density=log_density, valley=_VALLEY, merit=_log_mass
    )
    return Modes(best.state, rivals[0].state if rivals else None)


def _log_mass(mode: Iterate) -> float:
    """Return Laplace's approximation to the log of the mass around a mode, up to a constant."""
    if mode.state is None:  # its search failed
        return -np.inf
    return mode.log_density + np.linalg.slogdet(mode.state.root)[1]


def _rises(log_density: Callable[[Array], float], mode: Iterate, axes: list[int]) -> list[Array]:
    """Return the highest point beyond a dip, on each side of each axis that has one."""
    found = []
    directions = np.eye(len(mode.t))[axes]
    for direction in [*directions, *-directions]:
        points, densities = mode.t + np.outer(_SCAN, direction), [mode.log_density]
        for point in points:
            densities.append(log_density(point))
            if densities[-1] == -np.inf:
                break
        rising = np.flatnonzero(np.diff(densities) > 0)
        if len(rising):
            found.append(points[rising[np.argmax(np.array(densities)[rising + 1])]])
    return found

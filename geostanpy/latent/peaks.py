"""Find the highest peak of the hyperparameters' posterior, and any rival to it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .search import Peak, find_peak

_SCAN = np.array([1, 2, 3.5, 5, 7.5])  # distances along an axis
_RIVAL = np.log(0.02)  # the least mass of a rival, against that of the highest peak
_VALLEY = 2.5  # the depth, in log density, of a valley that chains seldom cross


@dataclass
class Landscape:
    """The peak with the most mass, and any other that matters and lies beyond a valley."""

    peak: Peak
    rival: Peak | None = None


def survey_peaks(
    log_density: Callable[[Array], float], start: Array, axes: list[int], restarts: list[Array]
) -> Landscape:
    """Climb from `start`, from `restarts`, and from wherever the density rises again along `axes`."""
    peaks = [find_peak(log_density, start)]
    heights = [log_density(peaks[0].center)]
    for other in [*_rises(log_density, peaks[0].center, heights[0], axes), *restarts]:
        if np.isfinite(log_density(other)):
            found = find_peak(log_density, other)
            if all(np.linalg.norm(peak.standardise(found.center)) > 1 for peak in peaks):
                peaks.append(found)
                heights.append(log_density(found.center))
    masses = np.array(heights) + [np.linalg.slogdet(peak.root)[1] for peak in peaks]
    best, *others = np.argsort(-masses)
    for k in others:
        if (
            masses[k] > masses[best] + _RIVAL
            and _valley(log_density, peaks[k].center, peaks[best].center) > _VALLEY
        ):
            return Landscape(peaks[best], peaks[k])
    return Landscape(peaks[best])


def _rises(log_density: Callable[[Array], float], center: Array, top: float, axes: list[int]) -> list[Array]:
    """Return the highest point beyond a dip, on each side of each axis that has one."""
    found = []
    for direction in np.kron([[1], [-1]], np.eye(len(center))[axes]):
        points, heights = center + np.outer(_SCAN, direction), [top]
        for point in points:
            heights.append(log_density(point))
            if heights[-1] == -np.inf:
                break
        rising = np.flatnonzero(np.diff(heights) > 0)
        if len(rising):
            found.append(points[rising[np.argmax(np.array(heights)[rising + 1])]])
    return found


def _valley(log_density: Callable[[Array], float], first: Array, second: Array) -> float:
    """Return how far the density falls below both ends, on the line between them."""
    heights = [log_density(point) for point in np.linspace(first, second, 9)]
    return min(heights[0], heights[-1]) - min(heights[1:-1])

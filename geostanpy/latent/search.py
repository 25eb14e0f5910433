"""The search over hyperparameters: from several starts, and for the normal approximation at a mode.

See "Finding the mode of the hyperparameters" in docs/methods.md. `multistart` runs any local solver::

    starts = best_starts(log_density, groups_of_points, 3)
    best, *rivals = multistart(lambda t: maximise(objective, t, Bfgs()), starts, log_density=log_density)
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import numpy as np

from .._types import Array
from .newton import Differences, Evaluate, Iterate, maximise

_TIE = 5e-7  # of maxima this close in log density, one that has converged is preferred
_SAME_PLACE = 0.1  # maxima that differ by less in every coordinate are one
_BETWEEN = (0.3, 0.1, 0.6, 0.45, 0.8)  # where a valley is sought, as shares of the way from the lower maximum
_FIRST_DIFFERENCE = 0.2
_NEAR_MODE = 0.05  # in log density: a third of a standard deviation from the mode
_MAX_STEPS = 60


def best_starts(
    log_density: Callable[[Array], float], groups: Iterable[Iterable[Array]], count: int
) -> list[Array]:
    """Return the highest point of each of the `count` best groups, best first.

    The points of a group should lead to the same maximum, so that the starts are spread over several.
    """
    key = attrgetter("log_density")
    highest = [max((_finite(Iterate(t, log_density(t))) for t in group), key=key) for group in groups]
    return [point.t for point in sorted(highest, key=key, reverse=True)[:count]]


def multistart(
    solve: Callable[[Array], Iterate],
    starts: Iterable[Array],
    *,
    within: float,
    log_density: Callable[[Array], float] | None = None,
    valley: float = 0.01,
    merit: Callable[[Iterate], float] = attrgetter("log_density"),
) -> list[Iterate]:
    """Run a local solver from each start, and return the best maximum followed by its rivals.

    Parameters
    ----------
    solve : callable
        From a start to an `Iterate`. A start at which it raises ``LinAlgError`` is passed over.
    starts : iterable of ndarray
    within : float
        How far below the best merit a rival's may lie.
    log_density : callable, optional
        If given, two maxima are distinct only with a valley between them: a flat ridge is one maximum.
    valley : float
        How far a valley lies below both maxima, at least.
    merit : callable
        Ranks the maxima. By default it is their log density.

    Returns
    -------
    list of Iterate
        The first is the best even if it has not converged, since no lower one is the optimum. The others
        have converged. If every start fails, the first's log density is minus infinity.
    """
    found = []
    for start in starts:
        try:
            found.append(_finite(solve(start)))
        except np.linalg.LinAlgError:
            found.append(Iterate(start, -np.inf, converged=False))

    def distinct(lower: Iterate, higher: Iterate) -> bool:
        if np.abs(lower.t - higher.t).max(initial=0) < _SAME_PLACE:
            return False
        floor = min(lower.log_density, higher.log_density) - valley
        between = (lower.t + share * (higher.t - lower.t) for share in _BETWEEN)
        return log_density is None or any(log_density(t) < floor for t in between)

    top = max(map(merit, found))
    kept = [max((point for point in found if merit(point) >= top - _TIE), key=attrgetter("converged"))]
    for point in sorted(found, key=merit, reverse=True):
        if point.converged and merit(point) > top - within and all(distinct(point, other) for other in kept):
            kept.append(point)
    return kept


def _finite(point: Iterate) -> Iterate:
    return point if np.isfinite(point.log_density) else replace(point, log_density=-np.inf)


@dataclass
class Peak:
    """A normal approximation to the hyperparameters: ``center + root @ raw``, with raw standard normal.

    A search leaves the `state` of its last point, from which evaluations nearby can start.
    """

    center: Array
    root: Array
    state: Any = field(default=None, repr=False)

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


def find_peak(evaluate: Evaluate, start: Array, state: Any = None) -> Peak:
    """Return the normal approximation at a mode of a smooth density of a few variables, by differences."""

    def objective(t: Array, near: Any) -> Iterate:
        log_density, own = evaluate(t, near)
        return Iterate(t, log_density, state=own)

    start = np.array(start, dtype=float)
    differences = Differences(evaluate, np.full(len(start), _FIRST_DIFFERENCE))
    found = maximise(objective, start, differences, tolerance=_NEAR_MODE, max_steps=_MAX_STEPS, state=state)
    if found.information is None:
        return Peak(start, np.eye(len(start)))
    covariance = np.linalg.inv(found.information)
    last_step = covariance @ found.gradient if found.converged else 0.0
    return Peak(found.t + last_step, np.linalg.cholesky(covariance), found.state)

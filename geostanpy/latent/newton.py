"""The local optimiser: Newton's method with a backtracking line search, within bounds.

See "Finding the mode of the hyperparameters" in docs/methods.md, and Nocedal and Wright (2006), *Numerical
Optimization*. There is one loop, `maximise`. What differs between problems is the source of the derivatives:

* `Exact`, where the objective gives its gradient and a Hessian;
* `Bfgs`, where it gives its gradient;
* `Differences`, where it gives only its value, perhaps with some noise.

"Log density" stands for any function to maximise, and "information" for minus its Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import numpy as np

from .._types import Array
from .differences import gradient_and_hessian, positive_definite

#: The most that a first step changes a coordinate, in which a unit should be a moderate change.
LONGEST_STEP = 2.0
_BACKTRACKS = 8
_ROUNDING = 1e-6  # a step that promises less than this, and fails, has met the rounding error
_PROBE_GAIN = 5e-5  # what a probe must gain to show that a point is no maximum
_PLAUSIBLE_INFORMATION = 1e6  # beyond this, an estimate that ends the search is first made afresh
_AT_BOUND = 1e-9  # the distance within which a coordinate is on its bound
_LEAST_EIGENVALUE = 1e-14  # of an information matrix with a unit diagonal


@dataclass
class Iterate:
    """The log density at the coordinates `t`. As the result of a search, where that ended.

    Attributes
    ----------
    t : ndarray
    log_density : float
        Minus infinity where it cannot be computed.
    gradient : ndarray
        Empty if it is not known.
    state : object
        Whatever the objective wants back at the next point, such as the latent mode here.
    converged : bool
    information : ndarray or None
        Minus the Hessian, made positive definite, as the search last estimated it.
    """

    t: Array
    log_density: float
    gradient: Array = field(default_factory=lambda: np.empty(0))
    state: Any = None
    converged: bool = True
    information: Any = None

    @property
    def gradient_or_nan(self) -> Array:
        """The gradient, with NaN where it is not known."""
        return self.gradient if len(self.gradient) else np.full(len(self.t), np.nan)


#: Evaluates a point, given the `state` of the best one so far.
LogDensity = Callable[[Array, Any], Iterate]
#: The like without derivatives: the log density at a point and its state, given a neighbour's state or None.
Evaluate = Callable[[Array, Any], tuple[float, Any]]


class Derivatives:
    """A source of the gradient and the information at the points that a search accepts."""

    #: Whether the last estimate is good enough to judge convergence by.
    reliable = True
    #: The factor by which the limit on a step grows after one that reached it, as on the way to infinity.
    growth = 1.0
    #: Distances along each axis at which to look for a higher point when no step finds one, as at a kink.
    probes: tuple[float, ...] = ()

    def __call__(self, point: Iterate) -> Iterate:
        """Return the point with its `gradient` and `information`."""
        raise NotImplementedError

    def improve(self) -> bool:
        """After a step has failed, tell whether another estimate at the same point could be better."""
        return False


class Exact(Derivatives):
    """Minus the Hessian from a function of the point, with no eigenvalue below `least`."""

    growth = 2.0

    def __init__(self, information: Callable[[Iterate], Array], least: float) -> None:
        self._information, self._least = information, least

    def __call__(self, point: Iterate) -> Iterate:
        """Return the point with its `information`."""
        return replace(point, information=positive_definite(self._information(point), self._least))


class Bfgs(Derivatives):
    """The information as learnt from changes in the gradient, starting from a guess or else the identity.

    The update is BFGS with Powell's damping (Nocedal and Wright, procedure 18.2), which keeps it positive
    definite and lengthens the steps where the log density is not concave.
    """

    probes = (0.2, -0.2, 0.01, -0.01)
    _DAMPING = 0.2  # the least share of the curvature along a step that an update keeps

    def __init__(self, guess: Array | None = None) -> None:
        self._guess, self._updates = guess, 0
        self._last: Iterate | None = None

    def __call__(self, point: Iterate) -> Iterate:
        """Return the point with its `information`."""
        if self._last is not None:
            information, self._updates = self._updated(self._last, point), self._updates + 1
        elif self._guess is not None:
            information = self._guess
        else:  # the first step then has length one at most
            information = np.eye(len(point.t)) * max(float(np.linalg.norm(point.gradient)), 1.0)
        self._last = replace(point, information=information)
        return self._last

    def _updated(self, last: Iterate, point: Iterate) -> Array:
        step, change = point.t - last.t, last.gradient - point.gradient
        expected = last.information @ step
        assumed, observed = step @ expected, step @ change
        if not assumed > 0:
            return last.information
        if observed < self._DAMPING * assumed:
            share = (1 - self._DAMPING) * assumed / (assumed - observed)
            change = share * change + (1 - share) * expected
        added = np.outer(change, change) / (step @ change)
        return last.information + added - np.outer(expected, expected) / assumed

    def improve(self) -> bool:
        """Forget what was learnt, and tell whether there was anything."""
        updates, self._updates, self._last = self._updates, 0, None
        return updates > 0


class Differences(Derivatives):
    """The gradient and the information by differences over about one conditional standard deviation.

    That tolerates noise in the density, and measures the curvature at the scale on which it matters.

    Parameters
    ----------
    evaluate : callable
    steps : ndarray
        Those of the first differences.
    diagonal : bool
        Whether to leave out the mixed derivatives, which cost the most.
    """

    _WIDEST = 0.5
    _IMPROVABLE, _UNRELIABLE = 2, 10  # differences over so many conditional standard deviations
    _LEAST_INFORMATION = 0.25  # where the density is flat, assume a standard deviation of 2
    _RETREATS = 12  # times that the steps are quartered while they reach where the density fails

    def __init__(self, evaluate: Evaluate, steps: Array, diagonal: bool = False) -> None:
        self._evaluate, self.steps, self._diagonal = evaluate, steps, diagonal
        self._excess = 1.0  # the largest ratio of a step that was used to the one that it should have been

    def __call__(self, point: Iterate) -> Iterate:
        """Return the point with its `gradient` and `information`."""

        def log_density(t: Array) -> float:
            return self._evaluate(t, point.state)[0]

        for _ in range(self._RETREATS):
            gradient, hessian = gradient_and_hessian(
                log_density, point.t, self.steps, point.log_density, diagonal=self._diagonal
            )
            if np.isfinite(hessian).all():
                break
            self.steps = self.steps / 4
        else:
            self.reliable, self._excess = False, 1.0
            return replace(point, gradient=np.zeros(len(point.t)), information=np.eye(len(point.t)))
        used = self.steps
        self.steps = np.maximum(np.abs(hessian.diagonal()), self._WIDEST**-2) ** -0.5
        self._excess = float(np.max(used / self.steps, initial=0))
        self.reliable = self._excess < self._UNRELIABLE
        information = positive_definite(-hessian, self._LEAST_INFORMATION)
        return replace(point, gradient=gradient, information=information)

    def improve(self) -> bool:
        """Tell whether the last differences were much too wide."""
        return self._excess >= self._IMPROVABLE


def maximise(
    objective: LogDensity,
    start: Array,
    derivatives: Derivatives,
    *,
    bounds: Any = None,
    tolerance: float = 1e-9,
    max_steps: int = 200,
    state: Any = None,
) -> Iterate:
    """Find a local maximum.

    Parameters
    ----------
    objective : callable
        ``objective(t, state)`` returns an `Iterate`, whose log density is minus infinity where it fails.
    start : ndarray
    derivatives : Derivatives
    bounds : array-like, optional
        The lowest and the highest value of each coordinate.
    tolerance : float
        It stops when a Newton step promises to raise the log density by less than this.
    max_steps : int
    state : object
        What the first evaluation is given.

    Returns
    -------
    Iterate
        The highest one reached. It is not `converged` if the steps ran out, or if no step improved it
        and no probes showed it to be a maximum.
    """
    low, high = np.broadcast_to([-np.inf, np.inf] if bounds is None else bounds, (len(start), 2)).T
    point = objective(np.clip(start, low, high), state)
    if not np.isfinite(point.log_density):
        return replace(point, log_density=-np.inf, converged=False)
    longest = LONGEST_STEP
    for count in range(max_steps + 1):
        point = derivatives(point)
        free = free_coordinates(point.gradient, low - point.t, high - point.t)
        step = newton_step(point.gradient, point.information, low - point.t, high - point.t)
        gain = abs(step @ point.gradient - step @ point.information @ step / 2)
        if derivatives.reliable and gain < tolerance:
            # A small gain beside a large gradient may only mean that the information is overestimated.
            is_flat = np.sum(point.gradient[free] ** 2) < _PLAUSIBLE_INFORMATION * tolerance
            if is_flat or not derivatives.improve():
                return replace(point, converged=True)
            continue
        if count == max_steps:
            break
        step *= longest / np.abs(step).max(initial=longest)
        higher = _line_search(objective, point, step, low, high)
        if higher is None:
            if derivatives.reliable and gain < _ROUNDING:
                return replace(point, converged=True)
            if derivatives.improve():
                continue
            higher, is_maximum = _probe(objective, point, derivatives.probes, low, high)
            if higher is None:
                return replace(point, converged=is_maximum)
        at_limit = np.abs(higher.t - point.t).max() > 0.99 * longest
        longest = longest * derivatives.growth if at_limit else LONGEST_STEP
        point = higher
    return replace(point, converged=False)


def free_coordinates(gradient: Array, low: Array, high: Array) -> Array:
    """Mark the coordinates in which a step from `low` to `high` has room to follow the gradient."""
    return np.where(gradient > 0, high, -low) > _AT_BOUND


def newton_step(gradient: Array, information: Array, low: Array, high: Array) -> Array:
    """Return the step from `low` to `high` that maximises a concave quadratic in the free coordinates."""
    free, step = free_coordinates(gradient, low, high), np.zeros(len(gradient))
    units = np.sqrt(information.diagonal()[free])
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)] / np.outer(units, units))
    roots = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    # With information = R'R, the step is the least-squares solution of R step = inv(R') gradient.
    target = (gradient[free] / units) @ vectors / roots
    step[free] = vectors @ (target / roots) / units
    if np.any((step < low) | (step > high)):
        from scipy.optimize import lsq_linear  # slow to import, and needed only near a bound

        bounds = low[free] * units, high[free] * units
        step[free] = lsq_linear((vectors * roots).T, target, bounds, "bvls", 1e-15, max_iter=100).x / units
    return step


def _probe(
    objective: LogDensity, point: Iterate, distances: tuple[float, ...], low: Array, high: Array
) -> tuple[Iterate | None, bool]:
    """Return any higher point at these distances along the axes; and whether they enclose a maximum."""
    moves = [distance * axis for distance in distances for axis in np.eye(len(point.t))]
    near = [objective(np.clip(point.t + move, low, high), point.state) for move in moves]
    higher = [probe for probe in near if probe.log_density > point.log_density + _PROBE_GAIN]
    if higher:
        return max(higher, key=attrgetter("log_density")), False
    return None, bool(near) and all(np.isfinite(probe.log_density) for probe in near)


def _line_search(
    objective: LogDensity, point: Iterate, step: Array, low: Array, high: Array
) -> Iterate | None:
    """Return the first point along ever shorter parts of a step that is higher than its start."""
    for _ in range(_BACKTRACKS):
        trial = objective(np.clip(point.t + step, low, high), point.state)
        if point.log_density < trial.log_density < np.inf:
            return trial
        if abs(step @ point.gradient) < _ROUNDING:
            break
        step = step * _shortening(point, trial, step)
    return None


def _shortening(point: Iterate, trial: Iterate, step: Array) -> float:
    """Return the share of a failed step to try next: the top of the parabola along it, if that is known."""
    if not (len(trial.gradient) and np.isfinite(trial.log_density)):
        return 0.5
    rise = step @ point.gradient
    return float(np.clip(rise / (rise + point.log_density - trial.log_density) / 2, 0.1, 0.5))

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
from typing import Any

import numpy as np

from .._types import Array
from .differences import gradient_and_hessian, positive_definite

#: The most that one step changes a coordinate, in which a unit should be a moderate change.
LONGEST_STEP = 2.0
_BACKTRACKS = 8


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


#: Evaluates a point, given the `state` of the best one so far.
LogDensity = Callable[[Array, Any], Iterate]


class Derivatives:
    """A source of the gradient and the information at the points that a search accepts."""

    #: Whether the last estimate is good enough to judge convergence by.
    reliable = True

    def __call__(self, point: Iterate) -> Iterate:
        """Return the point with its `gradient` and `information`."""
        raise NotImplementedError

    def improve(self) -> bool:
        """After a step has failed, tell whether another estimate at the same point could be better."""
        return False


class Exact(Derivatives):
    """Minus the Hessian from a function of the point, with no eigenvalue below `least`."""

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
            information = np.eye(len(point.t)) * max(np.linalg.norm(point.gradient), 1.0)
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
    log_density : callable
    steps : ndarray
        Those of the first differences.
    diagonal : bool
        Whether to leave out the mixed derivatives, which cost the most.
    """

    _WIDEST = 0.5
    _LEAST_INFORMATION = 0.25  # where the density is flat, assume a standard deviation of 2
    _RETREATS = 12  # times that the steps are quartered while they reach where the density fails

    def __init__(self, log_density: Callable[[Array], float], steps: Array, diagonal: bool = False) -> None:
        self._log_density, self.steps, self._diagonal = log_density, steps, diagonal
        self._excess = 1.0  # the largest ratio of a step that was used to the one that it should have been

    def __call__(self, point: Iterate) -> Iterate:
        """Return the point with its `gradient` and `information`."""
        for _ in range(self._RETREATS):
            gradient, hessian = gradient_and_hessian(
                self._log_density, point.t, self.steps, point.log_density, diagonal=self._diagonal
            )
            if np.isfinite(hessian).all():
                break
            self.steps = self.steps / 4
        else:
            self.reliable, self._excess = False, 1.0
            return replace(point, gradient=np.zeros(len(point.t)), information=np.eye(len(point.t)))
        used = self.steps
        self.steps = np.maximum(np.abs(hessian.diagonal()), self._WIDEST**-2) ** -0.5
        self._excess = np.max(used / self.steps, initial=0)
        self.reliable = self._excess < 10
        information = positive_definite(-hessian, self._LEAST_INFORMATION)
        return replace(point, gradient=gradient, information=information)

    def improve(self) -> bool:
        """Tell whether the last differences were much too wide."""
        return self._excess >= 2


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
        The highest one reached. It is not `converged` if the steps ran out, or if no step improved it.
    """
    low, high = (-np.inf, np.inf) if bounds is None else np.array(bounds, dtype=float).T
    point = objective(np.clip(start, low, high), state)
    if not np.isfinite(point.log_density):
        return replace(point, log_density=-np.inf, converged=False)
    for count in range(max_steps + 1):
        point = derivatives(point)
        step = newton_step(point.gradient, point.information, low - point.t, high - point.t)
        if derivatives.reliable and promised_gain(point, step) < tolerance:
            return replace(point, converged=True)
        if count == max_steps:
            break
        step *= LONGEST_STEP / np.abs(step).max(initial=LONGEST_STEP)
        if (higher := _line_search(objective, point, step, low, high)) is not None:
            point = higher
        elif not derivatives.improve():
            break
    return replace(point, converged=False)


def promised_gain(point: Iterate, step: Array) -> float:
    """Return the rise in the log density that its quadratic approximation gives for a step."""
    return float(step @ point.gradient - step @ point.information @ step / 2)


def newton_step(gradient: Array, information: Array, low: Any, high: Any) -> Array:
    """Return the step from `low` to `high` that maximises a concave quadratic."""
    step = np.linalg.solve(information, gradient)
    if np.all((low <= step) & (step <= high)):
        return step
    from scipy import optimize  # slow to import, and needed only at a bound

    # With information = R'R, this is the bounded least-squares solution of R step = inv(R') gradient.
    units = np.sqrt(information.diagonal())
    root = np.linalg.cholesky(information / np.outer(units, units)).T
    target = np.linalg.solve(root.T, gradient / units)
    return optimize.lsq_linear(root, target, (low * units, high * units), method="bvls", tol=1e-15).x / units


def _line_search(objective: LogDensity, point: Iterate, step: Array, low: Any, high: Any) -> Iterate | None:
    """Return the first point along ever shorter parts of a step that is higher than its start."""
    for _ in range(_BACKTRACKS if step.any() else 0):
        trial = objective(np.clip(point.t + step, low, high), point.state)
        if point.log_density < trial.log_density < np.inf:
            return trial
        step = step * _shortening(point, trial, step)
    return None


def _shortening(point: Iterate, trial: Iterate, step: Array) -> float:
    """Return the share of a failed step to try next: the top of the parabola along it, if that is known."""
    if not len(trial.gradient):
        return 0.5
    rise = step @ point.gradient
    return max(rise / (rise + point.log_density - trial.log_density) / 2, 0.1)

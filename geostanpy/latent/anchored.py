"""Expectation propagation for a model so large that the hyperparameters hardly move the sites.

See "The large route" in docs/methods.md. The sites are fitted at the peak of the hyperparameters, the
*anchor*, and then taken for the likelihood. That needs no variances, and has the right gradient at the
anchor. What it lacks elsewhere is measured along each axis and added. What is then left is measured wherever
draws are made, for the self-check.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._runtime import in_threads
from .._types import Array
from . import checks
from .ep import NEARLY_SETTLED, Normal, Sites, propagate
from .integration import Effort
from .methods import Method, PointPosterior, Visits
from .newton import Differences, Exact, Iterate, maximise
from .quadrature import Quadrature
from .rotated import IterativeHessian
from .search import Peak, find_peak
from .structures import Values
from .system import System

_EFFECTIVE_POINTS, _MOST_POINTS = 6, 80  # for each hyperparameter
_POINTS_OF_DRAWS = 12
_MOST_ANCHORS = 25
_FIRST_DIFFERENCE = 0.3
_SMALL_GAIN = 1.0  # in log density, at which the anchor stops following the search
_SEARCH_UNIT = 5.0  # conditional sds: a moderate change, for the last part of the search
_AXIS_DISTANCE = 1.8  # in sds, at which the error of keeping the sites is measured
_PARABOLA_REACH = 1.5  # in those distances; beyond it that error is continued as a line
_FAR_SHIFT = 1.5  # in sds: a correction that moves the peak so far is measured again there
_MOST_SHIFTS = 3
#: How many sds a mean may move from the anchor's before the sites are fitted afresh: where a site may rise
#: without limit, as the likelihood is not log-concave; and where the family's parameters are not determined.
_REACH, _LOOSE_REACH = 2.0, 1.0
_DETERMINED = 0.4  # the sd of a hyperparameter's log or probit, below which it counts as determined
_VISIBLE_SKEW = 0.15  # moves a 95% limit by 0.07 sd
_STRETCH_DRAWS, _SKEW_DRAWS, _VARIANCE_DRAWS = 4, 16, 32


class Anchored(Method):
    """The large route. Making one searches for its `peak`. A state is the log marginal likelihood."""

    def __init__(self, system: System, tick: Callable[[], Any]) -> None:
        super().__init__(system, tick)
        d, of_terms = len(system.hyper.free), {name for term in system.terms for name in term.limits}
        self._of_family = set(system.hyper.free) - of_terms
        self._reach = np.inf if system.family.log_concave else _REACH
        self._errors = np.zeros((2, d))  # of keeping the sites: up and down each axis of the peak
        self.peak = self._search()
        if not self._are_determined(self._of_family):
            self._reach = _LOOSE_REACH
            self.peak = self._anchored_peak(self.peak.center, np.ones(d))
        for shifts in range(_MOST_SHIFTS + 1):
            self._errors = self._measured_errors()
            gradient = (self._errors[0] - self._errors[1]) / (2 * _AXIS_DISTANCE)
            if np.linalg.norm(gradient) < _FAR_SHIFT or shifts == _MOST_SHIFTS:
                break
            self.peak = self._anchored_peak(self.peak(gradient), np.minimum(_SEARCH_UNIT * self.peak.sd, 1))
            self._errors = np.zeros((2, d))
        self._is_skewed = bool(np.abs(checks.total_skew(self._anchor, _SKEW_DRAWS)).max() > _VISIBLE_SKEW)
        finest = max(system.terms, key=lambda term: term.size).limits if system.terms else ()
        if self._are_determined({*self._of_family, *finest}):
            self.effort = Effort(_EFFECTIVE_POINTS * d, _MOST_POINTS * max(d, 2))
            self.points_of_draws = _POINTS_OF_DRAWS

    def _are_determined(self, names: set[str]) -> bool:
        """Tell whether the data leaves each of these hyperparameters little room."""
        sds = dict(zip(self.system.hyper.free, self.peak.sd, strict=True))
        return all(sds.get(name, 0) < _DETERMINED for name in names)

    def _start(self, values: Values) -> Sites:
        """Return the anchor's sites, refitted once to the likelihood if that has parameters of its own."""
        return self._anchor.refitted(self._anchor.tilt(values)) if self._of_family else self._sites

    def _log_likelihood(self, values: Values, state: Any) -> tuple[float, float]:
        normal = Normal(self.system, values, self._start(values))
        if self._has_strayed(normal):
            found = self._propagate(values, None)[1]
        else:
            found = normal.site_log_likelihood + self._correction(self.system.hyper.coordinates(values))
        return found, found

    def _has_strayed(self, normal: Normal) -> bool:
        """Tell whether some mean has moved so far that the anchor's sites no longer serve."""
        reach, anchor = self._reach, self._anchor
        return reach < np.inf and bool((np.abs(normal.mean - anchor.mean) > reach * anchor.sd).any())

    def _log_density(self, t: Array) -> float:
        return self.evaluate(t, None)[0]

    def _propagate(self, values: Values, start: Sites | None) -> tuple[Normal, float]:
        """Return the posterior with sites of its own, and its log marginal likelihood."""
        found = propagate(self.system, values, start, NEARLY_SETTLED)
        return found, found.log_likelihood - found.hessian.remainder / 2

    def _move_anchor(self, t: Array, start: Sites | None) -> float:
        """Fit the sites at `t`, and return the log density there."""
        self._anchor = propagate(self.system, self.system.hyper.values(t), start, NEARLY_SETTLED)
        self._sites = self._anchor.refitted(self._anchor.tilted)
        self._anchor.hessian.make_start()
        return self._anchor.log_likelihood + self.system.hyper.log_prior(t)

    def _newton_step(self, t: Array, differences: Differences) -> Array:
        """Return the end of one step. Derivatives there would be wasted, as the anchor moves first."""
        start = differences(Iterate(t, self._log_density(t)))
        known = Exact(lambda _: start.information, least=0)

        def objective(point: Array, _: Any) -> Iterate:
            is_start = np.array_equal(point, t)
            return start if is_start else Iterate(point, self._log_density(point), np.zeros(len(t)))

        return maximise(objective, t, known, max_steps=1).t

    def _search(self) -> Peak:
        """Take Newton steps along all axes at once while the anchor follows, and then find the peak."""
        hyper, t = self.system.hyper, self.system.hyper.start
        log_density = self._move_anchor(t, None)
        differences = Differences(self.evaluate, np.full(len(t), _FIRST_DIFFERENCE), diagonal=True)
        for _ in range(_MOST_ANCHORS if len(t) else 0):
            new = self._newton_step(t, differences)
            is_short = np.abs((new - t) / differences.steps).max() < 1
            t, last = new, log_density
            log_density = self._move_anchor(t, self._start(hyper.values(t)))
            if is_short or log_density - last < _SMALL_GAIN:
                break
        if isinstance(self._anchor.hessian, IterativeHessian):
            self._anchor.hessian.calibrate(np.random.default_rng(0))
        return self._anchored_peak(t, np.minimum(_SEARCH_UNIT * differences.steps, 1))

    def _anchored_peak(self, start: Array, unit: Array) -> Peak:
        """Find the peak, in steps measured by a `unit`, and move the anchor there."""
        found = find_peak(lambda z, _: self.evaluate(start + unit * z, None), np.zeros(len(start)))
        peak = Peak(start + unit * found.center, unit[:, None] * found.root)
        self._move_anchor(peak.center, self._start(self.system.hyper.values(peak.center)))
        return peak

    def _error_at(self, t: Array) -> float:
        """Return what the log marginal likelihood gains by sites of its own; NaN if it fails."""
        with_anchor = self.evaluate(t, None)[1]
        if with_anchor is None:
            return np.nan
        values = self.system.hyper.values(t)
        return self._propagate(values, self._start(values))[1] - with_anchor

    def _measured_errors(self) -> Array:
        """Return the error of keeping the sites, up and down each axis of the peak, less that at the peak."""
        steps = _AXIS_DISTANCE * np.eye(len(self.peak.center))
        middle, *errors = in_threads(
            self._error_at, [self.peak.center, *self.peak(steps), *self.peak(-steps)]
        )
        return np.nan_to_num(np.reshape(errors, (2, -1)) - middle)

    def _correction(self, t: Array) -> float:
        """Return the sum of the parabolas through the errors along each axis."""
        if not self._errors.any():
            return 0.0
        (up, down), x = self._errors, self.peak.standardise(t) / _AXIS_DISTANCE
        square = np.abs(x) * np.minimum(np.abs(x), _PARABOLA_REACH)
        return float(x @ (up - down) + square @ (up + down)) / 2

    def posterior(self, values: Values, state: float, rng: np.random.Generator) -> PointPosterior:
        """Approximate the posterior at a point that has been evaluated, with sites of its own."""
        found, log_likelihood = self._propagate(values, self._start(values))
        transport = found.transport(_STRETCH_DRAWS, rng) if self._is_skewed else None
        return PointPosterior(
            found.corrected[2],
            found.sd**2 * found.tilted.variance,
            partial(found.sample, transport=transport, paired=True),
            settled=found.error < NEARLY_SETTLED and found.tilted.resolved,
            log_ratio=log_likelihood - state,
            # A cavity is a small difference of precisions, for which estimated variances will not do.
            held_out=None if isinstance(found.hessian, IterativeHessian) else found.leave_one_out(),
        )

    def held_out(self, quadrature: Quadrature, visits: Visits) -> Iterator[tuple[float, Array]]:
        """Yield the points that draws came from."""
        return ((share, found.held_out) for _, share, found in visits if found.held_out is not None)

    def discrepancy(self, quadrature: Quadrature, visits: Visits) -> checks.Discrepancy:
        """Add the error of keeping the sites to that of second order."""
        points, log_ratios = [point for point, _, _ in visits], [found.log_ratio for _, _, found in visits]
        variance = checks.missing_variance(self._anchor, _VARIANCE_DRAWS) if self._is_skewed else 0.0
        return checks.Discrepancy(checks.extended(quadrature, points, log_ratios), variance)

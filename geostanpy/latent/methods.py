"""The approximate methods: what each does at one value of the hyperparameters, and how it checks itself."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._types import Array
from . import checks
from .ep import Normal, Sites, mode_sites, propagate, variables, variances
from .integration import GRIDS, Design, flood, importance
from .mode import Mode
from .rotated import IterativeHessian
from .search import Peak, find_peak
from .structures import Values
from .system import System

_KEPT = 2 * 10**7  # numbers in the factors that are kept, rather than found again
_NEAR = 4.0  # an error of the sites that their last correction mends
_UNMENDED = 0.5  # the terms beyond `Normal.widening`, as a share of it


@dataclass
class Local:
    """The posterior at one point of a design.

    Attributes
    ----------
    mean, variance : ndarray
        Of the variables.
    sample : callable
        Draws columns of the latent vector and the coefficients, given a generator and their number.
    sound : bool
        Whether the iteration that found it settled.
    skew : ndarray
        The skewness that the draws lack, of each row's own likelihood; empty if they lack none.
    """

    mean: Array
    variance: Array
    sample: Callable[[np.random.Generator, int], tuple[Array, Array]]
    sound: bool
    skew: Array = field(default_factory=lambda: np.empty(0))


class Method(ABC):
    """A way to approximate the posterior of a `system`; it calls `tick` after each point that it tries."""

    #: The most points that draws come from.
    most_points: int | None = None

    def __init__(self, system: System, tick: Callable[[], Any]) -> None:
        self.system, self.tick = system, tick

    @abstractmethod
    def _height(self, values: Values, state: Any) -> tuple[float, Any]:
        """Return the log marginal likelihood, and a state, starting from that of a neighbour or None."""

    @abstractmethod
    def local(self, values: Values, state: Any) -> Local:
        """Approximate the posterior at a point that has been evaluated."""

    @abstractmethod
    def discrepancy(self, design: Design) -> checks.Discrepancy:
        """Estimate what a better approximation would change."""

    def evaluate(self, t: Array, state: Any) -> tuple[float, Any]:
        """Return the log posterior of the hyperparameters, and a state; minus infinity if that fails."""
        hyper = self.system.hyper
        height = hyper.log_prior(t)
        try:
            if np.isfinite(height):
                own, state = self._height(hyper.values(t), state)
                height += own
        except np.linalg.LinAlgError:
            height = -np.inf
        self.tick()
        return (height if np.isfinite(height) else -np.inf), state

    def design(self, peak: Peak, rng: np.random.Generator) -> Design:
        """Integrate over the hyperparameters."""
        d = len(peak.center)
        if d in GRIDS:
            return flood(self.evaluate, peak, rng)
        # The more rows, the dearer a point, and the less of each row's uncertainty is the hyperparameters'.
        wanted = float(np.clip(1e5 / len(self.system.offset), 15 * min(d, 6), 200))
        return importance(self.evaluate, peak, rng, None, wanted, int(wanted * max(d, 6) / 2))

    def held_out(self, design: Design) -> Iterator[tuple[float, Array]]:
        """Yield nothing, unless the method knows the density of each outcome given the others."""
        return iter(())

    def point(self, design: Design, k: int) -> tuple[Values, Any]:
        """Return the hyperparameters and the state at a point of the design."""
        return self.system.hyper.values(design.place(design.points[k])), design.states[k]


class Laplace(Method):
    """A normal around the mode, with its mean corrected for skewness. A state is a `Mode` and height."""

    def __init__(self, system: System, tick: Callable[[], Any]) -> None:
        super().__init__(system, tick)
        self._room = _KEPT

    def _height(self, values: Values, state: Any) -> tuple[float, tuple[Mode, float]]:
        mode, height = self.system.mode(values, None if state is None else state[0].eta)
        self._room -= mode.hessian.size
        return height, (mode if self._room > 0 else replace(mode, hessian=cast(Any, None)), height)

    def local(self, values: Values, state: tuple[Mode, float]) -> Local:
        """Approximate the posterior at a point that has been evaluated."""
        system, n, mode = self.system, len(self.system.offset), state[0]
        if mode.hessian is None:
            weights = -mode.likelihood.derivatives(mode.eta)[1]
            weights = weights if mode.converged else np.abs(weights)
            precision = system.precision(values), weights, system.dense_prior(values)[0]
            mode = replace(mode, hessian=system.latent.hessian(*precision))
        hessian, means = mode.hessian, system.mean(mode)

        def sample(rng: np.random.Generator, size: int) -> tuple[Array, Array]:
            draws = hessian.sample(rng, size)
            for draw, mean in zip(draws, means, strict=True):
                draw += mean[:, None]
            return draws

        mean = variables(system, *means)
        mean[:n] += system.offset
        variance = variances(system, hessian)
        skew = mode.likelihood.derivatives(mode.eta)[2] * variance[:n] ** 1.5
        return Local(mean, variance, sample, mode.converged, skew)

    def discrepancy(self, design: Design) -> checks.Discrepancy:
        """Compare with expectation propagation."""
        chosen = checks.probes(design)[: 1 + design.points.shape[1] * (2 - (design.effective == np.inf))]
        values, state = self.point(design, chosen[0])
        own, better = (
            self.local(values, state),
            propagate(self.system, values, mode_sites(self.system, state[0])),
        )
        if better.error > 1:
            raise np.linalg.LinAlgError("Expectation propagation did not settle.")
        gaps, start = [better.height - state[1]], better.refitted(better.tilted)
        for k in chosen[1:]:
            values, state = self.point(design, k)
            gaps.append(propagate(self.system, values, start).height - state[1])
        variance = better.sd**2 * better.tilted.cumulants[1] - own.variance
        third, heights = checks.third_cumulants(better, 64), checks.plane(design, chosen, gaps)
        return checks.Discrepancy(better.corrected[2] - own.mean, variance, third, heights)


class Propagation(Method):
    """Expectation propagation. The state is its `Sites`."""

    def __init__(self, system: System, tick: Callable[[], Any]) -> None:
        super().__init__(system, tick)
        self._seeds, self._skewed = itertools.count(), True

    def _height(self, values: Values, state: Sites | None) -> tuple[float, Sites]:
        found = propagate(self.system, values, state)
        sites = found.refitted(found.tilted) if found.error < 1 else found.sites
        return found.height, replace(sites, held_out=found.leave_one_out())

    def _normal(self, values: Values, state: Sites) -> Normal:
        return propagate(self.system, values, state)

    def local(self, values: Values, state: Sites) -> Local:
        """Approximate the posterior at a point that has been evaluated."""
        found = self._normal(values, state)
        widening = (
            found.widening(16 if self.most_points is None else 4, next(self._seeds)) if self._skewed else None
        )
        sample = partial(found.sample, widening=widening, paired=self.most_points is not None)
        sound = found.error < _NEAR and found.tilted.resolved
        return Local(found.corrected[2], found.sd**2 * found.tilted.cumulants[1], sample, sound)

    def held_out(self, design: Design) -> Iterator[tuple[float, Array]]:
        """Yield the weight of each point, and the log density there of each outcome given the others."""
        return (
            (w, state.held_out) for w, state in zip(design.weights, design.states, strict=True) if w > 1e-12
        )

    def discrepancy(self, design: Design) -> checks.Discrepancy:
        """Estimate the terms of second order."""
        chosen = checks.probes(design)
        center = self._normal(*self.point(design, chosen[0]))
        gaps = [checks.missing_height(center, 64)]
        if abs(gaps[0]) < 0.02:  # then it can hardly vary
            chosen, gaps = chosen[:1], [0.0]
        gaps += [checks.missing_height(self._normal(*self.point(design, k)), 64) for k in chosen[1:]]
        variance = _UNMENDED * checks.missing_variance(center, 256)
        return checks.Discrepancy(0 * variance, variance, 0 * variance, checks.plane(design, chosen, gaps))


class Anchored(Propagation):
    """Expectation propagation for a model so large that the hyperparameters hardly move the sites.

    Their density is found with the sites of the peak, which needs no variances, and has the right gradient
    there. What that lacks is measured along each axis and added; what is then left is measured wherever draws
    are made. The state is the height.
    """

    most_points = 12

    def __init__(self, system: System, tick: Callable[[], Any]) -> None:
        super().__init__(system, tick)
        self._of_family = set(system.hyper.free) - {name for term in system.terms for name in term.limits}
        self._lacking: Callable[[Array], float] = lambda _: 0.0
        #: Where draws were made: the coordinates, the height's error, and the held-out densities.
        self._visited: list[tuple[Array, float, Array]] = []

    def _start(self, values: Values) -> Sites:
        return self._at.refitted(self._at.tilt(values)) if self._of_family else self._sites

    def _anchor(self, t: Array, first: bool = False) -> float:
        values = self.system.hyper.values(t)
        self._at = found = propagate(self.system, values, None if first else self._start(values), _NEAR)
        self._sites = found.refitted(found.tilted)
        return found.height + self.system.hyper.log_prior(t)

    def _height(self, values: Values, state: Any) -> tuple[float, Any]:
        height = Normal(self.system, values, self._start(values)).frozen_height
        height += self._lacking(self.system.hyper.coordinates(values))
        return height, height

    def _normal(self, values: Values, state: Any) -> Normal:
        found = propagate(self.system, values, self._start(values), _NEAR)
        gap = found.height - found.hessian.remainder / 2 - state
        self._visited.append((self.system.hyper.coordinates(values), gap, found.leave_one_out()))
        return found

    def _density(self, t: Array) -> float:
        return self.evaluate(t, None)[0]

    def _climb(self) -> tuple[Array, Array]:
        """Take Newton steps along all axes at once, moving the sites along; return the end and its sds."""
        t = self.system.hyper.start
        top, sd = self._anchor(t, first=True), np.full(len(t), 0.3)
        for _ in range(25 if len(t) else 0):
            here = self._density(t)
            sides = [[self._density(t + sign * step) - here for step in np.diag(sd)] for sign in (1, -1)]
            up, down = np.maximum(sides, -1e9)
            bend = np.maximum(-up - down, sd**2)
            move, sd = np.clip(sd * (up - down) / 2 / bend, -1, 1), np.minimum(sd / np.sqrt(bend), 0.5)
            move = next(
                (move * share for share in (1, 0.5, 0.2) if self._density(t + share * move) > here), 0 * t
            )
            t, last = t + move, top
            top = self._anchor(t)
            if top - last < 1 or np.abs(move / sd).max() < 1:
                break
        return t, sd

    def search(self) -> Peak:
        """Find the peak, and anchor the sites there."""
        t, sd = self._climb()
        if isinstance(self._at.hessian, IterativeHessian):
            batches = int(np.clip(1e6 / len(self._at.sd), 4, 50))
            self._at.hessian.calibrate(np.random.default_rng(0), batches, 8)
        scale = np.minimum(5 * sd, 1)
        found = find_peak(lambda z: self._density(t + scale * z), np.zeros(len(t)))
        peak = Peak(t + scale * found.center, scale[:, None] * found.root)
        self._anchor(peak.center)
        skew = checks.third_cumulants(self._at, 16) / self._at.sd**3
        self._skewed = bool(np.abs(skew).max() > 0.15)  # which moves a 95% limit by 0.07 sd
        self._measure_lack(peak)
        return peak

    def _measure_lack(self, peak: Peak) -> None:
        """Fit a parabola, along each axis, to what the heights lack."""
        gaps, d = [], len(peak.center)
        for t in peak(1.8 * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])):
            state = self.evaluate(t, None)[1]
            if state is not None:
                self._normal(self.system.hyper.values(t), state)
            gaps.append(np.nan if state is None else self._visited.pop()[1])
        up, down = np.nan_to_num(np.reshape(gaps[1:], (2, d)) - gaps[0])

        def lacking(t: Array) -> float:
            raw = peak.standardise(t) / 1.8
            return float((raw @ (up - down) + np.abs(raw) * np.minimum(np.abs(raw), 1.5) @ (up + down)) / 2)

        self._lacking = lacking

    def design(self, peak: Peak, rng: np.random.Generator) -> Design:
        """Integrate over the hyperparameters."""
        if (d := len(peak.center)) < 3:
            return flood(self.evaluate, peak, rng)
        return importance(self.evaluate, peak, rng, None, 10 * d, 32 * d)

    def held_out(self, design: Design) -> Iterator[tuple[float, Array]]:
        """Yield the points that draws came from, as if they had equal weights."""
        return ((1 / len(self._visited), densities) for _, _, densities in self._visited)

    def discrepancy(self, design: Design) -> checks.Discrepancy:
        """Add the error of keeping the sites to that of second order."""
        places, gaps = (np.array([visit[k] for visit in self._visited]) for k in (0, 1))
        slopes = np.linalg.lstsq(places - places.mean(axis=0), gaps - gaps.mean(), rcond=1e-3)[0]
        variance = _UNMENDED * checks.missing_variance(self._at, 32) if self._skewed else 0 * self._at.sd
        return checks.Discrepancy(0 * variance, variance, 0 * variance, design.place(design.points) @ slopes)

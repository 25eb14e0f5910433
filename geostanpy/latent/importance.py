"""Adaptive importance sampling of a smooth density of a few variables.

See "Integration over hyperparameters" in docs/methods.md. Each round draws from a proposal that is fitted to
the rounds before, and all points are weighted against the mixture of all proposals (Cornuet, Marin, Mira and
Robert, 2012)::

    sampler = ImportanceSampler(evaluate, peak)
    sampler.run(wanted=50, most=640)
    sampler.points, sampler.weights, sampler.states, sampler.effective

Nothing is random. A point starts from the state of the nearest one of an earlier round, so the points of a
round can be evaluated in any order. The coordinates should be logs, logits or probits: a unit is a moderate
change.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._runtime import in_threads, without_threads
from .._types import Array
from .newton import Evaluate
from .search import Peak

_Tried = tuple[float, Any, Array]  # a log density, its state and its point

_ROUND = 8  # the fewest points of a round, for each coordinate
_GROWTH = 0.25  # later rounds add this share of the points so far
_WIDENING = 1.0
_LEVELS = (np.arange(200) + 0.5) / 200  # the quantiles at which a marginal has its kernels
_BANDWIDTH = 0.45  # the scale of a logistic kernel, in sds, for one effective point
_WIDE_SHARE = 0.05  # of each marginal, in one kernel whose scale is the sd
_PROFILE_SHARE = 0.15  # of each marginal, at least, that follows its profile
_TABLE = np.sinh(np.linspace(-4, 4, 321))  # where a marginal is tabulated, in sds
_DISTANCES = (1.7, 3.6, 6, 9, 13, 19, 27)  # from the mode, in sds, at which a profile is taken
_OFF_RIDGE, _PROFILE_FALL, _CLIFF = 3.0, 6.0, 30.0  # falls in log density; see `_profile`
_NORMAL_TAIL = 3.6  # the first of those distances at which a normal density has fallen by `_PROFILE_FALL`
_WORTH_TRYING = 0.5  # the move of the other coordinates, in sds, from which a profile tries shorter ones
_LOOSE, _SIDESTEP = 0.4, 2.0  # the sd of a coordinate that may take over from another; its step, in sds
_IDLE, _LEAP = 0.8, 3.5  # the same for one that may have a valley to cross first
_MOST_SIDESTEPS = 3
_MATCHING_POINTS = 24  # for each coordinate


def _widening(d: int) -> float:
    """Return the factor that gives the tails more than their share of points, at a like cost for any d.

    Proposals are fitted to the density to the inverse of this power, which lengthens the tails that have been
    seen. The variance of their normal scores is multiplied by it, which reaches those that have not.
    """
    return 1 + _WIDENING / np.sqrt(d)


@dataclass
class Marginal:
    """A smooth distribution of one coordinate t, as a table."""

    t: Array
    scores: Array
    log_density: Array

    @classmethod
    def around(cls, centers: Array, count: float) -> "Marginal":
        """Smooth the quantiles of `count` effective points by logistic kernels, with one wide one."""
        mean, sd = centers.mean(), centers.std()
        scales = np.r_[np.full(len(centers), _BANDWIDTH * sd * count**-0.2), sd]
        shares = np.r_[np.full(len(centers), (1 - _WIDE_SHARE) / len(centers)), _WIDE_SHARE]
        t = mean + sd * _TABLE
        gaps = (t[:, None] - np.r_[centers, mean]) / scales
        below, above = special.expit(gaps), special.expit(-gaps)
        lower, upper = below @ shares, above @ shares
        scores = special.ndtri(np.minimum(lower, upper)) * np.sign(upper - lower)
        return cls(t, scores, np.log((below * above) @ (shares / scales)))


class Proposal:
    """Any `marginals`, joined by a normal copula with the correlations of a `covariance`."""

    def __init__(self, marginals: list[Marginal], covariance: Array) -> None:
        sd = np.sqrt(covariance.diagonal())
        self.marginals, self.correlation = marginals, covariance / np.outer(sd, sd)
        self._normal = Peak(np.zeros(len(sd)), np.linalg.cholesky(_widening(len(sd)) * self.correlation))

    def scores(self, points: Array) -> Array:
        """Return the normal score of each coordinate."""
        pairs = zip(points.T, self.marginals, strict=True)
        return np.stack([np.interp(t, marginal.t, marginal.scores) for t, marginal in pairs], axis=-1)

    def coordinates(self, scores: Array) -> Array:
        """Invert `scores`."""
        pairs = zip(scores.T, self.marginals, strict=True)
        return np.stack([np.interp(z, marginal.scores, marginal.t) for z, marginal in pairs], axis=-1)

    def points(self, count: int, first: int = 0) -> Array:
        """Return a stretch of an evenly spread sequence, whose normal scores come in opposite pairs."""
        d, index = len(self.marginals), np.arange(first, first + count)
        # A Kronecker sequence, whose steps are the inverse powers of the root of x^(d + 1) = x + 1.
        root = np.roots(np.r_[1, np.zeros(d - 1), -1, -1]).real.max()
        uniform = (0.5 + np.outer(1 + index // 2, root ** -np.arange(1, d + 1))) % 1
        return self.coordinates(self._normal(special.ndtri(uniform) * (-1) ** index[:, None]))

    def log_density(self, points: Array) -> Array:
        """Return the normalised log density."""
        scores, pairs = self.scores(points), zip(points.T, self.marginals, strict=True)
        copula = (scores**2 - self._normal.standardise(scores) ** 2).sum(axis=1) / 2
        marginals = sum(np.interp(t, marginal.t, marginal.log_density) for t, marginal in pairs)
        return copula - np.log(self._normal.root.diagonal()).sum() + marginals


class ImportanceSampler:
    """Weighted points of a density, to which `run` adds.

    Parameters
    ----------
    evaluate : callable
        Its log density is minus infinity where it fails.
    peak : Peak
        The normal approximation at the mode.
    state : object
        What the first evaluation, at the mode, is given.

    Attributes
    ----------
    points, log_densities, weights : ndarray
        The weights sum to one.
    states : list
        What each evaluation left.
    effective : float
        The effective size of the sample.
    proposal : Proposal
        The one for the next round.
    """

    def __init__(self, evaluate: Evaluate, peak: Peak, state: Any = None) -> None:
        d, at_mode = len(peak.center), evaluate(peak.center, state)
        if at_mode[0] == -np.inf:
            raise np.linalg.LinAlgError("The density is nil at its mode.")
        self._evaluate, self._state = evaluate, at_mode[1]
        self._power = 1 / _widening(d)
        profiles = in_threads(lambda j: _profile(evaluate, peak, j, at_mode), range(d))
        self._profiles = [_quantiles(profile, self._power) for profile in profiles]
        marginals = [Marginal.around(centers, _ROUND * d) for centers in self._profiles]
        self.proposal = Proposal(marginals, peak.root @ peak.root.T)
        self._rounds: list[tuple[int, Proposal]] = []
        self.points = np.empty((0, len(peak.center)))
        self.log_densities = self.weights = np.empty(0)
        self.states: list[Any] = []
        self.effective = 0.0

    def run(self, wanted: float, most: int) -> None:
        """Add rounds until the effective size is as `wanted`, or there are `most` points.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the density fails at every point of the first round.
        """
        while self.effective < wanted and len(self.points) < most:
            count, d = self.points.shape
            self._add_round(2 * int(max(_ROUND * d, _GROWTH * count) / 2))

    def _add_round(self, count: int) -> None:
        new = self.proposal.points(count, first=len(self.points))
        found = in_threads(lambda point: self._evaluate(point, self._nearest_state(point)), list(new))
        self._rounds.append((count, self.proposal))
        self.points = np.vstack([self.points, new])
        self.log_densities = np.r_[self.log_densities, [log_density for log_density, _ in found]]
        self.states += [state for _, state in found]
        if not np.isfinite(self.log_densities).any():
            raise np.linalg.LinAlgError("The density is nil at every point tried.")
        parts = [np.log(size) + proposal.log_density(self.points) for size, proposal in self._rounds]
        log_mixture = np.logaddexp.reduce(parts)
        self.weights = special.softmax(self.log_densities - log_mixture)
        if np.isnan(self.weights).any():
            raise np.linalg.LinAlgError("The proposal has collapsed to a point.")
        self.effective = float(1 / (self.weights @ self.weights))
        self.proposal = self._adapted(special.softmax(self._power * self.log_densities - log_mixture))

    def _adapted(self, weights: Array) -> Proposal:
        """Fit a proposal to the points. While few of them carry the weight, the profiles have more say."""
        d, effective = self.points.shape[1], 1 / (weights @ weights)
        trust = min(effective / (effective + 2 * d), 1 - _PROFILE_SHARE)
        shares = np.r_[trust * weights, np.full(len(_LEVELS), (1 - trust) / len(_LEVELS))]
        marginals = []
        for t, profile in zip(self.points.T, self._profiles, strict=True):
            ascending, below = distribution(np.r_[t, profile], shares)
            marginals.append(Marginal.around(np.interp(_LEVELS, below, ascending), effective + _ROUND * d))
        last = Proposal(marginals, self.proposal.correlation)
        covariance = weighted_moments(last.scores(self.points), weights)[1]
        return Proposal(marginals, trust * covariance + (1 - trust) * last.correlation)

    def _nearest_state(self, point: Array) -> Any:
        usable = np.flatnonzero(np.isfinite(self.log_densities))
        if not len(usable):
            return self._state
        return self.states[usable[((self.points[usable] - point) ** 2).sum(axis=1).argmin()]]


def _profile(evaluate: Evaluate, peak: Peak, j: int, at_mode: tuple[float, Any]) -> Array:
    """Return ascending values of coordinate j, and the log density on the ridge at each.

    The others follow their regression on it, until the density has fallen by `_OFF_RIDGE`. Where two
    variances compete, the ridge then bends, as one takes over and stops rising. So each further step tries
    the others where they were, halfway and moved on, and keeps the best.
    A variance that was idle may also take over, so each loose coordinate is then tried to both sides.
    """
    own = np.eye(len(peak.center))[j] * peak.sd[j]
    others = peak.root @ peak.root[j] / peak.sd[j] - own
    loose = (peak.sd > _LOOSE) & (own == 0) & (peak.sd[j] > _LOOSE / 4)
    idle = loose & (peak.sd > _IDLE)
    lengths = np.vstack([_SIDESTEP * np.diag(peak.sd)[loose], _LEAP * np.diag(peak.sd)[idle]])
    sidesteps = np.vstack([lengths, -lengths])
    found = {peak.center[j]: at_mode[0]}
    for sign in (-1, 1):
        t, state = peak.center, at_mode[1]
        for distance, step in zip(_DISTANCES, sign * np.diff(_DISTANCES, prepend=0), strict=True):
            top, trials = max(found.values()), []
            may_bend = abs(step) * np.abs(others / peak.sd).max() > _WORTH_TRYING
            for share in (1, 0, 0.5) if may_bend else (1,):
                point = t + step * (own + share * others)
                trials.append((*evaluate(point, state), point))
                if trials[-1][0] > top - _OFF_RIDGE:
                    break
            log_density, state, t = max(trials, key=lambda trial: trial[0])
            if log_density < top - _OFF_RIDGE:
                log_density, state, t = _step_aside(evaluate, (log_density, state, t), sidesteps)
            found[t[j]] = max(log_density, top - _CLIFF)
            # A tail that is longer than a normal one holds more mass beyond the same fall, in proportion.
            length = max(distance / _NORMAL_TAIL, 1)
            if log_density + np.log(length) < top - _PROFILE_FALL:
                break
    return np.array(sorted(found.items())).T


def _step_aside(evaluate: Evaluate, start: _Tried, sidesteps: Array) -> _Tried:
    """Take the best of some steps, if any raises the density, and repeat it while it does."""
    best = start
    for _ in range(_MOST_SIDESTEPS):
        last, state, t = best
        best = max([best, *((*evaluate(point, state), point) for point in t + sidesteps)], key=lambda x: x[0])
        if best[0] == last:
            break
        sidesteps = (best[2] - t)[None]
    return best


def _quantiles(profile: Array, power: float) -> Array:
    """Return the quantiles at `_LEVELS` of a power of the density in a `_profile`."""
    t, log_densities = profile
    fine = np.linspace(t[0], t[-1], 4 * len(_LEVELS))
    # For a normal density, the root of the fall is linear on each side.
    roots = np.interp(fine, t, np.sqrt(log_densities.max() - log_densities))
    ascending, below = distribution(fine, special.softmax(-power * roots**2))
    return np.interp(_LEVELS, below, ascending)


def matched(peak: Peak, evaluate: Evaluate) -> Peak:
    """Return the normal with a skewed density's mean and covariance, starting from that at its mode."""
    with without_threads():  # such densities are cheap
        sampler = ImportanceSampler(evaluate, peak, peak.state)
        sampler.run(wanted=np.inf, most=_MATCHING_POINTS * len(peak.center))
    mean, covariance = weighted_moments(sampler.points, sampler.weights)
    # A share of the old covariance guards against a few points taking all the weight.
    return Peak(mean, np.linalg.cholesky(0.9 * covariance + 0.1 * peak.root @ peak.root.T))


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of points whose weights sum to one."""
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def distribution(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return weighted values in ascending order, and the share of the weight below each."""
    order = np.argsort(values)
    return values[order], np.cumsum(weights[order]) - weights[order] / 2


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` positions in proportion to their weights, by systematic resampling."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random()) / count)

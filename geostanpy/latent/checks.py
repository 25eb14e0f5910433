"""How far an approximate posterior may be off, judged by the next better approximation.

See "The self-check" in docs/methods.md. For the Laplace method that is expectation propagation. For that, it
is the terms of second order in its expansion (Opper, Paquet and Winther, 2013), which are sums over pairs of
sites and are estimated from draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._types import Array
from .ep import Normal
from .quadrature import Quadrature
from .tilting import displace

#: The share of the variance from pairs of sites that the stretch is taken to leave out. It restores the
#: leading term alone, and the share was set by comparisons with NUTS.
_UNRESTORED = 0.5
_SUSPECT, _MORE_DRAWS = 0.12, 8  # a missing variance that is estimated again, from so many times the draws
_PROBE_SCORE = 1.5  # how far from the middle the hyperparameters are probed
_LEAST_PROBE_WEIGHT = 1e-5  # as a share of the largest
_SCORES = -1.96, 0.0, 1.96  # of the quantiles that are checked
_NEWTON_STEPS, _LONGEST_STEP = 3, 2.0  # towards a quantile; in sds
_MOST_SKEW = 1.5  # as far as the Cornish-Fisher expansion is followed
_LEAST_VARIANCE = 0.01  # as a share of that before a change


@dataclass
class Discrepancy:
    """What a better approximation changes.

    Attributes
    ----------
    log_ratios : ndarray
        The change of the log density at each point of the quadrature.
    variance, mean, skew : ndarray or float
        The changes of each variable in standard units, given typical hyperparameters.
    """

    log_ratios: Array
    variance: Array | float
    mean: Array | float = 0.0
    skew: Array | float = 0.0

    def of(self, part: slice) -> "Discrepancy":
        """Return that of some variables."""
        changes = self.variance, self.mean, self.skew
        return Discrepancy(
            self.log_ratios, *(np.asarray(own)[part] if np.ndim(own) else own for own in changes)
        )


def probes(quadrature: Quadrature) -> list[int]:
    """Return the point nearest to the middle, and then one on each side for each hyperparameter."""
    scores, weights = quadrature.scores, quadrature.weights
    steps = _PROBE_SCORE * np.eye(scores.shape[1])
    usable, found = weights > _LEAST_PROBE_WEIGHT * weights.max(), []
    for target in [np.zeros(len(steps)), *steps, *-steps][: usable.sum()]:
        found.append(int(np.where(usable, ((scores - target) ** 2).sum(axis=1), np.inf).argmin()))
        usable[found[-1]] = False
    return found


def extended(quadrature: Quadrature, chosen: Array | list[int], log_ratios: Array | list[float]) -> Array:
    """Extend changes of the log density from the `chosen` points to all, by a parabola in each score."""
    scores, d = quadrature.scores, quadrature.scores.shape[1]
    columns = np.column_stack([np.ones(len(scores)), scores, (scores**2 - 1) / 2])
    # The ridge keeps a curvature that few points can hardly tell from following their noise.
    known, ridge = columns[chosen], np.diag(np.repeat([0, 1e-3, 0.3], [1, d, d]))
    return columns @ np.linalg.solve(known.T @ known + ridge, known.T @ log_ratios)


def total_skew(normal: Normal, count: int) -> Array:
    """Return the skewness of each variable: from its own site, and from all those that it moves with."""
    return normal.tilted.skew + normal.borrowed_skew(count, np.random.default_rng(0))


def missing_log_likelihood(normal: Normal, count: int) -> float:
    """Return what pairs of sites add to the log marginal likelihood, estimated from `count` draws."""
    degrees = np.arange(len(normal.tilted.series))[:, None]
    series = normal.tilted.series * np.sqrt((degrees + 1) / 2)

    def measure(z: Array) -> Array:
        moves = displace(series, z)
        return (moves * normal.from_others(moves)).sum(axis=0)

    # The same draws at every point keep the noise out of the differences between points.
    return float(normal.average(measure, count, np.random.default_rng(0)))


def missing_variance(normal: Normal, count: int) -> Array:
    """Return what pairs of sites add to each standard variance, beyond what the transport gives."""
    rng, degrees = np.random.default_rng(0), np.arange(len(normal.tilted.series))[:, None]
    series = normal.tilted.series * np.sqrt(degrees * (degrees + 2))
    series[4:] = 0  # these are small, and slow to average out

    def measure(z: Array) -> Array:
        moves = displace(series, z)
        others = normal.from_others(moves)
        # Random signs leave only each site's product with itself, which the tilted marginal already holds.
        alone = normal.from_others(moves * rng.choice([-1, 1], z.shape))
        return _UNRESTORED * (2 * moves * others + others**2 - alone**2)

    found = normal.average(measure, count, rng)
    # The largest of many noisy estimates is too large, and would raise a false alarm.
    return found if np.abs(found).max() < _SUSPECT else normal.average(measure, _MORE_DRAWS * count, rng)


@dataclass
class NormalMixture:
    """The variables as a mixture over the points that draws came from.

    Attributes
    ----------
    shares : ndarray
    means, sds, skews : ndarray
        Points by variables.
    """

    shares: Array
    means: Array
    sds: Array
    skews: Array | float = 0.0

    def changed(self, change: Discrepancy, points: Array, lacking_skews: Array) -> "NormalMixture":
        """Return the mixture under a better approximation, given its `points` in the quadrature."""
        return NormalMixture(
            special.softmax(np.log(self.shares) + change.log_ratios[points]),
            self.means + change.mean * self.sds,
            self.sds * np.sqrt(np.maximum(1 + change.variance, _LEAST_VARIANCE)),
            np.clip(lacking_skews + change.skew, -_MOST_SKEW, _MOST_SKEW),
        )

    def quantiles(self) -> Array:
        """Return the lower 95% limit, the median and the upper limit of each variable.

        Newton's method works on the normal score of the probability, which is linear for a single normal.
        """
        mean = self.shares @ self.means
        sd = np.sqrt(self.shares @ (self.sds**2 + (self.means - mean) ** 2))
        found = mean + np.outer(_SCORES, sd)
        for quantile, wanted in zip(found, _SCORES, strict=True):
            for _ in range(_NEWTON_STEPS):
                z = (quantile - self.means) / self.sds
                z -= self.skews * (wanted**2 - 1) / 6
                score = special.ndtri(np.clip(self.shares @ special.ndtr(z), 1e-12, 1 - 1e-12))
                slope = self.shares @ (np.exp((score**2 - z**2) / 2) / self.sds)
                quantile += np.clip((wanted - score) / slope, -_LONGEST_STEP * sd, _LONGEST_STEP * sd)
        return found


def errors(found: NormalMixture, better: NormalMixture, outward: Callable[[Array], Array]) -> Array:
    """Return the largest change of each variable's median and 95% limits after `outward`, in sds."""
    old, new = outward(found.quantiles()), outward(better.quantiles())
    gaps, sd = np.abs(new - old).max(axis=0), (new[-1] - new[0]) / (_SCORES[-1] - _SCORES[0])
    return np.where(gaps <= 1e-12 * np.abs(old[0]), 0.0, gaps / sd)

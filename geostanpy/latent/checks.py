"""How far an approximate posterior may be off, judged by the next better approximation.

For the Laplace method that is expectation propagation. For that, it is the terms of second order in its
expansion (Opper, Paquet and Winther 2013), which are sums over pairs of sites and are estimated from draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from .._types import Array
from .ep import Normal
from .integration import Design
from .tilting import displace

_NODES, _WEIGHTS = hermite_e.hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_PSEUDO_DRAWS = 4181


@dataclass
class Discrepancy:
    """What a better approximation changes.

    Attributes
    ----------
    mean, variance, third : ndarray
        The changes of each variable's first three cumulants, given typical hyperparameters.
    heights : ndarray
        The change of the log density at each point of the design.
    """

    mean: Array
    variance: Array
    third: Array
    heights: Array


def probes(design: Design) -> list[int]:
    """Return the points nearest to the mean, and to one sd from it each way along each axis."""
    mean, covariance = design.moments
    steps = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(mean))).T
    unusable = np.where(design.heights > design.heights.max() - 10 - len(mean), 0, np.inf)
    found: list[int] = []
    for target in mean + np.vstack([0 * mean, steps, -steps]):
        distances = ((design.points - target) ** 2).sum(axis=1) + unusable
        if np.isfinite(distances.min()):
            found.append(int(distances.argmin()))
            unusable[found[-1]] = np.inf
    return found


def plane(design: Design, chosen: list[int], heights: list[float]) -> Array:
    """Extend heights at the `chosen` points to the whole design, linearly."""
    columns = np.column_stack([np.ones(len(design.points)), design.points])
    return columns @ np.linalg.lstsq(columns[chosen], heights)[0]


def third_cumulants(normal: Normal, count: int) -> Array:
    """Return the third cumulant of each variable: from its own site, and from all those it moves with."""
    return (normal.tilted.cumulants[2] + normal.borrowed_skew(count)) * normal.sd**3


def missing_height(normal: Normal, count: int) -> float:
    """Return what pairs of sites add to the log marginal likelihood."""
    series = normal.series * np.sqrt(np.arange(1, len(normal.series) + 1) / 2)[:, None]

    def measure(z: Array, _: np.random.Generator) -> Array:
        moves = displace(series, z)
        return (moves * normal.from_others(moves)).sum(axis=0)

    return float(normal.average(measure, count))


def missing_variance(normal: Normal, count: int) -> Array:
    """Return what pairs of sites add to the variance of each variable, beyond what `Normal.moves` gives."""
    series = normal.series * np.sqrt(np.arange(1, len(normal.series) + 1) ** 2 - 1)[:, None]
    series[4:] = 0  # these are small, and slow to average out

    def measure(z: Array, rng: np.random.Generator) -> Array:
        # Random signs leave only each site's product with itself, which the tilted marginal already holds.
        moves = displace(series, z)
        others, alone = (normal.from_others(own) for own in (moves, moves * rng.choice([-1, 1], z.shape)))
        return 2 * moves * others + others**2 - alone**2

    return normal.average(measure, count) * normal.sd**2


@dataclass
class Mixture:
    """The variables' means and variances, and the skewness that draws lack, at each point they came from."""

    points: Array
    shares: Array
    means: Array
    variances: Array
    skews: Array

    def tail_errors(self, outward: Callable[[Array], Array]) -> Array:
        """Return what `errors` misses: the effect on a row's limits of skewness at untypical points."""
        strength, errors = self.shares @ np.minimum(self.skews**2, 2), np.zeros(self.means.shape[1])
        rows = np.argsort(-strength)[: min(50, np.sum(strength > 0.05))]
        if len(rows):
            steps = np.arange(_PSEUDO_DRAWS) + 0.5  # a Fibonacci lattice over points and normal scores
            at = np.ix_(np.searchsorted(np.cumsum(self.shares)[:-1], steps / _PSEUDO_DRAWS), rows)
            z = special.ndtri(steps * (5**0.5 - 1) / 2 % 1)[:, None]
            bent = z + np.clip(self.skews[at], -1.5, 1.5) * (np.minimum(z**2, 6) - 1) / 6
            old, new = (
                np.quantile(
                    outward(self.means[at] + own * np.sqrt(self.variances[at])), [0.025, 0.975], axis=0
                )
                for own in (z, bent)
            )
            errors[rows] = np.abs(new - old).max(axis=0) / ((new[1] - new[0]) / 3.92)
        return errors

    def _moments(self, shares: Array) -> tuple[Array, Array]:
        mean = shares @ self.means
        return mean, shares @ (self.variances + (self.means - mean) ** 2)

    def errors(self, change: Discrepancy, outward: Callable[[Array], Array]) -> Array:
        """Return the largest change of each variable's mean and 95% limits, in sds, after `outward`."""
        mean, variance = self._moments(self.shares)
        better, wider = self._moments(special.softmax(np.log(self.shares) + change.heights[self.points]))
        wider = np.maximum(wider + change.variance, 0.01 * wider)
        z = np.r_[-1.96, 1.96, _NODES][:, None]
        with np.errstate(all="ignore"):
            skew = np.clip(change.third / wider**1.5, -1.5, 1.5) * (np.minimum(z**2, 6) - 1) / 6
            old, new = (
                outward(mean + z * np.sqrt(variance)),
                outward(better + change.mean + (z + skew) * np.sqrt(wider)),
            )
            gaps = np.abs([*(new - old)[:2], _WEIGHTS @ (new - old)[2:]]).max(axis=0)
            sd = np.sqrt(_WEIGHTS @ (new[2:] - _WEIGHTS @ new[2:]) ** 2)
            sd = np.minimum(sd, (new[1] - new[0]) / 3)  # the data may cut off the tail that a normal has
            return np.where(gaps > 1e-12 * np.abs(old[0]), gaps / sd, 0.0)


def median_shift(draws: Array, log_weights: Array) -> float:
    """Return how far weights move the median of some draws, in their sds."""
    order = np.argsort(draws)
    weights = special.softmax(log_weights[order])
    median = np.interp(0.5, np.cumsum(weights) - weights / 2, draws[order])
    return float(abs(median - np.median(draws)) / max(draws.std(), 1e-300))

"""Tilted marginals: a normal marginal, with one row's exact likelihood in place of its site.

See "Expectation propagation" in docs/methods.md. All is in the standard units z of the normal marginal, on
one even grid of nodes for all rows. The trapezoid rule converges there as fast as Gauss-Hermite's, and its
nodes also give quantiles.
"""

from collections.abc import Callable
from functools import cached_property
from math import factorial

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from .._types import Array

#: Grids from coarse to fine.
GRIDS = [step * np.arange(-half, half + 1) for step, half in ((0.85, 7), (0.55, 14), (0.3, 32), (0.15, 80))]
_POWERS = [nodes ** np.arange(1, 5)[:, None] for nodes in GRIDS]
# A grid is fine enough if a wave near the fastest that it can hold has a small mean, which bounds the far
# smaller error of a smooth function's mean. It is wide enough if its outermost nodes have little mass.
_WAVES = [np.exp(0.87j * np.pi * np.arange(len(nodes))) for nodes in GRIDS]
_GOOD_WAVE, _GOOD_EDGE = 0.02, 2e-5
_TOLERABLE_WAVE, _TOLERABLE_EDGE = 0.3, 2e-4  # on the finest grid
_LEAST_VARIANCE = 1e-4
_WEAK = 0.15  # a skewness below which the Cornish-Fisher expansion gives the quantiles
_LEAST_LINEAR_SHARE = 0.1  # of a tilted variance, that a series leaves to its linear term
_DEGREE = 5
_KNOTS, _KNOT_WEIGHTS = hermite_e.hermegauss(8)
_NORMS = np.array([factorial(k) for k in range(_DEGREE + 1)])
#: From a function's values at the knots to its Hermite series, and from that to its series of powers.
_PROJECTION = hermite_e.hermevander(_KNOTS, _DEGREE).T * _KNOT_WEIGHTS / _KNOT_WEIGHTS.sum() / _NORMS[:, None]
_TO_POWERS = np.array(
    [np.pad(hermite_e.herme2poly([0] * k + [1]), (0, _DEGREE - k)) for k in range(_DEGREE + 1)]
).T
_REACH = 4.2  # a polynomial is trusted only between the outermost knots
_FURTHEST_SCORE = 45.0  # beyond that of any probability in floating point


class Tilted:
    """The tilted distribution of each row.

    Attributes
    ----------
    grid : int
        A position in `GRIDS`.
    mass : ndarray
        The probabilities, nodes by rows.
    log_mass : ndarray
        The log of the normal marginal's mean of the ratio of likelihood to site.
    resolved : bool
        Whether the grid is fine and wide enough for every row.
    mean, variance : ndarray
    """

    def __init__(self, grid: int, mass: Array, log_mass: Array, resolved: bool) -> None:
        self.grid, self.mass, self.log_mass, self.resolved = grid, mass, log_mass, resolved
        self.mean, self._second, self._third, self._fourth = _POWERS[grid] @ mass
        self.variance = np.maximum(self._second - self.mean**2, _LEAST_VARIANCE)

    @cached_property
    def skew(self) -> Array:
        """The skewness."""
        central = self._third - self.mean * (3 * self._second - 2 * self.mean**2)
        return central / (self.variance * np.sqrt(self.variance))

    @cached_property
    def kurtosis(self) -> Array:
        """The excess kurtosis."""
        square = self.mean**2
        central = self._fourth - 4 * self.mean * self._third + square * (6 * self._second - 3 * square)
        return central / self.variance**2 - 3

    @cached_property
    def series(self) -> Array:
        """Hermite series, degrees by rows, for the move from z to its tilted quantile.

        They have mean zero, since the normal marginal is moved to the tilted mean by other means.
        """
        sd, series = np.sqrt(self.variance), np.zeros((_DEGREE + 1, len(self.mean)))
        series[2] = self.skew / 6
        series[3] = self.kurtosis / 24 - self.skew**2 / 18
        strong = np.flatnonzero(np.maximum(np.abs(self.skew), np.abs(self.kurtosis) / 2) > _WEAK)
        if len(strong):
            series[2:, strong] = (_PROJECTION @ self._quantile_moves(strong))[2:] / sd[strong]
        # The linear term makes up the tilted variance.
        series[1] = np.sqrt(np.maximum(1 - _NORMS @ series**2, _LEAST_LINEAR_SHARE))
        series *= sd
        series[1] -= 1
        return series

    def _quantile_moves(self, rows: Array) -> Array:
        """Return the tilted quantile at each knot, less the knot: knots by rows."""
        # Against the normal on the same nodes, the errors of the two cumulative sums cancel.
        normal = _normal_scores(special.softmax(-(GRIDS[self.grid][:, None] ** 2) / 2))
        tilted = _normal_scores(self.mass[:, rows])
        # The rows are laid end to end, so that one interpolation serves them all.
        starts = (2 * _FURTHEST_SCORE + 1) * np.arange(len(rows))
        wanted, known = (_KNOTS + starts[:, None]).ravel(), (tilted + starts).T.ravel()
        quantiles = np.interp(wanted, known, np.tile(normal.ravel(), len(rows)))
        return quantiles.reshape(len(rows), -1).T - _KNOTS[:, None]


def _normal_scores(mass: Array) -> Array:
    """Return the normal score of each boundary between nodes, and of the two ends."""
    below, above = np.cumsum(mass[:-1], axis=0), np.cumsum(mass[:0:-1], axis=0)[::-1]
    scores = special.ndtri(np.maximum(np.minimum(below, above), 1e-300)) * np.where(below < above, 1, -1)
    end = np.full((1, mass.shape[1]), _FURTHEST_SCORE)
    return np.vstack([-end, scores, end])


def tilt(log_ratio: Callable[[Array], Array], grid: int = 0) -> Tilted:
    """Tilt standard normals by a function of a column of nodes, on the first grid from `grid` that serves."""
    while True:
        z = GRIDS[grid][:, None]
        log_normal = -z * z / 2
        with np.errstate(all="ignore"):
            mass = log_ratio(z) + log_normal
        top = mass.max(axis=0)
        if np.isnan(top).any():  # overflow, far out in a tail
            top = np.fmax(mass, -np.inf, out=mass).max(axis=0)
        if not np.isfinite(top).all():
            raise np.linalg.LinAlgError("A likelihood is nil wherever its linear predictor may lie.")
        mass -= top
        total = np.exp(mass, out=mass).sum(axis=0)
        mass /= total
        wave = np.hypot(_WAVES[grid].real @ mass, _WAVES[grid].imag @ mass).max()
        edge = (mass[0] + mass[-1]).max()
        if (wave < _GOOD_WAVE and edge < _GOOD_EDGE) or grid == len(GRIDS) - 1:
            log_mass = top + np.log(total / np.exp(log_normal).sum())
            return Tilted(grid, mass, log_mass, bool(wave < _TOLERABLE_WAVE and edge < _TOLERABLE_EDGE))
        grid += 1


def displace(series: Array, z: Array) -> Array:
    """Evaluate each row's Hermite series at its row of `z`, by Horner's rule."""
    degree = max(np.flatnonzero(series.any(axis=1)).max(initial=0), 1)
    powers, inside = (_TO_POWERS @ series)[: degree + 1, :, None], np.clip(z, -_REACH, _REACH)
    result = powers[degree] * inside
    for power in powers[degree - 1 : 0 : -1]:
        result += power
        result *= inside
    result += powers[0]
    return result

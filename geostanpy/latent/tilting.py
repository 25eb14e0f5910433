"""Tilted marginals: a normal marginal, with one row's exact likelihood in place of its site.

See "Expectation propagation" in docs/methods.md. All is in the standard units z of the normal marginal, on
an even grid of nodes. The trapezoid rule converges there as fast as Gauss-Hermite's, and its
nodes also give quantiles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import factorial

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from .._runtime import cached_property, in_threads
from .._types import Array

#: Grids from coarse to fine.
GRIDS = [step * np.arange(-half, half + 1) for step, half in ((0.85, 7), (0.55, 14), (0.3, 32), (0.15, 80))]
# A grid is fine enough if a wave near the fastest that it can hold has a small mean, which bounds the far
# smaller error of a smooth function's mean. It is wide enough if its outermost nodes have little mass.
_GOOD_WAVE, _GOOD_EDGE = 0.02, 2e-5
_TOLERABLE_WAVE, _TOLERABLE_EDGE = 0.3, 2e-4  # on the finest grid
_WAVE = 0.87 * np.pi  # radians from one node to the next
_AT_ONCE = 2**16  # values of a likelihood, so that they stay in the cache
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
#: A polynomial is trusted only between the outermost knots.
REACH = 4.2
_FURTHEST_SCORE = 45.0  # beyond that of any probability in floating point


def _integrands(z: Array) -> Array:
    """Return rows of 1, four powers of the nodes, the two parts of the wave, and the outermost nodes."""
    angle = _WAVE * np.arange(len(z))
    return np.vstack([z ** np.arange(5)[:, None], np.cos(angle), np.sin(angle), np.abs(z) == z[-1]])


_INTEGRANDS = [_integrands(nodes) for nodes in GRIDS]


@dataclass
class _Piece:
    """The `mass` of some `rows` at the nodes of one `grid`, up to a factor for each; nodes by rows."""

    grid: int
    rows: Array
    mass: Array


class Tilted:
    """The tilted distribution of each row, on the first grid that serves it.

    Parameters
    ----------
    log_ratio : callable
        Given a column of nodes and ascending positions of rows, it returns the log of the ratio of
        likelihood to site: nodes by rows.
    count : int
        The number of rows.

    Attributes
    ----------
    log_mass : ndarray
        The log of the normal marginal's mean of that ratio.
    resolved : bool
        Whether a grid is fine and wide enough for every row.
    mean, variance : ndarray

    Raises
    ------
    numpy.linalg.LinAlgError
        If a ratio is nil at every node.
    """

    def __init__(self, log_ratio: Callable[[Array, Array], Array], count: int) -> None:
        self.log_mass, self._means = np.empty(count), np.empty((len(_INTEGRANDS[0]) - 1, count))
        self.mean, self._second, self._third, self._fourth, cosine, sine, edge = self._means
        self._pieces: list[_Piece] = []
        rows = np.arange(count)
        for grid, nodes in enumerate(GRIDS):
            step = _AT_ONCE // len(nodes)
            blocks = [rows[first : first + step] for first in range(0, len(rows), step)]
            self._pieces += in_threads(partial(self._integrate, log_ratio, grid), blocks)
            wave = np.sqrt(cosine[rows] ** 2 + sine[rows] ** 2)
            is_good = (wave < _GOOD_WAVE) & (edge[rows] < _GOOD_EDGE)
            self.resolved = bool(wave.max() < _TOLERABLE_WAVE and edge[rows].max() < _TOLERABLE_EDGE)
            if not len(rows := rows[~is_good]):
                break
        self.variance = np.maximum(self._second - self.mean**2, _LEAST_VARIANCE)

    def _integrate(self, log_ratio: Callable[[Array, Array], Array], grid: int, rows: Array) -> _Piece:
        """Enter the means of the `_INTEGRANDS` for some rows, in place of those from any coarser grid."""
        z = GRIDS[grid][:, None]
        log_normal = -z * z / 2
        with np.errstate(all="ignore"):
            mass = log_ratio(z, rows)
            mass += log_normal
        top = mass.max(axis=0)
        if np.isnan(top).any():  # overflow, far out in a tail
            top = np.fmax(mass, -np.inf, out=mass).max(axis=0)
        if not np.isfinite(top).all():
            raise np.linalg.LinAlgError("A likelihood is nil wherever its linear predictor may lie.")
        mass -= top
        sums = _INTEGRANDS[grid] @ np.exp(mass, out=mass)
        self.log_mass[rows] = top + np.log(sums[0] / np.exp(log_normal).sum())
        self._means[:, rows] = sums[1:] / sums[0]
        return _Piece(grid, rows, mass)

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
        is_strong = np.maximum(np.abs(self.skew), np.abs(self.kurtosis) / 2) > _WEAK
        for piece in reversed(self._pieces):  # the finest grid of a row comes first
            if (own := is_strong[piece.rows]).any():
                rows, moves = piece.rows[own], _quantile_moves(GRIDS[piece.grid], piece.mass[:, own])
                series[2:, rows], is_strong[rows] = (_PROJECTION @ moves)[2:] / sd[rows], False
        # The linear term makes up the tilted variance.
        series[1] = np.sqrt(np.maximum(1 - _NORMS @ series**2, _LEAST_LINEAR_SHARE))
        series *= sd
        series[1] -= 1
        return series


def _quantile_moves(nodes: Array, mass: Array) -> Array:
    """Return the tilted quantile at each knot, less the knot: knots by rows."""
    # Against the normal on the same nodes, the errors of the two cumulative sums cancel.
    normal = _normal_scores(special.softmax(-(nodes[:, None] ** 2) / 2))
    tilted, count = _normal_scores(mass / mass.sum(axis=0)), mass.shape[1]
    # The rows are laid end to end, so that one interpolation serves them all.
    starts = (2 * _FURTHEST_SCORE + 1) * np.arange(count)
    wanted, known = (_KNOTS + starts[:, None]).ravel(), (tilted + starts).T.ravel()
    quantiles = np.interp(wanted, known, np.tile(normal.ravel(), count))
    return quantiles.reshape(count, -1).T - _KNOTS[:, None]


def _normal_scores(mass: Array) -> Array:
    """Return the normal score of each boundary between nodes, and of the two ends."""
    below, above = np.cumsum(mass[:-1], axis=0), np.cumsum(mass[:0:-1], axis=0)[::-1]
    scores = special.ndtri(np.maximum(np.minimum(below, above), 1e-300)) * np.where(below < above, 1, -1)
    end = np.full((1, mass.shape[1]), _FURTHEST_SCORE)
    return np.vstack([-end, scores, end])


def as_powers(series: Array) -> Array:
    """Turn each row's Hermite series into the coefficients of 1, z, z^2 and so on: degrees by rows."""
    degree = max(np.flatnonzero(series.any(axis=1)).max(initial=0), 1)
    return (_TO_POWERS @ series)[: degree + 1]


def displace(series: Array, z: Array) -> Array:
    """Evaluate each row's Hermite series at its row of `z`, by Horner's rule."""
    powers, inside = as_powers(series)[..., None], np.clip(z, -REACH, REACH)
    result = powers[-1] * inside
    for power in powers[-2:0:-1]:
        result += power
        result *= inside
    result += powers[0]
    return result

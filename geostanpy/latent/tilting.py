"""Tilted marginals: a normal marginal, with one row's exact likelihood in place of its normal stand-in.

All is in the standard units z of the normal marginal, on one even grid of nodes for all rows. The trapezoid
rule converges there as fast as Gauss-Hermite's, and its nodes also give quantiles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from .._types import Array

#: Grids from coarse to fine.
GRIDS = [step * np.arange(-half, half + 1) for step, half in ((0.85, 7), (0.55, 14), (0.3, 32), (0.15, 80))]
_RIPPLE = 0.02  # the largest wave that the nodes can just hold; the error of a sum is far smaller
_EDGE = 2e-5  # the most mass on the outermost nodes
_WEAK = 0.15  # a skewness below which the cumulants give the quantiles
_DEGREE = 5
_KNOTS, _KNOT_WEIGHTS = hermite_e.hermegauss(8)
_NORMS = np.array([factorial(k) for k in range(_DEGREE + 1)])
_PROJECTION = hermite_e.hermevander(_KNOTS, _DEGREE).T * _KNOT_WEIGHTS / _KNOT_WEIGHTS.sum() / _NORMS[:, None]
_TO_POWERS = np.array(
    [np.pad(hermite_e.herme2poly([0] * k + [1]), (0, _DEGREE - k)) for k in range(_DEGREE + 1)]
).T
_REACH = 4.2  # a polynomial is trusted only between the outermost knots


@dataclass(eq=False)
class Tilted:
    """The tilted distribution of each row.

    Attributes
    ----------
    grid : int
        A position in `GRIDS`.
    chance : ndarray
        Nodes by rows.
    log_mass : ndarray
        The log of the normal marginal's mean of the ratio of likelihood to stand-in.
    resolved : bool
        Whether the grid is fine and wide enough for every row.
    """

    grid: int
    chance: Array
    log_mass: Array
    resolved: bool

    @cached_property
    def cumulants(self) -> tuple[Array, Array, Array, Array]:
        """The mean, variance, skewness and excess kurtosis."""
        mean, second, third, fourth = GRIDS[self.grid] ** np.arange(1, 5)[:, None] @ self.chance
        square = mean * mean
        variance = np.maximum(second - square, 1e-4)
        skew = (third - mean * (3 * second - 2 * square)) / (variance * np.sqrt(variance))
        kurtosis = (fourth - 4 * mean * third + square * (6 * second - 3 * square)) / variance**2 - 3
        return mean, variance, skew, kurtosis

    def displacement(self) -> Array:
        """Return Hermite series, degrees by rows, for the move from z to its tilted quantile.

        They have mean zero, since the normal marginal is moved to the tilted mean by other means.
        """
        mean, variance, skew, kurtosis = self.cumulants
        series = np.zeros((_DEGREE + 1, len(mean)))
        series[2], series[3] = skew / 6, kurtosis / 24 - skew**2 / 18
        strong = np.flatnonzero(np.maximum(np.abs(skew), np.abs(kurtosis) / 2) > _WEAK)
        if len(strong):
            series[2:, strong] = (_PROJECTION @ self._quantile_moves(strong))[2:] / np.sqrt(variance[strong])
        series[1] = np.sqrt(np.maximum(1 - _NORMS @ series**2, 0.1))
        series *= np.sqrt(variance)
        series[1] -= 1
        return series

    def _quantile_moves(self, rows: Array) -> Array:
        # Against the normal on the same nodes, the errors of the two cumulative sums cancel.
        normal = _probits(special.softmax(-(GRIDS[self.grid][:, None] ** 2) / 2))
        own, apart = _probits(self.chance[:, rows]), 100.0 * np.arange(len(rows))
        moves = np.interp(
            (_KNOTS + apart[:, None]).ravel(), (own + apart).T.ravel(), np.tile(normal.ravel(), len(rows))
        )
        return moves.reshape(len(rows), -1).T - _KNOTS[:, None]


def _probits(chance: Array) -> Array:
    """Return the normal score of each boundary between nodes, and of the two ends."""
    below, above = np.cumsum(chance[:-1], axis=0), np.cumsum(chance[:0:-1], axis=0)[::-1]
    scores = special.ndtri(np.maximum(np.minimum(below, above), 1e-300)) * np.where(below < above, 1, -1)
    return np.pad(scores, ((1, 1), (0, 0)), constant_values=((-45, 45), (0, 0)))


def tilt(log_ratio: Callable[[Array], Array], grid: int = 0) -> Tilted:
    """Tilt standard normals by a function of a column of nodes, on the first grid that serves."""
    while True:
        z = GRIDS[grid][:, None]
        with np.errstate(all="ignore"):
            chance = log_ratio(z) - z**2 / 2
        top = chance.max(axis=0)
        if np.isnan(top).any():  # overflow, far out in a tail
            top = np.fmax(chance, -np.inf, out=chance).max(axis=0)
        if not np.isfinite(top).all():
            raise np.linalg.LinAlgError("A likelihood is nil wherever its linear predictor may lie.")
        chance -= top
        total = np.exp(chance, out=chance).sum(axis=0)
        chance /= total
        phase = 0.87 * np.pi * np.arange(len(z))
        ripple, edge = np.hypot(*[np.cos(phase), np.sin(phase)] @ chance), chance[0] + chance[-1]
        resolved = bool(ripple.max() < _RIPPLE and edge.max() < _EDGE)
        if resolved or grid == len(GRIDS) - 1:
            log_mass = top + np.log(total / np.exp(-(z**2) / 2).sum())
            return Tilted(grid, chance, log_mass, bool(ripple.max() < 0.3 and edge.max() < 10 * _EDGE))
        grid += 1


def displace(series: Array, z: Array) -> Array:
    """Evaluate each row's Hermite series at its row of `z`."""
    degree = int(np.flatnonzero(np.r_[True, True, series[2:].any(axis=1)])[-1])
    powers, inside = (_TO_POWERS @ series)[: degree + 1, :, None], np.clip(z, -_REACH, _REACH)
    result = powers[degree] * inside
    for power in powers[degree - 1 : 0 : -1]:
        result += power
        result *= inside
    result += powers[0]
    return result

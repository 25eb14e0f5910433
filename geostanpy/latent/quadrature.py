"""Weighted points that stand for the posterior of the hyperparameters, and how well they do so.

See "Integration over hyperparameters" in docs/methods.md. The points carry the rest of the model. The
hyperparameters themselves are drawn from an interpolation of the log density at those points, so that they
are continuous and reach into the tails.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._types import Array
from .hyper import Hyperparameters
from .importance import distribution, resample, weighted_moments

#: The error, in posterior sds, down to which the points that carry the draws are refined.
POINT_ERROR = 0.08
_LEVELS = np.array([0.025, 0.5, 0.975])
_LEVEL_DENSITIES = np.exp(-(special.ndtri(_LEVELS) ** 2) / 2) / np.sqrt(2 * np.pi)
_NOISE = np.sqrt(_LEVELS * (1 - _LEVELS) / 4000)  # the Monte Carlo error of each level in the usual draws
_TEST_SHARE = 0.7
_LEAST_WEIGHT = 2e-4  # of a point that is likely to get any draws
_DEEPEST = 100.0  # the fall in log density that stands for a failure
_FLATTENING = 3.0
_SMOOTHING = 1e-3  # lets the spline pass by the noise of an iteration that stopped early
_AT_ONCE = 256  # points at which to evaluate the spline, or to pair
_FURTHEST_LEVEL = 2e-4
_POOL = 8  # points on offer for each place in a balanced sample
_PASSES = 3  # over the places of a balanced sample
_MOST_DOUBLINGS = 2


class Spline:
    """The cubic polyharmonic spline through some log densities, which reproduces quadratics.

    Falls of more than `cliff` from the highest are flattened to their logarithm, lest the spline ring.
    SciPy's `RBFInterpolator` gives no leave-one-out errors, and is slower to import than a small model to
    fit.

    Attributes
    ----------
    misses : ndarray
        Each log density less that of the spline through the others (Rippa, 1999).
    """

    def __init__(self, points: Array, log_densities: Array, cliff: float) -> None:
        self._points, self._cliff, count = points, cliff, len(points)
        falls = np.minimum(log_densities.max() - log_densities, _DEEPEST)
        flat = np.minimum(falls, cliff) + _FLATTENING * np.log1p(np.maximum(falls - cliff, 0) / _FLATTENING)
        top = self._columns(points)
        monomials = top.shape[1] - count
        bottom = np.pad(top[:, count:].T, ((0, 0), (0, monomials)))
        ridge = np.diag(np.r_[np.full(count, _SMOOTHING), np.full(monomials, -1e-9)])
        inverse = np.linalg.inv(np.vstack([top, bottom]) + ridge)
        self._coefficients = inverse[:, :count] @ flat
        self.misses = self._restored(flat - self._coefficients[:count] / inverse.diagonal()[:count]) - falls

    def _columns(self, x: Array) -> Array:
        points, (first, second) = self._points, np.triu_indices(x.shape[1] + 1)
        squares = np.maximum((x**2).sum(axis=1)[:, None] + (points**2).sum(axis=1) - 2 * x @ points.T, 0)
        padded = np.column_stack([np.ones(len(x)), x])
        return np.hstack([squares * np.sqrt(squares), padded[:, first] * padded[:, second]])

    def _restored(self, flat: Array) -> Array:
        beyond = np.clip(flat - self._cliff, 0, _DEEPEST)
        return np.minimum(flat, self._cliff) + _FLATTENING * np.expm1(beyond / _FLATTENING)

    def __call__(self, x: Array) -> Array:
        """Return the log density at rows of `x`, less the highest that was given."""
        blocks = np.array_split(x, len(x) // _AT_ONCE + 1)
        return -self._restored(
            np.concatenate([self._columns(block) @ self._coefficients for block in blocks])
        )


@dataclass(eq=False)
class Quadrature:
    """Weighted points in the hyperparameters' coordinates.

    Attributes
    ----------
    hyper : Hyperparameters
    points, weights : ndarray
        The weights sum to one.
    states : list
        What each evaluation left.
    misses : ndarray
        As in `Spline`.
    fine_points, fine_weights : ndarray
        Many more points over the same region, weighted by the interpolated density.
    """

    hyper: Hyperparameters
    points: Array
    weights: Array
    states: list[Any] = field(repr=False)
    misses: Array
    fine_points: Array = field(repr=False)
    fine_weights: Array = field(repr=False)

    def point(self, k: int) -> tuple[dict[str, Array], Any]:
        """Return the hyperparameters and the state at one of the points."""
        return self.hyper.values(self.points[k]), self.states[k]

    @cached_property
    def _marginals(self) -> dict[str, tuple[Array, Array]]:
        """The interpolated distribution of each free hyperparameter."""
        fine = self.hyper.values(self.fine_points)
        return {name: distribution(fine[name], self.fine_weights) for name in self.hyper.free}

    def _scores(self, t: Array) -> Array:
        values = self.hyper.values(t)
        levels = [np.interp(values[name], *marginal) for name, marginal in self._marginals.items()]
        return special.ndtri(np.reshape(levels, (-1, len(t))).T.clip(_FURTHEST_LEVEL, 1 - _FURTHEST_LEVEL))

    @cached_property
    def scores(self) -> Array:
        """The normal score of each free hyperparameter at each point."""
        return self._scores(self.points)

    def _shifts(self, name: str, levels: Array) -> float:
        """Return how far the quantiles at `levels` lie from the median and the 95% limits, in sds."""
        ascending, below = self._marginals[name]
        fine = self.hyper.values(self.fine_points)[name]
        sd = np.sqrt(weighted_moments(fine[:, None], self.fine_weights)[1].item())
        gaps = np.interp(levels, below, ascending) - np.interp(_LEVELS, below, ascending)
        return float(np.abs(gaps).max() / sd)

    @cached_property
    def interpolation_errors(self) -> dict[str, float]:
        """The error, in sds, of each hyperparameter's median or 95% limits, from the spline's `misses`.

        It is what exceeds the Monte Carlo error of the usual draws, which is large in a long tail.
        """
        missed_mass = self.weights * -np.expm1(-np.maximum(self.misses, -1))
        errors = {}
        for name, scores in zip(self.hyper.free, self.scores.T, strict=True):
            parts = missed_mass[:, None] * ((special.ndtr(scores)[:, None] < _LEVELS) - _LEVELS)
            size = np.sqrt(parts.sum(axis=0) ** 2 + (parts**2).sum(axis=0))
            level_scores, step = special.ndtri(_LEVELS), np.maximum(size - _NOISE, 0) / _LEVEL_DENSITIES
            errors[name] = self._shifts(name, special.ndtr([level_scores - step, level_scores + step]))
        return errors

    def reweighting_errors(self, log_ratios: Array) -> dict[str, float]:
        """Return how far each median or 95% limit moves if the log density gains this at each point."""
        better = special.softmax(np.log(self.weights) + log_ratios)
        errors = {}
        for name, scores in zip(self.hyper.free, self.scores.T, strict=True):
            (mean, variance), (new_mean, new_variance) = (
                weighted_moments(scores[:, None], weights) for weights in (self.weights, better)
            )
            stretch = np.sqrt(new_variance / variance).item()
            errors[name] = self._shifts(
                name, special.ndtr(new_mean - mean + stretch * special.ndtri(_LEVELS))
            )
        return errors

    @cached_property
    def _residuals(self) -> Array:
        """The `_test_functions` at the points, less their means under the interpolated density."""
        means = self.fine_weights @ _test_functions(self._scores(self.fine_points))
        return _test_functions(self.scores) - means

    def error(self, weights: Array) -> float:
        """Estimate the error, in posterior sds, of drawing the effects at the points with these weights."""
        return float(np.abs(weights @ self._residuals).max(initial=0))

    def thinned(self, count: int, rng: np.random.Generator) -> Array:
        """Return weights on about `count` of the points, or on more if so few are not accurate enough."""
        if np.sum(self.weights > _LEAST_WEIGHT) <= count and self.error(self.weights) < POINT_ERROR:
            return self.weights
        for doublings in range(_MOST_DOUBLINGS + 1):
            weights = self._balanced_sample(count * 2**doublings, rng)
            if self.error(weights) < POINT_ERROR:
                break
        return weights

    def _balanced_sample(self, count: int, rng: np.random.Generator) -> Array:
        """Resample the points, and exchange one at a time until the test functions have their means."""
        chosen = resample(self.weights, count, rng)
        pool = np.unique(resample(self.weights, _POOL * count, rng))
        residuals = self._residuals / count
        total = residuals[chosen].sum(axis=0)
        for k in np.tile(rng.permutation(count), _PASSES):
            if np.abs(total).max(initial=0) < POINT_ERROR / 4:
                break
            offers = np.r_[chosen[k], pool]
            totals = total - residuals[chosen[k]] + residuals[offers]
            best = (totals**2).sum(axis=1).argmin()
            chosen[k], total = offers[best], totals[best]
        return np.bincount(chosen, minlength=len(self.points)) / count

    def draws(
        self, owners: Array, rng: np.random.Generator, groups: Sequence[list[str]] = ()
    ) -> dict[str, Array]:
        """Draw each hyperparameter from its marginal, in the order of its values at the draws' own points.

        So few points are too rough for a function of several hyperparameters. Those in each of the `groups`
        take their order from fine points instead, which are paired with the draws' own.
        """
        values, count = self.hyper.values(self.points[owners]), len(owners)
        for group in groups:
            if len(columns := [k for k, name in enumerate(self.hyper.free) if name in group]) > 1:
                fine = self.fine_points[rng.permutation(resample(self.fine_weights, count, rng))]
                fine = fine[_paired(self.scores[owners][:, columns], self._scores(fine)[:, columns])]
                values |= {name: own for name, own in self.hyper.values(fine).items() if name in group}
        for name, (ascending, below) in self._marginals.items():
            order = np.lexsort([rng.random(count), values[name]])
            values[name][order] = np.interp((np.arange(count) + rng.random(count)) / count, below, ascending)
        return values


def _paired(first: Array, second: Array) -> Array:
    """Return the order of the rows of `second` that brings them nearest to those of `first`, in blocks."""
    from scipy.optimize import linear_sum_assignment

    blocks = np.array_split(np.arange(len(first)), len(first) // _AT_ONCE + 1)
    return np.concatenate(
        [own[linear_sum_assignment(first[own] @ second[own].T, maximize=True)[1]] for own in blocks]
    )


def _test_functions(z: Array) -> Array:
    """Return functions of rows of normal scores, whose errors of mean are errors of quantiles in sds.

    The first are the chances that a normal quantity, which owes `_TEST_SHARE` of its variance to one score,
    lies below its median or a 95% limit, over its density there. The products of pairs of scores do the like
    for the limits of one that owes half of its variance to two.
    """
    limits = special.ndtri(_LEVELS)
    chances = special.ndtr((limits - np.sqrt(_TEST_SHARE) * z[..., None]) / np.sqrt(1 - _TEST_SHARE))
    first, second = np.triu_indices(z.shape[1], 1)
    return np.hstack([(chances / _LEVEL_DENSITIES).reshape(len(z), -1), z[:, first] * z[:, second] / 2])

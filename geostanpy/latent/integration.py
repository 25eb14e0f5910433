"""Integrate over the hyperparameters: on a grid if they are few, and else by importance sampling.

Either gives a `Design`, whose points carry the rest of the model. The hyperparameters themselves are drawn
from an interpolation of the density at those points, so that they are continuous and reach into the tails.
"""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from .._types import Array
from .hyper import Hyperparameters
from .search import Peak

#: The log density at a point, and a state to start from near it, given that of a neighbour or None.
Evaluate = Callable[[Array, Any], tuple[float, Any]]

#: For each dimension that a grid serves: its spacing in sds, and how far the log density falls within it.
GRIDS = {0: (1.0, 0.0), 1: (0.7, 12.0), 2: (1.0, 6.0), 3: (1.3, 6.0)}
_MOST_CELLS = 2000
_CANDIDATES = 2**13
_SCORES = np.linspace(-8, 8, 321)


@dataclass
class Design:
    """Weighted points, in coordinates u in which the density is roughly standard normal.

    Attributes
    ----------
    place : callable
        Maps rows of u to the hyperparameters' coordinates.
    points, heights, weights : ndarray
        The heights are log densities of u, and the weights sum to one.
    states : list
        What each evaluation left.
    candidates : ndarray
        Many more points, which cover the same region.
    log_proposal : ndarray
        The log density from which those were drawn.
    effective : float
        The effective size of an importance sample; infinite for a whole grid, and nil for one cut short.
    """

    place: Callable[[Array], Array]
    points: Array
    heights: Array
    weights: Array
    states: list[Any] = field(repr=False)
    candidates: Array
    log_proposal: Array
    effective: float

    @property
    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of u."""
        return _moments(self.points, self.weights)

    def owners(self, count: int, rng: np.random.Generator, most: int | None = None) -> Array:
        """Return the point of each of `count` draws, in random order; at most `most` distinct ones."""
        owners = _systematic(self.weights, min(count, most or count), rng)
        return rng.permutation(owners[np.arange(count) * len(owners) // count])

    def draws(self, hyper: Hyperparameters, owners: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draw the hyperparameters, each time near the point that carries the rest of that draw."""
        count, d = len(owners), self.points.shape[1]
        mean, covariance = self.moments
        # Noise of this share of the variance fills the gaps between points, which shrink to make room.
        share = np.clip(len(np.unique(owners)) ** (-2 / max(d, 1)) * 3, 0.03, 0.2)
        noise = rng.standard_normal((count, d)) @ np.linalg.cholesky(share * covariance + 1e-9 * np.eye(d)).T
        values = hyper.values(self.place(mean + np.sqrt(1 - share) * (self.points[owners] - mean) + noise))
        if d and (d in GRIDS or len(self.points) > 1.5 * (d + 1) * (d + 2)):
            chance, fine = self._candidate_weights(), hyper.values(self.place(self.candidates))
            for name in hyper.free:
                order, levels = np.argsort(fine[name]), (np.arange(count) + rng.random(count)) / count
                below = np.cumsum(chance[order]) - chance[order] / 2
                values[name][np.argsort(values[name])] = np.interp(levels, below, fine[name][order])
        return values

    def _candidate_weights(self) -> Array:
        # A cliff would make the interpolant ring, so great depths are flattened.
        depths = np.minimum(self.heights.max() - self.heights, 100)
        depths = np.where(depths > 10, 10 + 4 * np.log1p(np.maximum(depths - 10, 0) / 4), depths)
        smooth = np.maximum(
            _interpolate(self.points, depths, self.candidates), -0.5 - self.points.shape[1] / 2
        )
        logs = -smooth - self.log_proposal
        # Truncated importance sampling (Ionides 2008) guards against a wild extrapolation.
        chance = np.minimum(special.softmax(logs), 0.2 / np.sqrt(len(logs)))
        return chance / chance.sum()


def _systematic(weights: Array, count: int, rng: np.random.Generator) -> Array:
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random()) / count)


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def _interpolate(points: Array, values: Array, at: Array) -> Array:
    """Evaluate the cubic polyharmonic spline that reproduces quadratics.

    SciPy's `RBFInterpolator` takes longer to import than a small model takes to fit.
    """
    first, second = np.triu_indices(points.shape[1] + 1)

    def columns(x: Array) -> Array:
        squares = np.maximum((x**2).sum(axis=1)[:, None] + (points**2).sum(axis=1) - 2 * x @ points.T, 0)
        padded = np.column_stack([np.ones(len(x)), x])
        return np.hstack([squares * np.sqrt(squares), padded[:, first] * padded[:, second]])

    own, count = columns(points), len(points)
    ridge = np.diag(np.r_[np.full(count, 1e-3), np.full(len(first), -1e-9)])
    matrix = np.vstack([own, np.pad(own[:, count:].T, ((0, 0), (0, len(first))))]) + ridge
    solution = np.linalg.solve(matrix, np.pad(values, (0, len(first))))
    return np.concatenate([columns(x) @ solution for x in np.array_split(at, len(at) // 512 + 1)])


def flood(evaluate: Evaluate, peak: Peak, rng: np.random.Generator, state: Any = None) -> Design:
    """Fill a grid outwards from the peak, until the density has fallen away on every side."""
    d = len(peak.center)
    spacing, depth = GRIDS[d]
    cells: dict[tuple[int, ...], tuple[float, Any]] = {}
    queue, seen, top = deque([((0,) * d, state)]), {(0,) * d}, -np.inf
    while queue and len(cells) < _MOST_CELLS:
        cell, state = queue.popleft()
        cells[cell] = height, state = evaluate(peak(spacing * np.array(cell)), state)
        top = max(top, height)
        if height > top - depth:
            for axis, step in itertools.product(range(d), (-1, 1)):
                if (neighbour := (*cell[:axis], cell[axis] + step, *cell[axis + 1 :])) not in seen:
                    seen.add(neighbour)
                    queue.append((neighbour, state))
    if top == -np.inf:
        raise np.linalg.LinAlgError("The density is nil at its peak.")
    points, heights = spacing * np.array(list(cells), dtype=float), np.array([h for h, _ in cells.values()])
    tempered = special.softmax(np.maximum(heights, top - 100) / 2)
    chosen = _systematic(tempered, _CANDIDATES, rng)
    candidates = points[chosen] + spacing * rng.uniform(-0.5, 0.5, (_CANDIDATES, d))
    states, effective = [state for _, state in cells.values()], 0.0 if queue else np.inf
    weights, log_proposal = special.softmax(heights), np.log(np.bincount(chosen)[chosen])
    return Design(peak, points, heights, weights, states, candidates, log_proposal, effective)


class _Margins:
    """A smooth increasing map for each coordinate, from a normal score; it straightens skewed margins."""

    def __init__(self, evaluate: Evaluate, peak: Peak, state: Any) -> None:
        covariance, (top, self.state) = peak.root @ peak.root.T, evaluate(peak.center, state)
        if top == -np.inf:
            raise np.linalg.LinAlgError("The density is nil at its peak.")
        self.correlation = covariance / np.outer(peak.sd, peak.sd)
        self.tables = [
            peak.center[j] + sd * self._scan(evaluate, peak.center, covariance[j] / sd, top)
            for j, sd in enumerate(peak.sd)
        ]

    def _scan(self, evaluate: Evaluate, center: Array, direction: Array, top: float) -> Array:
        """Return the quantiles of the density along a line on which the others keep their normal means."""
        found = {0.0: top}
        for sign in (-1, 1):
            state = self.state
            for distance in (1.5, 3, 5, 8, 12, 18, 27):
                height, state = evaluate(center + sign * distance * direction, state)
                found[sign * distance] = max(height, top - 30)
                if height < max(found.values()) - 4:
                    break
        steps, heights = np.array(sorted(found.items())).T
        fine = np.linspace(2 * steps[0], 2 * steps[-1], 800)
        # The root of the depth is linear for a normal density, and goes on rising beyond the scan.
        roots = np.sqrt(heights.max() - heights)
        roots = np.interp(fine, np.r_[fine[0], steps, fine[-1]], np.r_[roots[0] + 2, roots, roots[-1] + 2])
        chance = special.softmax(-(roots**2))
        scores = special.ndtri(np.clip(np.cumsum(chance) - chance / 2, 1e-15, 1 - 1e-15))
        inner = np.clip(_SCORES, -3, 3)
        slopes = np.interp(inner + 0.25, scores, fine) - np.interp(inner - 0.25, scores, fine)
        kernel = special.softmax(-(np.linspace(-3, 3, 49) ** 2) / 2)
        table = (
            np.cumsum(np.convolve(np.pad(slopes, 24, mode="edge"), kernel, "valid")) * 2 * np.diff(_SCORES)[0]
        )
        return table - table[len(table) // 2] + np.interp(0, scores, fine)

    def __call__(self, u: Array) -> Array:
        return np.stack(
            [np.interp(u[..., j], _SCORES, table) for j, table in enumerate(self.tables)], axis=-1
        )

    def log_slope(self, u: Array) -> Array:
        """Return the log of the Jacobian determinant."""
        slopes = np.log(np.gradient(self.tables, axis=1))
        return np.sum([np.interp(u[..., j], _SCORES, own) for j, own in enumerate(slopes)], axis=0)


def importance(
    evaluate: Evaluate, peak: Peak, rng: np.random.Generator, state: Any, wanted: float, most: int
) -> Design:
    """Sample in rounds, until the effective size is as `wanted` or there are `most` points.

    Each round is quasi-random, from a normal fitted to the rounds before. Their mixture is the proposal.
    """
    from scipy.stats import qmc

    margins, d = _Margins(evaluate, peak, state), len(peak.center)
    batch = int(2 ** np.floor(np.log2(max(min(most / 2, 16 * d), 16))))
    points, heights, states = np.zeros((1, d)), np.empty(0), [margins.state]
    mean, covariance, proposals = np.zeros(d), margins.correlation, []

    def scores(count: int) -> Array:
        return special.ndtri(np.clip(qmc.Sobol(d, seed=rng).random(count), 1e-9, 1 - 1e-9))

    def log_normal(proposal: Peak, u: Array) -> Array:
        return -(proposal.standardise(u) ** 2).sum(axis=1) / 2 - np.log(proposal.root.diagonal()).sum()

    while True:
        proposals.append(Peak(mean, np.linalg.cholesky((1 + d**-0.5) * covariance)))
        for u in proposals[-1](scores(batch)):
            usable = np.r_[True, np.isfinite(heights)]
            nearest = np.where(usable, ((points - u) ** 2).sum(axis=1), np.inf).argmin()
            height, state = evaluate(margins(u), states[nearest])
            points, heights = np.vstack([points, u]), np.r_[heights, height + margins.log_slope(u)]
            states.append(state)
        mixture = special.logsumexp([log_normal(proposal, points[1:]) for proposal in proposals], axis=0)
        weights = special.softmax(np.maximum(heights, -1e300) - mixture)
        effective = 1 / (weights @ weights)
        # The scan's estimate keeps a say while the sample is too small to give a covariance.
        trust, (mean, covariance) = effective / (effective + 2 * d), _moments(points[1:], weights)
        mean = mean * effective / (effective + 2)
        covariance = trust * covariance + (1 - trust) * margins.correlation
        if effective >= wanted or len(heights) + batch > most:
            break
    last = Peak(mean, np.linalg.cholesky((1 + d**-0.5) * covariance))
    candidates = last(scores(_CANDIDATES))
    log_proposal = log_normal(last, candidates)
    return Design(margins, points[1:], heights, weights, states[1:], candidates, log_proposal, effective)

"""Integrate over the hyperparameters: on a grid if they are few, and else by importance sampling.

See "Integration over hyperparameters" in docs/methods.md. Either way is refined until its `Quadrature` is
accurate, or too costly. No evaluation depends on another of the same wave of the grid, or of the same round.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._runtime import in_threads
from .._types import Array
from .hyper import Hyperparameters
from .importance import ImportanceSampler, resample
from .newton import Evaluate
from .quadrature import POINT_ERROR, Quadrature, Spline
from .search import Peak

#: For each dimension that a grid serves: its first spacing in sds, and how far the log density falls in it.
GRIDS = {0: (1.0, 0.0), 1: (0.7, 12.0), 2: (1.0, 6.0)}
#: The error of a hyperparameter's median or 95% limits, in sds, down to which the integration is refined.
INTERPOLATION_ERROR = 0.1
_MOST_CELLS = 2000
_FINE_POINTS = 2**13
_GRID_CLIFF, _RATIO_CLIFF = 12.0, 4.0  # see `Spline`
_REFINEMENT = 1.5  # the factor by which an importance sample grows between checks

Cell = tuple[int, ...]


@dataclass(frozen=True)
class Effort:
    """The `least` effective size of an importance sample, and the `most` points that refining may reach."""

    least: float
    most: int


def integrate(
    evaluate: Evaluate, hyper: Hyperparameters, peak: Peak, effort: Effort, rng: np.random.Generator
) -> Quadrature:
    """Return weighted points of a density.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the density cannot be computed at its peak, or does not fall away from it.
    """
    d = len(peak.center)
    if d not in GRIDS:
        return _by_importance(ImportanceSampler(evaluate, peak), hyper, effort)
    log_density, state = evaluate(peak.center, None)
    if log_density == -np.inf:
        raise np.linalg.LinAlgError("The density is nil at its peak.")
    if d == 0:
        point, weight = peak.center[None], np.ones(1)
        return Quadrature(hyper, point, weight, [state], np.zeros(1), point, weight)
    return _by_grid(evaluate, hyper, peak, {(0,) * d: (log_density, state)}, effort, rng)


def _is_accurate(found: Quadrature) -> bool:
    return max(found.interpolation_errors.values()) < INTERPOLATION_ERROR


def _by_grid(
    evaluate: Evaluate,
    hyper: Hyperparameters,
    peak: Peak,
    cells: dict[Cell, tuple[float, Any]],
    effort: Effort,
    rng: np.random.Generator,
) -> Quadrature:
    """Fill a grid around the peak, and halve its spacing until it is accurate."""
    d = len(peak.center)
    spacing, fall = GRIDS[d]
    while True:
        place = Peak(peak.center, spacing * peak.root)
        _grow(cells, evaluate, place, fall)
        nodes = np.array(list(cells), dtype=float)
        log_densities = np.array([log_density for log_density, _ in cells.values()])
        states = [state for _, state in cells.values()]
        # The fine points fill the cells, and favour the tails by the root of the density.
        homes = resample(special.softmax(log_densities / 2), _FINE_POINTS, rng)
        fine = nodes[homes] + rng.uniform(-0.5, 0.5, (_FINE_POINTS, d))
        spline = Spline(nodes, log_densities, _GRID_CLIFF)
        fine_weights = special.softmax(spline(fine) - np.log(np.bincount(homes)[homes]))
        weights = special.softmax(log_densities)
        found = Quadrature(hyper, place(nodes), weights, states, spline.misses, place(fine), fine_weights)
        if (_is_accurate(found) and found.error(weights) < POINT_ERROR) or 2 * len(cells) > effort.most:
            return found
        spacing /= 2
        cells = {tuple(2 * k for k in cell): known for cell, known in cells.items()}


def _grow(cells: dict[Cell, tuple[float, Any]], evaluate: Evaluate, place: Peak, fall: float) -> None:
    """Add waves of neighbours to `cells`, until the log density has fallen so far on every side."""
    d, wave = len(place.center), list(cells)
    while wave:
        if len(cells) > _MOST_CELLS:
            raise np.linalg.LinAlgError("The density does not fall away from its peak.")
        floor = max(log_density for log_density, _ in cells.values()) - fall
        starts: dict[Cell, Any] = {}
        for cell, axis, step in itertools.product(wave, range(d), (-1, 1)):
            log_density, state = cells[cell]
            neighbour = (*cell[:axis], cell[axis] + step, *cell[axis + 1 :])
            if log_density > floor and neighbour not in cells:
                starts.setdefault(neighbour, state)
        wave = list(starts)
        tasks = [(place(np.array(cell)), state) for cell, state in starts.items()]
        cells |= zip(wave, in_threads(lambda task: evaluate(*task), tasks), strict=True)


def _by_importance(sampler: ImportanceSampler, hyper: Hyperparameters, effort: Effort) -> Quadrature:
    """Add to an importance sample until it is accurate."""
    wanted = effort.least
    while True:
        sampler.run(wanted, effort.most)
        # What is interpolated is the ratio to the latest proposal, which is nearly flat, and is bounded.
        proposal, points = sampler.proposal, sampler.points
        spline = Spline(
            proposal.scores(points), sampler.log_densities - proposal.log_density(points), _RATIO_CLIFF
        )
        fine: Array = proposal.points(_FINE_POINTS)
        fine_weights = special.softmax(np.minimum(spline(proposal.scores(fine)), 0))
        found = Quadrature(hyper, points, sampler.weights, sampler.states, spline.misses, fine, fine_weights)
        if _is_accurate(found) or len(points) >= effort.most:
            return found
        wanted = _REFINEMENT * sampler.effective

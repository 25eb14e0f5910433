"""The approximate methods: integrate over the hyperparameters, and draw from normal approximations."""

import itertools
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from ..latent.search import Peak
from ..latent.system import System
from ..latent.terms import spans

_SPACING = 1.0  # in posterior standard deviations
_DEPTH = 6.0  # cells whose log density is further below the peak are not extended


class Declined(Exception):
    """The method cannot serve the model, for the reason given."""


@dataclass
class Approximate:
    """Independent draws, one a row."""

    values: dict[str, Array]
    coef: Array
    effects: dict[str, Array]
    doubts: list[str] = field(default_factory=list)
    rows: dict[str, Array] = field(default_factory=dict)


def is_large(system: System) -> bool:
    """Tell whether the method searches for the peak itself."""
    return False


def default_draws(system: System, count: int) -> int:
    """Return the number of draws to keep."""
    return count


def approximate(
    system: System, peak: Peak, method: str, total: int, rng: np.random.Generator, quiet: bool
) -> Approximate:
    """Return approximate draws."""
    if method != "laplace":
        raise Declined("it has no expectation propagation")
    cells = _explore(system, peak)
    points = _SPACING * np.array(list(cells), dtype=float)
    heights = np.array([height for height, _ in cells.values()])
    chance = np.exp(heights - heights.max())
    chance /= chance.sum()
    owner = rng.permutation(
        np.searchsorted(np.cumsum(chance)[:-1], (np.arange(total) + rng.random()) / total)
    )
    coef, effects = (
        np.empty((total, len(system.coefficients.center))),
        np.empty((total, system.expansion.shape[0])),
    )
    for cell, (point, (_, eta)) in enumerate(zip(points, cells.values(), strict=True)):
        if len(rows := np.flatnonzero(owner == cell)):
            values = system.hyper.values(peak(point))
            mode = system.mode(values, eta)[0]
            (latent, b), noise = system.mean(mode), mode.hessian.sample(rng, len(rows))
            effects[rows] = (system.expansion @ (latent[:, None] + noise[0])).T
            coef[rows] = system.natural(b + noise[1].T, values)
    places = zip(system.terms, spans([term.size for term in system.terms]), strict=True)
    values = system.hyper.values(peak(_spread_out(points, chance, owner, rng)))
    return Approximate(values, coef, {term.name: effects[:, at] for term, at in places})


def _explore(system: System, peak: Peak) -> dict[tuple[int, ...], tuple[float, Array]]:
    """Flood the grid from the peak; return the log density and the linear predictor of each cell."""
    d = len(peak.center)
    cells: dict[tuple[int, ...], tuple[float, Array]] = {}
    queue: deque[tuple[tuple[int, ...], Array | None]] = deque([((0,) * d, None)])
    seen, top = {(0,) * d}, -np.inf
    while queue:
        cell, start = queue.popleft()
        t = peak(_SPACING * np.array(cell))
        if not np.isfinite(log_prior := system.hyper.log_prior(t)):
            continue
        mode, log_likelihood = system.mode(system.hyper.values(t), start)
        cells[cell] = log_prior + log_likelihood, mode.eta
        top = max(top, cells[cell][0])
        if cells[cell][0] > top - _DEPTH:
            for axis, step in itertools.product(range(d), (-1, 1)):
                neighbour = (*cell[:axis], cell[axis] + step, *cell[axis + 1 :])
                if neighbour not in seen:
                    seen.add(neighbour)
                    queue.append((neighbour, mode.eta))
    return cells


def _spread_out(points: Array, chance: Array, owner: Array, rng: np.random.Generator) -> Array:
    """Spread draws evenly over their cells, keeping the mean and variance that the grid gives."""
    mean = chance @ points
    variance = chance @ (points - mean) ** 2
    spread = points[owner] + _SPACING * rng.uniform(-0.5, 0.5, (len(owner), len(mean)))
    return mean + (spread - mean) * np.sqrt(variance / (variance + _SPACING**2 / 12))

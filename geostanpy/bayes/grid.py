"""``method="laplace"``: integrate over the hyperparameters on a grid, and draw from normal approximations."""

import itertools
from collections import deque

import numpy as np

from .._types import Array
from ..latent.mode import Mode
from .programs import IcarProgram, LatentProgram

_SPACING = 1.0  # in posterior standard deviations
_DEPTH = 6.0  # cells whose log density is further below the peak are not extended
_BLOCK = 2**21


def laplace_draws(program: LatentProgram, chains: int, draws: int, seed: int) -> dict[str, Array]:
    """Return independent approximate draws of the model's parameters, each (chains, draws, ...)."""
    rng, total = np.random.default_rng(seed), chains * draws
    cells = _explore(program)
    points = _SPACING * np.array(list(cells), dtype=float)
    heights = np.array([height for height, _ in cells.values()])
    chance = np.exp(heights - heights.max())
    chance /= chance.sum()
    owner = rng.permutation(
        np.searchsorted(np.cumsum(chance)[:-1], (np.arange(total) + rng.random()) / total)
    )

    results = program.hyperparameters(program.peak(_spread_out(points, chance, owner, rng)))
    for cell, (point, (_, eta)) in enumerate(zip(points, cells.values(), strict=True)):
        rows = np.flatnonzero(owner == cell)
        if len(rows):
            mode = program.mode(program.peak(point), start=eta)[0]
            for block in np.array_split(rows, -(-len(rows) * len(mode.latent) // _BLOCK)):
                for name, value in _draw(program, mode, len(block), rng).items():
                    if name not in results:
                        results[name] = np.empty((total, value.shape[1]))
                    results[name][block] = value
    return {name: value.reshape(chains, draws, *value.shape[1:]) for name, value in results.items()}


def _explore(program: LatentProgram) -> dict[tuple[int, ...], tuple[float, Array]]:
    """Flood the grid from the peak; return the log density and the linear predictor of each cell."""
    d = len(program.peak.center)
    cells: dict[tuple[int, ...], tuple[float, Array]] = {}
    queue: deque[tuple[tuple[int, ...], Array | None]] = deque([((0,) * d, None)])
    seen, top = {(0,) * d}, -np.inf
    while queue:
        cell, start = queue.popleft()
        t = program.peak(_SPACING * np.array(cell))
        if not np.isfinite(log_prior := program.log_prior(t)):
            continue
        mode, log_likelihood = program.mode(t, start=start)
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


def _draw(program: LatentProgram, mode: Mode, size: int, rng: np.random.Generator) -> dict[str, Array]:
    latent, coef = (
        mean + noise.T for mean, noise in zip(program.mean(mode), mode.hessian.sample(rng, size), strict=True)
    )
    n = program.n
    values = {"coef": coef} | {name: latent[:, k * n : (k + 1) * n] for k, name in enumerate(program.fields)}
    if program.n_group:
        values["alpha_re"] = latent[:, -program.n_group :]
    if isinstance(program, IcarProgram):
        program.finish(values)
    return values

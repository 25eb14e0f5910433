"""Prediction of outcomes that are hidden from the fit."""

import numpy as np
from scipy import sparse, special

from .._types import Array
from ..families import FAMILIES
from ..formula import Design
from ..glm.composite import check_model
from ..glm.fit import hide_outcomes
from ..glm.fitting import fit_glm
from .pseudolikelihood import Pseudolikelihood
from .sampler import Sampler

_CHAINS, _ROUNDS = 30, 16


class Hidden:
    """Gibbs chains, one a row of `Z`, for the outcomes of some `rows` given all the others."""

    def __init__(self, graph: sparse.csr_array, y: Array, rows: Array, rng: np.random.Generator) -> None:
        self.graph, self.rng = graph, rng
        self.Z = np.tile(np.where(rows, 0, y).astype(np.uint8), (_CHAINS, 1))
        # No two areas of a set are neighbours, so they are drawn at once.
        colour = np.full(len(y), -1)
        for i in np.flatnonzero(rows):
            taken = set(colour[graph.indices[graph.indptr[i] : graph.indptr[i + 1]]].tolist())
            colour[i] = min(set(range(len(taken) + 1)) - taken)
        self.sets = [(at := np.flatnonzero(colour == c), graph[at]) for c in range(colour.max() + 1)]

    def sweep(self, linear: Array, eta: float, count: int) -> Array:
        """Advance the chains, and return each hidden outcome's mean conditional probability of 0 and of 1."""
        field, total = linear - eta * (self.graph @ special.expit(linear)), np.zeros((2, len(linear)))
        for _ in range(count):
            for at, links in self.sets:
                odds = field[at] + eta * (links @ self.Z.T).T
                chances = special.expit([-odds, odds])
                self.Z[:, at] = self.rng.random(odds.shape) < chances[1]
                total[:, at] += chances.mean(axis=1)
        return total / count


def log_predictive(design: Design, graph: sparse.csr_array, rows: Array, rng: np.random.Generator) -> Array:
    """Return the log probability of each outcome in `rows`, from a fit to the others.

    The fit is by stochastic EM: hidden outcomes are drawn given the rest, and the pseudolikelihood is
    maximised on average over the draws.
    """
    shown = hide_outcomes(design, rows)
    check_model(shown, graph, [])
    problem = Pseudolikelihood(design, graph, Sampler(graph, design.index, None, 1))
    theta = np.r_[fit_glm(problem.X, shown.y, FAMILIES["binomial"], offset=design.offset).coef, 0.0]
    hidden, path = Hidden(graph, design.y, rows, rng), []
    for _ in range(_ROUNDS):
        hidden.sweep(problem.X @ theta[:-1] + design.offset, theta[-1], 5)
        theta = problem.descend(hidden.Z, theta, 1e-7).theta
        path.append(theta)
    theta = np.mean(path[_ROUNDS // 2 :], axis=0)
    chances = hidden.sweep(problem.X @ theta[:-1] + design.offset, theta[-1], 100)[:, rows]
    return np.log(np.maximum(np.where(design.y[rows] == 1, chances[1], chances[0]), 1e-300))

"""The CAR copula: the correlation matrix R of ``inv(D - rho A)``, of which only a sparse part is formed.

Fits work with the strength ``log((1 + rho) / (1 - rho))``. On that scale every variance and correlation
is analytic within pi of the real line, whatever the graph, so 32 Chebyshev nodes give them, and their
derivatives, to about ten digits. Each refit of a bootstrap then needs no factorisation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from ..._types import Array
from ...graph.cholesky import Cholesky, Factor
from ...graph.core import per_graph

MAX_RHO = 0.999
MAX_STRENGTH = float(2 * np.arctanh(MAX_RHO))
_NODES = 32


class Copula:
    """The precision ``D - rho A`` of a symmetric graph. An island is independent of all other areas."""

    def __init__(self, A: sparse.csr_array) -> None:
        weights = A.sum(axis=1)
        self.A, self.degree = A, np.where(weights > 0, weights, 1.0)
        self.cholesky = Cholesky(A)

    def factor(self, rho: float, extra: Array | float = 0.0) -> Factor:
        """Factor the precision, with anything `extra` on its diagonal."""
        values = -rho * self.cholesky.pattern.data
        values[self.cholesky.diagonal_positions] = self.degree + extra
        return self.cholesky.factor(values)


@dataclass(frozen=True)
class Moments:
    """What the objectives need of the copula, or the derivatives of these by the strength."""

    logdet: float  # of R
    log_variance: Array  # of each area, before scaling
    correlation: Array  # of each pair of neighbours


class CopulaCurve:
    """The moments as functions of the strength. The pairs of neighbours are `first` and `second`."""

    def __init__(self, A: sparse.csr_array) -> None:
        self.copula = Copula(A)
        pattern = self.copula.cholesky.pattern.tocoo()
        upper = pattern.row < pattern.col
        self.first, self.second = pattern.row[upper], pattern.col[upper]
        nodes, n = chebyshev.chebpts1(_NODES), A.shape[0]
        values = np.empty((_NODES, 1 + n + len(self.first)))
        for row, node in zip(values, nodes, strict=True):
            factor = self.copula.factor(np.tanh((node + 1) * MAX_STRENGTH / 4))
            inverse = factor.inverse_values()
            variance = inverse[self.copula.cholesky.diagonal_positions]
            row[1 : n + 1] = np.log(variance)
            row[0] = -factor.logdet - row[1 : n + 1].sum()
            row[n + 1 :] = inverse[upper] / np.sqrt(variance[self.first] * variance[self.second])
        self._series = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)) @ values
        self._differentiate = chebyshev.chebder(np.eye(_NODES), scl=2 / MAX_STRENGTH)

    def at(self, strength: float) -> tuple[Moments, Moments]:
        """Return the moments and their derivatives."""
        basis = np.cos(np.arange(_NODES) * np.arccos(2 * strength / MAX_STRENGTH - 1 + 0j)).real
        n = len(self.copula.degree)
        value, slope = (
            Moments(row[0], row[1 : n + 1], row[n + 1 :])
            for row in np.stack([basis, basis[:-1] @ self._differentiate]) @ self._series
        )
        return value, slope


@per_graph
def copula_curve(A: sparse.csr_array) -> CopulaCurve:
    """Return the curve of a graph, computed once for all fits on it."""
    return CopulaCurve(A)

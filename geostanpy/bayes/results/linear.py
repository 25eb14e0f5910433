"""Areas-by-draws matrices held as sums of products, so that any rows can be computed alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array


@dataclass(frozen=True)
class Linear:
    """The matrix ``design @ weights``, plus ``(M @ values.T) * factor`` for each latent term.

    Attributes
    ----------
    design, weights : ndarray
        Areas by a few columns, and those columns by draws.
    latent : tuple
        Triples of a sparse M, stored `values` with one row a draw, and a `factor` for all draws or each.
    """

    design: Array
    weights: Array
    latent: tuple[tuple[sparse.csr_array, Array, Any], ...] = ()

    def __add__(self, other: "Linear") -> "Linear":
        design, weights = np.hstack([self.design, other.design]), np.vstack([self.weights, other.weights])
        return Linear(design, weights, self.latent + other.latent)

    def __sub__(self, other: "Linear") -> "Linear":
        return self + other.times(-1.0)

    def plus(self, M: Any, values: Array, factor: Any = 1.0) -> "Linear":
        """Add a latent term."""
        return Linear(self.design, self.weights, (*self.latent, (sparse.csr_array(M), values, factor)))

    def times(self, factor: Any) -> "Linear":
        """Multiply by a number, or by one for each draw."""
        latent = tuple((M, values, own * factor) for M, values, own in self.latent)
        return Linear(self.design, self.weights * factor, latent)

    def lag(self, W: Any) -> "Linear":
        """Multiply by a sparse matrix on the left."""
        latent = tuple((sparse.csr_array(W @ M), values, factor) for M, values, factor in self.latent)
        return Linear(W @ self.design, self.weights, latent)

    def block(self, rows: slice | Array) -> Array:
        """Compute some rows."""
        block = self.design[rows] @ self.weights
        for M, values, factor in self.latent:
            part = M[rows]
            used, columns = np.unique(part.indices, return_inverse=True)
            if len(used):
                narrow = sparse.csr_array((part.data, columns, part.indptr), shape=(len(block), len(used)))
                block += (narrow @ values[:, used].T) * factor
        return block

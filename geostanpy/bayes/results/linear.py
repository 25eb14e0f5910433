"""Areas-by-draws matrices held as sums of products, so that any rows can be computed alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import available_memory
from ..._types import Array
from ...latent.terms import spans
from ...native.summaries import combine_rows

Latent = tuple[sparse.csr_array, Array, Any]

_TABLE_SHARE = 0.1  # of the memory, the most that a copy of stored draws may take
_WORTH_SPARING = 2 * 10**7  # numbers, from which draws that need no copy are left out of the table
_TILE = 64  # levels copied at once
_FEW_COLUMNS = 8  # up to which the design joins the sparse product; BLAS is faster beyond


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
    latent: tuple[Latent, ...] = ()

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
        stacked, table, large = self._by_level
        block = combine_rows(*stacked, table, self._positions[rows])
        if self.design.shape[1] > _FEW_COLUMNS:
            block += self.design[rows] @ self.weights
        for M, values, factor in large:
            if _is_by_level(values):
                own = combine_rows(M.indptr, M.indices, M.data, values.T, self._positions[rows])
                block += own if np.all(factor == 1) else own * factor
            else:
                narrow, used = _used_columns(M[rows])
                block += narrow @ _transposed(values, used, factor, np.empty((len(used), len(values))))
        return block

    @cached_property
    def _positions(self) -> Array:
        return np.arange(len(self.design))

    @cached_property
    def _by_level(self) -> tuple[tuple[Array, Array, Array], Array, list[Latent]]:
        """A sparse matrix, as its arrays, and a table whose product is the sum but for the largest terms.

        A sampler's draws of one level lie far apart in memory. The table holds them side by side, once.
        """
        draws, few = self.weights.shape[1], slice(0 if self.design.shape[1] > _FEW_COLUMNS else None)
        matrices = [sparse.csr_array(self.design[:, few])]
        sources: list[Any] = [(self.weights.T, np.arange(matrices[0].shape[1]), 1.0)]
        large, room = [], _TABLE_SHARE * available_memory() / (8 * draws)
        for M, values, factor in self.latent:
            narrow, used = _used_columns(M)
            if _is_by_level(values) and values.size > _WORTH_SPARING:
                M = M.copy()
                M.indptr, M.indices = M.indptr.astype(np.int64), M.indices.astype(np.int64)
                large.append((M, values, factor))
            elif len(used) > room:
                large.append((M, values, factor))
            else:
                room -= len(used)
                matrices.append(narrow)
                sources.append((values, used, factor))
        stacked = sparse.hstack(matrices, format="csr")
        table = np.empty((stacked.shape[1], draws))
        for (values, used, factor), place in zip(sources, spans([M.shape[1] for M in matrices]), strict=True):
            _transposed(values, used, factor, table[place])
        return (stacked.indptr.astype(np.int64), stacked.indices.astype(np.int64), stacked.data), table, large


def _is_by_level(values: Array) -> bool:
    """Tell whether the draws of each level lie side by side, as the approximate methods store them."""
    return values.flags.f_contiguous and values.dtype == float


def _used_columns(M: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """Return a matrix without its empty columns, and the positions of the others."""
    is_used = np.bincount(M.indices, minlength=M.shape[1]) > 0
    used, columns = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[M.indices]
    return sparse.csr_array((M.data, columns, M.indptr), shape=(M.shape[0], len(used))), used


def _transposed(values: Array, columns: Array, factor: Any, out: Array) -> Array:
    """Fill `out` with ``values[:, columns].T * factor``, in tiles that stay in the processor's cache."""
    for first in range(0, len(columns), _TILE):
        part = columns[first : first + _TILE]
        adjoin = part[-1] - part[0] == len(part) - 1
        tile = values[:, part[0] : part[-1] + 1] if adjoin else values[:, part]
        out[first : first + _TILE] = np.ascontiguousarray(tile).T if adjoin else tile.T
    if np.any(factor != 1):
        out *= factor
    return out

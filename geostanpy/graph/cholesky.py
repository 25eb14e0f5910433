"""Sparse Cholesky factorisation: analyse a pattern once, then factor many matrices that share it."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import check_memory
from .._types import Array
from ..native.cholesky import Symbolic

_LARGE = 10**7  # numbers in a factor, above which it is worth asking whether it fits in memory


class Cholesky:
    """The symbolic analysis of a symmetric pattern, with a fill-reducing ordering.

    It is immutable, so threads may share it.

    Parameters
    ----------
    A : sparse matrix
        Its stored entries, zeros included, are the pattern. The diagonal and the transpose of each
        entry are added where they are missing.

    Attributes
    ----------
    pattern : scipy.sparse.csr_array
        `A` on the whole pattern, with sorted indices.
    """

    def __init__(self, A: Any) -> None:
        self.pattern = _complete(A)
        self._symbolic = Symbolic(
            np.asarray(self.pattern.indptr, np.int32), np.asarray(self.pattern.indices, np.int32)
        )
        if self.size > _LARGE:
            check_memory(self.size, "The Cholesky factor", "Use a graph with fewer neighbours.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Cholesky, (self.pattern,)

    @property
    def size(self) -> int:
        """The numbers that a factor holds."""
        return self._symbolic.size

    @cached_property
    def diagonal_positions(self) -> Array:
        """The positions of the diagonal in ``pattern.data``."""
        return np.flatnonzero(_rows(self.pattern) == self.pattern.indices)

    def values(self, M: Any) -> Array:
        """Return the entries of `M` aligned with ``pattern.data``; its non-zeros must lie in the pattern."""
        M, pattern = sparse.csr_array(M), self.pattern
        if M.shape != pattern.shape:
            raise ValueError(f"The matrix has shape {M.shape}, but the pattern has shape {pattern.shape}.")
        if np.array_equal(M.indptr, pattern.indptr) and np.array_equal(M.indices, pattern.indices):
            return M.data.astype(float)
        stored = M.data != 0
        known, wanted = _keys(pattern), _keys(M)[stored]
        positions = np.searchsorted(known, wanted)  # in range, as the last key is the last of the diagonal
        outside = wanted[known[positions] != wanted]
        if len(outside):
            raise ValueError(
                f"Entry {divmod(int(outside[0]), M.shape[0])} lies outside the analysed pattern."
            )
        return np.bincount(positions, M.data[stored], pattern.nnz).astype(float, copy=False)

    def matrix(self, data: Array) -> sparse.csr_array:
        """Return the matrix whose entries are `data`, aligned with ``pattern.data``."""
        M = copy(self.pattern)  # SciPy's constructor checks for longer than a small factorisation takes
        M.data, M.indices, M.indptr = np.reshape(data, M.data.shape), M.indices.copy(), M.indptr.copy()
        return M

    def factor(self, A: Any) -> "Factor":
        """Factor a symmetric matrix within the pattern, or a vector aligned with ``pattern.data``.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the matrix is not positive definite, or not finite.
        """
        panels, logdet = self._symbolic.factor(A if np.ndim(A) == 1 else self.values(A))
        if not math.isfinite(logdet):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return Factor(self, panels, logdet)


@dataclass(frozen=True, repr=False, eq=False)
class Factor:
    """The Cholesky factor of a positive definite matrix A, whose log determinant is `logdet`."""

    analysis: Cholesky
    _panels: Array
    logdet: float

    def solve(self, b: Any) -> Array:
        """Return ``inv(A) @ b`` for a dense vector or matrix."""
        return self.analysis._symbolic.solve(self._panels, b, False)

    def sample(self, z: Any) -> Array:
        """Map independent standard normals, of shape (n,) or (n, k), to draws from N(0, inv(A))."""
        return self.analysis._symbolic.solve(self._panels, z, True)

    def inverse_values(self) -> Array:
        """Return the entries of ``inv(A)`` aligned with ``pattern.data``.

        Their dot product with ``analysis.values(M)`` is the trace of ``inv(A) @ M``.
        """
        return self.analysis._symbolic.selected_inverse(self._panels)

    def selected_inverse(self) -> sparse.csr_array:
        """Return ``inv(A)`` on the pattern, exactly, at about twice the cost of factoring."""
        return self.analysis.matrix(self.inverse_values())

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of ``inv(A)``."""
        return self.inverse_values()[self.analysis.diagonal_positions]


def factorize(A: Any) -> Factor:
    """Analyse and factor one symmetric positive definite matrix."""
    analysis = Cholesky(A)
    return analysis.factor(analysis.pattern.data)


def _rows(M: sparse.csr_array) -> Array:
    return np.repeat(np.arange(M.shape[0], dtype=M.indices.dtype), np.diff(M.indptr))


def _keys(M: sparse.csr_array) -> Array:
    return _rows(M).astype(np.int64) * M.shape[0] + M.indices


def _complete(A: Any) -> sparse.csr_array:
    """Return a canonical copy of `A` that stores its diagonal and the transpose of each entry."""
    A = sparse.csr_array(A, dtype=float, copy=True)
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"The matrix to factor must be square, but has shape {A.shape}.")
    A.sum_duplicates()
    n, rows, flipped = A.shape[0], _rows(A), A.tocsc()
    if np.count_nonzero(rows == A.indices) < n or not np.array_equal(flipped.indices, A.indices):
        diagonal = np.arange(n, dtype=rows.dtype)
        where = np.concatenate([rows, A.indices, diagonal]), np.concatenate([A.indices, rows, diagonal])
        A = sparse.csr_array((np.concatenate([A.data, np.zeros(A.nnz + n)]), where), shape=A.shape)
    if A.nnz > np.iinfo(np.int32).max:
        raise ValueError(f"The matrix has {A.nnz:,} entries, too many to factor. Use fewer neighbours.")
    return A

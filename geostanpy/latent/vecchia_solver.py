"""An incomplete factorisation of a nearest-neighbour process's posterior precision, in linear time.

The exact factor fills in too fast for large data. But in the process's own order, eliminating the last
place first, entries between places that are not near neighbours are tiny (Schäfer, Katzfuss and Owhadi,
2021), and are dropped here. Solves are still exact, by conjugate gradients. The log-determinant is
approximate, and the inverse is its exact derivative, so an objective agrees with its gradient.
See "The nearest-neighbour solver" in docs/methods.md.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ..graph.cholesky import Cholesky
from ..native.vecchia import Triangle
from .conjugate_gradients import conjugate_gradients

_TOLERANCE = 1e-8  # the relative error of a solve


def positions(pattern: sparse.csr_array, rows: Array, columns: Array) -> Array:
    """Return where some entries are stored in a canonical `pattern`, or -1 for those that it lacks."""
    numbers = np.arange(1, pattern.nnz + 1, dtype=np.int32)
    return sparse.csr_array((numbers, pattern.indices, pattern.indptr), pattern.shape)[rows, columns] - 1


class Incomplete(Cholesky):
    """An analysis that keeps only some entries of the factor. Rows are eliminated from the last to the first.

    Parameters
    ----------
    pattern : csr_array
        A symmetric matrix, with a full diagonal, that stores every entry of the matrices to factor.
    kept : csr_array
        The pattern of the lower triangular V, with a full diagonal, such that ``V'V`` is near the matrix.
    """

    def __init__(self, pattern: sparse.csr_array, kept: sparse.csr_array) -> None:
        pattern.sum_duplicates()
        kept.sum_duplicates()
        self.pattern, self.kept = pattern, kept
        self.triangle = Triangle(kept.indptr, kept.indices)
        rows = np.repeat(np.arange(kept.shape[0], dtype=np.int32), np.diff(kept.indptr))
        lower = positions(pattern, rows, kept.indices)
        # The kept entries that the matrix stores too, and where it stores each below and above the diagonal.
        self.shared = lower >= 0
        self.lower = lower[self.shared]
        self.upper = positions(pattern, kept.indices[self.shared], rows[self.shared])

    def __reduce__(self) -> tuple[Any, ...]:
        return Incomplete, (self.pattern, self.kept)

    def matrix(self, data: Array) -> sparse.csr_array:
        """Return the matrix whose entries are `data`. It shares the pattern's indices."""
        return sparse.csr_array((data, self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape)

    def factor(self, A: Any) -> Any:
        """Factor a matrix, or a vector aligned with ``pattern.data``, as `Cholesky.factor` does."""
        return IncompleteFactor(self, A if np.ndim(A) == 1 else self.values(A))


class IncompleteFactor:
    """The counterpart of a `Factor`."""

    def __init__(self, analysis: Incomplete, data: Array) -> None:
        self.analysis = analysis
        self._matrix = analysis.matrix(data)
        entries = np.zeros(analysis.kept.nnz)
        entries[analysis.shared] = data[analysis.lower]
        self._V = analysis.triangle.factor(entries)
        self.logdet = float(2 * np.log(self._V[analysis.kept.indptr[1:] - 1]).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The incomplete factorisation has broken down.")

    def solve(self, b: Array) -> Array:
        """Return ``inv(A) @ b`` for a dense vector or matrix."""
        right = b.reshape(len(b), -1)
        preconditioned = self._precondition(right)
        # Scaled to unit norm, every column is solved to the same relative accuracy.
        norms = np.sqrt(np.einsum("ij,ij->j", right, preconditioned))
        norms[norms == 0] = 1.0
        found = conjugate_gradients(
            self._matrix.dot, self._precondition, right / norms, _TOLERANCE**2, preconditioned / norms
        )
        return (found.solution * norms).reshape(b.shape)

    def _precondition(self, right: Array) -> Array:
        """Multiply by the inverse of ``V'V``."""
        return self.analysis.triangle.solve(self._V, right, False)

    @cached_property
    def _inverse(self) -> Array:
        analysis = self.analysis
        selected = analysis.triangle.inverse(self._V)[analysis.shared]  # Takahashi's recurrence
        result = np.zeros(self._matrix.nnz)
        result[analysis.lower] = result[analysis.upper] = selected
        return result

    def inverse_values(self) -> Array:
        """Return about ``inv(A)`` on the pattern, with zeros where the factor keeps no entry."""
        return self._inverse

    def _leading(self, count: int) -> tuple[Triangle, sparse.csr_array]:
        """Return the first rows of V: the factor of the precision that is left once the others are gone."""
        indptr = self.analysis.kept.indptr[: count + 1]
        indices = self.analysis.kept.indices[: indptr[-1]]
        return Triangle(indptr, indices), sparse.csr_array(
            (self._V[: len(indices)], indices, indptr), (count, count)
        )

    def leading_inverse(self, count: int) -> sparse.csr_array:
        """Return about the first `count` rows and columns of ``inv(A)``, where the factor keeps entries."""
        triangle, V = self._leading(count)
        half = sparse.csr_array((triangle.inverse(V.data), V.indices, V.indptr), V.shape)
        return sparse.csr_array(half + sparse.tril(half, -1).T)

    def sample(self, z: Array) -> Array:
        """Map standard normals, one column a draw, to as many leading rows of draws from N(0, inv(A))."""
        triangle, V = self._leading(len(z))
        return triangle.solve(V.data, z, True)

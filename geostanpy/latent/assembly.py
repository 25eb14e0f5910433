"""Terms as one latent vector u, with the predictor ``Z u`` and the precision ``sum(w_k(theta) M_k)``.

See "Terms" in docs/methods.md. The matrices M are fixed, so one symbolic factorisation
serves every value of the hyperparameters::

    assembly = Assembly(terms, rows)
    cholesky = Cholesky(assembly.pattern)
    entries = assembly.entries(cholesky)
    factor = cholesky.factor(assembly.weights(values) @ entries)
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._errors import check_memory
from .._types import Array
from ..graph.cholesky import Cholesky
from .structures import Values, product
from .terms import Term, spans


class Assembly:
    """The block-diagonal prior of some terms, and their map to the rows.

    A term with a reduction enters by the coefficients of that basis. Without terms, one idle effect of unit
    precision keeps the vector from being empty.

    Parameters
    ----------
    terms : sequence of Term
    rows : int
        The number of rows of each term's `Z`.

    Attributes
    ----------
    size : int
        The length of the latent vector.
    places : list of slice
        Each term's place in the latent vector.
    part_places : list of slice
        Each term's place among the `matrices`: its parts, and then its filler if it has one.
    """

    def __init__(self, terms: Sequence[Term], rows: int) -> None:
        self.terms, self._rows = terms, rows
        self._reductions = [term.structure.reduction for term in terms]
        sizes = [
            term.size if reduction is None else reduction.shape[1]
            for term, reduction in zip(terms, self._reductions, strict=True)
        ]
        self.size, self.places = sum(sizes) or 1, spans(sizes)
        self._fillers = [term.structure.filler for term in terms]
        counts = [
            len(term.parts) + (filler is not None) for term, filler in zip(terms, self._fillers, strict=True)
        ]
        self.part_places = spans(counts)

    @cached_property
    def expansion(self) -> sparse.csr_array:
        """The map from the latent vector to the effects of all terms."""
        bases = [
            sparse.eye_array(term.size, format="csr") if reduction is None else reduction
            for term, reduction in zip(self.terms, self._reductions, strict=True)
        ]
        return sparse.block_diag(bases, "csr") if bases else sparse.csr_array((0, self.size))

    @cached_property
    def Z(self) -> sparse.csr_array:
        """The map from the latent vector to the linear predictor."""
        if not self.terms:
            return sparse.csr_array((self._rows, self.size))
        Z = side_by_side([term.Z for term in self.terms])
        is_reduced = any(reduction is not None for reduction in self._reductions)
        return sparse.csr_array(Z @ self.expansion) if is_reduced else Z

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """The fixed matrices whose weighted sum is the precision."""
        matrices = []
        for k, term in enumerate(self.terms):
            own = [matrix for matrix, _ in term.parts]
            if self._fillers[k] is not None:
                own.append(self._fillers[k])
            if (reduction := self._reductions[k]) is not None:
                own = [reduction.T @ matrix @ reduction for matrix in own]
            matrices += [_on_diagonal(sparse.csr_array(matrix), self.places[k], self.size) for matrix in own]
        return matrices or [sparse.eye_array(self.size, format="csr")]

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """A matrix that stores every entry which the precision can have."""
        first, *others = (abs(matrix) for matrix in self.matrices)
        return sum(others, first)

    @cached_property
    def constraints(self) -> sparse.csr_array:
        """Rows A such that ``A u = 0``."""
        blocks = []
        for term in self.terms:
            blocks.append(sparse.csr_array(term.structure.constraints))
            check_memory(
                4.0 * self.size * blocks[-1].shape[0],
                f"The {blocks[-1].shape[0]:,} constraints of the term {term.name!r}",
                "Join the map's separate pieces, or use a proper field such as Leroux's.",
            )
        return sparse.block_diag(blocks, "csr") if blocks else sparse.csr_array((0, self.size))

    def entries(self, cholesky: Cholesky) -> Array:
        """Return the entries of each of the `matrices`, one row a matrix, on an analysed pattern."""
        return np.array([cholesky.values(matrix) for matrix in self.matrices])

    def weights(self, values: Values) -> Array:
        """Return the weight of each of the `matrices`."""
        weights: list[float] = []
        for term, filler in zip(self.terms, self._fillers, strict=True):
            weights.extend(term.weights(values))
            if filler is not None:
                weights.append(product(term.multiplier, values))
        return np.array(weights or [1.0])

    def weight_derivatives(self, values: Values, name: str) -> Array:
        """Differentiate the `weights` by one hyperparameter. Fillers vanish under the constraints."""
        derivatives = np.zeros(len(self.matrices))
        for term, place in zip(self.terms, self.part_places, strict=True):
            derivatives[place][: len(term.parts)] = term.weight_slopes(values, name)
        return derivatives

    def log_determinant(self, values: Values) -> float:
        """Return the log of the product of the precision's non-zero eigenvalues, up to a constant."""
        return sum(term.log_determinant(values) for term in self.terms)


def side_by_side(maps: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Join the maps of several terms to the same rows into a new matrix, which stores no zero."""
    Z = sparse.csr_array(sparse.hstack(maps, "csr") if len(maps) > 1 else maps[0], dtype=float, copy=True)
    Z.eliminate_zeros()
    return Z


def _on_diagonal(block: sparse.csr_array, place: slice, size: int) -> sparse.csr_array:
    """Return a square matrix of the given `size` that holds a `block` at a `place` on its diagonal."""
    indptr = np.r_[np.zeros(place.start, int), block.indptr, np.full(size - place.stop, block.nnz)]
    return sparse.csr_array((block.data.copy(), block.indices + place.start, indptr), shape=(size, size))

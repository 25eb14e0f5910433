"""A sparse triangular basis in which a large field's posterior is nearly independent.

The levels are taken away in stages, as in algebraic multigrid (Ruge and Stüben, 1987). Each level of a stage
is predicted from a few `parents` that remain, and the sampler moves only what that prediction leaves over. So
moving one of the last few levels, the head, moves the map around it, and a gradient still costs a few sums
for each level. See "The sampler's transforms" in docs/methods.md, under "Bases".
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._types import Array

_PARENTS = 4
_STRONG = 0.3  # of a level's largest partial correlation; levels so linked never share a stage
_WEAK = 0.03  # the partial correlation below which no link is strong
_SWEEPS = 4  # of Jacobi's iteration, to find the prediction of a constant field


@dataclass
class Stage:
    """Some levels, each with its parents and their weights in a row."""

    levels: Array
    parents: Array
    weights: Array

    def prediction(self, size: int) -> sparse.csr_array:
        """Return the matrix that predicts these levels from all `size` of them."""
        rows = np.repeat(np.arange(len(self.levels)), self.parents.shape[1])
        return sparse.csr_array(
            (self.weights.ravel(), (rows, self.parents.ravel())), (len(self.levels), size)
        )


def multigrid_stages(H: sparse.csr_array, head: int) -> tuple[Array, list[Stage]]:
    """Return at most `head` levels, and the stages that follow from them, for a precision H."""
    left, stages = np.arange(H.shape[0]), []
    while len(left) > head:
        fine = _separated(H, len(left) - head)
        coarse = np.setdiff1d(np.arange(len(left)), fine)
        parents, weights = _interpolation(H, fine, coarse)
        stages.append(Stage(left[fine], left[coarse][parents], weights))
        # The coarse levels keep Galerkin's precision, P' H P.
        blocks = [Stage(fine, parents, weights).prediction(len(coarse)), sparse.eye_array(len(coarse))]
        P = sparse.vstack(blocks, format="csr")[np.argsort(np.r_[fine, coarse])]
        H, left = sparse.csr_array(P.T @ H @ P), left[coarse]
    return left, stages[::-1]


def _separated(H: sparse.csr_array, most: int) -> Array:
    """Choose levels of which no two are strongly linked, first those that a few parents predict best."""
    scale = sparse.diags_array(H.diagonal() ** -0.5)
    links = sparse.csr_array(abs(scale @ (H - sparse.diags_array(H.diagonal())) @ scale))
    largest = np.repeat(links.max(axis=1).toarray().ravel(), np.diff(links.indptr))
    links.data[links.data < np.maximum(_STRONG * largest, _WEAK)] = 0
    links = sparse.csr_array(links + links.T)
    links.eliminate_zeros()
    free, chosen = np.ones(H.shape[0], dtype=bool), []
    for level in np.argsort(np.diff(links.indptr), kind="stable").tolist():
        if free[level]:
            chosen.append(level)
            free[links.indices[links.indptr[level] : links.indptr[level + 1]]] = False
    return np.sort(chosen[:most])


def _interpolation(H: sparse.csr_array, fine: Array, coarse: Array) -> tuple[Array, Array]:
    """Approximate the mean of the `fine` levels given the `coarse` ones, by their largest weights."""
    conditional = sparse.csr_array(sparse.diags_array(-1 / H.diagonal()[fine]) @ H[fine])
    among, direct = conditional[:, fine] + sparse.eye_array(len(fine)), conditional[:, coarse]
    mean = sparse.csr_array(direct + among @ direct)

    owner = np.repeat(np.arange(len(fine)), np.diff(mean.indptr))
    order = np.lexsort((-np.abs(mean.data), owner))
    rank = np.arange(mean.nnz) - mean.indptr[owner]
    kept = rank < _PARENTS
    parents, weights = np.zeros((len(fine), _PARENTS), dtype=int), np.zeros((len(fine), _PARENTS))
    parents[owner[kept], rank[kept]] = mean.indices[order][kept]
    weights[owner[kept], rank[kept]] = mean.data[order][kept]

    # What is dropped goes to those kept, so that a constant field is still predicted rightly.
    total = mean.sum(axis=1)
    for _ in range(_SWEEPS):
        total = direct.sum(axis=1) + among @ total
    dropped = np.clip(total, -1, 1) - weights.sum(axis=1)
    share = np.abs(weights) / np.maximum(np.abs(weights).sum(axis=1, keepdims=True), 1e-300)
    return parents, weights + share * dropped[:, None]

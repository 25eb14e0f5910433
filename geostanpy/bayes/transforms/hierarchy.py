"""A sparse triangular basis in which a large field's posterior is nearly independent.

The areas are taken away in stages, as in algebraic multigrid. Each area of a stage is predicted from a few
`parents` that remain, and the sampler moves only what that prediction leaves over. So moving one of the
last few areas, the head, moves the map around it, and a gradient still costs a few sums for each area.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._types import Array

PARENTS = 4
_STRONG = 0.3  # of an area's largest link; areas so linked never share a stage


@dataclass
class Stage:
    """Some areas, each with `PARENTS` parents and their weights in a row."""

    areas: Array
    parents: Array
    weights: Array


def hierarchy(H: sparse.csr_array, head: int) -> tuple[Array, list[Stage]]:
    """Return at most `head` areas, and the stages that follow from them, for a precision H."""
    left, stages = np.arange(H.shape[0]), []
    while len(left) > head:
        fine = _separated(H, len(left) - head)
        coarse = np.setdiff1d(np.arange(len(left)), fine)
        parents, weights = _prediction(H, fine, coarse)
        stages.append(Stage(left[fine], left[coarse][parents], weights))
        rows = np.r_[np.repeat(fine, PARENTS), coarse]
        columns, values = (
            np.r_[parents.ravel(), np.arange(len(coarse))],
            np.r_[weights.ravel(), 0 * coarse + 1],
        )
        P = sparse.csr_array((values, (rows, columns)), shape=(len(left), len(coarse)))
        H, left = sparse.csr_array(P.T @ H @ P), left[coarse]
    return left, stages[::-1]


def spread_matrix(size: int, head: Array, stages: list[Stage]) -> sparse.csr_array:
    """Return how the areas move with the head and with each area's own part, in that order of columns."""
    G = sparse.csr_array((np.ones(len(head)), (head, np.arange(len(head)))), shape=(size, size))
    done = len(head)
    for stage in stages:
        count, rows = len(stage.areas), np.repeat(stage.areas, stage.parents.shape[1])
        links = sparse.csr_array((stage.weights.ravel(), (rows, stage.parents.ravel())), shape=G.shape)
        own = sparse.csr_array((np.ones(count), (stage.areas, done + np.arange(count))), shape=G.shape)
        G, done = G + links @ G + own, done + count
    return sparse.csr_array(G)


def _correlations(H: sparse.csr_array) -> sparse.csr_array:
    scale = sparse.diags_array(H.diagonal() ** -0.5)
    links = sparse.csr_array(abs(scale @ (H - sparse.diags_array(H.diagonal())) @ scale))
    links.eliminate_zeros()
    return links


def _separated(H: sparse.csr_array, most: int) -> Array:
    """Choose areas of which no two are strongly linked, first those that a few parents predict best."""
    links = _correlations(H)
    largest = links.max(axis=1).toarray().ravel()
    links.data[links.data < np.maximum(_STRONG * np.repeat(largest, np.diff(links.indptr)), 0.03)] = 0
    links = sparse.csr_array(links + links.T)
    links.eliminate_zeros()
    free, chosen = np.ones(H.shape[0], dtype=bool), []
    for area in np.argsort(np.diff(links.indptr), kind="stable").tolist():
        if free[area]:
            chosen.append(area)
            free[links.indices[links.indptr[area] : links.indptr[area + 1]]] = False
    return np.sort(chosen[:most])


def _prediction(H: sparse.csr_array, fine: Array, coarse: Array) -> tuple[Array, Array]:
    """Approximate the mean of the `fine` areas given the `coarse` ones, by their largest weights."""
    rows = sparse.csr_array(sparse.diags_array(-1 / H.diagonal()[fine]) @ H[fine])
    among, direct = rows[:, fine] + sparse.eye_array(len(fine)), rows[:, coarse]
    mean = sparse.csr_array(direct + among @ direct)
    total = mean.sum(axis=1)
    for _ in range(4):
        total = direct.sum(axis=1) + among @ total
    owner = np.repeat(np.arange(len(fine)), np.diff(mean.indptr))
    order = np.lexsort((-np.abs(mean.data), owner))
    place = np.arange(mean.nnz) - mean.indptr[owner]
    kept = place < PARENTS
    parents, weights = np.zeros((len(fine), PARENTS), dtype=int), np.zeros((len(fine), PARENTS))
    where = owner[kept], place[kept]
    parents[where], weights[where] = mean.indices[order][kept], mean.data[order][kept]
    # What is dropped goes to those kept, so that a level field is still predicted rightly.
    sizes = np.abs(weights)
    share = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
    return parents, weights + share * (np.clip(total, -1, 1) - weights.sum(axis=1))[:, None]

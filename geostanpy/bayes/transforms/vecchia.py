"""A sparse triangular basis for a smooth field, from its dense posterior covariance (Vecchia, 1988).

The multigrid stages of ``hierarchy.py`` interpolate too roughly for a field with a derivative. Here each
level is regressed on the earlier levels that predict it best.
See "The sampler's transforms" in docs/methods.md, under "Bases".
"""

import numpy as np
from scipy import linalg, sparse

from ..._types import Array
from .hierarchy import Stage

_PARENTS = 12
_CANDIDATES = 36  # the most correlated of the earlier levels, among which the parents are chosen
_GROWTH = 0.12  # the size of a stage, as a share of all that come before it
_EXPLAINED = 1e-10  # the share of a candidate's variance that must be left, for it to add anything


def regression_stages(H: sparse.csr_array, head: int) -> tuple[Array, list[Stage]]:
    """Return `head` levels, and the stages that follow from them, for a precision H."""
    covariance = linalg.lapack.dpotri(linalg.cholesky(H.toarray(), lower=True), lower=True)[0]
    covariance += np.tril(covariance, -1).T
    # Pivoting takes next the level of which the earlier ones leave the most variance.
    order = linalg.lapack.dpstrf(covariance, tol=0)[1].astype(int) - 1
    sds = np.sqrt(covariance.diagonal())

    stages, done = [], head
    while done < len(order):
        earlier, levels = order[:done], order[done : done + int(np.ceil(_GROWTH * done))]
        strength = np.abs(covariance[np.ix_(levels, earlier)]) / sds[earlier]
        candidates = earlier[np.argsort(-strength, axis=1)[:, :_CANDIDATES]]
        stages.append(_forward_selection(covariance, levels, candidates))
        done += len(levels)
    return order[:head], stages


def _forward_selection(covariance: Array, levels: Array, candidates: Array) -> Stage:
    """Add, for each level, one parent at a time: the candidate that most lowers its conditional variance."""
    each = np.arange(len(levels))
    among = covariance[candidates[:, :, None], candidates[:, None]]
    cross = covariance[levels[:, None], candidates]
    floor = _EXPLAINED * among.diagonal(0, 1, 2)
    parents = np.empty((len(levels), min(_PARENTS, candidates.shape[1])), dtype=int)
    for k in range(parents.shape[1]):
        variance = np.maximum(among.diagonal(0, 1, 2), floor)
        best = (cross**2 / variance).argmax(axis=1)
        parents[:, k] = candidates[each, best]
        slope = among[each, best] / variance[each, best, None]
        cross = cross - slope * cross[each, best, None]
        among = among - slope[:, :, None] * among[each, best][:, None]

    among = covariance[parents[:, :, None], parents[:, None]] * (1 + _EXPLAINED * np.eye(parents.shape[1]))
    weights = np.linalg.solve(among, covariance[levels[:, None], parents][..., None])
    return Stage(levels, parents, weights[..., 0])

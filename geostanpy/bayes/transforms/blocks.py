"""A fixed basis for one field, in which its posterior is nearly diagonal at all likely hyperparameters."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._types import Array
from .hierarchy import Stage, hierarchy, spread_matrix

DENSE = 100  # levels, up to which a dense basis is the quickest
_HEAD, _WIDE_HEAD = 32, 200
#: Pairs of precisions, on either side of the peak along one hyperparameter.
Probes = list[tuple[Any, Any]]


@dataclass
class Block:
    """A basis whose first vectors give the levels in `head` the columns of `root`; `stages` give the rest."""

    size: int
    head: Array
    root: Array
    stages: list[Stage] = field(default_factory=list)

    @property
    def order(self) -> Array:
        """The levels, in the order in which they are computed."""
        return np.concatenate([self.head, *(stage.areas for stage in self.stages)])

    @cached_property
    def matrix(self) -> Any:
        """The basis, one vector a column."""
        if not self.stages:
            return self.root
        first = sparse.block_diag([self.root, sparse.eye_array(self.size - len(self.head))], format="csr")
        return sparse.csr_array(spread_matrix(self.size, self.head, self.stages) @ first)

    @cached_property
    def _to_head(self) -> Array:
        sizes = np.linalg.norm(self.root, axis=0)
        return np.linalg.pinv(self.root / sizes) / sizes[:, None]

    def coordinates(self, fields: Array) -> Array:
        """Return the coefficients of the basis that give columns of fields."""
        rest = [
            fields[stage.areas] - np.einsum("ik,ikj->ij", stage.weights, fields[stage.parents])
            for stage in self.stages
        ]
        return np.vstack([self._to_head @ fields[self.head], *rest])

    def forms(self, M: sparse.sparray) -> Array:
        """Return the quadratic form of each vector of the basis."""
        return np.asarray((self.matrix * (M @ self.matrix)).sum(axis=0))

    def weighted(self, weights: Array) -> Array:
        """Return the weighted sum of squares of each vector of the basis."""
        return weights @ (self.matrix * self.matrix)


def diagonalise(H: Array, probes: Probes) -> Array:
    """Return a basis in which one pair of `probes` is diagonal, and the other pairs nearly so."""
    size = H.diagonal() ** -0.5
    whiten = (
        size[:, None]
        * linalg.solve_triangular(
            np.linalg.cholesky(size[:, None] * H * size + 1e-12 * np.eye(len(H))), np.eye(len(H)), lower=True
        ).T
    )
    probes = [(whiten.T @ up @ whiten, whiten.T @ down @ whiten) for up, down in probes]
    candidates = [linalg.eigh(up, up + down + 1e-9 * np.eye(len(H)))[1] for up, down in probes]
    if len(candidates) > 1:
        candidates.sort(key=lambda V: sum(_grip(V, up, down) for up, down in probes))
    return whiten @ candidates[0] if candidates else whiten


def _grip(basis: Any, up: Any, down: Any) -> float:
    """Return the information on a hyperparameter that is left in a basis once each vector is scaled.

    The data's information is 1. The effective sample size falls as one over the sum of the two.
    """
    scaled = []
    for H in (up, down):
        M = basis.T @ (H @ basis)
        size = sparse.diags_array(np.maximum(M.diagonal(), 1e-300) ** -0.5)
        scaled.append(size @ M @ size)
    change = scaled[0] - scaled[1]
    return float((change * change).sum() / 18)  # the probes are three standard deviations apart


def choose_block(
    H: sparse.csr_array, probes: Probes, constraints: Array, most_dense: int, broad: bool
) -> Block:
    """Return the cheapest basis that suits a precision H.

    With weak data (if the hyperparameters are `broad`) every direction changes with them, and they mix only
    in a dense basis, which serves up to `most_dense` levels. Its cost grows with the square of the
    size, and so does the loss that is borne to avoid it.
    """
    size = H.shape[0]
    if size > DENSE:
        block = _staged(H, probes, _HEAD)
        bearable = np.clip(3 * (size / max(most_dense, 1)) ** 2, 0.3, 3)
        if not broad or max((_grip(block.matrix, *pair) for pair in probes), default=0) < bearable:
            return block
        if size > most_dense:
            return _staged(H, probes, min(_WIDE_HEAD, size // 4))
    return dense_block(H, probes, constraints)


def dense_block(H: Any, probes: Probes, constraints: Array) -> Block:
    """Return a dense basis of the space that the constraints leave."""
    free = linalg.null_space(constraints) if len(constraints) else np.eye(H.shape[0])
    return Block(H.shape[0], np.arange(H.shape[0]), free @ _within(free, H, probes))


def _within(space: Array, H: Any, probes: Probes) -> Array:
    def projected(M: Any) -> Array:
        return space.T @ (M @ space)

    return diagonalise(projected(H), [(projected(up), projected(down)) for up, down in probes])


def _staged(H: sparse.csr_array, probes: Probes, count: int) -> Block:
    head, stages = hierarchy(H, count)
    space = spread_matrix(H.shape[0], head, stages)[:, : len(head)].toarray()
    return Block(H.shape[0], head, _within(space, H, probes), stages)


def identity_block(size: int) -> Block:
    """Return the basis that leaves each level to itself."""
    alone = Stage(np.arange(size), np.zeros((size, 0), dtype=int), np.zeros((size, 0)))
    return Block(size, np.empty(0, dtype=int), np.empty((0, 0)), [alone])

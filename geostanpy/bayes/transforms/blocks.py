"""A fixed basis for one field, in which its posterior is nearly diagonal at all likely hyperparameters.

See "The sampler's transforms" in docs/methods.md, under "Bases".
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._types import Array
from .hierarchy import Stage, multigrid_stages
from .survey import PROBE_STEP
from .vecchia import regression_stages

DENSE = 100  # levels, up to which a dense basis is the quickest
_HEAD, _WIDE_HEAD = 32, 200  # levels in the dense head of a staged basis; the wide one is for weak data
_SMOOTH_HEAD = 400  # likewise for a smooth field, whose head must hold all that changes with its range
_MOST_SMOOTH = 6000  # levels of a smooth field, up to which its dense covariance is affordable
#: Pairs of precisions, on either side of the peak along one hyperparameter.
Probes = list[tuple[Any, Any]]


@dataclass
class FieldBasis:
    """A basis whose first vectors give the levels in `head` the columns of `root`; `stages` give the rest."""

    size: int
    head: Array
    root: Array
    stages: list[Stage] = field(default_factory=list)
    #: Whether the stages have so many parents that the basis is better held as a dense matrix.
    fills_in: bool = False

    @property
    def order(self) -> Array:
        """The levels, in the order in which they are computed."""
        return np.concatenate([self.head, *(stage.levels for stage in self.stages)])

    def matrix(self) -> Any:
        """Return the basis, one vector a column."""
        if not self.stages:
            return self.root
        own_parts = sparse.block_diag([self.root, sparse.eye_array(self.size - len(self.head))], format="csr")
        B = sparse.csr_array(own_parts)[np.argsort(self.order)]
        if self.fills_in:
            B = B.toarray()
        for stage in self.stages:
            predicted = stage.prediction(self.size) @ B
            if self.fills_in:
                B[stage.levels] += predicted
            else:
                B = B + sparse.eye_array(self.size, format="csc")[:, stage.levels].tocsr() @ predicted
        return B

    @cached_property
    def _to_head(self) -> Array:
        sizes = np.linalg.norm(self.root, axis=0)
        return np.linalg.pinv(self.root / sizes) / sizes[:, None]

    def coordinates(self, fields: Array) -> Array:
        """Return the coefficients of the basis that give columns of fields."""
        rest = [fields[stage.levels] - stage.prediction(self.size) @ fields for stage in self.stages]
        return np.vstack([self._to_head @ fields[self.head], *rest])


def forms(B: Any, M: sparse.sparray) -> Array:
    """Return the diagonal of B' M B."""
    return np.asarray((B * (M @ B)).sum(axis=0))


def choose_basis(
    H: sparse.csr_array, probes: Probes, constraints: Array, most_dense: int, broad: bool, smooth: bool
) -> FieldBasis:
    """Return the cheapest basis that suits a precision H.

    With weak data (if the hyperparameters are `broad`) every direction changes with them, and they mix only
    in a dense basis, which serves up to `most_dense` levels. Its cost grows with the square of the size, and
    so does the loss that is borne to avoid it. A field that is interpolated to its rows is taken as `smooth`.
    """
    size = H.shape[0]
    if size <= (_SMOOTH_HEAD if smooth else DENSE):
        return dense_basis(H, probes, constraints)
    if smooth and size <= _MOST_SMOOTH:
        return _staged(H, probes, *regression_stages(H, _SMOOTH_HEAD), fills_in=True)
    basis = _staged(H, probes, *multigrid_stages(H, _HEAD))
    if not broad:
        return basis
    B, bearable = basis.matrix(), np.clip(3 * (size / max(most_dense, 1)) ** 2, 0.3, 3)
    if all(_leftover_information(B, up, down) < bearable for up, down in probes):
        return basis
    if size > most_dense:
        return _staged(H, probes, *multigrid_stages(H, min(_WIDE_HEAD, size // 4)))
    return dense_basis(H, probes, constraints)


def dense_basis(H: Any, probes: Probes, constraints: Array) -> FieldBasis:
    """Return a dense basis of the space that the constraints leave."""
    free = linalg.null_space(constraints) if len(constraints) else np.eye(H.shape[0])
    return FieldBasis(H.shape[0], np.arange(H.shape[0]), free @ diagonalise(free, H, probes))


def identity_basis(size: int) -> FieldBasis:
    """Return the basis that leaves each level to itself."""
    alone = Stage(np.arange(size), np.zeros((size, 0), dtype=int), np.zeros((size, 0)))
    return FieldBasis(size, np.empty(0, dtype=int), np.empty((0, 0)), [alone])


def _staged(H: Any, probes: Probes, head: Array, stages: list[Stage], fills_in: bool = False) -> FieldBasis:
    space = np.zeros((H.shape[0], len(head)))  # how the field moves with each level of the head
    space[head] = np.eye(len(head))
    for stage in stages:
        space[stage.levels] = stage.prediction(len(space)) @ space
    return FieldBasis(H.shape[0], head, diagonalise(space, H, probes), stages, fills_in)


def diagonalise(space: Array, H: Any, probes: Probes) -> Array:
    """Combine the columns of `space` so that one pair of `probes` is diagonal, and the others nearly so."""

    def projected(M: Any) -> Array:
        return space.T @ (M @ space)

    within, identity = projected(H), np.eye(space.shape[1])
    scale = within.diagonal()[:, None] ** -0.5
    root = np.linalg.cholesky(scale * within * scale.T + 1e-12 * identity)
    whiten = scale * linalg.solve_triangular(root, identity, lower=True).T
    if not probes:
        return whiten
    pairs = [(whiten.T @ projected(up) @ whiten, whiten.T @ projected(down) @ whiten) for up, down in probes]
    candidates = [linalg.eigh(up, up + down + 1e-9 * identity)[1] for up, down in pairs]
    if len(candidates) > 1:
        candidates.sort(key=lambda V: sum(_leftover_information(V, up, down) for up, down in pairs))
    return whiten @ candidates[0]


def _leftover_information(B: Any, up: Any, down: Any) -> float:
    """Return the Fisher information on a hyperparameter that is left in a basis once each vector is scaled.

    It is half the squared norm of the derivative of the scaled precision, in units in which the data's
    information is 1. The effective sample size falls as one over the sum of the two.
    """
    scaled = []
    for H in (up, down):
        M = B.T @ (H @ B)
        scale = sparse.diags_array(np.maximum(M.diagonal(), 1e-300) ** -0.5)
        scaled.append(scale @ M @ scale)
    derivative = (scaled[0] - scaled[1]) / (2 * PROBE_STEP)
    return float((derivative * derivative).sum() / 2)

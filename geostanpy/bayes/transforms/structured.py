"""The transform of a term whose levels depend on each other: one or more blocks, each vector scaled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse

from ..._types import Array
from ...latent.products import Ar1, Product, Walk
from ...latent.structures import Values
from ...latent.terms import Term, spans
from .blocks import Block, choose_block, dense_block, identity_block
from .features import Weights
from .hierarchy import PARENTS
from .outcomes import Unsheared

_MOST_DENSE = 1200  # levels, over all of a term's blocks, for which a dense basis is affordable
#: Gives the precision that the data lends to each of a term's levels, from the head of the `Weights`.
DataPrecision = Callable[[Array], Array]


@dataclass
class Structured:
    """A term as ``rotation`` (periods by blocks) times its blocks' fields.

    Attributes
    ----------
    prior : ndarray
        The precision of each raw value from each part of the term.
    variance : ndarray
        Its variance from the data, as coefficients of the head of the `Weights`.
    sums : ndarray
        Combinations of the scaled raw values that must be zero.
    """

    term: Term
    rotation: Array
    blocks: list[Block]
    prior: Array
    variance: Array
    sums: Array
    shift: Array = field(init=False)
    pull: Array = field(init=False)

    def sd(self, weights: Weights, values: Values) -> Array:
        """Return the scale of each raw value."""
        return (1 / (self.variance @ weights.head(values)) + self.prior @ self.term.weights(values)) ** -0.5

    def share(self, weights: Weights, values: Values) -> Array:
        """Return the share of each raw value's precision that comes from the data."""
        return self.sd(weights, values) ** 2 / (self.variance @ weights.head(values))

    def coordinates(self, effects: Array) -> Array:
        """Return the scaled raw values that give columns of effects."""
        tables = effects.reshape(len(self.rotation), -1, effects.shape[1])
        fields = np.tensordot(np.linalg.pinv(self.rotation), tables, 1)
        return np.vstack([block.coordinates(own) for block, own in zip(self.blocks, fields, strict=True)])

    def force(self, centred: bool, weights: Weights, values: Values) -> None:
        """Scale every raw value by the data alone (centred), or by the prior alone."""
        precision = self.sd(weights, values) ** -2
        self.variance = np.zeros_like(self.variance)
        self.variance[:, -1] = 1 / precision if centred else 1e12 / precision
        self.prior *= (not centred) * (precision / (self.prior @ self.term.weights(values)))[:, None]


def linear_variance(precision: Callable[[Array], Array], head: Array, floor: Array) -> Array:
    """Return one over a precision, as coefficients of the variances and 1 that `head` holds."""

    def variance(at: Array) -> Array:
        return 1 / np.maximum(precision(at), floor)

    base = variance(head)
    steps = np.diag(head)[:-1]
    slopes = np.array([np.maximum(variance(head + step) - base, 0) / step.sum() for step in steps])
    slopes = slopes.reshape(len(steps), len(base))
    return np.column_stack([*slopes, np.maximum(base - head[:-1] @ slopes, 1e-9 * base)])


def large_term(
    term: Term, data: DataPrecision, weights: Weights, values: Values, probes: list[list[Values]], broad: bool
) -> Structured:
    """Choose blocks for a term from the precision that the data gives each level."""
    structure, head = term.structure, weights.head(values)
    rotation, inner, factors = np.ones((1, 1)), structure, np.ones((1, 1))
    if isinstance(structure, Product) and not structure.independent:
        inner, rotation = structure.inner, _rotation(structure, data(head), values)
        factors = np.array([(rotation * (M @ rotation)).sum(axis=0) for M, _ in structure.outer.parts]).T
    matrices = [matrix for matrix, _ in inner.parts]
    ridge = 0.0 if inner.filler is None else 1e-6 * matrices[0].diagonal()

    def own_data(at: Array) -> Array:
        return rotation.T**2 @ data(at).reshape(len(rotation), -1)

    def multipliers(k: int, at: Values) -> Array:
        return factors[k] @ term.weights(at).reshape(factors.shape[1], -1)

    def precision(k: int, at: Values) -> sparse.csr_array:
        prior = sum(weight * matrix for weight, matrix in zip(multipliers(k, at), matrices, strict=True))
        diagonal = own_data(weights.head(at))[k] + ridge * multipliers(k, values)[0]
        return sparse.csr_array(prior + sparse.diags_array(diagonal))

    blocks, priors, sums = [], [], []
    for k in range(rotation.shape[1]):
        H, pairs = precision(k, values), [(precision(k, up), precision(k, down)) for up, down in probes]
        if inner.independent:
            block = identity_block(inner.size)
        elif isinstance(inner, Walk | Ar1):
            block = dense_block(H, pairs, inner.constraints)
        else:
            most = int(_MOST_DENSE / np.sqrt(rotation.shape[1]))
            block = choose_block(H, pairs, inner.constraints, most, broad)
        blocks.append(block)
        priors.append(np.kron(factors[k], np.transpose([block.forms(matrix) for matrix in matrices])))
        sums.append(inner.constraints[: len(inner.constraints) * bool(block.stages)] @ block.matrix)
    prior = np.vstack(priors)

    def through_blocks(at: Array) -> Array:
        rows = enumerate(zip(blocks, own_data(at), strict=True))
        return np.concatenate(
            [block.weighted(own + ridge * multipliers(k, values)[0]) for k, (block, own) in rows]
        )

    variance = linear_variance(through_blocks, head, 1e-12 * np.abs(prior @ term.weights(values)) + 1e-300)
    return Structured(term, rotation, blocks, prior, variance, linalg.block_diag(*sums))


def _rotation(structure: Product, data: Array, values: Values) -> Array:
    """Return series over the periods that are independent under the prior, and nearly so in the data."""
    if isinstance(structure.outer, Unsheared):
        return structure.outer.axes
    basis = np.linalg.qr(structure.outer_basis.toarray())[0]
    totals = data.reshape(len(basis), -1).sum(axis=1)
    totals = totals / max(totals.mean(), 1e-300) + 1e-3
    prior = basis.T @ (structure.outer.precision(values) @ basis)
    return basis @ linalg.eigh(prior, (basis.T * totals) @ basis)[1]


def small_term(
    term: Term, free: Array, H: Array, values: Values, probes: list[list[Values]], count: int
) -> Structured:
    """Choose a dense block for a term whose coefficients of `free` have the posterior precision H."""

    def prior(at: Values) -> Array:
        return free.T @ (term.precision(at) @ free)

    # Rounding must not leave the data's part negative.
    sizes, axes = np.linalg.eigh(H - prior(values))
    data = (axes * np.maximum(sizes, 0)) @ axes.T
    pairs = [(data + prior(up), data + prior(down)) for up, down in probes]
    block = Block(term.size, np.arange(term.size), free @ dense_block(H, pairs, free[:0]).root)
    forms = np.transpose([block.forms(matrix) for matrix, _ in term.parts])
    return Structured(term, np.ones((1, 1)), [block], forms, np.ones((len(H), count)), np.empty((0, len(H))))


def fit_variances(variances: Array, heads: Array, importance: Array) -> Array:
    """Fit each column of variances, one row a point, as a sum with no negative part of the `heads` there.

    Each variance has its own `importance`.
    """
    rows = []
    for own, weights in zip(variances.T, importance.T, strict=True):
        design = (weights / own)[:, None] * heads
        sizes = np.linalg.norm(design, axis=0)
        rows.append(optimize.nnls(design / sizes, weights, maxiter=1000)[0] / sizes)
    return np.array(rows)


def structured_data(
    parts: list[Structured], weights: Weights, values: Values, drivers: int
) -> tuple[dict, Array]:
    """Return the data of ``scaled_lp``, ``spread`` and ``rotate``, and each raw value's position there."""
    blocks = [block for part in parts for block in part.blocks]
    # Stan takes every head, then every first stage, and so on.
    raw_stage, level_stage = ([np.empty(0, dtype=int)] for _ in range(2))
    for block in blocks:
        later = [len(stage.areas) for stage in block.stages]
        raw_stage.append(np.repeat(np.arange(len(later) + 1), [block.root.shape[1], *later]))
        level_stage.append(
            np.repeat(np.arange(len(later) + 1), [len(block.head), *later])[np.argsort(block.order)]
        )
    raw_order = np.argsort(np.concatenate(raw_stage), kind="stable")
    within = np.concatenate([np.empty(0, dtype=int), *(np.argsort(block.order) for block in blocks)])
    owner = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
    position = np.argsort(np.lexsort((within, owner, np.concatenate(level_stage))))

    stages, parents, parent_weights = [], [np.empty((0, PARENTS), dtype=int)], [np.empty((0, PARENTS))]
    for s in range(max((len(block.stages) for block in blocks), default=0)):
        places = zip(blocks, spans([block.size for block in blocks]), strict=True)
        own = [(block.stages[s], position[place]) for block, place in places if s < len(block.stages)]
        stages.append(
            [sum(len(stage.areas) for stage, _ in own), max(stage.parents.shape[1] for stage, _ in own)]
        )
        for stage, at in own:
            padding = (0, 0), (0, PARENTS - stage.parents.shape[1])
            parents.append(np.pad(at[stage.parents], padding))
            parent_weights.append(np.pad(stage.weights, padding))

    count, first = len(raw_order), len(weights.variances)
    prior, sums = np.zeros((count, weights.size - first)), np.empty((0, count))
    variance = np.vstack([np.empty((0, first + 1)), *(part.variance for part in parts)])
    for part, rows in zip(parts, spans([len(part.prior) for part in parts]), strict=True):
        place = weights.places[part.term.name]
        prior[rows, place.start - first : place.stop - first] = part.prior
        sums = np.vstack([sums, np.pad(part.sums, ((0, 0), (rows.start, count - rows.stop)))])
    if not variance[:, :-1].any():  # then the data's precision is the weight of 1
        prior[:, 0], variance = 1 / variance[:, -1], variance[:, :0]
    spread = sums * np.concatenate([np.empty(0), *(part.sd(weights, values) ** 2 for part in parts)])
    heads = [block.root for block in blocks if block.root.size]
    rotations = [part.rotation.ravel() for part in parts if len(part.rotation) > 1]
    data: dict[str, Any] = {
        "effect_shift": np.vstack([np.empty((0, drivers)), *(part.shift for part in parts)])[raw_order],
        "effect_pull": np.concatenate([np.empty(0), *(part.pull for part in parts)])[raw_order],
        "data_variance": variance[raw_order],
        "prior_precision": prior[raw_order],
        "sums": sums[:, raw_order],
        "correction": np.linalg.solve(spread @ sums.T, spread).T[raw_order],
        "heads": np.array([root.shape for root in heads], dtype=int),
        "head_roots": np.concatenate([np.empty(0), *(root.ravel("F") for root in heads)]),
        "stages": np.array(stages, dtype=int),
        "parents": np.vstack(parents).T + 1,
        "parent_weights": np.vstack(parent_weights).T,
        "spread_order": position + 1,
        "layouts": np.array([[part.blocks[0].size, *part.rotation.shape[::-1]] for part in parts], dtype=int),
        "rotations": np.concatenate([np.empty(0), *rotations]),
    }
    sizes = {"n_scaled": count, "n_variance": variance.shape[1], "n_part": prior.shape[1], "n_sum": len(sums)}
    sizes |= {"n_head": len(heads), "n_root": len(data["head_roots"]), "n_stage": len(stages)}
    sizes |= {"n_staged": data["parents"].shape[1], "n_spread": len(position), "n_layout": len(parts)}
    sizes |= {"n_rotation": len(data["rotations"]), "n_structured": sum(part.term.size for part in parts)}
    return data | sizes, np.argsort(raw_order)

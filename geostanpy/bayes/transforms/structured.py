"""The transform of a term whose levels depend on each other: fields in fixed bases, each vector scaled.

See "The sampler's transforms" in docs/methods.md, under "Scales" and "Products".
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse

from ..._types import Array
from ...latent.products import Product
from ...latent.structures import Values
from ...latent.terms import Term, spans
from .blocks import FieldBasis, choose_basis, dense_basis, diagonalise, forms, identity_basis
from .outcomes import Unsheared
from .rows import RowPrecision
from .survey import Survey
from .weights import WeightVector, linear_variance

_MOST_DENSE = 1200  # levels, over all of a term's fields, for which a dense basis is affordable
_BROAD_SCALE = 0.08  # the posterior sd of a log scale, above which the basis must suit more than the peak
_RIDGE = 1e-6  # of an intrinsic precision's diagonal; it makes a field without data proper
_NO_DATA = 1e-12  # the least share of a precision that is put down to the data
_SWAMPED = 1e-5  # the data's share of a precision, below which its estimate is rounding error


@dataclass
class StructuredTransform:
    """A term as `rotation` (periods by fields) times fields, each in one of the `bases`.

    Attributes
    ----------
    prior : ndarray
        The precision of each basis vector's coefficient from each part of the term.
    variance : ndarray
        Its variance from the data, as coefficients of the variances in the `WeightVector`.
    sums : ndarray
        Combinations of the coefficients that must be zero.
    estimate : ndarray
        What the data alone would estimate.
    shift : ndarray
        The regression of what the mean still lacks, in standard deviations.
    """

    term: Term
    weights: WeightVector
    rotation: Array
    bases: list[FieldBasis]
    prior: Array
    variance: Array
    sums: Array
    estimate: Array = field(init=False)
    shift: Array = field(init=False)

    def _from_data(self, values: Values) -> Array:
        return 1 / (self.variance @ self.weights.variances(values))

    def sd(self, values: Values) -> Array:
        """Return the scale of each raw value."""
        return (self._from_data(values) + self.prior @ self.term.weights(values)) ** -0.5

    def coordinates(self, effects: Array) -> Array:
        """Return the coefficients of the bases that give columns of effects."""
        tables = effects.reshape(len(self.rotation), self.bases[0].size, effects.shape[1])
        fields = np.tensordot(np.linalg.pinv(self.rotation), tables, 1)
        return np.vstack([basis.coordinates(own) for basis, own in zip(self.bases, fields, strict=True)])

    def standardise(self, change: Array, values: Values) -> Array:
        """Return the change of the raw values that changes the effects by so much."""
        return self.coordinates(change[:, None])[:, 0] / self.sd(values)

    def force(self, centred: bool, values: Values) -> None:
        """Scale every raw value by the data alone (centred), or by the prior alone."""
        precision = self.sd(values) ** -2
        self.variance = np.zeros_like(self.variance)
        if centred:
            self.variance[:, -1] = 1 / precision
            self.prior = np.zeros_like(self.prior)
        else:
            self.variance[:, -1] = 1 / (_NO_DATA * precision)
            self.prior *= (precision / (self.prior @ self.term.weights(values)))[:, None]

    def fit_mean(self, survey: Survey, place: slice) -> None:
        """Match the mean at the peak, and regress what it lacks elsewhere on the features.

        `place` is the term's among all effects.
        """
        means = self.coordinates(np.array([point.effects[place] for point in survey.points]).T).T
        sds = np.array([self.sd(point.values) for point in survey.points])
        shares = sds**2 * np.array([self._from_data(point.values) for point in survey.points])
        self.estimate = np.where(shares[0] > _SWAMPED, means[0] / shares[0], 0)
        self.shift = survey.regress((means - shares * self.estimate) / sds)


def small_term(
    term: Term, free: Array, precisions: list[Array], survey: Survey, weights: WeightVector
) -> StructuredTransform:
    """Choose a dense basis for a term whose coefficients of `free` have these precisions over the survey."""

    def prior(at: Values) -> Array:
        return free.T @ (term.precision(at) @ free)

    # Rounding must not leave the data's part negative.
    sizes, axes = np.linalg.eigh(precisions[0] - prior(survey.points[0].values))
    data = (axes * np.maximum(sizes, 0)) @ axes.T
    probes = [(data + prior(up), data + prior(down)) for up, down in survey.probes(term)]
    vectors = diagonalise(np.eye(len(data)), precisions[0], probes)
    basis = FieldBasis(term.size, np.arange(term.size), free @ vectors)
    from_parts = np.transpose([forms(basis.root, matrix) for matrix, _ in term.parts])

    # Where the prior swamps the data, what is left of the difference is rounding.
    total = np.array([forms(vectors, precision) for precision in precisions])
    from_prior = np.array([from_parts @ term.weights(point.values) for point in survey.points])
    from_data = np.maximum(total - from_prior, 1e-6 * total)
    importance = survey.importance[:, None] * from_data / total

    # A term's own variance cannot be part of what it sees in the data.
    others = np.array([name != term.name for name, _ in weights.keys] + [True])
    regressors = np.array([weights.variances(point.values) for point in survey.points])
    variance = np.zeros((len(data), len(others)))
    variance[:, others] = _fit_variances(1 / from_data, regressors[:, others], importance)
    sums = np.empty((0, len(data)))
    return StructuredTransform(term, weights, np.ones((1, 1)), [basis], from_parts, variance, sums)


def _fit_variances(variances: Array, regressors: Array, importance: Array) -> Array:
    """Regress each column of variances, with no negative coefficient, for the least relative error."""
    rows = []
    for own, weights in zip(variances.T, importance.T, strict=True):
        design = (weights / own)[:, None] * regressors
        sizes = np.linalg.norm(design, axis=0)
        rows.append(optimize.nnls(design / sizes, weights, maxiter=1000)[0] / sizes)
    return np.array(rows)


def large_term(term: Term, rows: RowPrecision, survey: Survey, weights: WeightVector) -> StructuredTransform:
    """Split a term into nearly independent fields, and choose a basis for each."""
    structure, values, at_peak = term.structure, rows.values, rows.peak_variances
    data_at = cache(lambda variances: rows.of_levels(np.array(variances)))
    data = data_at(tuple(at_peak))
    rotation, inner, outer_forms = np.ones((1, 1)), structure, np.ones((1, 1))
    if isinstance(structure, Product) and not structure.independent:
        inner, rotation = structure.inner, _rotation(structure, data.diagonal(), values)
        outer_forms = np.transpose([forms(rotation, matrix) for matrix, _ in structure.outer.parts])
    matrices = [matrix for matrix, _ in inner.parts]

    # A row that touches several levels of one field interpolates it.
    interpolated = np.diff(term.Z.indptr).max() > 1 and sparse.triu(data, 1).nnz > 0
    sds = dict(zip(survey.hyper.free, survey.peak.sd, strict=True))
    scales = [sd for name, sd in sds.items() if term.limits.get(name) == (0, np.inf)]
    broad = max(scales, default=1) > _BROAD_SCALE
    most_dense = int(_MOST_DENSE / np.sqrt(rotation.shape[1]))

    def one_field(series: Array, outer: Array) -> tuple[FieldBasis, Array, Array, Array]:
        """Return the basis, prior, variance and sums of the field that goes with a series over periods."""
        over_periods = sparse.kron(series[:, None], sparse.eye_array(inner.size), format="csr")

        def prior(at: Values) -> sparse.csr_array:
            own = outer @ term.weights(at).reshape(len(outer), -1)
            return sum(weight * matrix for weight, matrix in zip(own, matrices, strict=True))

        ridge = sparse.diags_array((0 if inner.filler is None else _RIDGE) * prior(values).diagonal())

        def from_data(variances: Array) -> sparse.csr_array:
            return over_periods.T @ data_at(tuple(variances)) @ over_periods + ridge

        def precision(at: Values) -> sparse.csr_array:
            return sparse.csr_array(prior(at) + from_data(weights.variances(at)))

        if inner.independent and not interpolated:
            basis = identity_basis(inner.size)
        else:
            H, probes = precision(values), [(precision(a), precision(b)) for a, b in survey.probes(term)]
            if inner.in_time:
                basis = dense_basis(H, probes, inner.constraints)
            else:
                basis = choose_basis(H, probes, inner.constraints, most_dense, broad, interpolated)
        B = basis.matrix()
        from_parts = np.kron(outer, np.transpose([forms(B, matrix) for matrix in matrices]))
        floor = _NO_DATA * np.abs(from_parts @ term.weights(values)) + 1e-300
        variance = linear_variance(lambda at: forms(B, from_data(at)), at_peak, floor)
        # A dense basis meets the constraints by itself.
        sums = inner.constraints @ B if basis.stages else np.empty((0, B.shape[1]))
        return basis, from_parts, variance, sums

    bases, priors, variances, sums = zip(*map(one_field, rotation.T, outer_forms), strict=True)
    return StructuredTransform(
        term,
        weights,
        rotation,
        list(bases),
        np.vstack(priors),
        np.vstack(variances),
        linalg.block_diag(*sums),
    )


def _rotation(structure: Product, data: Array, values: Values) -> Array:
    """Return series over the periods that are independent under the prior, and nearly so in the data."""
    if isinstance(structure.outer, Unsheared):
        return structure.outer.axes
    basis = np.linalg.qr(structure.outer_basis.toarray())[0]
    totals = data.reshape(len(basis), -1).sum(axis=1)
    totals = totals / max(totals.mean(), 1e-300) + 1e-3  # a period may have no data
    prior = basis.T @ (structure.outer.precision(values) @ basis)
    return basis @ linalg.eigh(prior, (basis.T * totals) @ basis)[1]


def structured_data(
    parts: list[StructuredTransform], weights: WeightVector, values: Values, regressors: int
) -> tuple[dict[str, Any], Array]:
    """Return the data of ``scaled_lp``, ``spread`` and ``rotate``, and each raw value's position there."""
    data, order = _spread_data([basis for part in parts for basis in part.bases])
    count, first = len(order), len(weights.keys)
    variance = np.vstack([np.empty((0, first + 1)), *(part.variance for part in parts)])
    prior = np.zeros((count, weights.size))
    for part, rows in zip(parts, spans([len(part.prior) for part in parts]), strict=True):
        prior[rows, weights.places[part.term.name]] = part.prior
    prior = prior[:, first:]
    if not variance[:, :-1].any():  # then the data's precision is the weight of 1
        prior[:, 0], variance = 1 / variance[:, -1], variance[:, :0]

    # Conditioning by kriging: the correction is V A' inv(A V A'), for the variances V at the peak.
    sums = linalg.block_diag(np.empty((0, 0)), *(part.sums for part in parts))
    covariances = sums * np.concatenate([np.empty(0), *(part.sd(values) ** 2 for part in parts)])
    correction = np.linalg.solve(covariances @ sums.T, covariances).T

    layouts = [[part.bases[0].size, len(part.bases), len(part.rotation)] for part in parts]
    rotations = np.concatenate([np.empty(0), *(p.rotation.ravel() for p in parts if len(p.rotation) > 1)])
    return data | {
        "n_scaled": count,
        "n_variance": variance.shape[1],
        "n_part": prior.shape[1],
        "n_sum": len(sums),
        "effect_shift": np.vstack([np.empty((0, regressors)), *(part.shift for part in parts)])[order],
        "effect_estimate": np.concatenate([np.empty(0), *(part.estimate for part in parts)])[order],
        "data_variance": variance[order],
        "prior_precision": prior[order],
        "sums": sums[:, order],
        "correction": correction[order],
        "n_layout": len(parts),
        "n_rotation": len(rotations),
        "layouts": np.array(layouts, dtype=int),
        "rotations": rotations,
        "n_structured": sum(part.term.size for part in parts),
    }, np.argsort(order)


def _spread_data(bases: list[FieldBasis]) -> tuple[dict[str, Any], Array]:
    """Return the data of ``spread``, and the order in which it takes the coefficients of all bases.

    It takes every head, then every first stage, and so on.
    """
    none = np.empty(0, dtype=int)
    stage_of_vector, stage_of_level, levels = [none], [none], [none]
    starts = [place.start for place in spans([basis.size for basis in bases])]
    for basis, start in zip(bases, starts, strict=True):
        sizes = [len(stage.levels) for stage in basis.stages]
        stage_of_vector.append(np.repeat(np.arange(len(sizes) + 1), [basis.root.shape[1], *sizes]))
        stage_of_level.append(np.repeat(np.arange(len(sizes) + 1), [len(basis.head), *sizes]))
        levels.append(start + basis.order)
    computed = np.concatenate(levels)[np.argsort(np.concatenate(stage_of_level), kind="stable")]
    position = np.argsort(computed)

    stages, parents, weights = [], [none], [np.empty(0)]
    for s in range(max((len(basis.stages) for basis in bases), default=0)):
        own = [(b.stages[s], start) for b, start in zip(bases, starts, strict=True) if s < len(b.stages)]
        most = max(stage.parents.shape[1] for stage, _ in own)
        stages.append([sum(len(stage.levels) for stage, _ in own), most])
        parents.append(_by_column([position[start + stage.parents] for stage, start in own], most))
        weights.append(_by_column([stage.weights for stage, _ in own], most))

    roots = [basis.root for basis in bases if basis.root.size]
    tallest = max(map(len, roots), default=0)
    side_by_side = [np.pad(root, ((0, tallest - len(root)), (0, 0))) for root in roots]
    data = {
        "n_head": len(roots),
        "n_head_row": tallest,
        "n_head_column": sum(root.shape[1] for root in roots),
        "heads": np.array([root.shape for root in roots], dtype=int),
        "head_roots": np.hstack([np.empty((tallest, 0)), *side_by_side]),
        "n_stage": len(stages),
        "n_parent": sum(map(len, parents)),
        "stages": np.array(stages, dtype=int),
        "parents": np.concatenate(parents) + 1,
        "parent_weights": np.concatenate(weights),
        "n_spread": len(position),
        "spread_order": position + 1,
    }
    return data, np.argsort(np.concatenate(stage_of_vector), kind="stable")


def _by_column(tables: list[Array], width: int) -> Array:
    """Stack tables, padded with zeros to one width, and return the result column by column."""
    return np.vstack([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables]).ravel("F")

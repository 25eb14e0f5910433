"""Survey the posterior around its peak, and fit every part of the transform to it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._types import Array
from ...latent.search import Peak
from ...latent.structures import Values
from ...latent.system import Approximation, Conditional
from ...latent.terms import Term, spans
from .features import Features, Weights
from .independent import NOISE, Local, Rows, local_data
from .levels import Levels
from .outcomes import shear_of, unsheared
from .structured import Structured, fit_variances, large_term, linear_variance, small_term, structured_data

BROAD = 0.45  # the posterior sd of a hyperparameter above which its skewness matters
_SMALL = 64  # levels, up to which a term's joint covariance with the coefficients is used


@dataclass
class Point:
    """The posterior at some hyperparameters, with the precision of each small term given those before it."""

    values: Values
    effects: Array
    coef: Array
    precisions: list[Array]


class Transform:
    """The transform of a model's raw parameters.

    Parameters
    ----------
    model : Approximation
    peak : Peak
    basis : ndarray
        Any dense columns whose coefficients follow the model's own.
    noise : Term, optional
        The errors of a continuous outcome.
    local : bool
        Whether the rows are independent, so that a term can take up the data level by level.
    zmp : bool, optional
        True or False forces the non-centred or the centred scaling on the first term.
    thorough : bool
        Whether to survey a broad posterior at more points.

    Attributes
    ----------
    data : dict
        What ``data/transforms.stan`` declares, but for the hyperparameters' own entries.
    places, raw_places : dict
        Where each term stands in Stan's ``latent`` and in ``effect_raw``.
    """

    def __init__(
        self,
        model: Approximation,
        peak: Peak,
        basis: Array,
        noise: Term | None = None,
        *,
        local: bool = True,
        zmp: bool | None = None,
        thorough: bool = False,
    ) -> None:
        self.model, self.peak, self.basis, self.p = model, peak, basis, len(model.coefficients.center)
        self.values = model.hyper.values(peak.center)
        found = model.explore(peak.center, mean=True)[1]
        if found is None:
            raise ValueError(
                "The model cannot be evaluated at its starting values. Look for extreme values in the "
                "outcome, offset and covariates, and rescale or centre them."
            )
        self.at_peak = found
        self.terms = [unsheared(term, self.values) for term in model.terms]
        self._rows = dict(zip(self.terms, spans([term.size for term in self.terms]), strict=True))
        self._sort(local)
        variances = {
            term.name: _inverse(term) for term in self.local + (self.small + self.large) * bool(self.small)
        }
        if noise is not None:
            variances[NOISE] = _inverse(noise)
        self.weights = Weights(variances, [*self.terms, *([] if noise is None else [noise])])
        self.rows = Rows(found.weights, self.weights, self.values)
        self._survey(thorough and peak.sd.max(initial=0) > BROAD)
        parts = self._structured()
        if zmp is not None:
            parts[0].force(not zmp, self.weights, self.values)
        self.parts: dict[str, Any] = {part.term.name: part for part in parts}
        self._respond(noise)
        self.data = self._data(parts, self._independent(parts))

    def _sort(self, local: bool) -> None:
        """Divide the terms into small ones, large ones, and local ones, which have independent levels."""
        terms = sorted(self.terms, key=lambda term: (term.size, term.slope is not None))
        # A coarse term goes before the finer ones, unless it is the noise that goes with a field.
        sizes = {term.size for term in terms if not term.structure.independent} | {
            term.size for term in terms[-1:]
        }
        finest = [term for term in terms if term.size in sizes or term.size > _SMALL]
        self.local = [term for term in finest if local and term.structure.independent]
        limit = _SMALL if local else 300
        self.small = [
            term for term in terms if term not in self.local and term.size <= limit and not shear_of(term)
        ]
        self.large = [term for term in terms if term not in self.local + self.small]
        self._free = [_free_space(term) for term in self.small]

    # The survey

    def _columns(self, found: Conditional) -> tuple[Array, Array]:
        """Return the covariance of everything with the coefficients and small terms, and their own."""
        count, places = len(found.effects), spans([self.p, *(free.shape[1] for free in self._free)])
        select = np.zeros((count + len(found.coef), places[-1].stop))
        select[count : count + self.p, : self.p] = np.eye(self.p)
        for term, free, place in zip(self.small, self._free, places[1:], strict=True):
            select[self._rows[term], place] = free
        columns = np.vstack(found.solve(select[:count], select[count:])) if select.size else select
        joint = select.T @ columns
        return columns, (joint + joint.T) / 2

    def _point(self, values: Values, found: Conditional) -> Point:
        precisions = []
        if self.small:
            root = _root(self._columns(found)[1])
            places = spans([self.p, *(free.shape[1] for free in self._free)])[1:]
            precisions = [linalg.cho_solve((root[at, at], True), np.eye(at.stop - at.start)) for at in places]
        effects = found.effects.copy()
        for term, rows in self._rows.items():
            if between := shear_of(term):
                effects[rows] = between.undo(effects[rows], values)
        return Point(values, effects, found.coef, precisions)

    def _survey(self, thorough: bool) -> None:
        d, size = len(self.peak.center), len(self.at_peak.weights)
        self.features = Features(d, 3 if d <= 2 and size <= 1000 else 2, 3 if thorough else 1)
        self.points, raws, heights = [], [], []
        for raw in self.features.points:
            height, found = self.model.explore(self.peak(raw), mean=True)
            if found is not None:
                self.points.append(self._point(self.model.hyper.values(self.peak(raw)), found))
                raws.append(raw)
                heights.append(height)
        self._importance = np.exp((np.array(heights) - max(heights)) / 4)
        self._smoother = self.features.smoother(np.array(raws), self._importance)

    def smooth(self, function: Callable[[Point], Array]) -> Array:
        """Return the coefficients of the features that best reproduce a vector over the survey."""
        return (self._smoother @ np.array([function(point) for point in self.points])).T

    def _probes(self, term: Term) -> list[list[Values]]:
        """Return values on either side of the peak, for the term's first few hyperparameters."""
        free, covariance = self.model.hyper.free, self.peak.root @ self.peak.root.T
        steps = [
            1.5 * covariance[k] / np.sqrt(covariance[k, k])
            for k, name in enumerate(free)
            if name in term.limits
        ]
        bounded = np.array([self.model.hyper.densities[name].upper < np.inf for name in free])
        limit = np.where(bounded, 4.5, np.inf)
        return [
            [
                self.model.hyper.values(np.clip(self.peak.center + side * step, -limit, limit))
                for side in (1, -1)
            ]
            for step in steps[:3]
        ]

    # The parts

    def _structured(self) -> list[Structured]:
        """Return the parts of the small and large terms, in the model's order."""
        parts, heads = {}, np.array([self.weights.head(point.values) for point in self.points])
        for k, (term, free) in enumerate(zip(self.small, self._free, strict=True)):
            H, probes = self.points[0].precisions[k], self._probes(term)
            part = parts[term] = small_term(term, free, H, self.values, probes, heads.shape[1])
            axes = free.T @ part.blocks[0].root
            total = np.array([(axes * (point.precisions[k] @ axes)).sum(axis=0) for point in self.points])
            data = total - np.array([part.prior @ term.weights(point.values) for point in self.points])
            # A term's own variance cannot be part of what it sees in the data.
            others = np.array([name != term.name for name in self.weights.variances] + [True])
            part.variance[:, ~others] = 0
            # Where the prior swamps the data, what is left of the difference is rounding.
            data = np.maximum(data, 1e-6 * total)
            importance = self._importance[:, None] * data / total
            part.variance[:, others] = fit_variances(1 / data, heads[:, others], importance)
        for term in self.large:
            scales = [
                sd
                for sd, name in zip(self.peak.sd, self.model.hyper.free, strict=True)
                if term.limits.get(name) == (0, np.inf)
            ]
            data_precision = functools.partial(self.rows.by_level, term, self.local)
            broad = max(scales, default=1) > 0.08
            parts[term] = large_term(
                term, data_precision, self.weights, self.values, self._probes(term), broad
            )
        return [parts[term] for term in self.terms if term in parts]

    def _patterns(self, noise: Term | None) -> list[tuple[Term, Array]]:
        found = []
        for term in [*self.terms, *([] if noise is None else [noise])]:
            if between := shear_of(term):
                found += [(term, np.repeat(own, term.size // len(own))) for own in between.axes.T]
            elif term.structure.rank == term.size:
                found.append((term, np.ones(term.size)))
        return found

    def _respond(self, noise: Term | None) -> None:
        """Find how every mean moves with each raw coefficient, and each raw value of a small term."""
        columns, joint = self._columns(self.at_peak)
        self.covariance = joint[: self.p, : self.p].copy()
        self.levels = Levels(
            self._patterns(noise),
            self.model.coefficients,
            self.covariance,
            self.weights,
            self.weights(self.values),
        )
        roots = [self.levels.root]
        for term, free in zip(self.small, self._free, strict=True):
            part = self.parts[term.name]
            roots.append(free.T @ part.blocks[0].root * part.sd(self.weights, self.values))
        # The columns of this factor are the responses to independent shocks, each to its own block first.
        factor = _root(joint)
        shocks = linalg.solve_triangular(factor, columns.T, lower=True).T if len(joint) else columns
        self._places = spans([len(root) for root in roots])
        self.response = np.hstack(
            [
                shocks[:, at] @ np.linalg.solve(factor[at, at], root)
                for at, root in zip(self._places, roots, strict=True)
            ]
        )

    def _fit_mean(self, part: Structured) -> Array:
        """Fit a term's mean to the features, and return its response to all raw values that may lead it."""
        term, rows = part.term, self._rows[part.term]
        sds = np.array([part.sd(self.weights, point.values) for point in self.points])
        means = part.coordinates(np.array([point.effects[rows] for point in self.points]).T).T
        shares = np.array([part.share(self.weights, point.values) for point in self.points])
        part.pull = np.where(shares[0] > 1e-5, means[0] / shares[0], 0)
        part.shift = (self._smoother @ ((means - shares * part.pull) / sds)).T
        response = self.response[rows].copy()
        response[:, : self.p] += self.levels.patterns_of(term) @ self.levels.given
        if term in self.small:
            response[:, self._places[1 + self.small.index(term)].start :] = 0
        return part.coordinates(response) / sds[0][:, None] if response.size else np.empty((len(sds[0]), 0))

    def own_coef(self, point: Point) -> Array:
        """Return the model's coefficients at a point, followed by those of the basis."""
        return np.r_[self.model.natural(point.coef, point.values), point.coef[self.p :]]

    def _independent(self, structured: list[Structured]) -> list[Local]:
        earlier, parts, head = [part.term for part in structured], [], self.weights.head(self.values)
        X = np.hstack([self.model.coefficients.X, self.basis])
        shifted = sum(term.size for term in self.local) <= 2000

        def before(point: Point) -> Array:
            return np.concatenate([np.empty(0), *(point.effects[self._rows[term]] for term in earlier)])

        for k, term in enumerate(self.local):
            later, floor = self.local[k + 1 :], np.full(term.size, 1e-12 * term.weights(self.values)[0])
            variance = linear_variance(functools.partial(self.rows.by_level, term, later), head, floor)
            mean = (
                sparse.diags_array(variance @ head)
                @ term.Z.T
                @ sparse.diags_array(self.rows.left(term, later, head))
            )
            links = sparse.hstack([sparse.csr_array((term.size, 0)), *(mean @ other.Z for other in earlier)])
            pull = np.column_stack([np.zeros(term.size), -mean @ X])
            part, peak, rows = (
                Local(term, variance, pull, sparse.csr_array(links)),
                self.points[0],
                self._rows[term],
            )
            share = part.sd(self.weights, self.values) ** 2 / (variance @ head)

            def gap(point: Point, part: Local = part, rows: slice = rows) -> Array:
                return point.effects[rows] - part.mean(
                    self.weights, point.values, self.own_coef(point), before(point)
                )

            pull[:, 0] = np.where(share > 1e-9, gap(peak) / share, 0)
            part.shift = np.empty((term.size, 0))
            if shifted:
                gaps = [gap(point) / part.sd(self.weights, point.values) for point in self.points]
                part.shift = (self._smoother @ np.array(gaps)).T
            earlier.append(term)
            parts.append(part)
            self.parts[term.name] = part
        return parts

    def _data(self, parts: list[Structured], local: list[Local]) -> dict[str, Any]:
        responses = [self._fit_mean(part) for part in parts]
        extra = self.response[sum(term.size for term in self.terms) : len(self.at_peak.effects)]
        # A small term's raw value leads only if something follows it. Missing outcomes follow them all.
        pulls = np.sqrt(
            sum((response**2).sum(axis=0) for response in responses) + np.zeros(self.response.shape[1])
        )
        self.leading = (pulls > 0.3) | (np.arange(len(pulls)) < self.p) | bool(len(extra))
        for part, response in zip(parts, responses, strict=True):
            part.shift = np.hstack([part.shift, response[:, self.leading]])
        drivers = self.features.size + int(self.leading.sum())
        data, position = structured_data(parts, self.weights, self.values, drivers)
        everything: list[Structured | Local] = [*parts, *local]
        sizes = [len(part.variance) for part in everything]
        position = np.r_[position, np.arange(len(position), sum(sizes))]
        names = [part.term.name for part in everything]
        self.raw_places = {name: position[at] for name, at in zip(names, spans(sizes), strict=True)}
        self.places = dict(zip(names, spans([part.term.size for part in everything]), strict=True))
        lead = np.concatenate([np.empty(0, dtype=int), *(self.raw_places[term.name] for term in self.small)])

        back, count = self.model.coefficients.back, len(self.levels.owner)
        root = np.pad(
            back @ self.levels.root[:, count:], ((0, 0), (count, drivers - self.features.size - self.p))
        )
        mean = back @ self.smooth(lambda point: point.coef[: self.p])
        mean[:, 0] += self.model.coefficients.center
        patterns = [
            np.empty((0, len(self.levels.shares))),
            *(self.levels.patterns_of(part.term) for part in parts),
        ]
        given = np.flatnonzero(np.vstack(patterns).any(axis=0))
        data |= self.levels.data() | local_data(local, self.weights, self.p + self.basis.shape[1])
        return data | {
            "n_feature": self.features.size,
            "features": self.features.factors + 1,
            "n_lead": int(self.leading.sum()) - self.p,
            "lead": lead[self.leading[self.p :]] + 1,
            "n_driver": drivers,
            "n_coef": self.p,
            "coef_shift": np.hstack([mean, root]),
            "coef_move": np.pad(back @ self.levels.directions, ((0, 0), (1, len(self.levels.shares)))),
            "n_given": len(given),
            "given": given + count + 2,
            "effect_given": np.vstack(patterns)[:, given],
            "n_raw": sum(sizes),
            "n_latent": sum(term.size for term in self.terms),
        }

    def raw_step(self, name: str, change: Array, values: Values) -> Array:
        """Return the change of a term's raw values that changes its effects by `change`."""
        part = self.parts[name]
        if between := shear_of(part.term):
            change = between.undo(change, values)
        scaled = change if isinstance(part, Local) else part.coordinates(change[:, None])[:, 0]
        return scaled / part.sd(self.weights, values)


def _inverse(term: Term) -> dict[str, float]:
    return {key: -power for key, power in term.multiplier.items()}


def _free_space(term: Term) -> Array:
    """Return an orthonormal basis of the effects that meet a term's constraints."""
    structure = term.structure
    space = np.eye(term.size) if structure.reduction is None else structure.reduction.toarray()
    if term.is_constrained:
        space = space @ linalg.null_space(structure.constraints)
    return np.linalg.qr(space)[0]


def _root(covariance: Array) -> Array:
    """Return the Cholesky factor of a covariance that rounding may have left just short of definite."""
    for ridge in (0, 1e-12, 1e-9):
        try:
            return np.linalg.cholesky(covariance + ridge * np.diag(covariance.diagonal()))
        except np.linalg.LinAlgError:
            pass
    return np.linalg.cholesky(covariance + 1e-6 * np.diag(covariance.diagonal()))

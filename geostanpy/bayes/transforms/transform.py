"""Sort a model's terms, and fit every part of the transform to a survey of the posterior.

See "The sampler's transforms" in docs/methods.md.
"""

from typing import Any

import numpy as np
from scipy import linalg

from ..._types import Array
from ...latent.search import Peak
from ...latent.structures import Powers, Values
from ...latent.system import Approximation, Conditional
from ...latent.terms import Term, spans
from .grouped import GroupedTransform, grouped_data
from .levels import OverallLevels
from .outcomes import shear_of, unsheared
from .rows import RowPrecision, group_layout
from .structured import StructuredTransform, large_term, small_term, structured_data
from .survey import Survey, SurveyPoint
from .weights import NOISE, VarianceKey, WeightVector, variance_powers

BROAD = 0.45  # the posterior sd of a hyperparameter above which its skewness matters
_SMALL = 64  # levels, up to which a term's joint covariance with the coefficients is used
_SMALL_IF_DEPENDENT = 300  # likewise, where the rows are not independent
_MOST_SHIFTED = 2000  # effects of independent groups, up to which their means are regressed on the features
_LEADS = 0.3  # how many sds a small term's raw value must move the later ones, to be among their regressors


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
    independent_rows : bool
        Whether the rows are independent, so that a term can take up the data group by group.
    zmp : bool, optional
        True or False forces the non-centred or the centred scaling on the first term.
    known_noise : bool
        Whether the outcomes come with standard errors, of which some may be nearly zero.
    thorough : bool
        Whether to survey a broad posterior at more points.

    Attributes
    ----------
    small, large, grouped : list of Term
        The terms, in the order in which they are conditioned on each other.
    parts : dict
        The transform of each term, by its name.
    response : ndarray
        How the mean of every effect and coefficient moves with each raw coefficient, and with each raw value
        of a small term.
    leading : ndarray
        Which of those columns are regressors.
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
        independent_rows: bool = True,
        zmp: bool | None = None,
        known_noise: bool = False,
        thorough: bool = False,
    ) -> None:
        self.model, self.basis, self.p = model, basis, len(model.coefficients.center)
        self.values = model.hyper.values(peak.center)
        found = model.explore(peak.center, mean=True)[1]
        if found is None:
            raise ValueError(
                "The model cannot be evaluated at its starting values. Look for extreme values in the "
                "outcome, offset and covariates, and rescale or centre them."
            )
        self.at_peak = found
        self.terms = [unsheared(term, self.values) for term in model.terms]
        self._effects = dict(zip(self.terms, spans([term.size for term in self.terms]), strict=True))
        self._with_noise = self.terms if noise is None else [*self.terms, noise]
        self._least_noise = 1 / found.weights.max() if known_noise and found.weights.any() else np.inf
        self._sort(independent_rows)
        self.weights = WeightVector(self._variances(noise), self._with_noise)
        thorough = thorough and peak.sd.max(initial=0) > BROAD
        self.survey = Survey(model, peak, len(found.weights), thorough, self._describe)

        self.parts: dict[str, Any] = {}
        structured = self._structured()
        if zmp is not None:
            structured[0].force(not zmp, self.values)
        self._find_responses()
        self._fit_means(structured)
        self.data = self._data(structured, self._grouped([part.term for part in structured]))

    # The order of the terms

    def _sort(self, independent_rows: bool) -> None:
        """Divide the terms into small ones, large ones, and those that are taken group by group."""
        self._layouts = {term: layout for term in self.terms if (layout := group_layout(term))}
        counts = {term: term.size for term in self.terms}
        counts |= {term: layout.count for term, layout in self._layouts.items()}
        terms = sorted(self.terms, key=lambda term: (counts[term], term.slope is not None))
        fields = [term.size for term in terms if term not in self._layouts]

        def comes_last(term: Term) -> bool:
            # A coarse term goes before the finer ones, unless it is the noise that goes with a field.
            if term.size > _SMALL or counts[term] in (*fields, counts[terms[-1]]):
                return True
            # No fixed basis follows a correlation within groups, so that comes last if it can.
            return self._layouts[term].width > 1 and max(fields, default=0) <= _SMALL

        self.grouped = [t for t in terms if independent_rows and t in self._layouts and comes_last(t)]
        rest = [term for term in terms if term not in self.grouped]
        limit = _SMALL if independent_rows else _SMALL_IF_DEPENDENT
        self.small = [term for term in rest if term.size <= limit and not shear_of(term)]
        self.large = [term for term in rest if term not in self.small]
        self._free = {term: _free_space(term) for term in self.small}
        # Where the coefficients, and then each small term, stand in their joint covariance.
        self._coef_place, *places = spans([self.p, *(free.shape[1] for free in self._free.values())])
        self._joint_places = dict(zip(self.small, places, strict=True))

    def _variances(self, noise: Term | None) -> dict[VarianceKey, Powers]:
        """Return the variances that blur the data for some earlier term."""
        variances: dict[VarianceKey, Powers] = {}
        for term in self.grouped + self.small + self.large if self.small else self.grouped:
            layout = self._layouts.get(term)
            variances |= layout.variances if layout else {(term.name, 0): variance_powers(term)}
        return variances if noise is None else variances | {NOISE: variance_powers(noise)}

    # The coefficients and the small terms, whose joint covariance is known

    def _covariances(self, found: Conditional) -> tuple[Array, Array]:
        """Return the covariance of everything with the coefficients and small terms, and their own."""
        count, width = len(found.effects), self.p + sum(free.shape[1] for free in self._free.values())
        select = np.zeros((count + len(found.coef), width))
        select[count : count + self.p, : self.p] = np.eye(self.p)
        for term, free in self._free.items():
            select[self._effects[term], self._joint_places[term]] = free
        columns = np.vstack(found.solve(select[:count], select[count:])) if select.size else select
        joint = select.T @ columns
        return columns, (joint + joint.T) / 2

    def _describe(self, values: Values, found: Conditional) -> SurveyPoint:
        precisions = []
        if self.small:
            root = _root(self._covariances(found)[1])
            for at in self._joint_places.values():
                precisions.append(linalg.cho_solve((root[at, at], True), np.eye(at.stop - at.start)))
        effects = found.effects.copy()
        for term, place in self._effects.items():
            if between := shear_of(term):
                effects[place] = between.undo(effects[place], values)
        return SurveyPoint(values, effects, found.coef, precisions)

    def _level_patterns(self) -> list[tuple[Term, Array]]:
        """Return the overall levels of the terms whose prior is proper: one for each kind of effect."""
        patterns = []
        for term in self._with_noise:
            if between := shear_of(term):
                axes = between.axes
            elif term.structure.rank == term.size:
                axes = np.eye(self._layouts[term].width if term in self._layouts else 1)
            else:
                continue
            patterns += [(term, np.repeat(axis, term.size // len(axis))) for axis in axes.T]
        return patterns

    def _find_responses(self) -> None:
        columns, joint = self._covariances(self.at_peak)
        self.covariance = joint[: self.p, : self.p].copy()
        self.levels = OverallLevels(
            self._level_patterns(),
            self.model.coefficients,
            self.covariance,
            self.weights,
            self.values,
            self._least_noise,
        )
        roots = [self.levels.root]
        for term, free in self._free.items():
            part = self.parts[term.name]
            roots.append(free.T @ part.bases[0].root * part.sd(self.values))
        # A Cholesky factor's columns are the responses to independent shocks, each to its own block first.
        factor = _root(joint)
        shocks = linalg.solve_triangular(factor, columns.T, lower=True).T if len(joint) else columns
        places = zip([self._coef_place, *self._joint_places.values()], roots, strict=True)
        self.response = np.hstack(
            [shocks[:, at] @ np.linalg.solve(factor[at, at], root) for at, root in places]
        )

    # The terms

    def _rows(self, term: Term, later: list[Term]) -> RowPrecision:
        layouts = [self._layouts[other] for other in later]
        return RowPrecision(term, layouts, self.at_peak.weights, self.weights, self.values)

    def _structured(self) -> list[StructuredTransform]:
        """Return the parts of the small and large terms, in the model's order."""
        for k, (term, free) in enumerate(self._free.items()):
            precisions = [point.precisions[k] for point in self.survey.points]
            self.parts[term.name] = small_term(term, free, precisions, self.survey, self.weights)
        for term in self.large:
            self.parts[term.name] = large_term(
                term, self._rows(term, self.grouped), self.survey, self.weights
            )
        return [self.parts[term.name] for term in self.terms if term not in self.grouped]

    def _fit_means(self, parts: list[StructuredTransform]) -> None:
        """Regress the structured terms' means on the features, and on the raw values that lead them."""
        responses, squares = [], np.zeros(self.response.shape[1])
        for part in parts:
            term = part.term
            part.fit_mean(self.survey, self._effects[term])
            response = self.response[self._effects[term]].copy()
            response[:, : self.p] += self.levels.patterns_of(term) @ self.levels.offsets
            if term in self.small:  # it follows only those before it
                response[:, self._joint_places[term].start :] = 0
            responses.append(part.coordinates(response) / part.sd(self.values)[:, None])
            squares += (responses[-1] ** 2).sum(axis=0)
        # The coefficients always lead, and missing outcomes follow everything.
        has_missing = len(self.at_peak.effects) > sum(term.size for term in self.terms)
        self.leading = (np.sqrt(squares) > _LEADS) | has_missing
        self.leading[: self.p] = True
        for part, response in zip(parts, responses, strict=True):
            part.shift = np.hstack([part.shift, response[:, self.leading]])

    def _grouped(self, structured: list[Term]) -> list[GroupedTransform]:
        X = np.hstack([self.model.coefficients.X, self.basis])
        shifted = sum(term.size for term in self.grouped) <= _MOST_SHIFTED

        def fitted(k: int, term: Term) -> GroupedTransform:
            earlier, later = structured + self.grouped[:k], self.grouped[k + 1 :]

            def means(point: SurveyPoint) -> tuple[Array, Array, Array]:
                coef = np.r_[self.model.natural(point.coef, point.values), point.coef[self.p :]]
                effects = [point.effects[self._effects[other]] for other in earlier]
                return point.effects[self._effects[term]], coef, np.concatenate([np.empty(0), *effects])

            part = GroupedTransform(self._layouts[term], self._rows(term, later), X, earlier, self.weights)
            part.fit_mean(self.survey, means, shifted)
            return part

        self.parts |= {term.name: fitted(k, term) for k, term in enumerate(self.grouped)}
        return [self.parts[term.name] for term in self.grouped]

    # What Stan gets

    def _data(self, structured: list[StructuredTransform], grouped: list[GroupedTransform]) -> dict[str, Any]:
        features = self.survey.features
        regressors = features.size + int(self.leading.sum())
        data, position = structured_data(structured, self.weights, self.values, regressors)
        data |= grouped_data(grouped, self.weights, self.p + self.basis.shape[1])
        data |= self.levels.data([part.term for part in structured])

        parts: list[StructuredTransform | GroupedTransform] = [*structured, *grouped]
        names, raw_sizes = [part.term.name for part in parts], [len(part.variance) for part in parts]
        position = np.r_[position, np.arange(len(position), sum(raw_sizes))]
        self.raw_places = {name: position[at] for name, at in zip(names, spans(raw_sizes), strict=True)}
        self.places = dict(zip(names, spans([part.term.size for part in parts]), strict=True))
        small = np.concatenate([np.empty(0, dtype=int), *(self.raw_places[term.name] for term in self.small)])

        # The first raw coefficients act through the overall levels' steps, and the rest as regressors.
        back, count = self.model.coefficients.back, len(self.levels.owner)
        shift = np.zeros((self.p, regressors))
        means = np.array([point.coef[: self.p] for point in self.survey.points])
        shift[:, : features.size] = back @ self.survey.regress(means)
        shift[:, 0] += self.model.coefficients.center
        shift[:, features.size + count : features.size + self.p] = back @ self.levels.root[:, count:]
        return data | {
            "n_feature": features.size,
            "features": features.factors + 1,
            "n_leading": int(self.leading.sum()) - self.p,
            "leading": small[self.leading[self.p :]] + 1,
            "n_regressor": regressors,
            "n_coef": self.p,
            "n_pattern": self.basis.shape[1],
            "coef_shift": shift,
            "coef_step": np.pad(back @ self.levels.directions, ((0, 0), (1, len(self.levels.shares)))),
            "n_raw": sum(raw_sizes),
            "n_latent": sum(term.size for term in self.terms),
        }

    def raw_step(self, name: str, change: Array, values: Values) -> Array:
        """Return the change of a term's raw values that changes its effects by `change`."""
        part = self.parts[name]
        if between := shear_of(part.term):
            change = between.undo(change, values)
        return part.standardise(change, values)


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

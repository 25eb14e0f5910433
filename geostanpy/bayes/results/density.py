"""The log density of each row's outcome, in each draw."""

from typing import Any

import numpy as np
from scipy import sparse, special

from ..._types import Array
from ...families import FAMILIES
from ...latent.outcome import range_terms
from ...latent.structures import Intrinsic, Sar
from ...latent.terms import Term
from .blocks import Quantity
from .linear import Linear
from .predictor import Predictor, is_auto

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


def informative(parts: Predictor) -> Array:
    """Tell which rows enter the likelihood."""
    return parts.regression.informative


def log_densities(parts: Predictor, conditional: bool = False) -> Quantity:
    """Return the pointwise log likelihood; NaN where the outcome is missing."""
    if conditional and is_auto(parts.fit) and isinstance(parts.error[0], Sar):
        return _sar_conditionals(parts)
    return parts.quantity(parts.location().block).map(lambda eta, rows: log_density(parts, eta, rows))


def log_density(parts: Predictor, eta: Array, rows: Any, dispersion: Any = None) -> Array:
    """Return the log likelihood of some rows, given their locations as rows by draws."""
    regression = parts.regression
    dispersion = parts.dispersion(rows) if dispersion is None else dispersion
    result = regression.family.log_density(regression.y[rows, None], eta, parts.trials(rows), dispersion)
    if len(censored := np.flatnonzero(regression.censored[rows])):
        positions = np.arange(parts.n)[rows][censored]
        result[censored] = regression.censored_log_probability(eta[censored], positions, dispersion)
    return result


def _sar_conditionals(parts: Predictor) -> Quantity:
    """With precision Q, an outcome given the rest has precision Q_ii and error (Q (y - mean))_i / Q_ii."""
    structure, scale, rho = parts.error
    W, errors = structure.W, parts.outcome() - parts.location()
    scores, incoming = errors - errors.lag(W.T).times(rho), W.power(2).sum(axis=0)
    blank = np.where(parts.regression.observed, 0, np.nan)

    def block(rows: slice) -> Array:
        diagonal = 1 + incoming[rows, None] * rho**2
        error = scores.block(rows) / diagonal + blank[rows, None]
        return FAMILIES["gaussian"].log_density(error, 0, None, scale / np.sqrt(diagonal))

    return parts.quantity(block)


def loo_densities(parts: Predictor) -> Quantity:
    """Return each row's log density given all but the effects that are its own, which are integrated out.

    An effect that one row alone informs follows that row too closely for importance sampling to undo.
    """
    own = [_OwnEffects(parts, term) for term in parts.model.terms if _can_move_alone(parts, term)]
    own = [effects for effects in own if effects.slope.any()]
    if not own or is_auto(parts.fit):
        return log_densities(parts, conditional=True)

    def integrated(eta: Array, rows: slice) -> Array:
        shifts, variances = zip(*(effects.conditional(rows) for effects in own), strict=True)
        variance = np.maximum(sum(variances), 1e-20)
        return _convolved(parts, rows, eta, eta - sum(shifts), variance)

    return parts.quantity(parts.eta().block).map(integrated)


def _can_move_alone(parts: Predictor, term: Term) -> bool:
    """Tell whether one effect can change with no other: an intercept takes up an intrinsic field's mean."""
    structure = term.structure
    absorbed = isinstance(structure, Intrinsic) and parts.regression.design.intercept and parts.model.complete
    return absorbed or structure.rank == structure.size


class _OwnEffects:
    """The prior of a term's effect given its others, for each row that is alone at its level."""

    def __init__(self, parts: Predictor, term: Term) -> None:
        alone = np.bincount(term.codes, informative(parts), term.size)[term.codes] == 1
        self.slope, self.codes = alone * (1.0 if term.slope is None else term.slope), term.codes
        if self.slope.any():
            self.weights = _weights(parts, term)
            self.diagonals = np.column_stack([matrix.diagonal() for matrix, _ in term.parts])
            draws = parts.get(term.name)
            self.pull = Linear(np.empty((parts.n, 0)), np.empty((0, parts.draws)))
            for weight, (matrix, _) in zip(self.weights, term.parts, strict=True):
                self.pull = self.pull.plus(sparse.csr_array(matrix)[term.codes], draws, weight)

    def conditional(self, rows: Any) -> tuple[Array, Array]:
        """Return how far the effects put the rows above their conditional means, and the variances."""
        slope, precision = self.slope[rows, None], self.diagonals[self.codes[rows]] @ self.weights
        return slope * self.pull.block(rows) / precision, slope**2 / precision


def _weights(parts: Predictor, term: Term) -> Array:
    """Return the weight of each of a term's parts in each draw."""
    values = parts.hyperparameters(term)
    return np.array(
        [term.weights({name: own[s] for name, own in values.items()}) for s in range(parts.draws)]
    ).T


def _convolved(parts: Predictor, rows: slice, start: Array, mean: Array, variance: Array) -> Array:
    """Integrate the likelihood against a normal linear predictor, by quadrature around the product's peak."""
    regression, dispersion, trials = parts.regression, parts.dispersion(rows), parts.trials(rows)
    censored = np.flatnonzero(regression.censored[rows])
    y, eta = np.nan_to_num(regression.y[rows, None]) + 0 * start, start
    for _ in range(3):
        if len(censored):  # their mean within the range gives the score, and errs towards a narrow peak
            own = None if trials is None else trials[censored]
            counts, terms = range_terms(
                regression.family, regression.censor_range or (0, 0), eta[censored], own, dispersion
            )
            y[censored] = (special.softmax(terms, axis=0) * counts).sum(axis=0)
        score, second, _ = regression.family.derivatives(y, eta, trials, dispersion)
        second[censored] = np.minimum(0, second[censored] / 3)
        precision = 1 / variance + np.maximum(-second, 0)
        eta = eta + np.clip(
            (score - (eta - mean) / variance) / precision, -2 / np.sqrt(precision), 2 / np.sqrt(precision)
        )
    total = np.full(eta.shape, -np.inf)
    for node, weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
        at = eta + node / np.sqrt(precision)
        term = log_density(parts, at, rows) + (node**2 - (at - mean) ** 2 / variance) / 2 + np.log(weight)
        with np.errstate(invalid="ignore"):
            total = np.logaddexp(total, term)
    return total - np.log(precision * variance) / 2

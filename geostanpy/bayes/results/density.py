"""The log density of each row's outcome, in each draw."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..._types import Array
from ...families import FAMILIES
from ...latent.outcome import range_terms
from ...latent.structures import Sar
from .blocks import Quantity, slices
from .integration import Spread, own_levels
from .predictor import Predictor, is_auto

_STEP = 0.4  # of the trapezoid rule
_NODES, _HEAVY_NODES = 7, 18  # on each side: out to 8 widths, or to 670 if the likelihood is not log-concave
_NEWTON_STEPS = 12
_SHARP = 1e-18  # a relative variance that stands for none, but is not lost to rounding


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


class LeftOut:
    """Each row's log density given all but the effects that are its own, which are integrated out.

    An effect that one row alone informs follows that row too closely for importance sampling to undo.
    """

    def __init__(self, parts: Predictor) -> None:
        self._parts, self._location = parts, parts.location()
        self._moves = [] if is_auto(parts.fit) else own_levels(parts, informative(parts), most=1)
        self.densities = parts.quantity(self._integrated) if self._moves else log_densities(parts, True)

    def _spread(self, rows: Any) -> Spread:
        return sum((move.spread(rows) for move in self._moves), Spread())

    def _integrated(self, rows: Any) -> Array:
        return averaged_density(self._parts, self._location.block(rows), rows, self._spread(rows))

    def leverages(self, rows: Array) -> Array:
        """Return the share of the posterior precision of each row's predictor that comes from the row itself.

        In a linear regression they are the diagonal of the hat matrix.
        """
        shares = np.empty(len(rows))
        for at in slices(len(rows), self._parts.draws):
            eta, spread = self._location.block(rows[at]), self._spread(rows[at])
            curvature = _derivatives(self._parts, eta, rows[at])[1]
            information = np.mean(curvature / (1 + curvature * spread.variance), axis=1)
            shares[at] = information * np.var(eta - spread.excess, axis=1)
        return shares


def averaged_density(parts: Predictor, eta: Array, rows: Any, spread: Spread) -> Array:
    """Return the log likelihood of some rows, averaged over a normal predictor.

    The rule is a trapezoid in t, with nodes at ``peak + width * sinh(t)`` for the peak of the integrand. It
    is fine there, and reaches far where the likelihood is one-sided or has heavy tails.
    """
    family, mean, variance = parts.regression.family, eta - spread.excess, spread.variance
    if not np.any(variance):
        return log_density(parts, mean, rows)
    if family.name in ("gaussian", "auto_gaussian"):
        noise = 0 if is_auto(parts.fit) else parts.dispersion(rows)
        return log_density(parts, mean, rows, np.sqrt(variance + noise**2))
    variance = np.maximum(variance, _SHARP * (1 + mean**2))

    def log_integrand(at: Array) -> Array:
        return log_density(parts, at, rows) - (at - mean) ** 2 / (2 * variance)

    with np.errstate(over="ignore", invalid="ignore"):
        peak, width = _peak(parts, rows, mean, variance, log_integrand)
        top, total = log_integrand(peak), np.ones_like(mean)
        for t in _STEP * np.arange(1, 1 + (_NODES if family.log_concave else _HEAVY_NODES)):
            for at in (peak - width * np.sinh(t), peak + width * np.sinh(t)):
                total += np.cosh(t) * np.exp(np.fmax(log_integrand(at) - top, -np.inf))
    return top + np.log(total * _STEP * width / np.sqrt(2 * np.pi * variance))


def _peak(
    parts: Predictor, rows: Any, mean: Array, variance: Array, log_integrand: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Find the peak of a likelihood times a normal density by Newton's method, and its width."""
    regression = parts.regression
    y = np.where(regression.censored[rows], np.mean(regression.censor_range or 0), regression.y[rows])
    guess = regression.family.rough_link(y[:, None], parts.trials(rows)) + np.zeros_like(mean)
    curvature = _derivatives(parts, guess, rows)[1]
    guess = mean + (guess - mean) * curvature / (curvature + 1 / variance)
    eta = np.where(log_integrand(guess) > log_integrand(mean), guess, mean)
    for _ in range(_NEWTON_STEPS):
        score, curvature = _derivatives(parts, eta, rows)
        width = (curvature + 1 / variance) ** -0.5
        step = (score - (eta - mean) / variance) * width**2
        longest = 1.0 if regression.family.is_count else 2 * width
        eta = eta + np.clip(step, -longest, longest)
        if not (np.abs(step) > width / 2).any():
            break
    return eta, width


def _derivatives(parts: Predictor, eta: Array, rows: Any) -> tuple[Array, Array]:
    """Return the score of some rows, and minus the second derivative where that is positive."""
    regression, dispersion, trials = parts.regression, parts.dispersion(rows), parts.trials(rows)
    family = regression.family
    score, second = family.derivatives(regression.y[rows, None], eta, trials, dispersion)[:2]
    if len(censored := np.flatnonzero(regression.censored[rows])):
        trials = None if trials is None else trials[censored]
        counts, terms = range_terms(
            family, regression.censor_range or (0, 0), eta[censored], trials, dispersion
        )
        scores, seconds = family.derivatives(counts, eta[censored], trials, dispersion)[:2]
        chance = special.softmax(terms, axis=0)
        score[censored] = (chance * scores).sum(axis=0)
        second[censored] = (chance * (seconds + (scores - score[censored]) ** 2)).sum(axis=0)
    return score, np.maximum(-second, 0)

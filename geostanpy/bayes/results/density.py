"""The log density of each area's outcome, in each draw."""

import numpy as np

from ..._types import Array
from ...families import FAMILIES
from .blocks import Quantity
from .predictor import Predictor, graph_of, is_auto


def informative(parts: Predictor) -> Array:
    """Tell which areas enter the likelihood."""
    return parts.regression.observed | parts.regression.censored


def log_densities(parts: Predictor, conditional: bool = False) -> Quantity:
    """Return the pointwise log likelihood; NaN where the outcome is missing."""
    if conditional and is_auto(parts.fit) and parts.fit.model == "sar":
        return _sar_conditionals(parts)
    return parts.quantity(parts.location().block).map(lambda eta, rows: log_density(parts, eta, rows))


def log_density(parts: Predictor, eta: Array, rows: slice, dispersion: Array | None = None) -> Array:
    """Return the log likelihood of some rows, given their locations as rows by draws."""
    regression = parts.regression
    dispersion = parts.dispersion if dispersion is None else dispersion
    if is_auto(parts.fit) and parts.fit.model == "car":
        dispersion = dispersion / np.sqrt(parts.fit._M_inv[rows, None])  # type: ignore[index]
    result = regression.family.log_density(regression.y[rows, None], eta, parts.trials(rows), dispersion)
    censored = np.flatnonzero(regression.censored[rows])
    if len(censored):
        shape = None if dispersion is None else dispersion[:, None]
        result[censored] = regression.censored_log_probability(
            eta[censored].T, rows.start + censored, shape
        ).T
    return result


def _sar_conditionals(parts: Predictor) -> Quantity:
    """With precision Q, an outcome given the rest has precision Q_ii and error (Q (y - mean))_i / Q_ii."""
    W, rho, scale = graph_of(parts.fit), parts.rho, parts.dispersion
    errors = parts.outcome() - parts.location()
    scores, incoming = errors - errors.lag(W.T).times(rho), W.power(2).sum(axis=0)
    blank = np.where(parts.regression.observed, 0, np.nan)

    def block(rows: slice) -> Array:
        diagonal = 1 + incoming[rows, None] * rho**2
        error = scores.block(rows) / diagonal + blank[rows, None]
        return FAMILIES["gaussian"].log_density(error, 0, None, scale / np.sqrt(diagonal))

    return parts.quantity(block)

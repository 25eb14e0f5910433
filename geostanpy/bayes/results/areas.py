"""Results for each area: fitted values, residuals, the spatial trend and exceedance probabilities."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_between, check_choice
from ..._types import Array
from ...likelihood.glm import glm_residuals
from ..posterior import Posterior
from .blocks import Quantity
from .predictor import Predictor, is_auto


def fitted(fit: Posterior, summary: bool = True, rates: bool = True, trend: bool = True) -> Any:
    """Return the expected outcome of each area, also where the outcome is missing or censored.

    Parameters
    ----------
    summary : bool
        Whether to summarise the draws.
    rates : bool
        Whether to divide counts by their exposure (the exponential of the offset) or their trials.
    trend : bool
        Whether Gaussian CAR and SAR models include their implicit spatial trend; see `spatial`.

    Returns
    -------
    DataFrame or ndarray
        The mean, sd and quantiles with the data's index, or else draws by areas.
    """
    return Predictor(fit).mean(rates, trend).result(summary)


def residuals(
    fit: Posterior, summary: bool = True, rates: bool = True, detrend: bool = True, *, type: str = "response"
) -> Any:
    """Return observed minus fitted values; NaN where the outcome is missing or censored.

    Parameters
    ----------
    summary : bool
        Whether to summarise the draws.
    rates : bool
        Whether response residuals of counts are divided by their exposure or trials.
    detrend : bool
        Whether Gaussian CAR and SAR models also subtract their implicit spatial trend.
    type : {"response", "pearson", "deviance"}
        For counts, Pearson residuals are divided by the outcome's standard deviation, and deviance
        residuals are signed roots of the deviance. For continuous outcomes all three are the same.

    Returns
    -------
    DataFrame or ndarray
        The mean, sd and quantiles with the data's index, or else draws by areas.
    """
    check_choice(type, ["response", "pearson", "deviance"], "type")
    return residual_draws(Predictor(fit), rates, detrend, type).result(summary)


def residual_draws(
    parts: Predictor, rates: bool = True, detrend: bool = True, kind: str = "response"
) -> Quantity:
    """Return the residuals in the draws of `parts`."""
    family, dispersion = parts.regression.family, parts.dispersion
    if kind == "response" or not family.is_count:
        observed = parts.observed(rates)
        return parts.mean(rates, detrend).map(lambda mean, rows: observed[rows, None] - mean)

    def scaled(eta: Array, rows: slice) -> Array:
        y, trials = parts.regression.y[rows, None], parts.trials(rows)
        return glm_residuals(family, y, eta, trials, dispersion, kind)

    return parts.quantity(parts.eta().block).map(scaled)


def spatial(fit: Posterior, summary: bool = True) -> Any:
    """Return the spatial trend, on the scale of the linear predictor.

    It is ``phi`` in ICAR models and in CAR and SAR models of counts, and ``EV @ beta_ev`` in spatial filters
    and the sparse SGLMM. Gaussian CAR and SAR models have the implicit trend ``rho C (y - mu)``, or
    ``rho C y`` for the types SLM and SDLM.

    Parameters
    ----------
    summary : bool
        Whether to summarise the draws.

    Returns
    -------
    DataFrame or ndarray
        The mean, sd and quantiles with the data's index, or else draws by areas.
    """
    return spatial_draws(Predictor(fit)).result(summary)


def spatial_draws(parts: Predictor) -> Quantity:
    """Return the spatial trend in the draws of `parts`."""
    trend = parts.trend() if is_auto(parts.fit) else parts.field()
    if trend is None:
        raise ValueError("A stan_glm model has no spatial trend. Fit a CAR, SAR, ICAR or ESF model for one.")
    return parts.quantity(trend.block)


def exceedance(fit: Posterior, threshold: float, rates: bool = True) -> pd.Series:
    """Return the posterior probability that each area's fitted value is above a threshold.

    Parameters
    ----------
    threshold : float
        On the scale of `fitted`. With ``offset(log(population))`` that is a rate per person; with
        ``offset(log(expected))`` it is a relative risk.
    rates : bool
        As in `fitted`.

    Returns
    -------
    Series
    """
    threshold = check_between(threshold, "threshold")
    above = Predictor(fit).mean(rates).map(lambda mean, rows: np.heaviside(mean - threshold, 0))
    return above.reduce(lambda block: block.mean(axis=1), ["exceedance"])["exceedance"]

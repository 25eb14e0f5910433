"""Results for each area: fitted values, residuals, the spatial trend and exceedance probabilities."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_between, check_choice
from ..._types import Array
from ...glm.deviance import glm_residuals
from ...latent.terms import Term
from ...rates.units import warn_if_far
from ...terms.building import table_levels
from ..panels import LagCells
from ..posterior import Posterior
from .blocks import Quantity
from .linear import Linear
from .predictor import Predictor, is_auto, stored


def fitted(fit: Posterior, summary: bool = True, rates: bool = True, trend: bool = True) -> Any:
    """Return the expected outcome of each row, also where the outcome is missing or censored.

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
    family, dispersion = parts.regression.family, parts.dispersion()
    if kind == "response" or not family.is_count:
        observed = parts.observed(rates)
        return parts.mean(rates, detrend).map(lambda mean, rows: observed[rows, None] - mean)

    def scaled(eta: Array, rows: slice) -> Array:
        y, trials = parts.regression.y[rows, None], parts.trials(rows)
        if family.log_concave:
            return glm_residuals(family, y, eta, trials, dispersion, kind)
        gap = y - family.mean(eta, dispersion)
        if kind == "pearson":
            return gap / np.sqrt(family.variance(eta, None, dispersion))
        best = family.log_density(y, np.log(np.maximum(y, 1e-300)), None, dispersion)
        return np.sign(gap) * np.sqrt(2 * np.maximum(best - family.log_density(y, eta, None, dispersion), 0))

    return parts.quantity(parts.eta().block).map(scaled)


def spatial(fit: Posterior, summary: bool = True) -> Any:
    """Return the spatial trend of each area, on the scale of the linear predictor.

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
        The mean, sd and quantiles by area (and by any outcome or period), or else draws by areas.
    """
    return spatial_draws(Predictor(fit)).result(summary)


def spatial_draws(parts: Predictor) -> Quantity:
    """Return the spatial trend in the draws of `parts`."""
    model = parts.model
    if is_auto(parts.fit):
        areas, periods = model.areas, parts.regression.periods
        if areas.column is None:
            return parts.quantity(parts.trend().block)
        index = (
            areas.ids if periods is None else table_levels(areas.ids, periods.levels.rename(periods.column))
        )
        in_order = parts.trend().lag(LagCells(areas.ids, areas.codes, periods).first_rows)
        return Quantity(index, parts.draws, in_order.block)
    if model.patterns is not None:
        return Quantity(model.areas.ids, parts.draws, Linear(model.patterns, parts.get("beta_ev").T).block)
    if (field := model.term("phi")) is None:
        raise ValueError("A stan_glm model has no spatial trend. Fit a CAR, SAR, ICAR or ESF model for one.")
    return Quantity.of(field.levels, parts.get("phi"))


def effect(fit: Posterior, name: str, summary: bool = True, *, at: Any = None) -> Any:
    """Return the effects of one term, by its levels, on the scale of the linear predictor.

    Parameters
    ----------
    name : str
        One of `terms`, such as "phi", "iid_state", "rw1_year", "st" or "s_income"; or the term as the
        formula writes it. Those of a varying slope are departures from the coefficient.
    summary : bool
        Whether to summarise the draws.
    at : list, optional
        The levels to show. For a smooth, any values of its covariate; by default 100, from end to end.

    Returns
    -------
    DataFrame or ndarray
        The mean, sd and quantiles by level, or else draws by levels.
    """
    term, name = find_term(fit, name)
    index, Z = term.view(name, at)
    draws = stored(fit, term.name)
    return Quantity.of(index, draws if Z is None else draws @ Z.T).result(summary)


def imputed(fit: Posterior, summary: bool = True) -> Any:
    """Return the values that the model gives to the gaps of the covariates in `impute`.

    Each is on the scale on which the formula has it, such as ``log(income)``, and is not centred.

    Parameters
    ----------
    summary : bool
        Whether to summarise the draws.

    Returns
    -------
    DataFrame or ndarray
        The mean, sd and quantiles by covariate and area, or else draws by gaps.
    """
    uncertainty = fit._specification.uncertainty
    if uncertainty is None or not uncertainty.imputed:
        raise ValueError("This model imputed nothing. Name the covariates that have gaps in `impute`.")
    covariate, area = np.nonzero(np.isinf(uncertainty.se.to_numpy()).T)
    labels = uncertainty.se.columns[covariate], fit._specification.areas.ids[area].to_flat_index()
    index = pd.MultiIndex.from_arrays(labels, names=["covariate", "area"])
    return Quantity.of(index, stored(fit, "x_true")[:, covariate, area]).result(summary)


def find_term(fit: Posterior, name: str) -> tuple[Term, str]:
    """Return the term that shows an effect, given its name or its piece of the formula, and that name."""
    terms = fit._specification.terms
    if not terms:
        raise ValueError("This model has no latent term. For a Gaussian trend or a filter, use spatial().")
    written = {term.text.replace(" ", ""): term.effect_names[0] for term in reversed(terms) if term.text}
    owners = {own: term for term in terms for own in term.effect_names}
    name = check_choice(written.get(str(name).replace(" ", ""), name), owners, "term")
    return owners[name], name


def rugs(fit: Posterior) -> dict[str, pd.Series]:
    """Return, for each term that is a curve, where the rows with an outcome lie along it."""
    model = fit._specification
    found = {term.name: term.rug(model.rows()) for term in model.terms}
    return {name: rug[model.regression.informative] for name, rug in found.items() if rug is not None}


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

    def share_and_range(block: Array) -> Array:
        return np.c_[np.heaviside(block - threshold, 0).mean(axis=1), block.min(axis=1), block.max(axis=1)]

    table = Predictor(fit).mean(rates).reduce(share_and_range, ["exceedance", "lowest", "highest"])
    warn_if_far(threshold, table[["lowest", "highest"]].to_numpy())
    return table["exceedance"]

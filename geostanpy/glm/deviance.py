"""Weights, deviances and residuals of the families."""

from typing import Any

import numpy as np
from scipy import special

from .._errors import check_choice
from .._types import Array
from ..families import Family


def expected_weights(family: Family, eta: Array, trials: Any = None, dispersion: Any = None) -> Array:
    """Return the expected information that each outcome holds on its linear predictor."""
    if family.link == "identity":
        return np.full(eta.shape, dispersion**-2.0)
    if family.name == "Gamma":
        return np.full(eta.shape, dispersion)
    if family.name == "inverse_gaussian":
        return np.full(eta.shape, dispersion + 0.5)
    if family.name == "negative_binomial":
        return dispersion * special.expit(eta - np.log(dispersion))
    if family.name == "beta":
        a, b = dispersion * special.expit(eta), dispersion * special.expit(-eta)
        return (special.polygamma(1, a) + special.polygamma(1, b)) * (a * b / dispersion) ** 2
    return family.variance(eta, trials)


def unit_deviance(family: Family, y: Array, eta: Array, trials: Any = None, dispersion: Any = None) -> Array:
    """Return each outcome's contribution to the deviance."""
    mu = family.inverse_link(eta)
    if family.link == "identity":
        return (y - mu) ** 2
    if family.name == "poisson":
        return 2 * special.kl_div(y, mu)
    if family.name == "binomial":
        return 2 * (special.kl_div(y, trials * mu) + special.kl_div(trials - y, trials * special.expit(-eta)))
    if family.name == "negative_binomial":
        return 2 * (special.rel_entr(y, mu) - (y + dispersion) * np.log1p((y - mu) / (mu + dispersion)))
    f = 1.0 if family.name == "Gamma" else dispersion
    return 2 * (family.log_density(y, family.apply_link(y), None, f) - family.log_density(y, eta, None, f))


def glm_residuals(
    family: Family, y: Array, eta: Array, trials: Array | None, dispersion: Any, type: str
) -> Array:
    """Return deviance, Pearson or response residuals as R's ``glm`` does, binomial ones as proportions."""
    check_choice(type, ["deviance", "pearson", "response"], "type")
    size = 1.0 if trials is None else np.where(trials > 0, trials, np.nan)
    gap = y / size - family.inverse_link(eta)
    if type == "deviance":
        return np.sign(gap) * np.sqrt(np.maximum(unit_deviance(family, y, eta, size, dispersion), 0))
    if type == "pearson":
        return gap * size / np.sqrt(np.maximum(family.variance(eta, size, dispersion), np.finfo(float).tiny))
    return gap

"""The density of an outcome whose linear predictor is uncertain."""

from typing import Any

import numpy as np
from scipy import special

from .._types import Array
from ..families import Family
from ..latent.mode import Outcome, find_mode

#: A trapezoid rule in sinh(t): fine at the peak, and far-reaching where the likelihood is one-sided.
_T = np.linspace(-4.5, 4.5, 121)


class _Independent:
    """For `find_mode`: a standard normal for each row, which `sd` scales into its linear predictor."""

    def __init__(self, sd: Array) -> None:
        self.sd, self.size = sd, len(sd)

    def predictor(self, x: Array) -> Array:
        return self.sd * x

    def penalty(self, x: Array) -> float:
        return float(x @ x)

    def hessian(self, weights: Array) -> Array:
        return 1 + np.abs(weights) * self.sd**2

    def step(self, hessian: Array, x: Array, score: Array) -> Array:
        return (self.sd * score - x) / hessian


def log_predictive(family: Family, y: Array, mean: Array, sd: Array, trials: Any, dispersion: Any) -> Array:
    """Return the log density of each outcome, averaged over a normal linear predictor."""
    if family.link == "identity":
        return family.log_density(y, mean, None, np.hypot(sd, dispersion))
    outcome = Outcome(family, y, trials, dispersion)
    with np.errstate(all="ignore"):
        peak, _, curvature, _ = find_mode(_Independent(sd), outcome, mean, family.rough_link(y, trials))
        width = curvature**-0.5
        x = peak + width * np.sinh(_T)[:, None]
        heights = np.nan_to_num(outcome.log_density(mean + sd * x), nan=-np.inf) - x**2 / 2
    weights = np.cosh(_T)[:, None] * (_T[1] - _T[0]) * width / np.sqrt(2 * np.pi)
    return special.logsumexp(heights, axis=0, b=weights)

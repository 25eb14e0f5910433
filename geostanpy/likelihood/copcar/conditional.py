"""The probability of some outcomes given the others, under the copula.

Each known outcome confines its latent normal to an interval. Expectation propagation replaces those
intervals by normal factors, at the cost of one sparse factorisation and selected inversion a sweep.
"""

import numpy as np

from ..._types import Array
from .margins import Margins, log_between, log_normal_density
from .objectives import CopulaObjective

_DAMPING, _MOST_SWEEPS = 0.7, 60


def log_conditional(objective: CopulaObjective, x: Array, y: Array, known: Array) -> Array:
    """Return the log probability of each outcome in `y`, given those of the other `known` rows."""
    (linear, strength, dispersion), copula = objective.split(x), objective.curve.copula
    margins = Margins(objective.family, np.nan_to_num(y), linear, dispersion)
    scale = margins.sign * np.exp(objective.curve.at(strength)[0].log_variance / 2)
    ends = np.sort(scale * [margins.quantile(0.0)[0], margins.quantile(1.0)[0]], axis=0)
    precision, pull = np.zeros((2, len(y)))
    log_p = np.zeros(len(y))
    for _ in range(_MOST_SWEEPS):
        factor = copula.factor(np.tanh(strength / 2), precision)
        variance = factor.inverse_diagonal()
        sd = (1 / variance - precision) ** -0.5
        mean = (factor.solve(pull) / variance - pull) * sd**2
        limits = (ends - mean) / sd
        previous, log_p = log_p, log_between(*limits)
        if np.abs(log_p - previous)[known].max() < 1e-5:
            break
        density = np.exp(log_normal_density(limits) - log_p)
        shift = density[0] - density[1]
        tilt = np.where(np.isfinite(limits), limits, 0) * density
        spread = np.clip(1 + tilt[0] - tilt[1] - shift**2, 1e-6, 1)
        site = (1 / spread - 1) / sd**2
        precision += _DAMPING * (site * known - precision)
        pull += _DAMPING * ((site * mean + shift / (sd * spread)) * known - pull)
    return log_p

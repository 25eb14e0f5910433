"""The interval of the latent normal scale that each discrete outcome stands for.

An outcome above its mean is reflected, so that every probability is taken from the nearer tail and stays
accurate however extreme the outcome is.
"""

import numpy as np
from scipy import special

from ..._types import Array
from ...families import Family

_STEP = 1e-4  # for derivatives by the log dispersion
_UNDERFLOW = 1e-280


def log_normal_density(x: Array) -> Array:
    """Return the log of the standard normal density."""
    return -0.5 * x**2 - 0.5 * np.log(2 * np.pi)


def log_between(low: Array, high: Array) -> Array:
    """Return the log probability of a standard normal between two limits, accurately in either tail."""
    flip = low > 0
    near, far = special.log_ndtr(np.where(flip, -low, high)), special.log_ndtr(np.where(flip, -high, low))
    return near + np.log(-np.expm1(np.minimum(far - near, -1e-300)))


class Margins:
    """Outcomes `z`, of shape (..., n), under their marginal distributions.

    Attributes
    ----------
    sign : ndarray
        1 for an outcome below its mean and -1 otherwise. Times a latent value, it undoes the reflection.
    log_mass : ndarray
        The log probability of each outcome.
    scores : ndarray
        The derivatives of `log_mass`, along a new first axis: by the linear predictor, then by the log
        dispersion if the family has one.
    """

    def __init__(self, family: Family, z: Array, linear: Array, dispersion: float | None) -> None:
        self._family, self._z, self._linear = family, z, np.broadcast_to(linear, z.shape)
        self._below = z == 0 if family.has_trials else z < np.exp(linear)
        self.sign = np.where(self._below, 1.0, -1.0)
        self.log_mass, self._log_tail = self._logs(dispersion)
        score = family.derivatives(z, linear, 1, dispersion)[0]
        # The derivatives of the tail beyond the outcome, divided by the outcome's own probability.
        slope = np.zeros(z.shape) if family.has_trials else np.where(self._below, -z, z - score)
        scores, slopes = [score], [slope]
        if dispersion is not None:
            up, down = (self._logs(dispersion * np.exp(step)) for step in (_STEP, -_STEP))
            scores.append((up[0] - down[0]) / (2 * _STEP))
            slopes.append((np.exp(up[1] - self.log_mass) - np.exp(down[1] - self.log_mass)) / (2 * _STEP))
        self.scores, self._slopes = np.stack(scores), np.stack(slopes)

    def quantile(self, share: float | Array) -> tuple[Array, Array]:
        """Return the reflected latent value a `share` of the way in from the tail, and its derivatives."""
        with np.errstate(divide="ignore"):
            log_p = np.logaddexp(self._log_tail, np.log(share) + self.log_mass)
        q = special.ndtri_exp(np.minimum(log_p, -1e-300))
        ratio = np.exp(self.log_mass - log_normal_density(np.where(np.isfinite(q), q, 0.0)))
        return q, ratio * (self._slopes + share * self.scores)

    def _logs(self, dispersion: float | None) -> tuple[Array, Array]:
        """Return the log probabilities of the outcome and of the tail strictly beyond it."""
        family, z, linear, below = self._family, self._z, self._linear, self._below
        if family.has_trials:
            return special.log_expit(-self.sign * linear), np.full(z.shape, -np.inf)
        log_mass, tail = family.log_density(z, linear, None, dispersion), np.zeros(z.shape)
        left, right, mu = below & (z > 0), ~below, np.exp(linear)
        if dispersion is None:
            tail[left], tail[right] = special.pdtr(z[left] - 1, mu[left]), special.pdtrc(z[right], mu[right])
        else:
            tail[left] = special.betainc(dispersion, z[left], dispersion / (dispersion + mu[left]))
            tail[right] = special.betainc(z[right] + 1, dispersion, mu[right] / (dispersion + mu[right]))
        with np.errstate(divide="ignore"):
            log_tail = np.log(tail)
        far = (left | right) & (tail < _UNDERFLOW)
        if far.any():  # so far out, the terms of the tail fall geometrically
            step = family.log_density(z[far] - self.sign[far], linear[far], None, dispersion) - log_mass[far]
            log_tail[far] = log_mass[far] + step - np.log(-np.expm1(np.minimum(step, -1e-12)))
        return log_mass, log_tail

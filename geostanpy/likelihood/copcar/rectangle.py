"""Log probabilities of rectangles under the standard bivariate normal distribution.

SciPy's distribution function takes one correlation at a time and has only absolute accuracy. Here every
pair has its own correlation, and an outlier's rectangle may have a probability far below 1e-300.
"""

import numpy as np
from scipy import special

from ..._types import Array
from .margins import log_between, log_normal_density

#: Below this, a difference of distribution functions has lost too many digits.
_SMALL = 1e-7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


def log_rectangle(x: Array, y: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """Return the log of ``P(x[0] < X < x[1], y[0] < Y < y[1])``, and its derivatives by `x`, `y` and `r`.

    The lower limits may be minus infinity; the upper ones are finite. `r` is the correlation.
    """
    corners = []
    probability = np.zeros(r.shape)
    for a, b in np.ndindex(2, 2):
        finite = np.isfinite(x[a] + y[b])
        corner = x[a][finite], y[b][finite], r[finite]
        probability[finite] += (-1) ** (a + b) * _cdf(*corner)
        corners.append(((-1) ** (a + b), finite, corner))
    log_p = np.log(np.maximum(probability, _SMALL))
    small = probability < _SMALL
    if small.any():
        log_p[small] = _integrate(x[:, small], y[:, small], r[small])

    by_r = np.zeros(r.shape)
    for sign, finite, (h, k, rho) in corners:
        s = np.sqrt(1 - rho**2)
        log_density = log_normal_density(h) + log_normal_density((k - rho * h) / s)
        by_r[finite] += sign * np.exp(log_density - log_p[finite]) / s
    return log_p, _by_limits(x, y, r, log_p), _by_limits(y, x, r, log_p), by_r


def _cdf(h: Array, k: Array, r: Array) -> Array:
    """Return the distribution function by Owen's (1956) formula."""
    h, k = np.where(h == 0, 1e-150, h), np.where(k == 0, 1e-150, k)
    s = np.sqrt(1 - r**2)
    wedges = special.owens_t(h, (k / h - r) / s) + special.owens_t(k, (h / k - r) / s)
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges


def _log_slice(at: Array, y: Array, r: Array) -> Array:
    """Return the log of the density of X at `at` times the probability that Y then lies within `y`."""
    s = np.sqrt(1 - r**2)
    return log_normal_density(at) + log_between((y[0] - r * at) / s, (y[1] - r * at) / s)


def _by_limits(x: Array, y: Array, r: Array, log_p: Array) -> Array:
    slopes = np.zeros(x.shape)
    for side, sign in enumerate([-1, 1]):
        finite = np.isfinite(x[side])
        slopes[side][finite] = sign * np.exp(
            _log_slice(x[side][finite], y[:, finite], r[finite]) - log_p[finite]
        )
    return slopes


def _integrate(x: Array, y: Array, r: Array) -> Array:
    """Integrate the slices on the log scale. They are log-concave, so a grid can close in on their bulk."""
    reach = np.abs(np.nan_to_num([*x, *y], neginf=0.0)).max(axis=0) + 10
    low, high = np.maximum(x[0], -reach), x[1]
    columns, last = np.arange(len(r)), 16
    for _ in range(4):
        grid = np.linspace(low, high, last + 1)
        height = _log_slice(grid, y, r)
        bulk = height >= height.max(axis=0) - 30
        low = grid[np.maximum(bulk.argmax(axis=0) - 1, 0), columns]
        high = grid[np.minimum(last - bulk[::-1].argmax(axis=0) + 1, last), columns]
        if bulk.mean(axis=0).min() > 0.5:
            break
    half = np.maximum((high - low) / 2, 1e-300)
    height = _log_slice(low + half * (_NODES[:, None] + 1), y, r)
    return special.logsumexp(height + np.log(_WEIGHTS)[:, None], axis=0) + np.log(half)

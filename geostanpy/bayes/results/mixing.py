"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), for many parameters at once.

Every fit checks these, and arviz-stats takes longer to import than a small model takes to sample. The
tests hold the two to the same numbers. Arrays have the shape (parameters, chains, draws).
"""

import numpy as np
from scipy import fft, special

from ..._types import Array

COLUMNS = ["mcse", "ess_bulk", "ess_tail", "r_hat"]
_FEWEST_DRAWS = 4


def mixing_table(x: Array) -> Array:
    """Return the `COLUMNS` for each parameter; NaN if the chains are too short to tell."""
    if x.shape[2] < _FEWEST_DRAWS:
        return np.full((len(x), len(COLUMNS)), np.nan)
    halves, flat = _split(x), x.reshape(len(x), -1)
    low, high = np.quantile(np.sort(flat), [0.05, 0.95], axis=1)[..., None, None]
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    return np.column_stack(
        [
            flat.std(axis=1, ddof=1) / np.sqrt(_ess(halves)),
            _ess(scores),
            np.minimum(_ess(1.0 * (halves <= low)), _ess(1.0 * (halves <= high))),
            np.fmax(_r_hat(scores), _r_hat(folded)),
        ]
    )


def relative_efficiency(x: Array) -> Array:
    """Return the effective sample size of each mean, as a share of the draws."""
    return np.ones(len(x)) if x.shape[2] < _FEWEST_DRAWS else _ess(_split(x)) / x[0].size


def autocovariance(x: Array) -> Array:
    """Return the autocovariance at every lag, averaged over chains."""
    n = x.shape[-1]
    size = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(x - x.mean(axis=-1, keepdims=True), size)
    return fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=-2), size)[..., :n] / n


def _split(x: Array) -> Array:
    half = x.shape[2] // 2
    return np.concatenate([x[:, :, :half], x[:, :, -half:]], axis=1)


def _normal_scores(x: Array) -> Array:
    """Replace draws by the normal quantiles of their ranks; ties share their average rank."""
    flat, size = x.reshape(len(x), -1), x[0].size
    table = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    for row, out in zip(flat, scores, strict=True):
        order = row.argsort()
        edges = np.r_[0, np.flatnonzero(np.diff(row[order])) + 1, size]
        out[order] = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(x.shape)


def _r_hat(x: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = x.mean(axis=2).var(axis=1, ddof=1) / x.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(ratio + 1 - 1 / x.shape[2])


def _ess(x: Array) -> Array:
    """Sum autocorrelations by Geyer's initial monotone sequence."""
    n, total, each = x.shape[2], x[0].size, np.arange(len(x))
    covariance = autocovariance(x)
    variance = covariance[:, :1] + x.mean(axis=2).var(axis=1, ddof=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / variance
    rho[:, 0] = 1
    count = max((n - 1) // 2, 1)
    pairs = rho[:, 0 : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
    last = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1).sum(axis=1)
    summed = np.where(np.arange(count) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    even = rho[each, 2 * last]
    time = 2 * summed - 1 + np.where((even > 0) | (pairs[each, last] >= 0), even, 0)
    return np.where(np.ptp(x, axis=(1, 2)) == 0, total, total / np.maximum(time, 1 / np.log10(total)))

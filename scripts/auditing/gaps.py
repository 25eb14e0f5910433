"""How far apart two posteriors are, beyond Monte Carlo error.

They are compared at a few quantiles, which need no assumption of shape. Among n independent draws, the share
of the posterior that lies below the one of rank n p is beta(n p, n (1 - p) + 1). That gives each quantile an
interval. For a Markov chain, n is the effective sample size.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

PROBS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


class Quantiles(NamedTuple):
    """The estimates at `PROBS` (rows) for each quantity (columns), their intervals, and the sds."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    sd: np.ndarray


def effective_size(fit: object) -> float:
    """Return the least effective size of any parameter. Approximate draws are independent."""
    if fit.diagnostic["approximate"]:
        return len(fit.as_matrix("intercept"))
    return max(min(fit.diagnostic["min_ess_bulk"], fit.diagnostic["min_ess_tail"]), 10)


def quantiles(draws: np.ndarray, size: float, false_alarm: float) -> Quantiles:
    """Summarise draws by quantities. `false_alarm` is shared out among the quantities (Bonferroni)."""
    draws = np.asarray(draws, dtype=float)
    below = stats.beta(size * PROBS, size * (1 - PROBS) + 1)
    tail = false_alarm / draws.shape[1]
    levels = np.array([PROBS, below.ppf(tail), below.isf(tail)])
    return Quantiles(*np.quantile(draws, levels, axis=0), draws.std(axis=0))


def gaps(ours: Quantiles, theirs: Quantiles) -> tuple[np.ndarray, np.ndarray]:
    """Return the differences, in the second posterior's sds: as seen, and less their Monte Carlo error."""
    higher = ours.value > theirs.value
    our_error = np.where(higher, ours.value - ours.low, ours.high - ours.value)
    their_error = np.where(higher, theirs.high - theirs.value, theirs.value - theirs.low)
    difference = np.abs(ours.value - theirs.value)
    sd = np.maximum(theirs.sd, 1e-12 * np.abs(theirs.value).max(axis=0) + 1e-300)
    return difference / sd, (difference - np.hypot(our_error, their_error)) / sd

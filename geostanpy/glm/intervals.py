"""Intervals from draws, and degrees of freedom for those from standard errors."""

import math

import numpy as np

from .._errors import check_between
from .._types import Array

#: The upper limit gives the normal distribution. Below the lower, the approximation itself breaks down.
MIN_DF, MAX_DF = 3.0, 1e9


def hpd_intervals(draws: Array, level: float) -> tuple[Array, Array]:
    """Return, for each column of `draws`, the ends of the shortest interval that holds a share `level`."""
    ordered, inside = np.sort(draws, axis=0), math.ceil(check_between(level, "level", 0, 1) * len(draws))
    first = np.argmin(ordered[inside - 1 :] - ordered[: len(draws) - inside + 1], axis=0)
    columns = np.arange(draws.shape[1])
    return ordered[first, columns], ordered[first + inside - 1, columns]


def satterthwaite(uncertainty: Array) -> Array:
    """Return the degrees of freedom of estimated variances, whose logs have the variance `uncertainty`."""
    return np.maximum(2 / np.maximum(uncertainty, 2 / MAX_DF), MIN_DF)

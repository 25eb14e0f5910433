"""Check a censored range that leaves out zero against the zeros that the fit expects."""

import numpy as np

from ..._errors import warn
from ...latent.outcome import range_terms
from ..posterior import Posterior
from .predictor import NotStored, Predictor, spaced
from .rows import RowDesign

#: With this many expected, the chance of seeing none is under exp(-5), or 1%.
_MANY = 5.0
_DRAWS = 20


def warn_of_absent_zeros(fit: Posterior) -> None:
    """Warn if no count is seen below the censored range, though the fit expects many."""
    regression = fit._regression
    low, high = regression.censor_range or (0, 0)
    if low == 0 or not regression.censored.any() or (regression.y < low).any():
        return
    parts, rows = Predictor(fit, spaced(fit, _DRAWS)), np.flatnonzero(regression.informative)
    try:
        eta = parts.eta()
    except NotStored:  # the covariates alone, with survey estimates taken as exact
        eta = parts.eta(rows=RowDesign(regression.X, regression.design.offset))
    trials, dispersion = parts.trials(rows), parts.dispersion(rows)
    _, log_densities = range_terms(regression.family, (0, low - 1), eta.block(rows), trials, dispersion)
    expected = np.exp(log_densities).sum() / parts.draws
    if expected >= _MANY:
        absent = "is 0" if low == 1 else f"is below {low}"
        warn(
            f"No count {absent}, though the fit expects about {expected:,.0f}. If the source hides those "
            f"too, censor_point=({low}, {high}) raises the rates of small areas, and makes false hot "
            f"spots: use censor_point={high}. If it omits their rows, add them."
        )

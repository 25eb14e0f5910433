"""Check that the draws of a fit to the priors alone give rates that can be computed with."""

import numpy as np

from ..._errors import warn
from ..posterior import Posterior
from .predictor import stored

_LARGEST = 300.0  # a linear predictor whose exponential can still be squared
_ROWS = 1000


def warn_of_overflow(fit: Posterior) -> None:
    """Warn if the coefficients' priors reach rates whose means and sds would overflow."""
    regression = fit._regression
    if regression.family.link != "log":
        return
    X = regression.X[:: len(regression.X) // _ROWS + 1]
    if (largest := np.max(X @ stored(fit, "coef").T, initial=0)) > _LARGEST:
        warn(
            f"These priors allow rates of exp({largest:,.0f}), so summaries of the fitted values overflow. "
            "Set centerx=True if a covariate is far from zero, or give the coefficients tighter priors."
        )

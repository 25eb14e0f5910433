"""Check that the draws of a fit to the priors alone give rates that can be computed with."""

from ..._errors import warn
from ..posterior import Posterior
from .predictor import NotStored, Predictor
from .rows import RowDesign

_LARGEST = 300.0  # a linear predictor whose exponential can still be squared
_ROWS = 1000


def warn_of_overflow(fit: Posterior) -> None:
    """Warn if the priors reach rates whose means and sds would overflow."""
    regression = fit._regression
    if regression.family.link != "log":
        return
    parts = Predictor(fit)
    try:
        eta = parts.eta()
    except NotStored:  # the covariates alone
        eta = parts.eta(rows=RowDesign(regression.X, regression.design.offset))
    if (largest := eta.block(slice(None, None, parts.n // _ROWS + 1)).max()) > _LARGEST:
        warn(
            f"These priors allow rates of exp({largest:,.0f}), so summaries of the fitted values overflow. "
            "Give tighter priors to the slopes of covariates in large units, and to a rho that may near its "
            "limit; and set centerx=True if a covariate is far from zero."
        )

"""Everything that users do with a fitted Stan model."""

from .fit import StanFit
from .functions import (
    as_array,
    as_data_frame,
    as_matrix,
    dic,
    fitted,
    impacts,
    log_lik,
    loo,
    posterior_predict,
    predict,
    residuals,
    spatial,
    waic,
)
from .spillover import Impacts, spill

__all__ = [
    "Impacts",
    "StanFit",
    "as_array",
    "as_data_frame",
    "as_matrix",
    "dic",
    "fitted",
    "impacts",
    "log_lik",
    "loo",
    "posterior_predict",
    "predict",
    "residuals",
    "spatial",
    "spill",
    "waic",
]

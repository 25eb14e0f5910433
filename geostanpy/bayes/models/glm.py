"""Generalised linear models."""

from collections.abc import Mapping
from typing import Any, Unpack

import pandas as pd

from ..._types import GraphLike
from ...graph.core import has_polygons, model_graph
from ..measurement import MeasurementError
from ..options import Sampling
from ..priors import Prior
from ..programs import LatentProgram
from ..results import StanFit
from .shared import REGRESSION_FAMILIES, documented, read_request, shared_arguments


@documented
def stan_glm(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    family: Any = "gaussian",
    prior: Mapping[str, Prior] | None = None,
    slx: str | None = None,
    re: str | None = None,
    ME: MeasurementError | None = None,
    centerx: bool = False,
    prior_only: bool = False,
    censor_point: int | tuple[int, int] | None = None,
    censored: Any = None,
    **sampling: Unpack[Sampling],
) -> StanFit:
    """Fit a Bayesian generalised linear model, with no spatial term but lagged covariates.

    The linear predictor is ``offset + intercept + W X gamma + X beta + alpha_re``.

    Parameters
    ----------
    {formula}
    C : matrix, DataFrame, or libpysal Graph or W, optional
        Weights for `slx`, used as given, and for residual diagnostics. With `slx` and polygons, the default
        is row-standardised queen contiguity.
    family : str or family
        "gaussian", "student_t", "poisson", "binomial" or "negative_binomial".
    prior : dict, optional
        Any of "intercept" and "beta" (`normal`), "sigma" and "tau" (`student_t`), "nu" and "dispersion"
        (`gamma2`). The defaults are weak, and scaled to the data.
    {regression}
    {sampling}

    Examples
    --------
    >>> fit = stan_glm("CRIME ~ INC + HOVAL", datasets.columbus(), slx="~ INC", seed=1)  # doctest: +SKIP
    """
    shared = shared_arguments(locals())
    request = read_request("stan_glm", formula, data, family, REGRESSION_FAMILIES, sampling, shared)
    wanted = C is not None or (slx is not None and has_polygons(data))
    model = request.model(model_graph(C, request.data, style="W") if wanted else None)
    return request.fit(LatentProgram(request.with_priors(model, {})), "glm")

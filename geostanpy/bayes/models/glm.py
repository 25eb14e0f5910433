"""Generalised linear models."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from ..._types import GraphLike
from ...families import as_family
from ...graph.core import has_polygons
from ..measurement import MeasurementError
from ..options import Sampling
from ..pipeline import fit_model
from ..request import Request
from ..results import StanFit
from .shared import REGRESSION_FAMILIES, documented


@documented
def stan_glm(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    family: Any = "gaussian",
    prior: Mapping[str, Any] | str | None = None,
    slx: str | None = None,
    re: str | None = None,
    ME: MeasurementError | None = None,
    centerx: bool = False,
    prior_only: bool = False,
    censor_point: int | tuple[int, int] | None = None,
    censored: Any = None,
    area: str | None = None,
    weights: Any = None,
    se: Any = None,
    impute: str | Sequence[str] | None = None,
    time: str | None = None,
    method: str = "nuts",
    **sampling: Unpack[Sampling],
) -> StanFit:
    """Fit a Bayesian generalised linear model, with no spatial term but lagged covariates.

    The linear predictor is ``offset + intercept + W X gamma + X beta + alpha_re``.

    Parameters
    ----------
    {formula}
    C : matrix, DataFrame, or libpysal Graph or W, optional
        Weights for `slx`, used as given, for ``st`` and ``svc``, and for residual diagnostics. With any of
        the first three and polygons, the default is row-standardised queen contiguity.
    family : str or family
        "gaussian", "student_t", "poisson", "binomial", "negative_binomial",
        "zero_inflated_poisson" or "zero_inflated_negative_binomial"; with `se`, "gaussian" or "proportion".
    {prior}
    {area}
    {regression}
    {method}
    {sampling}

    Examples
    --------
    >>> import geostanpy as gs
    >>> fit = gs.stan_glm("CRIME ~ INC + HOVAL", gs.datasets.columbus(), slx="~ INC", seed=1)
    >>> table = fit.summary()
    """
    family = as_family(family, REGRESSION_FAMILIES, "stan_glm")
    request = Request.read(
        formula,
        data,
        family,
        prior,
        sampling,
        prior_only=prior_only,
        slx=slx,
        re=re,
        ME=ME,
        centerx=centerx,
        censor_point=censor_point,
        censored=censored,
        area=area,
        weights=weights,
        se=se,
        impute=impute,
        time=time,
    )
    has_graph = C is not None or (request.needs_graph and has_polygons(request.data))
    graph = request.graph(C, "W") if has_graph else None
    if graph is None:
        request.no_graph()
    return fit_model(request, request.with_priors(request.model(graph)), "glm", method=method)

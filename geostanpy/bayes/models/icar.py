"""Intrinsic conditional autoregressive models."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..._errors import check_choice
from ..._types import GraphLike
from ...graph.core import model_graph, require_symmetric, row_standardize
from ...graph.spectrum import icar_scale
from ..measurement import MeasurementError
from ..options import Sampling
from ..prep import check_scale_factor, components
from ..priors import Prior, normal
from ..programs import IcarProgram
from ..results import StanFit
from .shared import COUNTS, documented, read_request, shared_arguments


@documented
def stan_icar(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    type: str = "icar",
    scale_factor: Any = None,
    family: Any = "poisson",
    prior: Mapping[str, Prior] | None = None,
    slx: str | None = None,
    re: str | None = None,
    ME: MeasurementError | None = None,
    centerx: bool = False,
    prior_only: bool = False,
    censor_point: int | tuple[int, int] | None = None,
    censored: Any = None,
    method: str = "nuts",
    **sampling: Unpack[Sampling],
) -> StanFit:
    """Fit an ICAR, BYM or BYM2 model to counts.

    The linear predictor gains a field ``phi``, which penalises the weighted squared differences between
    neighbours and sums to exactly zero on each connected component. Each component after the largest has an
    intercept ``alpha_phi``, and an island's ``phi`` is independent with the field's scale.

    Parameters
    ----------
    {formula}
    C : matrix, DataFrame, or libpysal Graph or W, optional
        Symmetric weights. With polygons, the default is queen contiguity. Lags use it row-standardised.
    type : {"icar", "bym", "bym2"}
        "icar" has ``phi`` alone, with scale ``spatial_scale``. "bym" adds independent effects ``theta`` with
        scale ``theta_scale``. "bym2" gives their sum the scale ``spatial_scale``, and ``phi`` the share
        ``rho`` of its variance, with a uniform prior.
    scale_factor : float or sequence of float, optional
        Divides the variance of ``phi``: one value, or one for each component as numbered by
        `prep_icar_data`. For "bym2" the default makes each component's typical variance one, and 1 gives
        geostan's unscaled model. Otherwise the default is 1.
    family : str or family
        "poisson", "binomial" or "negative_binomial".
    prior : dict, optional
        Any of "intercept", "beta", "spatial_scale" and "theta_scale" (`normal`; the scales are half
        normal(0, 1) by default), "tau" (`student_t`) and "dispersion" (`gamma2`).
    {regression}
    {method}
    {sampling}

    References
    ----------
    Besag, York and Mollie (1991). Bayesian image restoration, with two applications in spatial statistics.

    Riebler, Sorbye, Simpson and Rue (2016). An intuitive Bayesian spatial model for disease mapping that
    accounts for scaling. Statistical Methods in Medical Research 25, 1145-1165.

    Freni-Sterrantino, Ventrucci and Rue (2018). A note on intrinsic conditional autoregressive models for
    disconnected graphs. Spatial and Spatio-temporal Epidemiology 26, 25-34.
    """
    request = read_request("stan_icar", formula, data, family, COUNTS, sampling, shared_arguments(locals()))
    check_choice(type, ["icar", "bym", "bym2"], "type")
    A = model_graph(C, request.data)
    require_symmetric(A, "An ICAR model", request.design.index)
    if A.nnz == 0:
        raise ValueError("No area in `C` has a neighbour. For independent effects use stan_glm with `re`.")
    if scale_factor is None:
        scale = icar_scale(A) if type == "bym2" else np.ones(A.shape[0])
    else:
        labels = components(A)
        scale = check_scale_factor(scale_factor, labels.max() + 1)[labels]
    scales = ["spatial_scale", "theta_scale"] if type == "bym" else ["spatial_scale"]
    model = request.with_priors(request.model(row_standardize(A)), {name: normal(0, 1) for name in scales})
    return request.fit(IcarProgram(model, A, type, scale), "icar", method=method, type=type)

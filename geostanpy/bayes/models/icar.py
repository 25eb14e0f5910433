"""Intrinsic conditional autoregressive models."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..._errors import check_choice
from ..._types import GraphLike
from ...families import as_family
from ...graph.core import require_symmetric, row_standardize
from ...graph.spectrum import components, icar_scale
from ...latent.structures import Independent, Intrinsic
from ...terms.areal import BymTerm
from ..measurement import MeasurementError
from ..options import Sampling
from ..pipeline import fit_model
from ..prep import check_scale_factor
from ..request import Request
from ..results import StanFit
from .shared import FIELD_FAMILIES, documented


@documented
def stan_icar(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    type: str = "icar",
    scale_factor: Any = None,
    family: Any = "poisson",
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
    """Fit an ICAR, BYM or BYM2 model.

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
        ``rho`` of its variance.
    scale_factor : float or sequence of float, optional
        Divides the variance of ``phi``: one value, or one for each component as numbered by
        `prep_icar_data`. For "bym2" the default makes each component's typical variance one, and 1 gives
        geostan's unscaled model. Otherwise the default is 1.
    family : str or family
        Any of `stan_glm` but "student_t". Gaussian outcomes have the field plus noise of scale ``sigma``.
    {prior}
    {area}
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

    Examples
    --------
    >>> import geostanpy as gs
    >>> counties = gs.datasets.nc_sids()
    >>> fit = gs.stan_icar("SID74 ~ offset(log(BIR74))", counties, type="bym2", seed=1)
    >>> probability = fit.exceedance(0.002)
    """
    family = as_family(family, FIELD_FAMILIES, "stan_icar")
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
    check_choice(type, ["icar", "bym", "bym2"], "type")
    A = request.graph(C)
    require_symmetric(A, "An ICAR model", request.areas.ids)
    if A.nnz == 0:
        raise ValueError("No area in `C` has a neighbour. For independent effects use stan_glm with `re`.")
    if scale_factor is None:
        scale = icar_scale(A) if type == "bym2" else np.ones(A.shape[0])
    else:
        labels = components(A)
        scale = check_scale_factor(scale_factor, labels.max() + 1)[labels]
    intrinsic, independent = Intrinsic(A, scale), Independent(A.shape[0])
    if type == "bym2":
        terms = [
            request.field("phi", intrinsic, {"spatial_scale": -2, "rho": -1}, BymTerm, shares=("rho",)),
            request.field("theta", independent, {"spatial_scale": -2, "1-rho": -1}, BymTerm),
        ]
    else:
        terms = [request.field("phi", intrinsic, {"spatial_scale": -2}, BymTerm)]
        if type == "bym":
            terms.append(request.field("theta", independent, {"theta_scale": -2}, BymTerm))
    model = request.with_priors(request.model(row_standardize(A), terms, A))
    return fit_model(request, model, "icar", type, method)

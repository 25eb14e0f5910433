"""Conditional and simultaneous autoregressive models."""

from collections.abc import Mapping
from typing import Any, Unpack

import pandas as pd

from ..._errors import check_choice
from ..._types import GraphLike
from ...graph.core import model_graph, require_symmetric
from ...graph.logdet import rho_limits
from ..measurement import MeasurementError
from ..options import Sampling
from ..pipeline import Request
from ..prep import CarParts, Parts, SarParts, prep_car_data, prep_sar_data
from ..priors import Prior, scale_prior, uniform
from ..programs import AutoFieldProgram, AutoNormalProgram, Dependence, Program
from ..results import StanFit
from .shared import COUNTS, documented, read_request, shared_arguments

_FAMILIES = ("auto_gaussian", "gaussian", *COUNTS)


@documented
def stan_car(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    car_parts: CarParts | None = None,
    family: Any = "gaussian",
    prior: Mapping[str, Prior] | None = None,
    slx: str | None = None,
    re: str | None = None,
    ME: MeasurementError | None = None,
    centerx: bool = False,
    prior_only: bool = False,
    censor_point: int | tuple[int, int] | None = None,
    censored: Any = None,
    zmp: bool | None = None,
    method: str = "nuts",
    **sampling: Unpack[Sampling],
) -> StanFit:
    """Fit a conditional autoregressive (CAR) model.

    With mean ``mu`` from the regression, the outcome (Gaussian) or the log or logit of the rate (counts) is
    normal with covariance ``inv(I - car_rho * C) @ M * car_scale**2``. An island is independent.

    Parameters
    ----------
    {formula}
    C : matrix, DataFrame, or libpysal Graph or W, optional
        Symmetric adjacency, for the "WCAR" style. With polygons, the default is queen contiguity.
    car_parts : Mapping, optional
        From `prep_car_data` or `prep_car_data2`, in place of `C`, for other styles.
    family : str or family
        "gaussian", "poisson", "binomial" or "negative_binomial".
    prior : dict, optional
        Any of "intercept" and "beta" (`normal`), "car_scale" and "tau" (`student_t`), "car_rho" (`uniform`)
        and "dispersion" (`gamma2`). The defaults are weak, and scaled to the data.
    {regression}
    {zmp}
    {method}
    {sampling}

    References
    ----------
    Besag (1974). Spatial interaction and the statistical analysis of lattice systems. JRSS B 36, 192-225.

    Donegan (2021). Building spatial conditional autoregressive models in Stan. OSF Preprints.

    Examples
    --------
    >>> fit = stan_car("SID74 ~ offset(log(BIR74))", datasets.nc_sids(), family="poisson")  # doctest: +SKIP
    """
    request = read_request("stan_car", formula, data, family, _FAMILIES, sampling, shared_arguments(locals()))
    if car_parts is None:
        A = model_graph(C, request.data)
        require_symmetric(A, "A CAR model", request.design.index)
        parts = prep_car_data(A, quiet=True)
    elif isinstance(car_parts, CarParts):
        parts = car_parts._aligned(request.design.index, "car_parts")
    else:
        raise ValueError("`car_parts` must come from prep_car_data() or prep_car_data2().")
    program = _program(request, parts, "car", zmp, lagged_outcome=False)
    return request.fit(program, "car", method=method, type=parts._style, _M_inv=parts._M_inv)


@documented
def stan_sar(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    sar_parts: SarParts | None = None,
    type: str = "SEM",
    family: Any = "gaussian",
    prior: Mapping[str, Prior] | None = None,
    slx: str | None = None,
    re: str | None = None,
    ME: MeasurementError | None = None,
    centerx: bool = False,
    prior_only: bool = False,
    censor_point: int | tuple[int, int] | None = None,
    censored: Any = None,
    zmp: bool | None = None,
    method: str = "nuts",
    **sampling: Unpack[Sampling],
) -> StanFit:
    """Fit a simultaneous autoregressive (SAR) model.

    With mean ``mu`` from the regression and normal noise ``e`` of scale ``sar_scale``, the spatial error
    model is ``y = mu + sar_rho * W (y - mu) + e`` and the spatial lag model is
    ``y = mu + sar_rho * W y + e``. For counts, the error model applies to the log or logit of the rate.

    Parameters
    ----------
    {formula}
    C : matrix, DataFrame, or libpysal Graph or W, optional
        The weights W, used as given; they need not be symmetric. With polygons, the default is
        row-standardised queen contiguity.
    sar_parts : Mapping, optional
        From `prep_sar_data` or `prep_sar_data2`, in place of `C`.
    type : {"SEM", "SDEM", "SLM", "SDLM"}
        The error or the lag model; their Durbin forms add the lag of every covariate. Lag models are for
        Gaussian data, and their coefficients are read through ``impacts()``.
    family : str or family
        "gaussian", "poisson", "binomial" or "negative_binomial".
    prior : dict, optional
        Any of "intercept" and "beta" (`normal`), "sar_scale" and "tau" (`student_t`), "sar_rho" (`uniform`)
        and "dispersion" (`gamma2`). The defaults are weak, and scaled to the data.
    {regression}
    {zmp}
    {method}
    {sampling}

    References
    ----------
    LeSage and Pace (2009). Introduction to Spatial Econometrics. CRC Press.

    Examples
    --------
    >>> stan_sar("CRIME ~ INC + HOVAL", datasets.columbus(), type="SDLM").impacts()  # doctest: +SKIP
    """
    request = read_request("stan_sar", formula, data, family, _FAMILIES, sampling, shared_arguments(locals()))
    lagged_outcome = check_choice(type, ["SEM", "SDEM", "SLM", "SDLM"], "type") in ("SLM", "SDLM")
    if lagged_outcome and request.family.is_count:
        raise ValueError(f'`type` {type!r} is for Gaussian data. For counts use "SEM" or "SDEM".')
    if type in ("SDEM", "SDLM"):
        if slx is not None:
            plain = type.replace("D", "")
            raise ValueError(f"`type` {type!r} lags every covariate. To choose them by `slx`, use {plain!r}.")
        request.slx = request.design.formula
    if sar_parts is None:
        parts = prep_sar_data(model_graph(C, request.data, style="W"), quiet=True)
    elif isinstance(sar_parts, SarParts):
        parts = sar_parts._aligned(request.design.index, "sar_parts")
    else:
        raise ValueError("`sar_parts` must come from prep_sar_data() or prep_sar_data2().")
    return request.fit(_program(request, parts, "sar", zmp, lagged_outcome), "sar", method=method, type=type)


def _program(request: Request, parts: Parts, kind: str, zmp: bool | None, lagged_outcome: bool) -> Program:
    if zmp not in (None, True, False):
        raise ValueError(f"`zmp` must be True, False or None, not {zmp!r}.")
    model = request.model(parts._weights)
    defaults = {
        f"{kind}_scale": scale_prior(model.spread),
        f"{kind}_rho": uniform(*rho_limits(parts._weights)),
    }
    model = request.with_priors(model, defaults)
    if request.family.is_count:
        return AutoFieldProgram(model, Dependence(parts, model.priors, min(model.spread / 2, 1.0)), zmp)
    return AutoNormalProgram(model, Dependence(parts, model.priors, model.spread), lagged_outcome)

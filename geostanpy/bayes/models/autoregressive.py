"""Conditional and simultaneous autoregressive models."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import check_choice, listing, warn
from ..._types import Array, GraphLike
from ...families import FAMILIES, as_family
from ...formula import grouping
from ...graph.core import require_symmetric
from ...graph.logdet import rho_limits
from ...latent.structures import Leroux, Sar
from ...latent.terms import Term, incidence
from ...terms.areal import AreaTerm, OutcomesTerm
from ..measurement import MeasurementError
from ..model import Model
from ..options import Sampling
from ..panels import LagCells, PanelSar, ask_for_time
from ..pipeline import fit_model
from ..prep import CarParts, SarParts, matched, prep_car_data, structure_of
from ..request import Request
from ..results import StanFit
from .shared import FIELD_FAMILIES, documented

_FAMILIES = ("auto_gaussian", *FIELD_FAMILIES)


@documented
def stan_car(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    car_parts: CarParts | None = None,
    type: str | None = None,
    outcome: str | None = None,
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
    type : {"leroux"}, optional
        Leroux's latent field, with precision ``(car_rho (D - A) + (1 - car_rho) I) / car_scale**2``.
    outcome : str, optional
        With `area`, the column that tells which of two to six outcomes a row holds. Each gets its own field
        and ``car_scale``; the fields share ``car_rho``, and have the correlations ``cor``.
    family : str or family
        Any of `stan_glm` but "student_t". With `area`, `weights`, `se`, or a term in time or space, Gaussian
        outcomes have a latent field plus independent noise.
    {prior}
    {area}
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
    >>> import geostanpy as gs
    >>> counties = gs.datasets.nc_sids()
    >>> fit = gs.stan_car("SID74 ~ offset(log(BIR74))", counties, family="poisson", seed=1)
    >>> rates = fit.fitted()
    """
    family = as_family(family, _FAMILIES, "stan_car")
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
    _check_zmp(zmp)
    if type is not None:
        check_choice(
            type, ["leroux", "WCAR"] if car_parts is None else [getattr(car_parts, "style", "WCAR")], "type"
        )
    if car_parts is None:
        A = request.graph(C)
        require_symmetric(A, "A CAR model", request.areas.ids)
        parts = prep_car_data(A, quiet=True)
    elif isinstance(car_parts, CarParts):
        request.areas, parts = matched(car_parts, request.data, area, "car_parts")
        A = parts.A if parts.style == "WCAR" else sparse.csr_array((parts.A > 0).astype(float))
    else:
        raise ValueError("`car_parts` must come from prep_car_data() or prep_car_data2().")
    rho_limits(parts.C)  # it refuses a graph with no links
    structure = Leroux("car_rho", A) if type == "leroux" else structure_of(parts, "car_rho")
    field = request.field("phi", structure, {"car_scale": -2})
    if outcome is not None:
        field = _several_outcomes(request, field, outcome)
    latent = type == "leroux" or outcome is not None
    model = _model(request, field, parts.C, A, zmp, latent)
    if outcome is not None:
        model.table = model.table.assign(**{outcome: field.levels.get_level_values(1)[field.codes]})
    return fit_model(request, model, "car", type or parts.style, method)


@documented
def stan_sar(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    sar_parts: SarParts | None = None,
    type: str = "SEM",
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
        Gaussian data, and their coefficients are read through ``impacts()``. With `area` they need a
        balanced panel, and act within each period of `time`.
    family : str or family
        Any of `stan_glm` but "student_t". With `area`, `weights`, `se`, or a term in time or space, Gaussian
        outcomes have a latent field plus independent noise.
    {prior}
    {area}
    {regression}
    {zmp}
    {method}
    {sampling}

    References
    ----------
    LeSage and Pace (2009). Introduction to Spatial Econometrics. CRC Press.

    Examples
    --------
    >>> import geostanpy as gs
    >>> fit = gs.stan_sar("CRIME ~ INC + HOVAL", gs.datasets.columbus(), type="SDLM", seed=1)
    >>> impacts = fit.impacts()
    """
    family = as_family(family, _FAMILIES, "stan_sar")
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
    lagged_outcome = check_choice(type, ["SEM", "SDEM", "SLM", "SDLM"], "type") in ("SLM", "SDLM")
    if lagged_outcome and request.family.is_count:
        raise ValueError(f'`type` {type!r} is for Gaussian data. For counts use "SEM" or "SDEM".')
    if type in ("SDEM", "SDLM"):
        if slx is not None:
            plain = type.replace("D", "")
            raise ValueError(f"`type` {type!r} lags every covariate. To choose them by `slx`, use {plain!r}.")
        request.slx = request.design.formula
    if lagged_outcome and (weights is not None or se is not None):
        raise ValueError(f'`type` {type!r} takes no `weights` or `se`. Use "SEM" or "SDEM".')
    if sar_parts is None:
        W = request.graph(C, "W")
    elif isinstance(sar_parts, SarParts):
        request.areas, parts = matched(sar_parts, request.data, area, "sar_parts")
        W = parts.W
    else:
        raise ValueError("`sar_parts` must come from prep_sar_data() or prep_sar_data2().")
    _check_zmp(zmp)
    if lagged_outcome:
        model = _lag_model(request, W)
    else:
        model = _model(request, request.field("phi", Sar("sar_rho", W), {"sar_scale": -2}), W, W, zmp)
    return fit_model(request, model, "sar", type, method)


def _lag_model(request: Request, W: sparse.csr_array) -> Model:
    """Return the model in which the outcome depends on its own lag, within each period if there are any."""
    areas, structure = request.areas, Sar("sar_rho", W)
    if areas.column is not None:
        cells = LagCells(areas.ids, areas.codes, request.periods(W))
        if cells.periods is not None:
            request.time, remedy = cells.periods.column, "Combine them, or use the type 'SEM' or 'SDEM'."
        else:
            remedy = ask_for_time(request.data, areas)
        problem = "A lag model needs one row for each area in each period, but there are several for"
        cells.refuse(cells.counts > 1, problem, remedy)
        cells.require_rows()
        structure = PanelSar("sar_rho", cells.lag(W), W)
    own_row = incidence(np.arange(structure.size), structure.size)
    error = AreaTerm("error", request.design.index, structure, {"sar_scale": -2}, Z=own_row)
    request.family = FAMILIES["auto_gaussian"]
    return request.with_priors(request.model(W, error=error, lagged_outcome=True))


def _check_zmp(zmp: Any) -> None:
    if zmp not in (None, True, False):
        raise ValueError(f"`zmp` must be True, False or None, not {zmp!r}.")


def _needs_latent_field(request: Request) -> bool:
    """Tell whether the outcome cannot itself be the autoregression."""
    by_row = request.area is not None or request.weights is not None or request.se is not None
    return request.family.is_count or by_row or request.has_structured_terms


def _warn_of_idle_arguments(request: Request) -> None:
    """Warn if a Gaussian outcome gets a field plus noise only through an argument that says nothing."""
    if request.family.is_count or request.has_structured_terms or request.se is not None:
        return
    one_row_each = (np.bincount(request.areas.codes, minlength=len(request.areas.ids)) == 1).all()
    weights = request.data.get(request.weights) if isinstance(request.weights, str) else request.weights
    if not one_row_each or (weights is not None and len(pd.unique(np.ravel(weights))) > 1):
        return
    if weights is not None or request.area is not None:
        given, remedy = (
            ("`weights`, even equal ones,", "leave them out")
            if weights is not None
            else ("`area`, even with one row an area,", "index the data by its ids and leave `area` out")
        )
        warn(
            f"With {given} the outcome is a latent field plus independent noise. For an outcome that is "
            f"itself autoregressive, {remedy}."
        )


def _model(
    request: Request,
    field: Term,
    graph: sparse.csr_array,
    adjacency: sparse.csr_array,
    zmp: bool | None,
    latent: bool = False,
) -> Model:
    """Return the model in which `field` is a latent term, or else the errors of a Gaussian outcome."""
    if not latent:
        _warn_of_idle_arguments(request)
    latent = latent or _needs_latent_field(request)
    if request.family.link == "identity":
        request.family = FAMILIES["gaussian" if latent else "auto_gaussian"]
    if latent:
        return request.with_priors(request.model(graph, [field], adjacency, zmp=zmp))
    field.name = "error"
    return request.with_priors(request.model(graph, error=field))


def _several_outcomes(request: Request, field: Term, column: str) -> Term:
    """Give each outcome a field of its own, correlated with the others'."""
    if request.area is None:
        raise ValueError("`outcome` needs `area`: give a long table, with a row for each area and outcome.")
    groups = grouping(column, request.data, "outcome")
    names = groups.categories.rename(column)
    if not 2 <= len(names) <= 6:
        raise ValueError(f"`outcome` must have from two to six values, but {column!r} has {len(names)}.")
    if np.abs(rest := _unexplained(request.design.X, np.eye(len(names))[groups.codes])).max() > 1e-6:
        warn(
            f"The formula gives the outcome {listing(names[np.abs(rest).max(axis=0) > 1e-6], 1)} no "
            f"intercept of its own, so the fields must take up their levels. Add {column!r} to it, as a "
            "factor."
        )
    return OutcomesTerm.from_field(field, names).on(request.rows)


def _unexplained(X: Array, Y: Array) -> Array:
    X = X / np.linalg.norm(X, axis=0)
    return Y - X @ np.linalg.lstsq(X, Y)[0]

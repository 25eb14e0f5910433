"""Bayesian eigenvector spatial filtering."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ..._errors import refuse_areas
from ..._types import Array, GraphLike
from ...esda import expected_mc, mc
from ...families import as_family
from ...formula.tables import to_pandas
from ...graph.core import align_rows
from ...graph.moran import chun_count, filter_basis, positive_count
from ...latent.priors import Prior, hs
from ...latent.terms import incidence
from ..measurement import MeasurementError
from ..model import Model
from ..options import Sampling
from ..pipeline import fit_model
from ..request import Request
from ..results import StanFit
from .shared import REGRESSION_FAMILIES, documented


@documented
def stan_esf(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    EV: Any = None,
    nsa: bool = False,
    threshold: float = 0.25,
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
    **sampling: Unpack[Sampling],
) -> StanFit:
    """Fit a regression with an eigenvector spatial filter.

    The linear predictor gains ``EV @ beta_ev``, a sum of map patterns whose coefficients have the
    regularised horseshoe prior.

    Parameters
    ----------
    {formula}
    C : matrix, DataFrame, or libpysal Graph or W, optional
        Spatial or space-time weights, usually binary. With polygons, the default is queen contiguity. Lags
        use it as given.
    EV : DataFrame or ndarray, optional
        Your own patterns, one in each column; by default from `make_EV`. A DataFrame is matched to the data
        by index, or by position if it has a default index and the data has other ids.
    nsa : bool
        Whether to include patterns of negative autocorrelation.
    threshold : float
        Patterns are kept if their Moran coefficient is above this fraction of the largest.
    family : str or family
        Any of `stan_glm`.
    {prior}
        "beta_ev" takes `hs`; a larger ``global_scale`` lets the filter take up more.
    {area}
    {regression}
    {sampling}

    References
    ----------
    Donegan, Chun and Hughes (2020). Bayesian estimation of spatial filters with Moran's eigenvectors and
    hierarchical shrinkage priors. Spatial Statistics, 100450.

    Examples
    --------
    >>> import geostanpy as gs
    >>> fit = gs.stan_esf("CRIME ~ INC + HOVAL", gs.datasets.columbus(), seed=1)
    >>> trend = fit.spatial()
    """
    family = as_family(family, REGRESSION_FAMILIES, "stan_esf")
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
    A = request.graph(C)
    keys = request.design.row_keys if area is None else None
    basis = _patterns(
        filter_basis(A, nsa, threshold, keys)[0] if EV is None else to_pandas(EV), request.areas.ids
    )
    model = request.model(A, patterns=basis)
    horseshoe = _default_horseshoe(model, A, basis, request.geostan)
    return fit_model(request, request.with_priors(model, {"beta_ev": horseshoe}), "esf")


def _patterns(EV: Any, index: pd.Index) -> Array:
    if isinstance(EV, pd.DataFrame):
        # make_EV numbers the rows of a plain graph, and these numbers need not be the data's ids.
        if (
            EV.index.equals(pd.RangeIndex(len(index)))
            and not index.equals(EV.index)
            and index.isin(EV.index).all()
        ):
            raise ValueError(
                "`EV` has a default index and the data has the same numbers in another order, so their rows "
                "can be matched in two ways. Pass `EV.to_numpy()` if the graph was built from the data as it "
                "is now, or `EV.loc[data.index]` if the data was reordered afterwards."
            )
        EV = align_rows(EV, index, "EV")
    basis = np.array(EV, dtype=float)
    if basis.ndim != 2 or len(basis) != len(index) or basis.shape[1] == 0:
        raise ValueError(
            f"`EV` must have {len(index)} rows and at least one column, but has shape {basis.shape}. "
            "If it is empty, lower `threshold`."
        )
    refuse_areas(~np.isfinite(basis).all(axis=1), index, "`EV` is missing or infinite", "Use make_EV().")
    if (np.ptp(basis, axis=0) == 0).any():
        raise ValueError("`EV` has a constant column, which is no map pattern. Remove it.")
    return basis


def _default_horseshoe(model: Model, A: sparse.csr_array, basis: Array, geostan: bool) -> Prior:
    """Expect as many non-zero coefficients as Chun's formula gives for the residual autocorrelation."""
    regression, (n, count), global_scale = model.regression, basis.shape, 1.0
    rows = incidence(model.areas.codes, n, regression.observed).T
    known = rows.sum(axis=1) > 0
    means, C = (
        sparse.diags_array(1 / rows.sum(axis=1)[known]) @ sparse.csr_array(rows)[known],
        A[known][:, known],
    )
    X = means @ regression.X
    if (
        model.areas.column is not None and X.size
    ):  # covariates of strata may average to the same in every area
        X = linalg.orth(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300), 1e-9)
    if not regression.family.is_count and C.nnz and len(X) > X.shape[1]:
        y = means @ np.nan_to_num(regression.response - regression.design.offset)
        residuals = y - X @ np.linalg.lstsq(X, y)[0]
        z = (mc(residuals, C, warn=False) - expected_mc(X, C)) / np.sqrt(2 / C.nnz)
        # At least a tenth of a pattern, as a global scale of zero is no prior.
        expected = float(np.clip(round(chun_count(z, positive_count(A))), 0.1, count - 0.1))
        global_scale = min(1.0, expected / (count - expected) / np.sqrt(n))
    spread = max(regression.spread, 0.1 * geostan)
    if regression.family.link == "identity":
        # It is in units of sigma, which is 1 for survey estimates, and otherwise grows with the weights.
        global_scale *= spread if regression.se is not None else 1 / regression.noise_unit
    if regression.trials is not None and not geostan and known.sum() > 1:
        # Outcomes of 0 and 1 have no finite logits. Those of areas' totals serve however the trials are held.
        events, trials = (rows @ np.nan_to_num(column) for column in (regression.y, regression.trials))
        spread = max(regression.family.rough_link(events, trials)[known].std(ddof=1), 0.1)
    return hs(global_scale, 15, 0.5 * spread / basis[:, 0].std(ddof=1))

"""Bayesian eigenvector spatial filtering."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import refuse_areas
from ..._types import Array, GraphLike
from ...esda import expected_mc, mc
from ...graph.core import align_rows, model_graph
from ...graph.moran import chun_count, make_EV, positive_count
from ..measurement import MeasurementError
from ..options import Sampling
from ..priors import Prior, hs
from ..programs import EsfProgram, Model
from ..results import StanFit
from .shared import REGRESSION_FAMILIES, documented, read_request, shared_arguments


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
        "gaussian", "student_t", "poisson", "binomial" or "negative_binomial".
    prior : dict, optional
        "beta_ev" (`hs`), and those of `stan_glm`. A larger ``global_scale`` lets the filter take up more.
    {regression}
    {sampling}

    References
    ----------
    Donegan, Chun and Hughes (2020). Bayesian estimation of spatial filters with Moran's eigenvectors and
    hierarchical shrinkage priors. Spatial Statistics, 100450.
    """
    shared = shared_arguments(locals())
    request = read_request("stan_esf", formula, data, family, REGRESSION_FAMILIES, sampling, shared)
    A = model_graph(C, request.data)
    model = request.model(A)
    basis = _patterns(make_EV(A, nsa, threshold).to_numpy() if EV is None else EV, request.design.index)
    model = request.with_priors(model, {"beta_ev": _default_horseshoe(model, A, basis)})
    return request.fit(EsfProgram(model, basis), "esf", EV=basis)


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


def _default_horseshoe(model: Model, A: sparse.csr_array, basis: Array) -> Prior:
    """Expect as many non-zero coefficients as Chun's formula gives for the residual autocorrelation."""
    regression, (n, count), global_scale = model.regression, basis.shape, 1.0
    known = regression.observed
    X, C = regression.X[known], A[known][:, known]
    if not regression.family.is_count and C.nnz and len(X) > regression.X.shape[1]:
        y = (regression.y - regression.design.offset)[known]
        residuals = y - X @ np.linalg.lstsq(X, y)[0]
        z = (mc(residuals, C, warn=False) - expected_mc(X, C)) / np.sqrt(2 / C.nnz)
        # At least a tenth of a pattern, as a global scale of zero is no prior.
        expected = float(np.clip(round(chun_count(z, positive_count(A))), 0.1, count - 0.1))
        global_scale = min(1.0, expected / (count - expected) / np.sqrt(n))
    return hs(global_scale, 15, 0.5 * model.spread / basis[:, 0].std(ddof=1))

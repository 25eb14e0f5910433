"""The sparse spatial generalised linear mixed model."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..._errors import check_choice, check_integer
from ..._types import GraphLike
from ...families import as_family
from ...graph.core import require_symmetric
from ...graph.moran import moran_basis
from ...latent.priors import gamma2, normal
from ..defaults import weak_coefficients
from ..options import Sampling
from ..pipeline import fit_model
from ..request import Request
from ..results import StanFit
from .shared import documented


@documented
def sparse_sglmm(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    family: Any = "gaussian",
    method: str = "RSR",
    attractive: int = 50,
    repulsive: int = 0,
    heterogeneity: bool = False,
    prior: Mapping[str, Any] | str | None = None,
    prior_only: bool = False,
    centerx: bool = False,
    **sampling: Unpack[Sampling],
) -> StanFit:
    """Fit a sparse spatial generalised linear mixed model, by restricted regression or Bayesian filtering.

    The linear predictor gains ``M @ beta_ev``, where M holds eigenvectors of ``(I - P) A (I - P)``, and
    ``beta_ev`` is normal with precision ``tau_s * M' (D - A) M``; D holds the row sums of A.

    Parameters
    ----------
    {formula}
    C : matrix, DataFrame, or libpysal Graph or W, optional
        The symmetric adjacency A. With polygons, the default is queen contiguity.
    family : str or family
        "gaussian" (with error precision ``tau_h``), "binomial" or "poisson".
    method : {"RSR", "BSF"}
        Restricted spatial regression projects out the covariates, so that the spatial term cannot be
        confounded with them; its intervals are then narrow, and ``adjusted_coef()`` widens them. Bayesian
        spatial filtering projects out only the constant.
    attractive, repulsive : int
        How many patterns of positive and of negative dependence to use.
    heterogeneity : bool
        For counts: whether to add independent effects of precision ``tau_h`` to the coefficients of M.
        ``beta_ev`` then holds the sum of both.
    prior : dict or "geostan", optional
        Any of "intercept" and "beta" (default ``normal(0, 1000)``), "tau_s" (``gamma2(0.5, 1 / 2000)``) and
        "tau_h" (``gamma2(0.01, 1 / 100)``). The first two are widened where the data's units need it, and for
        Gaussian data the rates are multiplied by the residual variance; "geostan" keeps them all as stated.
    centerx : bool
        Whether to centre the covariates on their means.
    prior_only : bool
        Whether to ignore the outcomes and draw from the priors.
    {sampling}

    References
    ----------
    Hughes (2014). ngspatial: a package for fitting the centered autologistic and sparse spatial generalized
    linear mixed models for areal data. The R Journal 6(2), 81-95.

    Hughes (2017). Spatial regression and the Bayesian filter.

    Examples
    --------
    >>> import geostanpy as gs
    >>> fit = gs.sparse_sglmm("CRIME ~ INC", gs.datasets.columbus(), attractive=10, seed=1)
    >>> table = fit.adjusted_coef(seed=1)
    """
    family = as_family(family, ["gaussian", "binomial", "poisson"], "sparse_sglmm")
    request = Request.read(formula, data, family, prior, sampling, prior_only=prior_only, centerx=centerx)
    check_choice(method, ["RSR", "BSF"], "method")
    gaussian = request.family.name == "gaussian"
    if heterogeneity and gaussian:
        raise ValueError(
            "`heterogeneity` is for counts: Gaussian errors already have that role. Leave it out."
        )
    if check_integer(attractive, "attractive", 0) + check_integer(repulsive, "repulsive", 0) == 0:
        raise ValueError(
            "`attractive` and `repulsive` are both 0. For a model with no spatial term use stan_glm."
        )
    A = request.graph(C)
    require_symmetric(A, "The sparse SGLMM", request.design.index)
    M = moran_basis(
        A,
        request.design.X if method == "RSR" else np.ones(A.shape[0]),
        attractive,
        repulsive,
        request.design.row_keys,
    )[0]
    model = request.model(A, patterns=M)
    if model.sparse_axes[0][0] < 1e-9 * A.sum(axis=1).max():
        raise ValueError(
            "A pattern of the basis is constant on each connected part of `C`, so its prior is improper. "
            "Link the parts, or add an indicator of each part to the formula and use method='RSR'."
        )
    model.priors.pop("sigma", None)
    coefficients = {name: model.priors[name] for name in ("intercept", "beta") if name in model.priors}
    defaults: dict[str, Any] = {
        name: normal(0 * own.scale, 0 * own.scale + 1000) for name, own in coefficients.items()
    }
    unit = 1.0  # of a variance
    if request.pilot is not None:
        defaults = weak_coefficients(defaults, request.pilot, model.regression)
        unit = request.pilot.residual**2 if gaussian else 1.0
    defaults["tau_s"] = gamma2(0.5, unit / 2000)
    if gaussian or heterogeneity:
        defaults["tau_h"] = gamma2(0.01, unit / 100)
    return fit_model(request, request.with_priors(model, defaults), "sglmm", method)

"""The sparse spatial generalised linear mixed model."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..._errors import check_choice, check_integer
from ..._types import GraphLike
from ...graph.core import model_graph, require_symmetric
from ...graph.moran import moran_basis
from ..options import Sampling
from ..priors import Prior, gamma2, normal
from ..programs import SglmmProgram
from ..results import StanFit
from .shared import documented, read_request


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
    prior: Mapping[str, Prior] | None = None,
    prior_only: bool = False,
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
    prior : dict, optional
        Any of "intercept" and "beta" (default ``normal(0, 1000)``), "tau_s" (``gamma2(0.5, 1 / 2000)``) and
        "tau_h" (``gamma2(0.01, 1 / 100)``).
    prior_only : bool
        Whether to ignore the outcomes and draw from the priors.
    {sampling}

    References
    ----------
    Hughes (2014). ngspatial: a package for fitting the centered autologistic and sparse spatial generalized
    linear mixed models for areal data. The R Journal 6(2), 81-95.

    Hughes (2017). Spatial regression and the Bayesian filter.
    """
    shared = {"prior": prior, "prior_only": prior_only}
    request = read_request(
        "sparse_sglmm", formula, data, family, ["gaussian", "binomial", "poisson"], sampling, shared
    )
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
    A = model_graph(C, request.data)
    require_symmetric(A, "The sparse SGLMM", request.design.index)
    model = request.model(A)
    model.priors.pop("sigma", None)
    defaults = {name: normal(0 * p.scale, 0 * p.scale + 1000) for name, p in model.priors.items()}
    defaults["tau_s"] = gamma2(0.5, 1 / 2000)
    if gaussian or heterogeneity:
        defaults["tau_h"] = gamma2(0.01, 1 / 100)
    model = request.with_priors(model, defaults)

    M = moran_basis(A, request.design.X if method == "RSR" else np.ones(A.shape[0]), attractive, repulsive)[0]
    penalty = M.T @ (A.sum(axis=1)[:, None] * M - A @ M)
    if np.linalg.eigvalsh(penalty)[0] < 1e-9 * A.sum(axis=1).max():
        raise ValueError(
            "A pattern of the basis is constant on each connected part of `C`, so its prior is improper. "
            "Link the parts, or add an indicator of each part to the formula and use method='RSR'."
        )
    return request.fit(SglmmProgram(model, M, penalty), "sglmm", type=method, EV=M)

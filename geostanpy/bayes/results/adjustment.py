"""Widen the coefficients of a restricted spatial regression."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from ..._runtime import generator
from ..._types import Array, Seed
from ...graph.cholesky import factorize
from ..posterior import Posterior
from .blocks import Quantity
from .predictor import graph_of, stored


def adjusted_coef(fit: Posterior, summary: bool = True, seed: Seed = None) -> Any:
    """Return the coefficients of a restricted spatial regression, with the wider intervals of Hanks et al.

    Restricted regression gives the covariates all the variation that lies in their direction. The
    adjustment adds back the uncertainty that an unrestricted field would cause: each draw gains a normal
    error with covariance ``inv(X'X) X' Sigma X inv(X'X)``, where Sigma is the pseudo-inverse of
    ``tau_s (D - A)``. It applies to ``sparse_sglmm`` with ``method="RSR"``.

    Parameters
    ----------
    summary : bool
        Whether to summarise the draws.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame or ndarray
        The mean, sd and quantiles of each coefficient, or else draws by coefficients.

    References
    ----------
    Hanks, Schliep, Hooten and Hoeting (2015), as described by Hughes (2017), Spatial regression and the
    Bayesian filter.
    """
    if fit.type != "RSR":
        raise ValueError("This adjustment applies to sparse_sglmm with method='RSR'. Use summary() instead.")
    coef = stored(fit, "coef")
    covariance = _field_covariance(graph_of(fit), np.linalg.pinv(fit._regression.X).T)
    values, vectors = np.linalg.eigh(covariance)
    noise = generator(seed).standard_normal(coef.shape) * np.sqrt(np.maximum(values, 0))
    draws = coef + noise @ vectors.T / np.sqrt(stored(fit, "tau_s"))[:, None]
    return Quantity.of(pd.Index(fit._regression.names), draws).result(summary)


def _field_covariance(A: sparse.csr_array, B: Array) -> Array:
    """Return ``B' pinv(D - A) B``: centre B in each component, then tie one area of each down."""
    labels = csgraph.connected_components(A, directed=False)[1]
    centred = B - pd.DataFrame(B).groupby(labels).transform("mean").to_numpy()
    diagonal = A.sum(axis=1)
    diagonal[np.unique(labels, return_index=True)[1]] += A.max()
    return centred.T @ factorize(sparse.diags_array(diagonal) - A).solve(centred)

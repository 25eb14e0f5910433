"""Measures of autocorrelation over a whole map."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import refuse_areas
from .._types import Array, GraphLike
from ..graph.core import as_graph, row_standardize
from ..graph.moran import column_space
from .inputs import complete, numbers, pair, rounded, without_islands, without_missing
from .local import squared_differences


def mc(x: Any, w: GraphLike, digits: int | None = None, warn: bool = True, na_rm: bool = False) -> float:
    """Compute the Moran coefficient (Moran's I).

    With z the centred values, it is ``n / sum(w) * z'wz / z'z``. Without autocorrelation it is near zero.
    Areas with no neighbours are left out.

    Parameters
    ----------
    x : array or Series
        One value an area. A Series is matched to a labelled graph by id.
    w : matrix, DataFrame, or libpysal Graph or W
        The weights, used as given.
    digits : int, optional
        Round to this many decimal places.
    warn : bool
        Whether to warn when areas are left out.
    na_rm : bool
        Whether to leave out areas where `x` is missing, rather than refuse them.

    Returns
    -------
    float

    References
    ----------
    Cliff and Ord (1981). Spatial Processes: Models and Applications.
    """
    used = without_islands(without_missing(pair(x, w), na_rm, warn), warn)
    return float(rounded(_moran(used.centred()[None], used.w)[0], digits))


def moran_rows(Z: Array, w: sparse.csr_array) -> Array:
    """Return the Moran coefficient of each row of a draws x areas matrix, for a canonical graph.

    Columns that hold a NaN are left out, and then islands. The result is NaN where it is undefined.
    """
    Z = np.atleast_2d(Z)
    keep = np.flatnonzero(~np.isnan(Z).any(axis=0))
    keep = keep[np.diff(w[keep][:, keep].indptr) > 0]
    w = w[keep][:, keep]
    result = np.full(len(Z), np.nan)
    if w.nnz > 0:
        rows = max(1, 2**18 // len(keep))
        for start in range(0, len(Z), rows):
            block = Z[start : start + rows, keep].astype(float, copy=False)
            result[start : start + rows] = _moran(block - block.mean(axis=1, keepdims=True), w)
    return result


def _moran(Z: Array, w: sparse.csr_array) -> Array:
    with np.errstate(invalid="ignore"):
        return w.shape[0] / w.sum() * np.einsum("ij,ji->i", Z, w @ Z.T) / np.einsum("ij,ij->i", Z, Z)


def gr(x: Any, w: GraphLike, digits: int | None = None, na_rm: bool = False, warn: bool = True) -> float:
    """Compute the Geary ratio.

    With z the centred values, it is ``(n - 1) / (2 sum(w)) * sum_ij w_ij (z_i - z_j)^2 / z'z``. It is near
    one without autocorrelation, and lower when neighbours are alike. Areas with no neighbours are left out.

    Parameters
    ----------
    x, w, digits, na_rm, warn
        As for `mc`.

    Returns
    -------
    float

    References
    ----------
    Geary (1954). The contiguity ratio and statistical mapping. The Incorporated Statistician 5, 115-146.
    """
    used = without_islands(without_missing(pair(x, w), na_rm, warn), warn)
    total = squared_differences(used.centred(scale=True), used.w).sum()
    return float(rounded(total / (2 * used.w.sum()), digits))


def aple(x: Any, w: GraphLike, digits: int | None = None) -> float:
    """Approximate the estimate of rho in a SAR model with only an intercept, without fitting one.

    With z the centred values, the approximate profile likelihood estimator is
    ``z'Wz / z'(W'W + tr(WW) I / n)z``. It is biased towards zero when dependence is strong.

    Parameters
    ----------
    x, digits
        As for `mc`.
    w : matrix, DataFrame, or libpysal Graph or W
        The weights, which are row-standardised to give W.

    Returns
    -------
    float

    References
    ----------
    Li, Calder and Cressie (2007). Beyond Moran's I. Geographical Analysis 39, 357-375.
    """
    mapped = complete(pair(x, w))
    z, W = mapped.centred(scale=True), row_standardize(_linked(mapped.w, "w"))
    lag = W @ z
    return float(rounded(z @ lag / (lag @ lag + W.multiply(W.T).sum() * (z @ z) / len(z)), digits))


def expected_mc(X: Any, C: GraphLike) -> float:
    """Compute the expected Moran coefficient of least-squares residuals when errors are independent.

    With k the rank of X, it is ``-n tr((X'X)^-1 X'CX) / ((n - k) sum(C))``.

    Parameters
    ----------
    X : array or DataFrame
        The model matrix, including its column of ones. A DataFrame is matched to a labelled graph by id.
    C : matrix, DataFrame, or libpysal Graph or W
        The weights.

    Returns
    -------
    float

    References
    ----------
    Chun and Griffith (2013). Spatial Statistics and Geostatistics.
    """
    labels = X.index if isinstance(X, pd.Series | pd.DataFrame) else None
    C, X = _linked(as_graph(C, labels), "C"), numbers(X, "X")
    if labels is not None:
        bad = ~np.isfinite(X).reshape(len(X), -1).all(axis=1)
        refuse_areas(bad, labels, "`X` is missing or infinite", "Fill in these values.")
    Q = column_space(X, C.shape[0])
    n, k = Q.shape
    if k >= n:
        raise ValueError("`X` has as many independent columns as rows, which leaves no residuals.")
    return float(-n * np.sum(Q * (C @ Q)) / ((n - k) * C.sum()))


def _linked(w: sparse.csr_array, argument: str) -> sparse.csr_array:
    if w.nnz == 0:
        raise ValueError(f"`{argument}` links none of the areas. Check how the graph was built.")
    return w


def n_eff(n: Any, rho: Any) -> Any:
    """Approximate the number of independent observations that autocorrelated, normal data are worth.

    Parameters
    ----------
    n : int or array
        The number of observations.
    rho : float or array
        The autocorrelation parameter of a SAR model, from 0 to 1.

    Returns
    -------
    float or ndarray

    References
    ----------
    Griffith (2005). Effective geographic sample size in the presence of spatial autocorrelation. Annals of
    the Association of American Geographers 95, 740-760, equation 3.
    """
    n, rho = numbers(n, "n"), numbers(rho, "rho")
    if not np.all((n >= 1) & np.isfinite(n)):
        raise ValueError("`n` must be a number of observations, at least 1.")
    if not np.all((rho >= 0) & (rho <= 1)):
        raise ValueError("`rho` must be from 0 to 1: the approximation covers only positive autocorrelation.")
    size = n - (n - 1) * np.expm1(0.20024 * np.sqrt(rho) - 2.12373 * rho) / np.expm1(-1.92369)
    return size if size.ndim else float(size)

"""Local indicators of spatial association: one value for each area."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array, GraphLike
from ..graph.core import row_standardize
from .inputs import complete, pair, rounded, without_islands, without_missing


def lisa(x: Any, w: GraphLike, type: bool = True, scale: bool = True, digits: int | None = None) -> Any:
    """Compute local Moran's I: ``z_i * sum_j W_ij z_j``, where z is centred and W is row-standardised.

    Parameters
    ----------
    x : array or Series
        One value an area. A Series is matched to a labelled graph by id.
    w : matrix, DataFrame, or libpysal Graph or W
        The weights, which are row-standardised.
    type : bool
        Whether to give the kind of association too.
    scale : bool
        Whether to divide the centred values by their standard deviation.
    digits : int, optional
        Round to this many decimal places.

    Returns
    -------
    DataFrame, Series or ndarray
        The columns ``Li`` and ``type``: ``"HL"`` is a value above the mean among neighbours below it, and
        likewise ``"HH"``, ``"LH"`` and ``"LL"``. An island has ``Li`` zero and no type. With
        ``type=False``, the values alone: a Series if the input has labels.

    References
    ----------
    Anselin (1995). Local indicators of spatial association. Geographical Analysis 27, 93-115, equation 7.
    """
    mapped = complete(pair(x, w))
    z = mapped.centred(scale)
    lag = row_standardize(mapped.w) @ z
    values = rounded(z * lag, digits)
    if not type:
        return mapped.labelled(values, "Li")
    kinds = np.array(["LL", "LH", "HL", "HH"], dtype=object)[2 * (z > 0) + (lag > 0)]
    kinds[np.diff(mapped.w.indptr) == 0] = None
    return pd.DataFrame({"Li": values, "type": kinds}, index=mapped.index)


def lg(
    x: Any,
    w: GraphLike,
    digits: int | None = None,
    scale: bool = True,
    na_rm: bool = False,
    warn: bool = True,
) -> Array | pd.Series:
    """Compute the local Geary statistic, ``sum_j w_ij (x_i - x_j)^2``, which is large at local outliers.

    Parameters
    ----------
    x : array or Series
        One value an area. A Series is matched to a labelled graph by id.
    w : matrix, DataFrame, or libpysal Graph or W
        The weights, used as given. Row-standardised ones make areas comparable.
    digits : int, optional
        Round to this many decimal places.
    scale : bool
        Whether to divide the values by their standard deviation.
    na_rm : bool
        Whether to leave out areas where `x` is missing, rather than refuse them.
    warn : bool
        Whether to warn of areas with no value or no neighbours.

    Returns
    -------
    Series or ndarray
        One value for every area, NaN if it has no value or no neighbours. A Series if the input has labels.

    References
    ----------
    Anselin (1995). Local indicators of spatial association. Geographical Analysis 27, 93-115.
    """
    mapped = pair(x, w)
    used = without_missing(mapped, na_rm, warn)
    without_islands(used, warn)
    local = squared_differences(used.centred(scale=True) if scale else used.x, used.w)
    values = np.full(len(mapped.x), np.nan)
    values[~np.isnan(mapped.x)] = np.where(np.diff(used.w.indptr) > 0, local, np.nan)
    return mapped.labelled(rounded(values, digits), "lg")


def squared_differences(z: Array, w: sparse.csr_array) -> Array:
    """Return each area's weighted sum of squared differences from its neighbours."""
    links = w.tocoo()
    return np.bincount(links.row, links.data * (z[links.row] - z[links.col]) ** 2, minlength=len(z))

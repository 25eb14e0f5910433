"""Standard errors from the American Community Survey's margins of error."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._errors import refuse_areas
from .numbers import is_missing, parse_number

_Z_90 = 1.645  # the Census Bureau's own rounding of the normal quantile
_EXACT = (-555555555, "*****")
NO_ESTIMATE = (-666666666, -888888888, -999999999)
_UNKNOWN = (-222222222, -333333333, *NO_ESTIMATE, "**", "***", "N", "(X)")


def moe_to_se(moe: Any) -> Any:
    """Turn the 90% margins of error of the American Community Survey into standard errors.

    The standard error is the margin divided by 1.645. A controlled estimate (``-555555555`` or ``*****``)
    has no sampling error and gives 0. The codes for a margin that could not be computed or does not apply
    (``-222222222``, ``-333333333``, ``-666666666``, ``-888888888``, ``-999999999``, ``**``, ``***``, ``N``
    and ``(X)``) give NaN.

    Parameters
    ----------
    moe : number, array, Series or DataFrame
        Margins, as numbers or as text such as ``"+/-1,234"``.

    Returns
    -------
    float, ndarray, Series or DataFrame
        Standard errors, with the shape and labels of `moe`.
    """
    if isinstance(moe, pd.DataFrame):
        return moe.apply(moe_to_se)
    if not isinstance(moe, pd.Series):
        values = np.asarray(moe, dtype=object)
        return moe_to_se(pd.Series(values.ravel())).to_numpy().reshape(values.shape)[()]
    margins = np.array([_margin(value) for value in moe], dtype=float)
    bad = (margins < 0) | np.isinf(margins)
    if bad.any():
        column = "" if moe.name is None else f" of {moe.name!r}"
        problem = f"The value {moe[bad].tolist()[0]!r}{column} is neither a margin of error nor an ACS code"
        refuse_areas(bad, moe.index, problem, "Correct it, or set it to NaN.")
    return pd.Series(margins / _Z_90, index=moe.index, name=moe.name)


def _margin(value: Any) -> float:
    """Return a margin as a number, which is negative if it cannot be read."""
    if pd.isna(value):
        return np.nan
    if isinstance(value, str):
        value = re.sub(r"^(?:\u00b1|\+/-)\s*", "", value.strip())
        number = parse_number(value, ".")
        value = value if number is None else number
    if value in _EXACT:
        return 0.0
    if value in _UNKNOWN or is_missing(value):
        return np.nan
    return -1.0 if isinstance(value, str) else float(value)

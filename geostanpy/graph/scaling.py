"""Say how weights are scaled, since that decides what a spatial lag and its coefficient mean."""

import numpy as np
from scipy import sparse

from .._errors import warn

_BINARY = "binary, so a lag is the sum over neighbours"
_ROUNDING = 1e-3  # files hold weights to a few digits


def scaling_of(W: sparse.csr_array) -> str:
    """Return words that complete "The weights are ...". Islands are ignored."""
    sums = W.sum(axis=1)
    sums = sums[sums != 0]
    if np.allclose(sums, 1, rtol=0, atol=_ROUNDING):
        return "row-standardised, so a lag is the mean of the neighbours"
    if np.isin(W.data, (0, 1)).all():
        return _BINARY
    return f"not row-standardised: rows sum to between {sums.min():.3g} and {sums.max():.3g}"


def warn_if_binary(W: sparse.csr_array, user: str) -> None:
    """Warn that `user`, a part of a model, takes its lags with binary weights."""
    if scaling_of(W) == _BINARY:
        warn(
            f"The weights of {user} are {_BINARY} and not their mean. Its coefficient is then not on the "
            "usual scale, and areas with many neighbours weigh most. Unless you want that, pass "
            "`row_standardize(C)` as the weights."
        )

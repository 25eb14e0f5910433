"""Simulate from simultaneous autoregressive models."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_between, check_choice, check_integer, check_memory
from .._runtime import generator
from .._types import Array, GraphLike, Seed
from ..graph.core import split_labels
from .inputs import complete, pair


def sim_sar(
    m: int = 1,
    mu: Any = None,
    *,
    rho: float,
    sigma: float = 1.0,
    w: GraphLike,
    type: str = "SEM",
    approx: bool = False,
    K: int = 20,
    seed: Seed = None,
) -> Any:
    """Simulate spatially autocorrelated data.

    With e independent normal, the error model is ``mu + (I - rho w)^-1 e`` and the lag model is
    ``(I - rho w)^-1 (mu + e)``.

    Parameters
    ----------
    m : int
        The number of samples.
    mu : float, array or Series, optional
        The mean; zero by default. A Series is matched to a labelled graph by id.
    rho : float
        The autocorrelation, between the reciprocals of the extreme eigenvalues of `w`. Any value strictly
        between -1 and 1 will do for row-standardised weights.
    sigma : float
        The standard deviation of e.
    w : matrix, DataFrame, or libpysal Graph or W
        The weights, used as given; usually row-standardised.
    type : {"SEM", "SLM"}
        The error model or the lag model.
    approx : bool
        Whether to replace the inverse by the powers 0 to `K` of ``rho w``. This needs ``rho**K`` near zero.
    K : int
        The highest power.
    seed : int or Generator, optional

    Returns
    -------
    ndarray, Series or DataFrame
        A vector if `m` is 1, and otherwise one row a sample. It is labelled if `mu` or `w` is.

    References
    ----------
    LeSage and Pace (2009). Introduction to Spatial Econometrics.
    """
    m, K = check_integer(m, "m"), check_integer(K, "K")
    check_choice(type, ["SEM", "SLM"], "type")
    rho, sigma = check_between(rho, "rho"), check_between(sigma, "sigma", 0)
    if np.ndim(mu) == 0:
        mu = np.full(split_labels(w, "w")[0].shape[0], 0.0 if mu is None else check_between(mu, "mu"))
    mean = complete(pair(mu, w, "mu"), "mu")
    n = len(mean.x)
    _check_rho(rho, mean.w, approx)
    check_memory(3.0 * m * n, f"{m:,} samples of {n:,} areas", "Draw fewer at a time, with a lower `m`.")
    source = generator(seed).normal(mean.x if type == "SLM" else 0, sigma, (m, n)).T
    draws = (_series(rho * mean.w, source, K) if approx else _solve(rho * mean.w, source)).T
    if type == "SEM":
        draws = draws + mean.x
    if m == 1:
        return mean.labelled(draws[0], "y")
    return draws if mean.labels is None else pd.DataFrame(draws, columns=mean.labels)


def _check_rho(rho: float, w: sparse.csr_array, approx: bool) -> None:
    if abs(rho) * w.sum(axis=1).max() < 1 - 1e-12:
        return
    from ..graph.spectrum import eigen_range

    smallest, largest = eigen_range(w)
    smallest = -largest if approx else smallest  # the series converges only inside the spectral radius
    if max(rho * smallest, rho * largest) >= 1 - 1e-12:
        raise ValueError(
            f"`rho` must be above {1 / smallest:.4g} and below {1 / largest:.4g} for these weights, not "
            f"{rho:g}. With `row_standardize(w)` it may be anything strictly between -1 and 1."
        )


def _series(step: sparse.csr_array, source: Array, K: int) -> Array:
    total = source
    for _ in range(K):
        total = source + step @ total
    return total


def _solve(step: sparse.csr_array, source: Array) -> Array:
    from scipy.sparse.linalg import splu

    system = sparse.csc_array(sparse.eye_array(step.shape[0]) - step)
    return splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, options={"SymmetricMode": True}).solve(source)

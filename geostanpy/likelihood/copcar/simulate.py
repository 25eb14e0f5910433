"""Draws from the copCAR model."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ..._errors import check_between, check_integer, check_memory, refuse_areas
from ..._runtime import generator
from ..._types import Array, GraphLike, Seed
from ...families import Family, as_family
from ...glm.composite import blocks, finite_numbers, simulation_inputs
from ...graph.core import require_symmetric
from .copula import Copula


def copcar_family(family: Any) -> Family:
    """Look up one of the three families that the model supports."""
    return as_family(family, ["binomial", "poisson", "negative_binomial"], "copCAR")


def draws(
    copula: Copula,
    rho: float,
    family: Family,
    linear: Array,
    dispersion: float | None,
    size: int,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield `size` data sets, in blocks with one data set a row."""
    factor = copula.factor(rho)
    sd = np.sqrt(factor.inverse_diagonal())
    for block in blocks(size, len(linear), 1, "", quiet=True):
        noise = rng.standard_normal((block.stop - block.start, len(linear)))
        u = np.clip(special.ndtr(factor.sample(noise.T).T / sd), 1e-300, 1 - 2**-53)
        if family.has_trials:
            yield (u > special.expit(-linear)).astype(float)
        else:
            yield _count_quantiles(u, np.exp(linear), dispersion)


def _count_quantiles(u: Array, mu: Array, dispersion: float | None) -> Array:
    from scipy import stats

    margin = stats.poisson(mu) if dispersion is None else stats.nbinom(dispersion, 1 / (1 + mu / dispersion))
    largest = margin.ppf(u.max(axis=0)).max()
    if largest > 2 * len(u):
        return margin.ppf(u)
    # With many draws of small counts, counting the steps of the distribution function is far cheaper.
    z = np.zeros(u.shape)
    for step in margin.cdf(np.arange(largest)[:, None]):
        z += u > step
    return z


def rcopcar(
    rho: float,
    beta: Any,
    X: Any,
    C: GraphLike,
    family: Any,
    *,
    dispersion: float | None = None,
    offset: Any = None,
    size: int | None = None,
    seed: Seed = None,
) -> Array:
    """Draw from the copCAR model: given margins, joined by the copula of a proper CAR field.

    Parameters
    ----------
    rho : float
        The dependence, at least 0 and below 1.
    beta : array
        The regression coefficients.
    X : array or DataFrame
        The design matrix, one row per area. An intercept needs a column of ones.
    C : matrix, DataFrame, or libpysal Graph or W
        A symmetric graph. A labelled graph is aligned to the index of `X`, if that has one.
    family : {"binomial", "poisson", "negative_binomial"} or Family
        The margins. Binomial outcomes are 0 or 1.
    dispersion : float, optional
        Needed for the negative binomial family, whose variance is ``mu + mu**2 / dispersion``.
    offset : array, optional
        A known part of the linear predictor.
    size : int, optional
        The number of draws.
    seed : int or Generator, optional
        The source of randomness.

    Returns
    -------
    ndarray
        Integers, of shape ``(size, n)``, or ``(n,)`` without `size`.

    See Also
    --------
    copcar : The model and its fit.
    """
    family = copcar_family(family)
    if not (isinstance(rho, Real) and 0 <= float(rho) < 1):
        raise ValueError(f"`rho` must be a number of at least 0 and below 1, not {rho!r}.")
    if family.has_dispersion:
        dispersion = check_between(dispersion, "dispersion", 0)
    elif dispersion is not None:
        raise ValueError(f"The {family.name} family has no `dispersion`. Leave it out.")
    linear, graph, index = simulation_inputs(
        X, C, np.atleast_1d(finite_numbers(beta, "beta")), offset, "beta"
    )
    require_symmetric(graph, "copCAR", index)
    if not family.has_trials:
        remedy = "Check `beta`, and give `offset` on the log scale."
        refuse_areas(linear > np.log(1e10), index, "The mean count is above 1e10", remedy)
    count = 1 if size is None else check_integer(size, "size")
    check_memory(2 * count * len(linear), f"{count:,} draws", "Use a smaller `size`.")
    parts = draws(Copula(graph), rho, family, linear, dispersion, count, generator(seed))
    result = np.concatenate([part.astype(np.int64) for part in parts])
    return result[0] if size is None else result

"""Exact draws from the centred autologistic model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_integer, check_memory, refuse_areas
from .._runtime import core_count, generator
from .._types import Array, GraphLike, Seed
from ..glm.composite import blocks, finite_numbers, simulation_inputs
from ..graph.core import require_symmetric
from ..native import autologistic as native


class CoalescenceError(ValueError, RuntimeError):
    """Dependence is too strong for an exact draw within the limit on sweeps."""


class Sampler:
    """A checked graph in the form the compiled code takes, with the limits on its work."""

    def __init__(
        self, graph: sparse.csr_array, index: pd.Index, max_sweeps: int | None, cores: int | None
    ) -> None:
        self.n = graph.shape[0]
        if (graph.data != 1).any():
            weighted = np.isin(np.arange(self.n), graph.tocoo().row[graph.data != 1])
            remedy = 'The autologistic model needs a binary graph: pass `C > 0`, or use style="B".'
            refuse_areas(weighted, index, "`C` has weights other than 0 and 1", remedy)
        try:
            self.graph = native.Graph(graph.indptr, graph.indices)
        except ValueError:
            require_symmetric(graph, "The autologistic model", index)
            raise
        if max_sweeps is None:
            max_sweeps = min(max(500_000_000 // self.n, 1000), 1_000_000)
        self.max_sweeps = min(check_integer(max_sweeps, "max_sweeps"), 2**60)
        self.threads = core_count(cores)

    @contextmanager
    def explained(self, remedy: str) -> Iterator[None]:
        """Turn a failure to coalesce into an error that says what to do."""
        try:
            yield
        except native.NoCoalescence as error:
            raise CoalescenceError(
                f"No exact draw could be made at {error}: dependence is so strong that the chains did not "
                f"coalesce within the limit of {self.max_sweeps:,} sweeps. {remedy}"
            ) from None

    def draws(
        self, linear: Array, eta: float, size: int, rng: np.random.Generator, label: str, quiet: bool
    ) -> Iterator[tuple[slice, Array]]:
        """Yield `size` draws in blocks, each with its position."""
        keys = random_keys(rng, size)
        for block in blocks(size, self.n, self.threads, label, quiet):
            with self.explained("Raise `max_sweeps` to search for longer."):
                Z = native.sample(self.graph, linear, eta, keys[block], self.max_sweeps, self.threads)
            yield block, Z


def random_keys(rng: np.random.Generator, size: int) -> Array:
    """Return one key for each draw; a draw depends on nothing else that is random."""
    return rng.integers(2**64, size=size, dtype=np.uint64)


def rautologistic(
    X: Any,
    C: GraphLike,
    theta: Any,
    *,
    size: int | None = None,
    offset: Any = None,
    max_sweeps: int | None = None,
    seed: Seed = None,
    cores: int | None = None,
    quiet: bool = False,
) -> Array:
    """Draw exactly from the centred autologistic model, by coupling from the past.

    Parameters
    ----------
    X : array or DataFrame
        The design matrix, one row per area. An intercept needs a column of ones.
    C : matrix, DataFrame, or libpysal Graph or W
        A symmetric binary graph. A labelled graph is aligned to the index of `X`, if that has one.
    theta : array
        The regression coefficients, then the dependence parameter eta. A negative eta gives repulsion.
    size : int, optional
        The number of draws.
    offset : array, optional
        A known part of the linear predictor.
    max_sweeps : int, optional
        How many Gibbs sweeps into the past the chains may start. The default is 500 million divided by
        the number of areas, kept between 1,000 and 1,000,000. Memory does not grow with it.
    seed : int or Generator, optional
        The draws do not depend on `cores` or `max_sweeps`.
    cores : int, optional
        The number of threads; by default ``GEOSTANPY_CORES``, or else all cores.
    quiet : bool
        Whether to hide the progress bar.

    Returns
    -------
    ndarray
        Integers 0 and 1, of shape ``(size, n)``, or ``(n,)`` without `size`.

    Raises
    ------
    ValueError
        If the chains do not coalesce within `max_sweeps`. An inexact draw is never returned.

    See Also
    --------
    autologistic : The model and its fit.

    References
    ----------
    Hughes, J. (2014). ngspatial: a package for fitting the centered autologistic and sparse spatial
    generalized linear mixed models for areal data. *The R Journal*, 6(2), 81-95.
    """
    theta = np.atleast_1d(finite_numbers(theta, "theta"))
    if theta.ndim != 1 or not theta.size:
        raise ValueError("`theta` must be a vector: the regression coefficients, then eta.")
    linear, graph, index = simulation_inputs(X, C, theta[:-1], offset, "theta[:-1]")
    count = 1 if size is None else check_integer(size, "size")
    check_memory(count * len(linear), f"{count:,} draws", "Use a smaller `size`.")
    sampler = Sampler(graph, index, max_sweeps, 1 if size is None and cores is None else cores)
    result = np.empty((count, len(linear)), dtype=np.int64)
    for block, Z in sampler.draws(linear, theta[-1], count, generator(seed), "Drawing", quiet):
        result[block] = Z
    return result[0] if size is None else result

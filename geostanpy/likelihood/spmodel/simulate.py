"""Simulate spatial data from each family."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_between, check_integer, check_memory
from ..._runtime import generator
from ..._types import Array, GraphLike, Seed
from ...families import FAMILIES
from ...graph.core import align_rows
from .correlation import AREAL, KERNELS
from .dense import DenseCovariance, check_size
from .field import ArealField, areal_graph
from .initial import Initial, randcov_initial
from .initial import spcov_params as complete
from .precision import SparseCovariance
from .sites import RandomGroups, locate


def sprnorm(
    spcov_params: Initial,
    data: pd.DataFrame,
    *,
    mean: Any = 0.0,
    samples: int | None = None,
    xcoord: str | None = None,
    ycoord: str | None = None,
    C: GraphLike | None = None,
    row_st: bool = True,
    randcov_params: Mapping[str, float] | None = None,
    partition_factor: str | None = None,
    seed: Seed = None,
) -> Array:
    """Simulate a Gaussian field at points or on areas.

    Parameters
    ----------
    spcov_params : Initial
        The covariance, from `spcov_params`.
    data : DataFrame or GeoDataFrame
        One row a point or area.
    mean : float or array
        The mean of each row. For the other families, it is on the link scale.
    samples : int, optional
        The number of independent draws.
    xcoord, ycoord, partition_factor : str, optional
        As in `spglm`.
    C, row_st
        As in `spgautor`.
    randcov_params : dict, optional
        Variances of random effects, as in ``{"site": 0.5, "x | site": 0.1}``.
    seed : int or Generator, optional

    Returns
    -------
    ndarray
        Shape ``(n,)``, or ``(samples, n)`` if `samples` is given.
    """
    if not isinstance(spcov_params, Initial):
        raise ValueError(
            f"`spcov_params` must be made by spcov_params(), not be a {type(spcov_params).__name__}."
        )
    if not isinstance(data, pd.DataFrame) or len(data) == 0:
        raise ValueError("`data` must be a DataFrame or GeoDataFrame with a row for each point or area.")
    kind, n = spcov_params.kind, len(data)
    effects = randcov_initial(randcov_params, known="given")
    values = complete(kind, **spcov_params.values).values | {
        name: effects.values[name] for name in effects.known
    }
    mean, size = _each_row(mean, data, "mean"), 1 if samples is None else check_integer(samples, "samples")
    check_memory(4.0 * size * n, f"{size:,} samples", "Draw fewer at a time.")
    random = " + ".join(f"(0 + {name})" for name in effects.known) or None
    sites = RandomGroups(data, random, partition_factor).sites(
        data, locate(data, xcoord, ycoord)[0] if kind in KERNELS else None
    )
    covariance: DenseCovariance | SparseCovariance
    if kind in KERNELS:
        check_size(n)
        covariance = DenseCovariance(kind, sites, np.empty((n, 0)))
    else:
        field = ArealField(kind, areal_graph(C, data, kind, row_st)[1], row_st) if kind in AREAL else None
        if field is not None:
            field.check({"extra": 0.0} | values)
        covariance = SparseCovariance(
            field, sites, np.empty((n, 0)), values["ie"] > 0, sites.partition.max() + 1
        )
    draws = mean + covariance.sample(values, generator(seed), size)
    return draws[0] if samples is None else draws


def _each_row(value: Any, data: pd.DataFrame, argument: str) -> Array:
    values = np.asarray(align_rows(value, data.index, argument) if isinstance(value, pd.Series) else value)
    if (
        values.dtype.kind not in "iuf"
        or values.shape not in ((), (len(data),))
        or not np.isfinite(values).all()
    ):
        raise ValueError(f"`{argument}` must be a finite number, or one for each of the {len(data)} rows.")
    return values


def _draw(
    name: str,
    params: Initial,
    data: pd.DataFrame,
    options: dict[str, Any],
    dispersion: float = 1.0,
    size: Any = None,
) -> Array:
    rng, f = generator(options.get("seed")), check_between(dispersion, "dispersion", 0)
    options = options | {"seed": rng}
    eta = sprnorm(params, data, **options)
    if size is not None:
        size = _each_row(size, data, "size")
        if np.any(size < 0) or np.any(size % 1):
            raise ValueError("`size` must hold whole numbers of trials, none of them negative.")
    draws = FAMILIES[name].sample(rng, eta, size, f)
    if FAMILIES[name].is_count:
        return draws
    # With a small dispersion, a draw can round to the edge of the support.
    return np.clip(draws, np.finfo(float).tiny, np.nextafter(1, 0) if name == "beta" else None)


def sprpois(spcov_params: Initial, data: pd.DataFrame, **options: Any) -> Array:
    """Simulate Poisson counts whose log mean is a draw of `sprnorm`, with the same arguments."""
    return _draw("poisson", spcov_params, data, options)


def sprbinom(spcov_params: Initial, data: pd.DataFrame, *, size: Any = 1, **options: Any) -> Array:
    """Simulate successes in `size` trials whose log odds is a draw of `sprnorm`, with the same arguments."""
    return _draw("binomial", spcov_params, data, options, size=size)


def sprnbinom(spcov_params: Initial, data: pd.DataFrame, *, dispersion: float = 1.0, **options: Any) -> Array:
    """Simulate negative binomial counts whose log mean is a draw of `sprnorm`, with the same arguments."""
    return _draw("negative_binomial", spcov_params, data, options, dispersion)


def sprgamma(spcov_params: Initial, data: pd.DataFrame, *, dispersion: float = 1.0, **options: Any) -> Array:
    """Simulate Gamma outcomes whose log mean is a draw of `sprnorm`, with the same arguments."""
    return _draw("Gamma", spcov_params, data, options, dispersion)


def sprinvgauss(
    spcov_params: Initial, data: pd.DataFrame, *, dispersion: float = 1.0, **options: Any
) -> Array:
    """Simulate inverse Gaussian outcomes whose log mean is a draw of `sprnorm`, with the same arguments."""
    return _draw("inverse_gaussian", spcov_params, data, options, dispersion)


def sprbeta(spcov_params: Initial, data: pd.DataFrame, *, dispersion: float = 1.0, **options: Any) -> Array:
    """Simulate proportions whose mean has a draw of `sprnorm` as its logit, with the same arguments."""
    return _draw("beta", spcov_params, data, options, dispersion)

"""The four model functions."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..._types import GraphLike
from .estimate import fit_model
from .fit import SpmodelFit
from .initial import Initial


def spglm(
    formula: str,
    data: pd.DataFrame,
    *,
    family: Any,
    spcov_type: str | Sequence[str] | None = None,
    xcoord: str | None = None,
    ycoord: str | None = None,
    spcov_initial: Initial | Sequence[Initial] | None = None,
    dispersion_initial: Initial | None = None,
    estmethod: str = "reml",
    anisotropy: bool = False,
    random: str | None = None,
    randcov_initial: Initial | None = None,
    partition_factor: str | None = None,
    local: bool | Mapping[str, int] | None = None,
    maxit: int = 200,
    quiet: bool = False,
) -> SpmodelFit | Any:
    """Fit a spatial generalised linear model to point data, by the Laplace approximation.

    Outcomes are independent given ``w = link(mean)``, and::

        w ~ N(offset + X beta, S),    S = de R + ie I + (random effects)

    where R is a correlation function of distance. The likelihood integrates out ``w``, and under REML
    ``beta`` too. The standard errors allow for ``w`` not being observed.

    Parameters
    ----------
    formula : str
        An R formula. Rows whose outcome is missing are left for ``predict``.
    data : DataFrame or GeoDataFrame
        Polygons stand at their centroids. The CRS must be projected.
    family : str or Family
        ``"binomial"`` or ``"beta"`` (logit link); ``"poisson"``, ``"negative_binomial"``, ``"Gamma"`` or
        ``"inverse_gaussian"`` (log link). With dispersion f, the variance is ``mu (1 - mu) / (1 + f)`` for
        beta, ``mu + mu^2 / f`` for negative binomial, and ``mu^2 / f`` for the last two.
    spcov_type : str or list of str, optional
        ``"exponential"`` (the default), ``"spherical"``, ``"gaussian"``, ``"triangular"``, ``"circular"``,
        ``"cubic"``, ``"pentaspherical"``, ``"cosine"``, ``"wave"``, ``"jbessel"``, ``"gravity"``,
        ``"rquad"``, ``"magnetic"``, ``"matern"``, ``"cauchy"`` or ``"pexponential"``; ``"ie"`` for a nugget
        alone; or ``"none"`` for an ordinary GLM. The last two need no coordinates and no dense matrix.
    xcoord, ycoord : str, optional
        Columns of projected coordinates, in place of the geometry. `xcoord` alone gives points on a line.
    spcov_initial, dispersion_initial, randcov_initial : Initial, optional
        Starting or known values, from the functions of the same names. `spcov_initial` may be a list too.
    estmethod : {"reml", "ml"}
        The ML objective is spmodel's. It rises without limit as the variances vanish, and cannot be used to
        test or rank models; prefer REML.
    anisotropy : bool
        Whether the range depends on direction, through the parameters ``rotate`` and ``scale``.
    random : str, optional
        Independent random effects: ``"~ site"``, ``"~ a + b"``, ``"~ a / b"`` (nested), or ``"~ (x | site)"``
        for an intercept and a slope.
    partition_factor : str, optional
        A column, as in ``"~ year"``, between whose levels there is no covariance.
    local : bool or dict, optional
        True for the nearest-neighbour (Vecchia) approximation, whose time and memory grow in step with the
        number of points; ``{"neighbors": 30}`` also sets how many neighbours each point depends on. By
        default the fit is exact, and suggests this above a few thousand points; False hides the suggestion.
    maxit : int
        The most iterations of each search.
    quiet : bool
        Whether to hide the progress bar of a long fit.

    Returns
    -------
    SpmodelFit
        For a list of covariances, a dict of fits by type, which `glances` compares.

    References
    ----------
    Dumelle, Ver Hoef and Higham. Spatial generalized linear models in R using spmodel.

    Examples
    --------
    >>> import geostanpy as gs
    >>> counties = gs.datasets.nc_sids().to_crs(32119)
    >>> fit = gs.spglm("SID74 ~ offset(log(BIR74))", counties, family="poisson")
    >>> rates = fit.fitted(rates=True)
    """
    return fit_model(
        SpmodelFit,
        "spglm",
        formula,
        data,
        family=family,
        spcov_type=spcov_type,
        xcoord=xcoord,
        ycoord=ycoord,
        spcov_initial=spcov_initial,
        dispersion_initial=dispersion_initial,
        estmethod=estmethod,
        anisotropy=anisotropy,
        random=random,
        randcov_initial=randcov_initial,
        partition_factor=partition_factor,
        local=local,
        maxit=maxit,
        quiet=quiet,
    )


def splm(
    formula: str,
    data: pd.DataFrame,
    *,
    spcov_type: str | Sequence[str] | None = None,
    xcoord: str | None = None,
    ycoord: str | None = None,
    spcov_initial: Initial | Sequence[Initial] | None = None,
    estmethod: str = "reml",
    sv_options: Mapping[str, Any] | None = None,
    anisotropy: bool = False,
    random: str | None = None,
    randcov_initial: Initial | None = None,
    partition_factor: str | None = None,
    local: bool | Mapping[str, int] | None = None,
    maxit: int = 200,
    quiet: bool = False,
) -> SpmodelFit | Any:
    """Fit a spatial linear model to point data.

    The model is ``y ~ N(offset + X beta, de R + ie I + (random effects))``, and its likelihood is exact
    unless `local` is given.

    Parameters
    ----------
    formula, data, xcoord, ycoord, anisotropy, random, partition_factor, local, maxit, quiet
        As in `spglm`.
    spcov_type : str, optional
        As in `spglm`, but ``"none"`` and ``"ie"`` both give independent errors of variance ``ie``.
    spcov_initial, randcov_initial : Initial, optional
        Starting or known values, from the functions of the same names.
    estmethod : {"reml", "ml", "sv-wls"}
        Restricted or ordinary maximum likelihood, or weighted least squares on the semivariogram.
    sv_options : dict, optional
        For ``"sv-wls"``: the ``bins``, ``cutoff`` and ``robust`` of `esv`, and the ``weights`` of the bins:
        ``"cressie"`` (the default), ``"cressie-dr"``, ``"cressie-nopairs"``, ``"cressie-dr-nopairs"``,
        ``"pairs"``, ``"pairs-invd"``, ``"pairs-invrd"`` or ``"ols"``.

    Returns
    -------
    SpmodelFit
        For a list of covariances, a dict of fits by type, which `glances` compares.

    Examples
    --------
    >>> import geostanpy as gs
    >>> counties = gs.datasets.nc_sids().to_crs(32119)
    >>> fit = gs.splm("SIDR74 ~ 1", counties, spcov_type="exponential")
    >>> table = fit.summary()
    """
    return fit_model(
        SpmodelFit,
        "splm",
        formula,
        data,
        spcov_type=spcov_type,
        xcoord=xcoord,
        ycoord=ycoord,
        spcov_initial=spcov_initial,
        estmethod=estmethod,
        sv_options=sv_options,
        anisotropy=anisotropy,
        random=random,
        randcov_initial=randcov_initial,
        partition_factor=partition_factor,
        local=local,
        maxit=maxit,
        quiet=quiet,
    )


def spgautor(
    formula: str,
    data: pd.DataFrame,
    *,
    family: Any,
    C: GraphLike | None = None,
    area: str | None = None,
    spcov_type: str | Sequence[str] | None = None,
    spcov_initial: Initial | Sequence[Initial] | None = None,
    dispersion_initial: Initial | None = None,
    estmethod: str = "reml",
    row_st: bool = True,
    range_positive: bool = True,
    random: str | None = None,
    randcov_initial: Initial | None = None,
    partition_factor: str | None = None,
    maxit: int = 200,
    quiet: bool = False,
) -> SpmodelFit | Any:
    """Fit a spatial generalised linear model to areal data, by a sparse Laplace approximation.

    The model is that of `spglm`. With weights A, their row sums D, ``W = D^-1 A`` and ``rho = range``, the
    covariance of the spatial effect is::

        car:  de (D - rho A)^-1
        sar:  de [(I - rho W)(I - rho W)']^-1

    An island is independent of the rest, with variance ``extra``. There is no nugget unless `spcov_initial`
    gives ``ie``.

    Parameters
    ----------
    formula : str
        An R formula. Areas whose outcome is missing stay in the graph, and are left for ``predict``.
    data : DataFrame or GeoDataFrame
        One row an area, unless `area` is given.
    C : matrix, DataFrame, or libpysal Graph or W, optional
        The weights A, symmetric for a CAR model. By default, queen contiguity of the data's polygons.
    area : str, optional
        The column that holds each row's id in the graph. Any number of rows then share an area's spatial
        effect; a nugget is still one for each row.
    spcov_type : {"car", "sar", "ie", "none"} or a list of them, optional
        The default is ``"car"``. The last two use no graph.
    row_st : bool
        If False, D is the identity in both formulas.
    range_positive : bool
        Whether to keep ``range`` above zero.
    family, spcov_initial, dispersion_initial, estmethod, random, randcov_initial, partition_factor
        As in `spglm`.
    maxit, quiet
        As in `spglm`.

    Returns
    -------
    SpmodelFit
        For a list of covariances, a dict of fits by type, which `glances` compares.

    Examples
    --------
    >>> import geostanpy as gs
    >>> counties = gs.datasets.nc_sids()
    >>> fit = gs.spgautor("SID74 ~ offset(log(BIR74))", counties, family="poisson")
    >>> rates = fit.fitted(rates=True)
    """
    return fit_model(
        SpmodelFit,
        "spgautor",
        formula,
        data,
        family=family,
        C=C,
        area=area,
        spcov_type=spcov_type,
        spcov_initial=spcov_initial,
        dispersion_initial=dispersion_initial,
        estmethod=estmethod,
        row_st=row_st,
        range_positive=range_positive,
        random=random,
        randcov_initial=randcov_initial,
        partition_factor=partition_factor,
        maxit=maxit,
        quiet=quiet,
    )


def spautor(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    area: str | None = None,
    spcov_type: str | Sequence[str] | None = None,
    spcov_initial: Initial | Sequence[Initial] | None = None,
    estmethod: str = "reml",
    row_st: bool = True,
    range_positive: bool = True,
    random: str | None = None,
    randcov_initial: Initial | None = None,
    partition_factor: str | None = None,
    maxit: int = 200,
    quiet: bool = False,
) -> SpmodelFit | Any:
    """Fit a spatial linear model to areal data.

    The model is ``y ~ N(offset + X beta, S)``, with the S of `spgautor`. Its likelihood is exact and sparse.

    Parameters
    ----------
    formula, data, C, spcov_type, row_st, range_positive
        As in `spgautor`.
    area : str, optional
        As in `spgautor`. The field is then latent, and the noise ``ie`` of each row is estimated too.
    spcov_initial, estmethod, random, randcov_initial, partition_factor, maxit, quiet
        As in `splm`.

    Returns
    -------
    SpmodelFit
        For a list of covariances, a dict of fits by type, which `glances` compares.

    Examples
    --------
    >>> import geostanpy as gs
    >>> fit = gs.spautor("CRIME ~ INC + HOVAL", gs.datasets.columbus(), spcov_type="car")
    >>> table = fit.summary()
    """
    return fit_model(
        SpmodelFit,
        "spautor",
        formula,
        data,
        C=C,
        area=area,
        spcov_type=spcov_type,
        spcov_initial=spcov_initial,
        estmethod=estmethod,
        row_st=row_st,
        range_positive=range_positive,
        random=random,
        randcov_initial=randcov_initial,
        partition_factor=partition_factor,
        maxit=maxit,
        quiet=quiet,
    )

"""The `hglm` function."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import (
    ConvergenceWarning,
    check_between,
    check_choice,
    check_column,
    check_integer,
    refuse_areas,
    warn,
)
from ..._types import Array
from ...families import as_family
from ...formula.design import as_table, build_design
from ...graph.areas import find_areas
from ...graph.core import align_rows
from .estimation import Estimation
from .fit import HGLMFit
from .terms import match_terms


def hglm(
    formula: str,
    data: pd.DataFrame,
    *,
    random: Any,
    family: Any = "gaussian",
    method: str = "EQL",
    fix_disp: float | None = None,
    disp: str | None = None,
    weights: Any = None,
    start: Any = None,
    conv: float = 1e-12,
    maxit: int = 200,
    quiet: bool = False,
) -> HGLMFit:
    """Fit a hierarchical generalised linear model with spatial and independent random effects.

    Given the effects, outcome i has mean ``mu[i]`` and variance ``phi[i] V(mu[i]) / weights[i]``, with ::

        link(mu) = offset + X beta + Z_1 v_1 + Z_2 v_2 + ...

    The effects maximise the h-likelihood, and the dispersions solve the extended quasi-likelihood (EQL)
    equations, which for Gaussian models are those of REML. Where the equations may have several solutions,
    the best from several starts is returned. All the algebra is sparse.

    Parameters
    ----------
    formula : str
        The outcome and fixed effects. Rows whose outcome is NaN are predicted.
    data : DataFrame or GeoDataFrame
        One row per observation.
    random : list of CAR, SAR or IID
        The random terms. A column name stands for ``IID(name)``.
    family : {"gaussian", "poisson", "binomial", "Gamma"} or Family
        The distribution of the outcome.
    method : {"EQL", "EQL1"}
        With "EQL" the coefficients maximise the h-likelihood. With "EQL1" they maximise its Laplace
        approximation over the effects, which removes most of their bias for counts.
    fix_disp : float, optional
        A value to hold phi at. As in R, phi is otherwise estimated for every family, so pass 1 for true
        Poisson or binomial outcomes.
    disp : str, optional
        A one-sided formula for log(phi).
    weights : str or array, optional
        Positive prior weights, or their column.
    start : dict or Series, optional
        Starting values for any of the dispersion parameters, by their names in ``params``, as in
        ``{"tau": 0.1, "rho": 0.15}``; an earlier fit's ``params`` will do.
    conv : float
        The search stops when its next step, in standard errors, has a squared length below this.
    maxit : int
        The most steps to take from each start.
    quiet : bool
        Whether to hide the progress bar of a long fit.

    Returns
    -------
    HGLMFit

    References
    ----------
    Alam, Rönnegård and Shen (2015). Fitting conditional and simultaneous autoregressive spatial models
    in hglm. The R Journal 7(2).

    Examples
    --------
    >>> import geostanpy as gs
    >>> counties = gs.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74))"
    >>> fit = gs.hglm(formula, counties, family="poisson", random=[gs.CAR()], fix_disp=1, method="EQL1")
    >>> effects = fit.ranef()
    """
    family = as_family(family, ["gaussian", "poisson", "binomial", "Gamma"], "hglm")
    check_choice(method, ["EQL", "EQL1"], "method")
    conv, maxit = check_between(conv, "conv", 0, 1), check_integer(maxit, "maxit")
    if fix_disp is not None:
        fix_disp = check_between(fix_disp, "fix_disp", 0)
        if disp is not None:
            raise ValueError("`fix_disp` fixes the dispersion that `disp` models. Give only one of them.")
    data = as_table(data)
    design = build_design(formula, data, family)
    weights, (terms, areas) = _weights(weights, data), match_terms(random, data)
    predictor = None if disp is None else build_design(disp, data)
    estimation = Estimation(design, family, terms, weights, fix_disp, predictor, method, conv, maxit)
    fit = HGLMFit(**estimation.results(start, quiet), _areas=areas or find_areas(data))
    if fit.notes:
        warn(" ".join(fit.notes), ConvergenceWarning)
    return fit


def _weights(weights: Any, data: pd.DataFrame) -> Array:
    if weights is None:
        return np.ones(len(data))
    if isinstance(weights, str):
        weights = check_column(data, weights, "weights")
    elif isinstance(weights, pd.Series):
        weights = align_rows(weights, data.index, "weights")
    if np.shape(weights) != (len(data),):
        raise ValueError(f"`weights` must have one value for each of the {len(data)} rows.")
    values = np.array(pd.to_numeric(pd.Series(weights), errors="coerce"), float)
    bad = ~(np.isfinite(values) & (values > 0))
    refuse_areas(
        bad, data.index, "`weights` is not a positive number", "To ignore a row, set its outcome to NaN."
    )
    return values

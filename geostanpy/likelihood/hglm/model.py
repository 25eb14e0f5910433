"""The `hglm` function: from a formula to the augmented model, and from its solution to a fit."""

from dataclasses import replace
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
from ...families import Family, as_family
from ...formula.design import Design, as_table, build_design, check_rank
from ...glm.deviance import expected_weights, unit_deviance
from ...glm.fitting import fit_glm
from ...graph.core import align_rows
from .components import Field, Rows
from .fit import HGLMFit
from .inference import diagnose, dispersion_table, likelihoods
from .search import solve
from .system import Model, State
from .terms import CONJUGATE, Term, first_rows, incidence, match_terms, spans

_SEPARATED = "A coefficient is infinite: the covariates separate the outcomes, or a level has only zeros."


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
    conv: float = 1e-12,
    maxit: int = 200,
    quiet: bool = False,
) -> HGLMFit:
    """Fit a hierarchical generalised linear model with spatial and independent random effects.

    Given the effects, outcome i has mean ``mu[i]`` and variance ``phi[i] V(mu[i]) / weights[i]``, with ::

        link(mu) = offset + X beta + Z_1 v_1 + Z_2 v_2 + ...

    The effects maximise the h-likelihood, and the dispersions solve the extended quasi-likelihood (EQL)
    equations, which for Gaussian models are those of REML. All the algebra is sparse.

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
    conv : float
        The search stops when its next step, in standard errors, has a squared length below this.
    maxit : int
        The most steps to take.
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
    >>> fit = hglm("O ~ Paff + offset(log(E))", lip, family="poisson", random=[CAR(A)], fix_disp=1)
    >>> fit.summary(), fit.params, fit.ranef()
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
    trials = np.ones(len(data)) if design.trials is None else design.trials
    used, weights = design.informative, _weights(weights, data)
    if used.sum() <= max(len(design.names), 1):
        raise ValueError(f"Only {used.sum()} rows have an outcome, too few for this model.")
    check_rank(design.X[used], design.names, " with an outcome")
    terms = match_terms(random, data, used)

    X, y, trials, offset = design.X[used], design.y[used], trials[used], design.offset[used]
    plain = fit_glm(X, y, family, trials=trials, offset=offset, dispersion=1.0)
    residual, variance = _guesses(family, y, trials, weights[used], plain.eta, fix_disp)
    predictor = None if disp is None else build_design(disp, data)
    if fix_disp is None:
        spread = _predictor(predictor, np.flatnonzero(used))
    else:
        spread = np.empty((len(y), 0)), np.full(len(y), np.log(fix_disp))
    components: list[Rows | Field] = [Rows(family, y, trials, weights[used], *spread, residual)]
    components += [_component(term, variance / len(terms)) for term in terms]
    Z = incidence(terms, [term.codes[used] for term in terms])
    model = Model(X, Z, offset, components, spans(terms), method == "EQL1" and family.is_count)
    try:
        solution = solve(model, np.linalg.solve(model.transform, plain.coef), conv, maxit, quiet)
    except np.linalg.LinAlgError as error:
        cause = "Check the outcome and offset for extreme values." if plain.converged else _SEPARATED
        raise ValueError(f"The model cannot be fitted to these data. {cause}") from error

    state, names = solution.state, ["residual", *(term.name for term in terms)]
    covariance, notes = diagnose(model, solution, names)
    if not solution.converged:
        notes.insert(0, "The search did not converge. Raise `maxit`, or simplify the random terms.")
    if not plain.converged and family.is_count:
        notes.insert(0, _SEPARATED)
        solution = replace(solution, converged=False)
    if notes:
        warn(" ".join(notes), ConvergenceWarning)
    predictors = [predictor, *(term.disp for term in terms)]
    labels = [
        ["theta0", "theta1"] if k in model.fields else own.names if own else ["intercept"][: len(c.start)]
        for k, (own, c) in enumerate(zip(predictors, components, strict=True))
    ]
    table = _parameters(model, state, covariance, names, predictors)
    params = table.pop("value").rename(None)
    if fix_disp is not None:
        params["dispersion"] = fix_disp
    normal, leverage = state.normal, np.full(len(data), np.nan)
    leverage[used] = normal.leverage[: len(y)]
    through_beta = np.sum(normal.G @ normal.vcov * normal.G, axis=1)
    return HGLMFit(
        _design=design,
        _family=family.name,
        method=method,
        _terms=terms,
        _weights=weights,
        _beta=model.transform @ state.beta,
        _beta_vcov=model.transform @ normal.vcov @ model.transform.T,
        _effects=state.v,
        _effect_variance=normal.inverse[model.analysis.diagonal_positions] + through_beta,
        _effect_precision=model.analysis.matrix(normal.values),
        _effect_slopes=np.linalg.solve(model.transform.T, normal.G.T).T,
        _leverage=leverage,
        params=params,
        _search_scale=table,
        dispersion_model=dispersion_table(model, state, covariance, names, labels),
        likelihood=likelihoods(model, state),
        df=round(state.freedom[0]),
        converged=solution.converged,
        iterations=solution.iterations,
        notes=notes,
    )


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


def _guesses(
    family: Family, y: Array, trials: Array, weights: Array, eta: Array, fix_disp: float | None
) -> tuple[float, float]:
    """Share the deviance of the plain GLM between the residual and the effects, on the scale of each."""
    deviance = float(np.mean(weights * unit_deviance(family, y, eta, trials, 1.0)))
    if fix_disp is None and deviance <= 1e-26 * np.mean(
        weights * y**2 if family.link == "identity" else 1e12
    ):
        raise ValueError("The covariates fit the outcome exactly, so there is no dispersion to estimate.")
    residual = max(deviance, fix_disp or 0) / 2
    variance = residual / float(np.mean(weights * expected_weights(family, eta, trials, 1.0)))
    return residual, variance if family.link == "identity" else min(variance, 1.0)


def _predictor(design: Design | None, rows: Array) -> tuple[Array, Array]:
    """Return the matrix and offset of a log dispersion, at the given rows of the data."""
    if design is None:
        return np.ones((len(rows), 1)), np.zeros(len(rows))
    if not design.names:
        raise ValueError(f"The `disp` formula {design.formula!r} needs an intercept or a covariate.")
    check_rank(design.X[rows], design.names, " in `disp`")
    return design.X[rows], design.offset[rows]


def _component(term: Term, guess: float) -> Rows | Field:
    if term.graph is not None:
        return Field(term, term.graph, guess)
    (family, mean), ones = CONJUGATE[term.kind], np.ones(len(term.levels))
    return Rows(family, mean * ones, ones, ones, *_predictor(term.disp, first_rows(term)), guess)


def _parameters(
    model: Model, state: State, covariance: Array, names: list[str], predictors: list[Design | None]
) -> pd.DataFrame:
    """Name the estimated dispersion parameters, with the residual's last."""
    records: dict[str, tuple[float, ...]] = {}
    for k in [*range(1, len(names)), 0]:
        component, own, predictor = model.components[k], model.parameters[k], predictors[k]
        jacobian = np.eye(2) if isinstance(component, Field) else component.transform
        estimate = jacobian @ state.psi[own]
        se = np.sqrt(np.diag(jacobian @ covariance[own, own] @ jacobian.T))
        label = f"lambda.{names[k]}" if k else "dispersion"
        if isinstance(component, Field):
            suffix = f".{names[k]}" if len(model.fields) > 1 else ""
            records[f"tau{suffix}"] = np.exp(estimate[0]), estimate[0], se[0], 0, np.inf
            records[f"rho{suffix}"] = component.rho(estimate[1])[0], estimate[1], se[1], *component.limits
        elif predictor is not None:
            for j, name in enumerate(predictor.names):
                records[f"log_{label}.{name}"] = estimate[j], estimate[j], se[j], -np.inf, np.inf
        elif len(estimate):
            records[label] = np.exp(estimate[0]), estimate[0], se[0], 0, np.inf
    return pd.DataFrame.from_dict(records, "index", float, ["value", "estimate", "se", "low", "high"])

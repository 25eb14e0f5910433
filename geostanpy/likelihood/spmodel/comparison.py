"""Tests of terms, and comparisons between fits."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import as_list, check_choice, warn
from ..._types import Array
from ...graph.core import fingerprint
from .correlation import INDEPENDENT
from .fit import SpmodelFit
from .means import contrast_matrix

#: The covariance types that are special cases of another.
_SPECIAL_CASES = {
    "matern": ["exponential"],
    "pexponential": ["exponential", "gaussian"],
    "cauchy": ["gravity", "rquad", "magnetic"],
}


def _check_fits(fits: Iterable[Any], function: str) -> None:
    for fit in fits:
        if not isinstance(fit, SpmodelFit):
            raise ValueError(
                f"{function}() takes fits of spglm, splm, spgautor or spautor, not a {type(fit).__name__}."
            )


def anova(
    fit: SpmodelFit,
    other: SpmodelFit | None = None,
    *,
    terms: str | Iterable[str] | None = None,
    L: Any = None,
) -> pd.DataFrame:
    """Test the terms of one fit, or compare two nested fits by their likelihood ratio.

    Parameters
    ----------
    fit : SpmodelFit
        Alone, each of its terms gets a marginal Wald test, with factors in treatment coding.
    other : SpmodelFit, optional
        A fit to the same outcomes that is nested in `fit`, or the reverse. REML fits must have the same
        covariates. When the smaller model puts a variance at zero the test is conservative.
    terms : str or list of str, optional
        Terms of `fit` to test jointly.
    L : matrix, DataFrame or dict, optional
        Contrasts of the coefficients of `fit` to test jointly, as in `SpmodelFit.contrast`.

    Returns
    -------
    DataFrame
        The degrees of freedom ``df``, the chi-square ``statistic`` and its ``p_value``.
    """
    _check_fits([fit] if other is None else [fit, other], "anova")
    if sum(argument is not None for argument in (other, terms, L)) > 1:
        raise ValueError("Give anova() only one of a second fit, `terms` and `L`.")
    if other is not None:
        return _likelihood_ratio(*sorted([fit, other], key=_size, reverse=True))
    owners, identity = np.array(fit._design.terms), np.eye(len(fit._design.terms))
    tests = {term: identity[owners == term] for term in fit._design.terms}
    if terms is not None:
        terms = [check_choice(term, tests, "term") for term in as_list(terms)]
        tests = {", ".join(terms): identity[np.isin(owners, terms)]}
    elif L is not None:
        tests = {"contrast": contrast_matrix(L, fit._design.names).to_numpy()}
    return _table({name: _wald(fit, rows) for name, rows in tests.items()}, "term")


def _wald(fit: SpmodelFit, L: Array) -> tuple[int, float]:
    covariance = L @ fit._covariance @ L.T
    se = np.sqrt(covariance.diagonal())
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    kept = eigenvalues > 1e-13 * len(L)  # a contrast that repeats others adds nothing
    return int(kept.sum()), float(
        np.sum((L @ fit._coefficients / se @ vectors)[kept] ** 2 / eigenvalues[kept])
    )


def _table(tests: Mapping[str, tuple[int, float]], label: str) -> pd.DataFrame:
    table = pd.DataFrame(list(tests.values()), pd.Index(list(tests), name=label), ["df", "statistic"])
    return table.assign(
        p_value=special.chdtrc(table["df"].to_numpy(float), table["statistic"].to_numpy(float))
    )


def _size(fit: SpmodelFit) -> int:
    return len(fit.estimated) + len(fit._coefficients)


def _same_covariates(a: SpmodelFit, b: SpmodelFit) -> bool:
    """Tell whether two designs span the same space with the same volume, as REML needs."""
    if len(a._coefficients) != len(b._coefficients) or not _spans(a, b):
        return False
    volumes = [np.linalg.slogdet(np.linalg.qr(fit._design.X[fit._design.observed], "r"))[1] for fit in (a, b)]
    return bool(abs(volumes[0] - volumes[1]) < 1e-6)


def _spans(full: SpmodelFit, reduced: SpmodelFit) -> bool:
    rows = full._design.observed
    basis = np.linalg.qr(full._design.X[rows])[0]
    X = np.c_[reduced._design.X, reduced._design.offset - full._design.offset][rows]
    return bool(np.all(np.abs(X - basis @ (basis.T @ X)) <= 1e-8 * np.abs(X).max(axis=0) + 1e-12))


def _incomparable(a: SpmodelFit, b: SpmodelFit) -> str | None:
    """Say why two likelihoods cannot be compared, if they cannot."""
    outcomes = [(fit._design.y, fit._design.trials) for fit in (a, b)]
    pairs = [pair for pair in zip(*outcomes, strict=True) if pair[0] is not None and pair[1] is not None]
    if not all(np.array_equal(first, second, equal_nan=True) for first, second in pairs):
        return "The fits have different outcomes. Fit both to the same rows."
    if a.estmethod != b.estmethod:
        return "One fit is by REML and another by ML. Use the same `estmethod`."
    if a._settings.gaussian != b._settings.gaussian:
        return "The likelihoods of Gaussian and other fits have different constants."
    if a.estmethod == "reml" and not _same_covariates(a, b):
        return (
            "REML likelihoods of fits with different fixed effects cannot be compared. "
            "Use the Wald tests of anova(fit), or refit with estmethod='ml'."
        )
    return None


def _same_weights(a: SpmodelFit, b: SpmodelFit) -> bool:
    assert a.C is not None and b.C is not None
    return fingerprint(a.C) == fingerprint(b.C) and a._settings.row_st == b._settings.row_st


def _nested(full: SpmodelFit, reduced: SpmodelFit) -> bool:
    large, small = full._settings, reduced._settings
    kinds = [large.spcov_type, *INDEPENDENT, *_SPECIAL_CASES.get(large.spcov_type, [])]
    families = [large.family] + ["poisson"] * (large.family == "negative_binomial")
    # An autoregression with no dependence stands in for a nugget.
    spare = {"ie"} if full.C is not None and reduced.C is None else set()
    return (
        small.spcov_type in kinds
        and small.family in families
        and set(reduced.estimated) - spare <= set(full.estimated)
        and set(reduced.params.index) <= set(full.params.index)
        and (reduced.C is None or _same_weights(full, reduced))
        and (small.partition_factor == large.partition_factor or small.spcov_type in INDEPENDENT)
        and _spans(full, reduced)
        and _size(full) > _size(reduced)
    )


def _likelihood_ratio(full: SpmodelFit, reduced: SpmodelFit) -> pd.DataFrame:
    if reason := _incomparable(full, reduced):
        raise ValueError(reason)
    if not _nested(full, reduced):
        raise ValueError("Neither fit is a special case of the other. Compare their AIC with glances().")
    df, statistic = _size(full) - _size(reduced), 2 * (full.loglik - reduced.loglik)
    weighted = full.spcov_type == "car" and full._settings.row_st and "ie" not in full.estimated
    if weighted and "ie" in reduced.estimated:
        warn(
            "The test is approximate: with no dependence, a CAR variance still falls with the number of "
            "neighbours. For nested models, estimate `ie` in the CAR model too."
        )
    elif statistic < -1e-3:
        warn("The larger model has the lower likelihood. Refit it from the smaller model's estimates.")
    if not full._settings.gaussian and len(full._coefficients) > len(reduced._coefficients):
        corrected = max(statistic - _ml_bonus(full) + _ml_bonus(reduced), 0)
        warn(
            "The ML objective of a spatial GLM rewards every added coefficient, so this test rejects too "
            f"often. Without that reward the statistic is {corrected:.4g} "
            f"(p = {special.chdtrc(df, corrected):.3g}). Prefer the Wald tests of anova(fit)."
        )
    return _table({f"{_label(full)} vs {_label(reduced)}": (df, max(statistic, 0))}, "models")


def _ml_bonus(fit: SpmodelFit) -> float:
    """Return how far the ML objective lies below the Laplace approximation to -2 log p(y | coefficients)."""
    state = fit._state
    return float(state.regression.coef_logdet + np.linalg.slogdet(state.solution.coef_covariance)[1])


def _label(fit: SpmodelFit) -> str:
    return f"{fit._design.formula} ({fit.spcov_type})"


def glances(*fits: Any, sort_by: str | None = "AICc", **named: SpmodelFit) -> pd.DataFrame:
    """Tabulate the fit statistics of several models, best first.

    Parameters
    ----------
    *fits : SpmodelFit
        Fits, which are labelled by formula and covariance type; or one list of them, or a dict by label.
    sort_by : str or None
        A column of `SpmodelFit.glance`, or None to keep the order.
    **named : SpmodelFit
        Fits with their labels.

    Returns
    -------
    DataFrame
        One row a model. There is a warning if the likelihoods cannot be compared.
    """
    only = fits[0] if len(fits) == 1 else None
    if isinstance(only, Mapping):
        fits, named = (), {**only, **named}
    elif isinstance(only, list | tuple):
        fits = tuple(only)
    models = [*fits, *named.values()]
    _check_fits(models, "glances")
    if not models:
        raise ValueError("glances() needs at least one fit.")
    reasons = [reason for other in models[1:] if (reason := _incomparable(models[0], other))]
    if (
        not reasons
        and not models[0]._settings.gaussian
        and len({len(fit._coefficients) for fit in models}) > 1
    ):
        reasons = ["The ML objective of a spatial GLM favours more covariates. Check with anova(fit)."]
    if reasons:
        warn(f"These information criteria may mislead. {reasons[0]}")
    table = pd.concat([fit.glance() for fit in models])
    table.index = pd.Index([*map(_label, fits), *named], name="model")
    if sort_by is None:
        return table
    rising = check_choice(sort_by, table.columns, "sort_by") not in ("logLik", "pseudo_r_squared")
    return table.sort_values(sort_by, ascending=rising, kind="stable")

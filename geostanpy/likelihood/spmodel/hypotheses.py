"""Tests of terms, and of one fit against another."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from ..._errors import ConvergenceWarning, as_list, check_choice, check_integer, warn
from ..._runtime import generator, progress_bar
from ..._types import Array, Seed
from .comparison import check_fits, incomparable, label, nested, size, unbounded
from .correlation import INDEPENDENT, OSCILLATING
from .estimate import refitted
from .means import contrast_matrix
from .space import FEW_ROWS
from .stored import Estimates

_LARGEST_SIZE = 0.065  # of a chi-square test at 5%, beyond which the F distribution replaces it
_SIMULATE = "simulate the p-value with anova(fit, other, bootstrap=199)"

#: Gives the centre, scale matrix and degrees of freedom of the t distribution of some contrasts.
Reference = Callable[[Array], tuple[Array, Array, float]]


def anova(
    fit: Estimates,
    other: Estimates | None = None,
    *,
    terms: str | Iterable[str] | None = None,
    L: Any = None,
    bootstrap: int | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Test the terms of one fit, or compare two nested fits by their likelihood ratio.

    The statistics are referred to chi-square distributions, as in spmodel, unless the variances are so
    uncertain that a test of coefficients would reject too often. Then it is an F test that allows for them,
    under the restricted likelihood. A ratio with no known distribution needs `bootstrap`.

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
    bootstrap : int, optional
        For two fits, the number of data sets to simulate from the smaller and refit, for the p-value.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        The degrees of freedom ``df``, the chi-square ``statistic`` and the ``p_value``. Wald tests add
        ``den_df``: the denominator degrees of freedom of an F test, and infinity for a chi-square one.
    """
    check_fits([fit] if other is None else [fit, other], "anova")
    if sum(argument is not None for argument in (other, terms, L)) > 1:
        raise ValueError("Give anova() only one of a second fit, `terms` and `L`.")
    if other is not None:
        full, reduced = sorted([fit, other], key=size, reverse=True)
        return _likelihood_ratio(full, reduced, bootstrap, seed)
    if bootstrap is not None:
        raise ValueError("`bootstrap` applies to the likelihood ratio of two fits. Give the second one.")
    owners, identity = np.array(fit._design.terms), np.eye(len(fit._design.terms))
    tests = {term: identity[owners == term] for term in fit._design.terms}
    if terms is not None:
        terms = [check_choice(term, tests, "term") for term in as_list(terms)]
        tests = {", ".join(terms): identity[np.isin(owners, terms)]}
    elif L is not None:
        tests = {"contrast": contrast_matrix(L, fit._design.names).to_numpy()}
    reference = _reference(fit)
    rows = [_wald(fit, reference, _independent(fit, contrasts)) for contrasts in tests.values()]
    return pd.DataFrame(rows, pd.Index(list(tests), name="term"), ["df", "statistic", "p_value", "den_df"])


def _restricted(fit: Estimates) -> Estimates:
    """Return the same model by REML, whose variances are not biased by the coefficients."""
    return fit if fit.estmethod == "reml" else refitted(fit, estmethod="reml", sv_options=None)


def _independent(fit: Estimates, L: Array) -> Array:
    """Return uncorrelated contrasts of unit variance, which span the same hypothesis."""
    L = L / np.sqrt(np.sum(L @ fit._covariance * L, axis=1))[:, None]
    eigenvalues, vectors = np.linalg.eigh(L @ fit._covariance @ L.T)
    kept = eigenvalues > 1e-13 * len(L)  # a contrast that repeats others adds nothing
    return (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T @ L


def _reference(fit: Estimates) -> Reference:
    """Return what gives the distribution of contrasts when the variances are unknown.

    Satterthwaite's method is exact for one variance, and cheap. With few rows it falls short, as a spatial
    variance is often estimated as zero, which it takes as certain.
    """
    if len(fit.estimated) > 1 and fit.nobs <= FEW_ROWS:
        return fit._mixture.student
    reml = _restricted(fit)
    return lambda L: (L @ reml._coefficients, L @ reml._covariance @ L.T, reml._curvature.joint_freedom(L))


def _f_test(reference: Reference, L: Array) -> tuple[float, float, float]:
    """Return the p-value and degrees of freedom of `_independent` contrasts, and their true mean variance."""
    centre, scale, den_df = reference(L)
    return (
        _f_tail(float(centre @ np.linalg.solve(scale, centre)), len(L), den_df),
        den_df,
        scale.trace() / len(L),
    )


def _f_tail(statistic: float, df: int, den_df: float) -> float:
    """Return the tail of `df` times an F variable."""
    return special.chdtrc(df, statistic) if den_df > 1e7 else special.fdtrc(df, den_df, statistic / df)


def _wald(fit: Estimates, reference: Reference, L: Array) -> tuple[int, float, float, float]:
    df, statistic = len(L), float(np.sum((L @ fit._coefficients) ** 2))
    p_value, den_df, inflation = _f_test(reference, L)
    if _f_tail(special.chdtri(df, 0.05) / inflation, df, den_df) <= _LARGEST_SIZE:
        return df, statistic, special.chdtrc(df, statistic), np.inf
    return df, statistic, p_value, den_df


def _ratio(full: Estimates, reduced: Estimates) -> float:
    return 2 * (full.loglik - reduced.loglik) - _ml_bonus(full) + _ml_bonus(reduced)


def _ml_bonus(fit: Estimates) -> float:
    """Return how far a GLM's ML objective lies below the Laplace value of -2 log p(y | coefficients)."""
    if fit._settings.gaussian or fit.estmethod != "ml":
        return 0.0
    state = fit._state
    return float(state.regression.coef_logdet + np.linalg.slogdet(state.solution.coef_covariance)[1])


def _likelihood_ratio(full: Estimates, reduced: Estimates, bootstrap: int | None, seed: Seed) -> pd.DataFrame:
    if reason := incomparable(full, reduced) or unbounded([full, reduced]):
        raise ValueError(reason)
    if not nested(full, reduced):
        raise ValueError("Neither fit is a special case of the other. Compare their AIC with glances().")
    df, statistic = size(full) - size(reduced), _ratio(full, reduced)
    weighted = full.spcov_type == "car" and full._settings.row_st and "ie" not in full.estimated
    if weighted and "ie" in reduced.estimated:
        warn(
            "The test is approximate: with no dependence, a CAR variance still falls with the number of "
            "neighbours. For nested models, estimate `ie` in the CAR model too."
        )
    elif statistic < -0.01:
        warn("The larger model has the lower likelihood. Refit it from the smaller model's estimates.")
    if not (full.converged and reduced.converged):
        warn("A fit has not converged, so the test cannot be trusted.", ConvergenceWarning)
    statistic = max(statistic, 0)
    if bootstrap is not None:
        p_value = _bootstrap(full, reduced, statistic, check_integer(bootstrap, "bootstrap", 19), seed)
    else:
        _require_known_distribution(full, reduced)
        p_value = _ratio_tail(full, reduced, statistic, df)
    index = pd.Index([f"{label(full)} vs {label(reduced)}"], name="models")
    return pd.DataFrame({"df": df, "statistic": statistic, "p_value": p_value}, index)


def _require_known_distribution(full: Estimates, reduced: Estimates) -> None:
    """Refuse a ratio that is the largest of many, over a parameter that the smaller model lacks."""
    added = set(full.estimated) - set(reduced.estimated)
    waves = full.spcov_type in OSCILLATING and reduced.spcov_type in INDEPENDENT and "range" in added
    if waves or "rotate" in added:
        searched = "wavelength" if waves else "direction"
        raise ValueError(
            f"The larger model picks the best {searched} of many, so the chi-square test would reject too "
            f"often: {_SIMULATE}."
        )


def _ratio_tail(full: Estimates, reduced: Estimates, statistic: float, df: int) -> float:
    """Return the p-value of a likelihood ratio, which for least squares is a function of F."""
    if len(full._coefficients) == len(reduced._coefficients) or not full.estimated:
        return special.chdtrc(df, statistic)
    objective, X = full._state.objective, reduced._design.X[reduced._design.observed]
    kept = objective.X.T @ np.linalg.qr(X)[0]
    dropped = linalg.null_space(kept.T) if kept.size else np.eye(objective.p)
    L = _independent(full, dropped.T @ np.linalg.inv(objective.basis))
    p_value, den_df, inflation = _f_test(_reference(full), L)
    steps = min(den_df, 1e7)
    critical = steps * np.expm1(min(special.chdtri(df, 0.05) / steps / inflation, 500))
    if _f_tail(critical, df, den_df) <= _LARGEST_SIZE:
        return special.chdtrc(df, statistic)
    if df > len(L):
        raise ValueError(
            "The fits differ in both covariates and covariance, and with so few data the test would "
            f"reject too often. Test one change at a time, or {_SIMULATE}."
        )
    return p_value


def _bootstrap(full: Estimates, reduced: Estimates, statistic: float, count: int, seed: Seed) -> float:
    """Return the share of ratios as large as this one, among data sets simulated from the smaller model."""
    rng, null, larger = generator(seed), _restricted(reduced)._state, 0
    for _ in progress_bar("anova", None, iterable=range(count)):
        y = null.replicate(rng)
        try:
            larger += max(_ratio(refitted(full, y), refitted(reduced, y)), 0) >= statistic - 1e-4
        except ValueError:  # counting a data set that cannot be fitted keeps the test valid
            larger += 1
    return (1 + larger) / (1 + count)

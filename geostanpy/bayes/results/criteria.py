"""Pointwise log likelihoods, information criteria, cross-validation and model comparison."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import listing, warn
from ..._types import Array
from ...esda.inputs import rounded
from ...latent.structures import Sar
from ..posterior import Posterior
from .density import LeftOut, informative, log_densities, log_density
from .integration import rows_by_level
from .mixing import relative_efficiency
from .predictor import Predictor, shape_of

_FEWEST_DRAWS = 25  # the Pareto fit takes the largest fifth, and needs five
# Where Pareto k is high, a row's score is off by about this share of p_loo / (1 - leverage). That is the
# mean error in normal models, whose exact scores are known.
_ERROR_SHARE = 0.1
_HIGH_LEVERAGE, _MOST_LEVERAGE = 0.9, 0.99  # draws cannot tell a higher one from the second
_LONE_PENALTY = 0.4  # a row of high leverage has a p_loo of about 0.75, whatever its outcome
_NEGLIGIBLE = 0.01  # a row with a smaller error is not named


def log_lik(fit: Posterior, array: bool = False, *, conditional: bool = False) -> Array:
    """Return the log likelihood of each area's outcome, in each draw.

    A censored outcome has the probability of its range, and a missing one NaN. In Gaussian CAR and SAR
    models, the outcome is taken as normal around its fitted value with the spatial trend.

    Parameters
    ----------
    array : bool
        Whether to keep the chains apart.
    conditional : bool
        Whether a Gaussian SAR model gives the exact density of each outcome given all others, as `loo`
        uses. In every other model that is what the default gives.

    Returns
    -------
    ndarray
        Draws by areas; with `array`, iterations by chains by areas.
    """
    matrix = log_densities(Predictor(fit), conditional).matrix("waic(), dic() and loo() work in blocks.")
    return matrix.reshape(*shape_of(fit), -1).swapaxes(0, 1) if array else matrix


def waic(fit: Posterior, pointwise: bool = False, digits: int | None = None) -> Any:
    """Return the widely applicable information criterion of Watanabe (2010); lower is better.

    It is ``-2 (Lpd - Eff_pars)``, with the posterior variance of `log_lik` as the penalty. It treats the
    areas as independent, so prefer `loo` for Gaussian SAR models.

    Parameters
    ----------
    pointwise : bool
        Whether to give each area's share.
    digits : int, optional
        Decimal places; unrounded by default.

    Returns
    -------
    Series or DataFrame
        ``WAIC``, ``Eff_pars`` and ``Lpd``. The pointwise table has the data's index.
    """

    def terms(block: Array) -> Array:
        lpd, penalty = _log_mean(block), block.var(axis=1, ddof=1)
        return np.column_stack([-2 * (lpd - penalty), penalty, lpd])

    parts = _judged(fit, "WAIC")
    _warn_if_confounded(fit, "WAIC")
    table = log_densities(parts).reduce(terms, ["WAIC", "Eff_pars", "Lpd"])
    return rounded(table if pointwise else table[informative(parts)].sum(skipna=False), digits)


def dic(fit: Posterior, digits: int | None = None) -> pd.Series:
    """Return the deviance information criterion, the mean deviance plus a penalty; lower is better.

    The penalty is half the posterior variance of the deviance, as in geostan. For ``sparse_sglmm`` it is
    the mean deviance less the deviance at the mean fitted values, as in ngspatial.

    Parameters
    ----------
    digits : int, optional
        Decimal places; unrounded by default.

    Returns
    -------
    Series
        ``DIC`` and ``penalty``.
    """
    _warn_if_confounded(fit, "DIC")
    return rounded(dic_of(fit, plug_in="tau_s" in fit.priors), digits)


def has_information_criteria(fit: Posterior) -> bool:
    """Tell whether WAIC and DIC can rank a fit against others.

    The log likelihood of a Gaussian SAR model lacks ``log|I - rho W|``, and so favours strong dependence.
    """
    error = fit._specification.error
    return _confounded_term(fit) is None and (error is None or not isinstance(error.structure, Sar))


def _confounded_term(fit: Posterior) -> str | None:
    """Name a term that can stand in for a continuous outcome's noise, having about an effect for each row.

    The likelihood given those effects grows without bound as the estimated noise shrinks.
    """
    if fit._regression.family.is_count or "sigma" not in fit._draws or np.ptp(fit._draws["sigma"]) == 0:
        return None
    used = fit._regression.informative
    crowded = (
        t.name for t in fit._specification.terms if (rows_by_level(t, used) > 0).sum() > used.sum() / 2
    )
    return next(crowded, None)


def _warn_if_confounded(fit: Posterior, criterion: str) -> None:
    if term := _confounded_term(fit):
        warn(
            f"{criterion} means little here: the term {term!r} has about an effect for each row, and can "
            "stand in for the noise. Compare models by loo() or kfold()."
        )


def dic_of(fit: Posterior, plug_in: bool) -> pd.Series:
    """Return the DIC with the penalty of ngspatial (`plug_in`) or of geostan."""
    parts = _judged(fit, "DIC")
    densities, used, deviance = log_densities(parts), informative(parts), np.zeros(parts.draws)
    for total in densities.each(lambda block, rows: block[used[rows]].sum(axis=0)):
        deviance -= 2 * total
    penalty = deviance.var(ddof=1) / 2
    if plug_in:
        family, dispersion = parts.regression.family, parts.dispersion()
        mean = parts.mean(rates=family.has_trials).reduce(lambda block: block.mean(axis=1), ["mean"])
        if dispersion is not None:  # a Gaussian model averages its precision
            power = 1 if family.is_count else -2
            dispersion = np.mean(dispersion**power, keepdims=True) ** (1 / power)
        at_mean = log_density(parts, family.apply_link(mean.to_numpy()), slice(0, parts.n), dispersion)
        penalty = deviance.mean() + 2 * at_mean[used].sum()
    return pd.Series({"DIC": deviance.mean() + penalty, "penalty": penalty})


def loo(fit: Posterior, pointwise: bool = False) -> Any:
    """Estimate leave-one-out cross-validation by Pareto-smoothed importance sampling; higher is better.

    Each outcome is predicted from all the others, by exact conditional densities in Gaussian CAR and SAR
    models. Latent effects that one row alone informs are integrated out first. A fit by expectation
    propagation needs no sampling, and has no Pareto k. A warning names the areas whose Pareto k is high,
    if their errors could change the total.

    Parameters
    ----------
    pointwise : bool
        Whether to give each area's ``elpd_loo``, ``p_loo`` and ``pareto_k``, with the data's index.

    Returns
    -------
    Series or DataFrame
        ``elpd_loo`` (the expected log predictive density) and its ``se``, ``p_loo`` (the effective number
        of parameters), ``looic`` (``-2 elpd_loo``), ``max_pareto_k``, and the number of areas with a
        ``high_k``.

    References
    ----------
    Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC. Statistics and Computing 27, 1413-1432.
    """
    table, totals, trouble = loo_tables(fit)
    if trouble:
        warn(unreliable_loo(f"here: {trouble}"))
    return table if pointwise else totals


def tolerated_error(count: int) -> float:
    """Return the error that cannot matter in a total of so many log densities.

    It is small beside the total's standard error, about ``0.7 sqrt(count)``, or beside the difference of 4
    below which models are usually taken to predict alike.
    """
    return max(1.0, 0.07 * np.sqrt(count))


def unreliable_loo(details: str) -> str:
    """Return the warning that `loo` cannot be trusted."""
    return (
        f"loo is unreliable {details}. These are outliers, or all that informs some parameter, and the total "
        "may flatter the model. Use kfold()."
    )


def loo_tables(fit: Posterior) -> tuple[pd.DataFrame, pd.Series, str]:
    """Return the pointwise and the total results of `loo`, and any reason to distrust them."""
    parts = _judged(fit, "loo")
    if parts.draws < _FEWEST_DRAWS:
        raise ValueError(f"loo needs at least {_FEWEST_DRAWS} draws, not {parts.draws}. Raise `iter`.")
    used = informative(parts)
    lpd = log_densities(parts, conditional=True).reduce(_log_mean, ["lpd"])["lpd"].to_numpy()
    found = (_by_cavities if "elpd_loo" in fit._rows else _by_reweighting)(parts, lpd)
    columns = {"elpd_loo": found.elpd, "p_loo": lpd - found.elpd, "pareto_k": found.pareto_k}
    table = pd.DataFrame(columns, parts.regression.design.index)
    table.loc[~used] = np.nan

    elpd = found.elpd[used]
    totals = {
        "elpd_loo": elpd.sum(),
        "se": error_of_sum(elpd),
        "p_loo": (lpd[used] - elpd).sum(),
        "looic": -2 * elpd.sum(),
        "max_pareto_k": table["pareto_k"].max(),
        "high_k": (found.high & used).sum(),
    }
    errors, trouble = np.where(used, np.nan_to_num(np.abs(found.errors), nan=np.inf), 0), ""
    if np.hypot.reduce(errors) > tolerated_error(len(elpd)):
        worst = np.argsort(-errors, kind="stable")[: (errors > _NEGLIGIBLE).sum()]
        trouble = f"{found.sign} in {len(worst)} of {len(elpd)} areas ({listing(table.index[worst])})"
    return table, pd.Series(totals), trouble


class _Scores(NamedTuple):
    """Each row's leave-one-out score, whether it is doubtful, its likely error, and the doubt in words."""

    elpd: Array
    pareto_k: Array
    high: Array
    errors: Array
    sign: str


def _by_cavities(parts: Predictor, lpd: Array) -> _Scores:
    """Take the scores from expectation propagation, which has left each row out already."""
    elpd, high = parts.fit._rows["elpd_loo"], parts.fit._rows["loo_ess"] < 0.1
    sign = "the hyperparameters depend too much on one outcome"
    return _Scores(elpd, np.full(parts.n, np.nan), high, np.where(high, lpd - elpd, 0), sign)


def _by_reweighting(parts: Predictor, lpd: Array) -> _Scores:
    """Take the scores from Pareto-smoothed importance sampling.

    Pareto k is noisy, and now and then misses a row that alone informs a parameter. Its leverage shows that.
    """
    left_out, limit = LeftOut(parts), min(1 - 1 / np.log10(parts.draws), 0.7)
    smoothed = left_out.densities.reduce(
        lambda block: _smoothed(block, shape_of(parts.fit)), ["elpd", "p", "k"]
    )
    elpd, penalty, k = smoothed.to_numpy().T
    high, leverage = informative(parts) & ~(k <= limit), np.zeros(parts.n)
    suspects = np.flatnonzero(high | (penalty > _LONE_PENALTY))
    leverage[suspects] = left_out.leverages(suspects).clip(0, _MOST_LEVERAGE)
    lone = ~high & (leverage > _HIGH_LEVERAGE)
    errors = np.where(high | lone, _ERROR_SHARE * (lpd - elpd) / (1 - leverage), 0)
    sign = f"Pareto k is above {limit:.2g}" + (f", or leverage above {_HIGH_LEVERAGE}," if lone.any() else "")
    return _Scores(elpd, k, high, errors, sign)


def _smoothed(block: Array, shape: tuple[int, int]) -> Array:
    from arviz_stats.base import array_stats

    result, lpd = np.full((len(block), 3), np.nan), _log_mean(block)
    efficiency = relative_efficiency(np.exp(block - lpd[:, None]).reshape(-1, *shape))
    for i in np.flatnonzero(np.isfinite(block).all(axis=1)):
        try:
            with np.errstate(all="ignore"):
                weights, k = array_stats.psislw(block[i], r_eff=efficiency[i])
        except ValueError:  # the largest weights are equal, as with no trials: there is no tail to smooth
            weights, k = special.log_softmax(-block[i]), 0.0
        if np.isnan(weights).any():  # repeated draws, or one weight beyond all others, leave no tail to fit
            weights, k = special.log_softmax(-block[i]), np.inf
        elpd = np.logaddexp.reduce(block[i] + weights)
        result[i] = elpd, lpd[i] - elpd, k
    return result


def _judged(fit: Posterior, criterion: str) -> Predictor:
    if fit.prior_only:
        raise ValueError(f"{criterion} needs draws from the posterior. Fit again without `prior_only`.")
    return Predictor(fit)


def _log_mean(block: Array) -> Array:
    top = block.max(axis=1)
    return top + np.log(np.exp(block - top[:, None]).mean(axis=1))


def error_of_sum(terms: Array) -> float:
    """Return the standard error of a sum of independent terms; NaN if there is only one."""
    return float(np.sqrt(len(terms) * terms.var(ddof=1))) if len(terms) > 1 else np.nan

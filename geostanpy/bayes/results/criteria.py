"""Pointwise log likelihoods, information criteria, cross-validation and model comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import listing, refuse_areas, warn
from ..._types import Array
from ...esda.inputs import rounded
from ...graph.core import match_ids
from ..posterior import Posterior
from .blocks import slices
from .density import informative, log_densities, log_density
from .mixing import relative_efficiency
from .predictor import Predictor, shape_of

_FEWEST_DRAWS = 25  # the Pareto fit takes the largest fifth, and needs five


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
    return rounded(_dic(fit, plug_in="tau_s" in fit.priors), digits)


def _dic(fit: Posterior, plug_in: bool) -> pd.Series:
    parts = _judged(fit, "DIC")
    densities, used, deviance = log_densities(parts), informative(parts), np.zeros(parts.draws)
    for rows in slices(parts.n, parts.draws):
        deviance -= 2 * densities.block(rows)[used[rows]].sum(axis=0)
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
    models. A warning names the areas whose Pareto k is too high for the estimate to be trusted.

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
    table, totals = _loo(fit, "")
    return table if pointwise else totals


def _loo(fit: Posterior, whose: str) -> tuple[pd.DataFrame, pd.Series]:
    parts = _judged(fit, "loo")
    if parts.draws < _FEWEST_DRAWS:
        raise ValueError(f"loo needs at least {_FEWEST_DRAWS} draws, not {parts.draws}. Raise `iter`.")
    table = log_densities(parts, conditional=True).reduce(
        lambda block: _smoothed(block, shape_of(fit)), ["elpd_loo", "p_loo", "pareto_k"]
    )
    used, limit = table[informative(parts)], min(1 - 1 / np.log10(parts.draws), 0.7)
    high = used.index[~(used["pareto_k"] <= limit)]
    if len(high):
        warn(
            f"loo is unreliable{whose}: Pareto k is above {limit:.2g} in {len(high)} of {len(used)} areas "
            f"({listing(high)}). Outliers, or a latent effect for each area, cause this, and it flatters "
            "the model. Refit with such outcomes set to NaN to check how well they are predicted."
        )
    elpd = used["elpd_loo"].to_numpy()
    totals = {"elpd_loo": elpd.sum(), "se": _error_of_sum(elpd), "p_loo": used["p_loo"].sum(skipna=False)}
    checks = {"max_pareto_k": used["pareto_k"].max(), "high_k": len(high)}
    return table, pd.Series(totals | {"looic": -2 * elpd.sum()} | checks)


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
        elpd = np.logaddexp.reduce(block[i] + weights)
        result[i] = elpd, lpd[i] - elpd, k
    return result


def compare(*fits: Any, **named: Any) -> pd.DataFrame:
    """Rank Stan fits of one outcome by leave-one-out cross-validation.

    Parameters
    ----------
    *fits, **named
        Two or more fits: as arguments, as a list, as a dict, or as keywords that name them. Unnamed fits
        are labelled by position and kind of model. Their areas are matched by index.

    Returns
    -------
    DataFrame
        One row a fit, the best first: ``elpd_loo``, ``se`` and ``p_loo`` as in `loo`; ``elpd_diff`` from
        the best and its standard error ``se_diff``; ``high_k``; ``WAIC``; and ``DIC``, which has geostan's
        penalty unless every fit is a sparse SGLMM.
    """
    models = _labelled(fits, named)
    first, plug_in = next(iter(models)), all("tau_s" in fit.priors for fit in models.values())
    orders = {name: _matched(fit, models[first], f"{name!r} and {first!r}") for name, fit in models.items()}
    rows, elpd = {}, {}
    for name, fit in models.items():
        table, totals = _loo(fit, f" for {name!r}")
        rows[name] = {**totals, "WAIC": waic(fit)["WAIC"], "DIC": _dic(fit, plug_in)["DIC"]}
        elpd[name] = table["elpd_loo"].to_numpy()[orders[name]]
    table = pd.DataFrame(rows.values(), index=pd.Index(list(rows), name="model", tupleize_cols=False))
    table = table.sort_values("elpd_loo", ascending=False, kind="stable").astype({"high_k": int})
    table["elpd_diff"] = table["elpd_loo"] - table["elpd_loo"].iloc[0]
    table["se_diff"] = [_error_of_sum(elpd[name] - elpd[table.index[0]]) for name in table.index]
    return table[["elpd_loo", "se", "p_loo", "elpd_diff", "se_diff", "high_k", "WAIC", "DIC"]]


def _labelled(fits: tuple[Any, ...], named: dict[str, Any]) -> dict[Any, Posterior]:
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    pairs = list(named.items())
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        pairs = [*fits[0].items(), *pairs]
        fits = ()
    for fit in [*fits, *(fit for _, fit in pairs)]:
        if not isinstance(fit, Posterior):
            raise ValueError(
                f"compare() takes Stan fits, not {type(fit).__name__}. Compare likelihood fits by `aic`."
            )
    pairs = [(f"{k}: {fit.type or fit.model}", fit) for k, fit in enumerate(fits)] + pairs
    if len(pairs) < 2 or len(dict(pairs)) < len(pairs):
        raise ValueError("compare() needs two or more fits, each with its own name.")
    return dict(pairs)


def _matched(fit: Posterior, first: Posterior, names: str) -> Array:
    """Return the rows of `fit` for the informative areas of `first`, if the two have the same outcome."""
    own, other = fit._regression, first._regression
    index, order = other.design.index, np.arange(len(own.y))
    problem = f"The fits {names} have different outcomes"
    remedy = "Compare models of the same data, on the same scale and with the same censoring."
    if not own.design.index.equals(index):
        if len(own.y) != len(index) or not own.design.index.isin(index).all():
            raise ValueError(f"{problem}: their areas differ. {remedy}")
        order = match_ids(own.design.index, index, "compare")
    differs = ~np.isclose(own.y[order], other.y, rtol=1e-12, atol=0, equal_nan=True)
    differs |= own.censored[order] != other.censored
    differs |= other.censored & (own.censor_range != other.censor_range)
    refuse_areas(differs, index, problem, remedy)
    if own.family.is_count != other.family.is_count:
        raise ValueError(f"{problem}: one gives probabilities of counts, and the other densities. {remedy}")
    return order[informative(Predictor(first))]


def _judged(fit: Posterior, criterion: str) -> Predictor:
    if fit.prior_only:
        raise ValueError(f"{criterion} needs draws from the posterior. Fit again without `prior_only`.")
    return Predictor(fit)


def _log_mean(block: Array) -> Array:
    top = block.max(axis=1)
    return top + np.log(np.exp(block - top[:, None]).mean(axis=1))


def _error_of_sum(terms: Array) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=1)))

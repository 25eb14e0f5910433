"""Rank fits by the criteria that they give themselves."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, warn
from ..bayes.results import StanFit
from ..bayes.results.criteria import dic_of, has_information_criteria, loo_tables, unreliable_loo
from ..likelihood.spmodel import SpmodelFit
from ..likelihood.spmodel.comparison import incomparable, unbounded
from .matching import by_model, labelled, ranked, row_orders, scored

_KFOLD = "Compare their predictions with kfold()."


def compare(*fits: Any, **named: Any) -> pd.DataFrame:
    """Rank fits of one outcome: Stan fits by leave-one-out cross-validation, and likelihood fits by AIC.

    Criteria that do not measure the same thing are refused, with the reason. `kfold` compares any fits.

    Parameters
    ----------
    *fits, **named
        Two or more fits: as arguments, as a list, as a dict, or as keywords that name them. Unnamed fits
        are labelled by position and kind of model. Their rows are matched by index.

    Returns
    -------
    DataFrame
        One row a fit, the best first. For Stan fits: ``elpd_loo``, ``se`` and ``p_loo`` as in `loo`;
        ``elpd_diff`` from the best and its standard error ``se_diff``; ``high_k``; ``WAIC``; ``DIC``, which
        has geostan's penalty unless every fit is a sparse SGLMM; and whether the draws are ``approximate``.
        WAIC and DIC are NaN for a Gaussian SAR model, and where a continuous outcome has both noise and an
        effect in each row. For likelihood fits: ``loglik``, ``AIC``, ``BIC`` and ``AIC_diff``.
    """
    models = labelled("compare", fits, named)
    if len(models) < 2:
        raise ValueError("compare() needs two or more fits, each with its own name.")
    bayesian = [isinstance(fit, StanFit) for fit in models.values()]
    if any(bayesian) and not all(bayesian):
        raise ValueError(
            f"Stan fits are ranked by loo and likelihood fits by AIC, which are not comparable. {_KFOLD}"
        )
    orders = row_orders(models)
    if doubtful := [name for name, fit in models.items() if not fit.converged]:
        warn(f"A fit that did not pass its checks may be ranked wrongly: {listing(doubtful)}.")
    return _by_loo(models, orders) if all(bayesian) else _by_aic(models)


def _by_loo(models: dict[Any, Any], orders: dict[Any, Any]) -> pd.DataFrame:
    plug_in, used = all(fit.model == "sglmm" for fit in models.values()), scored(next(iter(models.values())))
    rows, elpd, high = {}, {}, {}
    for name, fit in models.items():
        table, totals, high[name] = loo_tables(fit)
        rows[name] = {**totals, "WAIC": np.nan, "DIC": np.nan}
        if has_information_criteria(fit):
            rows[name] |= {"WAIC": fit.waic()["WAIC"], "DIC": dic_of(fit, plug_in)["DIC"]}
        rows[name]["approximate"] = fit.method != "nuts"
        elpd[name] = table["elpd_loo"].to_numpy()[orders[name]][used]
    if details := [f"for {name!r}: {text}" for name, text in high.items() if text]:
        warn(unreliable_loo("; and ".join(details)))
    table = ranked(by_model(rows).astype({"high_k": int}), "elpd_loo", elpd)
    return table[["elpd_loo", "se", "p_loo", "elpd_diff", "se_diff", "high_k", "WAIC", "DIC", "approximate"]]


def _by_aic(models: dict[Any, Any]) -> pd.DataFrame:
    for name, fit in models.items():
        if not np.isfinite(getattr(fit, "aic", np.nan)):
            raise ValueError(f"The fit {name!r} has no full likelihood, and so no AIC. {_KFOLD}")
    for (first, a), (second, b) in itertools.combinations(models.items(), 2):
        if reason := _difference(a, b):
            raise ValueError(f"{first!r} and {second!r} cannot be ranked by AIC. {reason} {_KFOLD}")
    table = by_model(
        {name: {"loglik": fit.loglik, "AIC": fit.aic, "BIC": fit.bic} for name, fit in models.items()}
    )
    return table.sort_values("AIC", kind="stable").assign(AIC_diff=table["AIC"] - table["AIC"].min())


def _difference(a: Any, b: Any) -> str | None:
    """Say why the likelihoods of two fits of one outcome are not comparable, if they are not."""
    if type(a) is not type(b):
        return (
            f"The likelihoods of a {type(a).__name__} and a {type(b).__name__} differ in their constants, in "
            "how they are approximated, or in what is counted as a parameter."
        )
    if isinstance(a, SpmodelFit):
        return incomparable(a, b) or unbounded([a, b])
    if type(a).__name__ == "CopcarFit" and a.method != b.method:
        return f"The methods {a.method!r} and {b.method!r} approximate the likelihood in different ways."
    return None

"""How well a fit predicts outcomes, seen or held out."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import ConvergenceWarning, warn
from ..._types import Array
from ...glm.fit import outcome_mean
from ...glm.predictive import log_predictive
from .estimate import refitted
from .prediction import linear_predictor
from .stored import Estimates


def loocv(fit: Estimates, each_row: bool, holdout: bool) -> Any:
    """Tabulate leave-one-out predictions, or summarise their errors."""
    state = fit._state
    (link, se), y = state.leave_one_out(holdout), state.objective.y
    error = y - state.size * state.family.inverse_link(link)
    if each_row:
        columns = {"fit": link, "se": se, "error": error}
        return pd.DataFrame(
            {name: fit._by_row(v, name).to_numpy() for name, v in columns.items()}, fit._design.index
        )
    known = ~np.isnan(error)
    mspe = np.mean(error[known] ** 2)
    statistics = {"bias": error[known].mean(), "MSPE": mspe, "RMSPE": np.sqrt(mspe)}
    if state.gaussian:
        statistics["cor2"] = np.corrcoef(y[known], link[known])[0, 1] ** 2
    return pd.Series(statistics, name="loocv")


def auroc(fit: Estimates, holdout: bool) -> float:
    """Return the share of pairs of a success and a failure that the fit puts in order; a tie counts half."""
    if not fit.family.has_trials:
        raise ValueError(f"auroc() is for the binomial family, not {fit.family.name}. Use loocv().")
    objective = fit._state.objective
    link = fit._state.leave_one_out(True)[0] if holdout else fit._eta
    known = ~np.isnan(link)
    ranks = np.unique(link[known].round(10), return_inverse=True)[1]
    wins, losses = (
        np.bincount(ranks, count[known]) for count in (objective.y, fit._state.size - objective.y)
    )
    if not wins.any() or not losses.any():
        raise ValueError("auroc() needs both successes and failures among the outcomes.")
    return float(wins @ (np.cumsum(losses) - losses / 2) / (wins.sum() * losses.sum()))


def expected(fit: Estimates, rates: bool) -> Array:
    """Return each row's expected outcome, or rate, and its 95% limits, in columns.

    Gaussian rows are predicted from the others, as residuals from the trend would keep the dependence.
    """
    link, se = linear_predictor(fit, se=True)
    limits = link + special.ndtri([0.5, 0.025, 0.975])[:, None] * se
    with np.errstate(over="ignore"):
        return outcome_mean(fit._design, fit.family, limits, rates).T


def held_out(fit: Estimates, rows: Array) -> Array:
    """Refit without some rows' outcomes, and return their log predictive densities; NaN if missing."""
    design = fit._design
    rest = refitted(fit, np.where(rows, np.nan, design.y))
    if not rest.converged:
        warn("A fit without some rows has not converged, so their densities need care.", ConvergenceWarning)
    mean, se = rest._state.krige(design.X[rows], rest._state.sites[rows])
    mean, y = mean + design.offset[rows], design.y[rows]
    if fit._settings.gaussian:
        return -(((y - mean) / se) ** 2) / 2 - np.log(se * np.sqrt(2 * np.pi))
    trials = None if design.trials is None else design.trials[rows]
    result, seen = np.full(len(y), np.nan), ~np.isnan(y)
    if seen.any():
        sizes, dispersion = None if trials is None else trials[seen], rest.params.get("dispersion")
        result[seen] = log_predictive(fit.family, y[seen], mean[seen], se[seen], sizes, dispersion)
    return result

"""How well a fit predicts outcomes, seen or held out."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import ConvergenceWarning, warn
from ..._types import Array
from ...latent.mode import Outcome
from .estimate import refitted
from .prediction import linear_predictor
from .stored import Estimates
from .tables import outcome_mean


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
    with np.errstate(over="ignore"):
        return outcome_mean(fit, link + special.ndtri([0.5, 0.025, 0.975])[:, None] * se, rates).T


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
    outcome = Outcome(fit.family, y, trials, rest.params.get("dispersion"))
    return np.where(np.isnan(y), np.nan, log_predictive(outcome, mean, np.maximum(se, 1e-7)))


def log_predictive(outcome: Outcome, mean: Array, sd: Array) -> Array:
    """Integrate each outcome's density over a normal linear predictor.

    The trapezoid rule runs on nodes that are dense at the integrand's peak and spread out in its tails.
    """
    centre = np.where(np.isnan(outcome.y), mean, outcome.family.rough_link(outcome.y, outcome.trials))
    for _ in range(100):
        score, second = outcome.derivatives(centre)[:2]
        precision = np.abs(second) + sd**-2
        step = (score - (centre - mean) / sd**2) / precision
        centre = centre + np.clip(step, -1, 1)
        if np.all(step**2 * precision < 1e-6):
            break
    t, width = np.linspace(-4.5, 4.5, 91)[:, None], precision**-0.5
    eta = centre + width * np.sinh(t)
    with np.errstate(all="ignore"):
        heights = outcome.log_density(eta) - ((eta - mean) / sd) ** 2 / 2 + np.log(np.cosh(t))
    total = special.logsumexp(np.where(np.isnan(heights), -np.inf, heights), axis=0)
    return total + np.log(0.1 * width / sd / np.sqrt(2 * np.pi))

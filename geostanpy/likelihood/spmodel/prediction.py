"""Predictions from a fit, on the link or the response scale."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import check_between, check_choice
from ..._types import Array
from ...formula.design import as_table
from ...formula.expressions import column
from .sites import Sites, locate_new

if TYPE_CHECKING:
    from .fit import SpmodelFit


def _rows(fit: "SpmodelFit", newdata: Any, allow_new_levels: bool) -> tuple[pd.Index, Array, Array, Sites]:
    """Return the index, covariates, offset and sites of the rows to predict."""
    design, state = fit._design, fit._state
    if newdata is None:
        rows = ~design.observed
        if not rows.any():
            remedy = "Add the areas to the data and the graph with a missing outcome"
            remedy = remedy if fit.C is not None else "Pass `newdata`"
            raise ValueError(
                f"No outcome is missing, so there is nothing to predict. {remedy}, or use fitted()."
            )
        return design.index[rows], design.X[rows], design.offset[rows], state.sites[rows]
    newdata = as_table(newdata, "newdata")
    X, offset, coordinates = design.new_matrix(newdata), design.new_offset(newdata), None
    if fit._coordinates is not None:
        coordinates = locate_new(newdata, fit._settings.xcoord, fit._settings.ycoord, fit._crs)
    sites = state.groups.sites(newdata, coordinates, allow_new_levels and fit.C is None)
    if fit.C is not None:
        missing = np.flatnonzero(~design.observed)
        places = (
            design.index[missing].get_indexer(newdata.index) if design.index.is_unique else np.array([-1])
        )
        if (places < 0).any():
            raise ValueError(
                "An areal model predicts only areas of its graph whose outcome is missing, and `newdata` "
                "must be indexed by their ids. Refit with the new areas in the data and the graph."
            )
        sites.areas = missing[places]
    return newdata.index, X, offset, sites


def predict(
    fit: "SpmodelFit",
    newdata: Any,
    scale: str,
    interval: str,
    level: float,
    size: Any,
    block: bool,
    allow_new_levels: bool,
) -> pd.DataFrame:
    """Tabulate predictions with their standard errors, and intervals if asked."""
    check_choice(interval, ["none", "confidence", "prediction"], "interval")
    index, X, offset, sites = _rows(fit, newdata, allow_new_levels)
    if block:
        index, offset = pd.Index(["block"]), offset.mean()
    if interval == "confidence":
        mean, se = linear_estimates(fit, X.mean(axis=0, keepdims=True) if block else X)
    else:
        mean, se = fit._state.krige(X, sites, block)
    table = on_scale(fit, mean + offset, se, scale, level).set_axis(index)
    if size is not None:
        size = column(newdata, size) if isinstance(size, str) and newdata is not None else size
        size = np.asarray(size.reindex(index) if isinstance(size, pd.Series) else size)
        if not fit.family.has_trials or scale != "response":
            raise ValueError("`newdata_size` applies only to the binomial family with type='response'.")
        if size.dtype.kind not in "iuf" or size.shape not in ((), (len(index),)) or not np.all(size >= 0):
            raise ValueError("`newdata_size` must be a number of trials, or one for each predicted row.")
        table[["fit", "lower", "upper"]] *= np.broadcast_to(size, len(index))[:, None]
    return table.drop(columns=["lower", "upper"]) if interval == "none" else table


def linear_estimates(fit: "SpmodelFit", L: Array) -> tuple[Array, Array]:
    """Return linear combinations of the coefficients, and their standard errors."""
    return L @ fit._coefficients, np.sqrt(np.maximum(np.sum(L @ fit._covariance * L, axis=1), 0))


def on_scale(fit: "SpmodelFit", link: Array, se: Array, scale: str, level: float) -> pd.DataFrame:
    """Tabulate estimates and normal intervals made on the link scale, transforming them if asked."""
    check_choice(scale, ["link", "response"], "type")
    half = special.ndtri((1 + check_between(level, "level", 0, 1)) / 2) * se
    transformed = scale == "response" and not fit._settings.gaussian
    inverse = fit.family.inverse_link if transformed else np.asarray
    with np.errstate(over="ignore"):
        columns = {"fit": inverse(link), "se_link" if transformed else "se": se}
        return pd.DataFrame(columns | {"lower": inverse(link - half), "upper": inverse(link + half)})

"""Predictions from a fit, on the link or the response scale."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..._errors import check_between, check_choice, check_integer, check_memory, warn
from ..._runtime import generator
from ..._types import Array, Seed
from ...formula.design import as_table
from ...formula.expressions import column
from ...graph.areas import named_areas
from ...surfaces.masks import raster_rows, with_blanks
from . import blocks
from .correlation import INDEPENDENT
from .sites import SampleSites, check_overlap, locate_new
from .state import State
from .stored import Estimates

_CHUNK = 50_000  # rows for which the predictions at every point of a mixture are held at once


@dataclass
class PredictOptions:
    """The arguments of `SpmodelFit.predict` that say what to give beside the predictions."""

    se_fit: bool
    interval: str
    level: float
    uncertainty: str
    block: bool

    @property
    def bare(self) -> bool:
        """Whether the predictions alone are wanted."""
        return not self.se_fit and self.interval == "none"

    def trimmed(self, table: pd.DataFrame) -> Any:
        """Return the columns that were asked for."""
        if self.bare:
            return table["fit"]
        return table.drop(columns=["lower", "upper"]) if self.interval == "none" else table


def _unmasked(fit: Estimates, newdata: Any) -> tuple[Any, Any, Array]:
    """Return any new rows as a table, those that are not masked cells of a map, and which they are."""
    if newdata is None or fit._coordinates is None:
        table = None if newdata is None else as_table(newdata, "newdata")
        return table, table, np.ones(1, bool)
    table, known = raster_rows(newdata, fit._design)
    return table, table[known], known


def _rows(fit: Estimates, newdata: Any, allow_new_levels: bool) -> tuple[pd.Index, Array, Array, SampleSites]:
    """Return the index, covariates, offset and sites of the rows to predict."""
    design, state = fit._design, fit._state
    if newdata is None:
        rows = ~design.observed & design.populated
        if not rows.any():
            remedy = "Add the areas to the data and the graph with a missing outcome"
            remedy = remedy if fit.C is not None and fit._settings.area is None else "Pass `newdata`"
            raise ValueError(
                f"No outcome is missing, so there is nothing to predict. {remedy}, or use fitted()."
            )
        return design.index[rows], design.X[rows], design.offset[rows], state.sites[rows]
    X, offset, coordinates = design.new_matrix(newdata), design.new_offset(newdata), None
    if fit._coordinates is not None:
        coordinates = locate_new(newdata, fit._settings.xcoord, fit._settings.ycoord, fit._crs)
        check_overlap(coordinates, fit._coordinates)
    areas = None if fit.C is None else _areas_of(fit, newdata)
    sites = state.groups.sites(
        newdata, coordinates, allow_new_levels and (fit.C is None or bool(fit._settings.area)), areas
    )
    if fit.C is not None and sites.partition.max() > state.sites.partition.max():
        raise ValueError(
            "An areal model cannot predict for a new level of `partition_factor`. Add the rows to the data "
            "with a missing outcome, and refit."
        )
    return newdata.index, X, offset, sites


def layout(fit: Estimates, newdata: Any) -> tuple[Array, Array, Any]:
    """Return the coordinates of the rows to predict and of the data, and `newdata` in the same system."""
    if fit._coordinates is None:
        raise ValueError("This map needs a spatial model of points. For areas, use plot_map().")
    design, settings, seen = fit._design, fit._settings, fit._coordinates[fit._design.observed]
    if newdata is None:
        return fit._coordinates[~design.observed & design.populated], seen, None
    newdata = raster_rows(newdata, design)[0]
    xy = locate_new(newdata, settings.xcoord, settings.ycoord, fit._crs)
    if settings.xcoord is not None:
        return xy, seen, None
    return xy, seen, newdata.to_crs(fit._crs) if fit._crs and newdata.crs else newdata


def _areas_of(fit: Estimates, newdata: pd.DataFrame) -> Array:
    if fit._settings.area is not None and fit._areas is not None:
        return fit._areas.locate(newdata)
    index, missing = fit._design.index, np.flatnonzero(~fit._design.observed)
    ids = named_areas(newdata, fit._design.data, "or leave out `newdata`")
    places = index[missing].get_indexer(ids) if index.is_unique else np.array([-1])
    if (places < 0).any():
        raise ValueError(
            "An areal model predicts only areas of its graph whose outcome is missing, and `newdata` "
            "must be indexed by their ids. Refit with the new areas in the data and the graph."
        )
    return missing[places]


def _kriged(fit: Estimates, X: Array, sites: SampleSites, request: PredictOptions) -> pd.DataFrame:
    step, tables = _CHUNK if request.uncertainty == "integrated" and not request.block else len(X), []
    for rows in (slice(at, at + step) for at in range(0, len(X), step)):
        krige = partial(State.krige, X=X[rows], sites=sites[rows], average=request.block, se=not request.bare)
        tables.append(_inferred(fit, krige, request))
    return pd.concat(tables, ignore_index=True)


def _mean_response(
    fit: Estimates, X: Array, offset: Array, sites: SampleSites, request: PredictOptions
) -> pd.DataFrame:
    """Tabulate the average over rows of a GLM's mean, which is not the inverse link of any average."""
    places = None if request.interval == "confidence" else sites
    table = pd.DataFrame({"fit": [blocks.expected_response(fit, X, offset, places)]})
    check_choice(request.uncertainty, ["plugin", "integrated"], "uncertainty of a GLM")
    if request.bare:
        return table.assign(lower=np.nan, upper=np.nan)
    tail = (1 - check_between(request.level, "level", 0, 1)) / 2
    draws = blocks.response_draws(fit, X, offset, places, request.uncertainty == "integrated")
    lower, upper = np.quantile(draws, [tail, 1 - tail])
    return table.assign(se_link=fit.family.apply_link(draws).std(), lower=lower, upper=upper)


def _inferred(fit: Estimates, krige: Any, request: PredictOptions) -> pd.DataFrame:
    check_choice(request.uncertainty, ["plugin", "satterthwaite", "integrated"], "uncertainty")
    return fit._inferred(
        krige, krige(fit._state), request.level, "plugin" if request.bare else request.uncertainty
    )


def predict(
    fit: Estimates, newdata: Any, scale: str, request: PredictOptions, size: Any, allow_new_levels: bool
) -> Any:
    """Tabulate predictions, with standard errors and intervals if asked."""
    newdata, unmasked, known = _unmasked(fit, newdata)
    if request.block and newdata is not None:
        if not known.all():
            warn(f"The block leaves out {(~known).sum():,} rows of `newdata` that lack a covariate.")
        unmasked = blocks.as_points(fit, unmasked)
    index, X, offset, sites = _rows(fit, unmasked, allow_new_levels)
    if request.block and scale == "response" and not fit._settings.gaussian:
        table = _mean_response(fit, X, offset, sites, request)
    else:
        if request.interval == "confidence":
            L = X.mean(axis=0, keepdims=True) if request.block else X
            table = fit._linear(L, request.level, request.uncertainty)
        else:
            table = _kriged(fit, X, sites, request)
        table[["estimate", "lower", "upper"]] += offset.mean() if request.block else offset[:, None]
        table = on_scale(fit, table, scale)
    if not request.block and not known.all():
        table, index = (
            pd.DataFrame(with_blanks(table.to_numpy().T, known).T, columns=table.columns),
            newdata.index,
        )
    table.index = index = pd.Index(["block"]) if request.block else index
    if size is not None:
        size = column(newdata, size) if isinstance(size, str) and newdata is not None else size
        size = np.asarray(size.reindex(index) if isinstance(size, pd.Series) else size)
        if not fit.family.has_trials or scale != "response":
            raise ValueError("`newdata_size` applies only to the binomial family with type='response'.")
        is_each = size.dtype.kind in "iuf" and size.shape in ((), (len(index),))
        if not is_each or not np.all((size >= 0) | table["fit"].isna()):
            raise ValueError("`newdata_size` must be a number of trials, or one for each predicted row.")
        table[["fit", "lower", "upper"]] *= np.broadcast_to(size, len(index))[:, None]
    return request.trimmed(table)


def on_scale(fit: Estimates, table: pd.DataFrame, scale: str) -> pd.DataFrame:
    """Lay out estimates and intervals made on the link scale, transforming them if asked."""
    check_choice(scale, ["link", "response"], "type")
    table = table.drop(columns=["statistic", "p_value"]).rename(columns={"estimate": "fit"})
    if scale == "link" or fit._settings.gaussian:
        return table
    with np.errstate(over="ignore"):
        means = {name: fit.family.inverse_link(table[name].to_numpy()) for name in ("fit", "lower", "upper")}
    return table.assign(**means).rename(columns={"se": "se_link"})


def by_term(fit: Estimates, newdata: Any, request: PredictOptions) -> pd.DataFrame:
    """Tabulate each term's part of the trend, less its mean in the data if there is an intercept."""
    design = fit._design
    owners = np.array(design.terms[design.intercept :])
    if request.block or not len(owners):
        raise ValueError("type='terms' needs a model with covariates, and block=False.")
    if newdata is None:
        rows = design.observed if design.observed.all() else ~design.observed
        index, X = design.index[rows], design.X[rows]
    else:
        newdata, unmasked, known = _unmasked(fit, newdata)
        index, X = newdata.index, with_blanks(design.new_matrix(unmasked).T, known).T
    centre, tables = design.X[design.observed].mean(axis=0) * design.intercept, {}
    for term in dict.fromkeys(owners.tolist()):
        L = (X - centre) * (np.array(design.terms) == term)
        table = fit._linear(L, request.level, request.uncertainty)
        tables[term] = request.trimmed(on_scale(fit, table, "link").set_axis(index))
    result = pd.concat(tables, axis=1)
    if not request.bare:
        result = result.swaplevel(axis=1)[list(tables[term].columns)]
    result.attrs["constant"] = float(centre @ fit._coefficients)
    return result


def simulate(
    fit: Estimates, newdata: Any, samples: int, scale: str, allow_new_levels: bool, seed: Seed
) -> Array:
    """Draw the linear predictor of new rows given the data, or their mean."""
    check_choice(scale, ["link", "response"], "type")
    size, rng = check_integer(samples, "samples"), generator(seed)
    _, unmasked, known = _unmasked(fit, newdata)
    _, X, offset, sites = _rows(fit, unmasked, allow_new_levels)
    check_memory(4.0 * size * (len(X) + fit.nobs), f"{size:,} samples", "Draw fewer at a time.")
    draws = fit._state.simulate(X, sites, rng, size) + offset
    return with_blanks(draws if scale == "link" else fit.family.inverse_link(draws), known)


def linear_predictor(fit: Estimates, se: bool = False) -> Array:
    """Return the linear predictor of every row over its standard error, which is NaN unless asked for.

    For Gaussian data with `se`, a row with an outcome is predicted from the others.
    """
    design, result = fit._design, np.full((2, len(fit._design.y)), np.nan)
    seen = design.observed
    result[0, seen] = fit._eta
    if se and fit._settings.gaussian:
        result[:, seen] = fit._state.leave_one_out(False)
    elif se:
        result[1, seen] = np.sqrt(np.maximum(fit._state.solution.variance, 0))
    if not seen.all():
        result[:, ~seen] = fit._state.krige(design.X[~seen], fit._state.sites[~seen], se=se)
        result[0, ~seen] += design.offset[~seen]
    return result


def no_spatial_effect(fit: Estimates) -> str | None:
    """Say why a fit has no single spatial effect for each area, if it has none."""
    if fit.spcov_type in INDEPENDENT:
        return f"A model with spcov_type={fit.spcov_type!r} has no spatial effect."
    if fit._settings.area is not None and fit._settings.partition_factor is not None:
        return "An area has an effect for each level of `partition_factor`. Use fitted('spcov'), by row."
    return None


def spatial(fit: Estimates) -> pd.DataFrame:
    """Tabulate the spatial effect of each area, with or without rows."""
    if reason := no_spatial_effect(fit):
        raise ValueError(reason)
    state, index = fit._state, fit._design.index
    areas, partition = state.sites.areas, state.sites.partition
    if fit._settings.area is not None and fit._areas is not None:
        index = fit._areas.ids
        areas, partition = np.arange(len(index)), np.zeros(len(index), int)
    effects = {name: sparse.csr_array((len(index), Z.shape[1])) for name, Z in state.sites.effects.items()}
    X = np.zeros((len(index), state.objective.p))
    mean, variance = state.solution.krige(X, SampleSites(fit._coordinates, areas, partition, effects), False)
    sd, z = np.sqrt(np.maximum(variance - state.values["ie"], 0)), special.ndtri(0.975)
    return pd.DataFrame({"mean": mean, "sd": sd, "2.5%": mean - z * sd, "97.5%": mean + z * sd}, index)

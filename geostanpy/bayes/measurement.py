"""Measurement error in covariates: what the user specifies."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_choice, check_integer, check_memory, listing, refuse_areas
from .._runtime import generator
from .._types import Array, Seed
from ..formula.tables import to_pandas
from ..graph.areas import Areas
from ..graph.core import align_rows, match_ids
from ..latent.densities import Parameter, density
from ..latent.priors import Prior, element, gamma2, normal, student_t, uniform
from .defaults import read_priors, resolve_priors
from .model import Uncertainty
from .prep import CarParts, matched, reordered, structure_of
from .regression import by_area


@dataclass(eq=False)
class MeasurementError:
    """A model for covariates measured with error, from `prep_me_data`.

    Attributes
    ----------
    se : DataFrame
    car_parts : Mapping or None
    prior : dict
    logit : ndarray
    bounds : tuple
        The arguments of `prep_me_data`, checked and with defaults filled in.
    """

    se: pd.DataFrame
    car_parts: CarParts | None
    prior: dict[str, Prior]
    logit: Array
    bounds: tuple[float, float]
    _labelled: bool = True
    _given: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def match_uncertainty(ME: MeasurementError, data: pd.DataFrame, areas: Areas) -> Uncertainty:
    """Put the standard errors, which may be by row or by area, and their graph in the order of the areas."""
    se, structure = ME.se, None
    numbered = not ME._labelled or se.index.equals(pd.RangeIndex(len(se)))
    if areas.column is None or (len(se) == len(data) and (numbered or not se.index.isin(areas.ids).all())):
        se = se if ME._labelled or len(se) != len(data) else se.set_axis(data.index)
        se = by_area(align_rows(se, data.index, "se"), areas, "is a standard error")
    elif numbered and not areas.ids.isin(se.index).all():
        raise ValueError(
            "With `area`, index the standard errors by the areas' ids, or give one for each row."
        )
    else:
        se = se.iloc[match_ids(se.index, areas.ids, "se")]
    if ME.car_parts is not None:
        own, parts = matched(ME.car_parts, data, areas.column, "car_parts of ME")
        if not own.ids.equals(areas.ids):
            parts = reordered(parts, match_ids(own.ids, areas.ids, "car_parts of ME"))
        structure = structure_of(parts, "car_rho_x_true")
    return Uncertainty(se, ME.logit, ME.bounds, structure)


def true_value_priors(ME: MeasurementError, estimates: pd.DataFrame, geostan: bool) -> dict[str, Prior]:
    """Return the priors of the true values. Defaults that the covariates outgrow are moved and widened."""
    priors, x = dict(ME.prior), estimates.to_numpy()
    mean, sd = x.mean(axis=0), np.hypot(x.std(axis=0), np.median(ME.se, axis=0))
    # A CAR prior's scale is that of a sum over the neighbours.
    unit = 1.0 if ME.car_parts is None else np.sqrt(np.mean(ME.car_parts["M_inv"]))
    far, wide = ((np.abs(mean) > 100) | (sd > 20)) & ~ME.logit, (sd * unit > 20) & ~ME.logit
    if not geostan and "location" not in ME._given:
        priors["location"] = normal(np.where(far, mean, 0), np.where(far, np.maximum(10 * sd, 100), 100))
    if not geostan and "scale" not in ME._given:
        priors["scale"] = student_t(10 + 0 * sd, 0 * sd, np.where(wide, 10 * sd * unit, 40))
    return {f"ME_{name}": prior for name, prior in priors.items()}


def prep_me_data(
    se: Any,
    car_parts: CarParts | None = None,
    *,
    prior: Mapping[str, Prior] | None = None,
    logit: Any = False,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> MeasurementError:
    """Describe covariates that are survey estimates, for the `ME` argument of the Stan models.

    An estimate x is normal around the true value z, with the given standard error. The true values (or
    their logits) follow a Student-t distribution, or a CAR model if `car_parts` is given.

    Parameters
    ----------
    se : DataFrame or dict
        Standard errors, with columns named as the covariates are in the formula. Zero means exact. Rows are
        matched to the data by index; by position if `se` holds plain arrays, or has a default index while the
        data has other ids. For a model with `area`, they may instead be indexed by area.
    car_parts : Mapping, optional
        From `prep_car_data`.
    prior : dict, optional
        For the distribution of true values: "location" (default ``normal(0, 100)``), "scale"
        (``student_t(10, 0, 40)``), and "df" (``gamma2(3, 0.2)``) or "car_rho" (uniform over its range).
        A model moves and widens the first two defaults for a covariate that outgrows them.
    logit : bool or sequence of bool
        Which covariates are proportions, modelled on the logit scale.
    bounds : tuple of float
        Lower and upper limits of all true values.

    Returns
    -------
    MeasurementError

    References
    ----------
    Donegan, Chun and Griffith (2021). Modeling community health with areal data: Bayesian inference with
    survey standard errors and spatial structure. IJERPH 18, 6856.
    """
    se = to_pandas(se)
    table = pd.DataFrame(se).copy() if isinstance(se, pd.DataFrame | pd.Series | Mapping) else pd.DataFrame()
    names = list(table.columns)
    if not names or not table.columns.is_unique:
        raise ValueError("`se` must be a DataFrame or dict with one column of standard errors per covariate.")
    table = table.apply(pd.to_numeric, errors="coerce").astype(float)
    for name, values in table.items():
        remedy = "Replace codes such as the ACS's -555555555 by a real standard error, or by 0 if exact."
        remedy += " Where the estimate is missing too, and is to be imputed, any number will do."
        problem = f"The standard error of {name!r} is"
        refuse_areas(~np.isfinite(values.to_numpy()), table.index, f"{problem} missing or infinite", remedy)
        refuse_areas(values.to_numpy() < 0, table.index, f"{problem} negative", remedy)
    if car_parts is not None and not isinstance(car_parts, CarParts):
        raise ValueError("`car_parts` must come from prep_car_data().")
    if np.shape(logit) not in ((), (len(names),)):
        raise ValueError(f"`logit` must be True, False, or one of them for each of {listing(names)}.")
    if np.shape(bounds) != (2,) or not bounds[0] < bounds[1]:
        raise ValueError(f"`bounds` must be (lower, upper) with lower below upper, not {bounds!r}.")
    ones = np.ones(len(names))
    defaults = {"location": normal(0 * ones, 100 * ones), "scale": student_t(10 * ones, 0 * ones, 40 * ones)}
    if car_parts is None:
        defaults["df"] = gamma2(3 * ones, 0.2 * ones)
    else:
        defaults["car_rho"] = uniform(car_parts["rho_min"] * ones, car_parts["rho_max"] * ones)
    given, geostan = read_priors(prior)
    priors = resolve_priors(given, defaults, dict.fromkeys(defaults, names))
    ranges = {"scale": Parameter("scale", is_scale=True), "df": Parameter("df")}
    if car_parts is not None:
        ranges["car_rho"] = Parameter("car_rho", car_parts["rho_min"], car_parts["rho_max"])
    for key, k in itertools.product(ranges.keys() & given, range(len(names))):
        density(element(priors[key], k), ranges[key])
    limits = float(bounds[0]), float(bounds[1])
    labelled = not isinstance(se, Mapping) or any(isinstance(x, pd.Series | Mapping) for x in se.values())
    return MeasurementError(
        table,
        car_parts,
        priors,
        np.full(len(names), logit, dtype=bool),
        limits,
        labelled,
        tuple(defaults if geostan else given),
    )


def se_log(
    x: Any,
    se: Any,
    method: str = "mc",
    *,
    nsim: int = 5000,
    bounds: tuple[float, float] = (0, np.inf),
    seed: Seed = None,
) -> Any:
    """Turn standard errors of x into standard errors of log(x).

    Parameters
    ----------
    x, se : array_like
        Positive estimates, and their standard errors.
    method : {"mc", "delta"}
        Simulate from the normal distribution truncated to `bounds`, or use ``se / x``.
    nsim : int
        The number of simulations for each estimate.
    bounds : tuple of float
        Limits of the true values, not below zero.
    seed : int or Generator, optional

    Returns
    -------
    Series or ndarray
        A Series if `x` is one.
    """
    check_choice(method, ["mc", "delta"], "method")
    values, errors = np.atleast_1d(np.asarray(x, dtype=float)), np.atleast_1d(np.asarray(se, dtype=float))
    if values.ndim != 1 or values.shape != errors.shape:
        raise ValueError(
            f"`x` and `se` must be vectors of one length, not {values.shape} and {errors.shape}."
        )
    index = x.index if isinstance(x, pd.Series) else pd.RangeIndex(len(values))
    if isinstance(x, pd.Series) and isinstance(se, pd.Series):
        errors = align_rows(se, index, "se").to_numpy(float)
    refuse_areas(
        ~(values > 0) | np.isinf(values), index, "`x` is not a positive number", "It has no logarithm."
    )
    refuse_areas(~(errors >= 0) | np.isinf(errors), index, "`se` is negative or missing", "Use 0 if exact.")
    result = errors / values
    if method == "mc":
        from scipy.stats import truncnorm

        if not 0 <= bounds[0] < bounds[1]:
            raise ValueError(f"`bounds` must be (lower, upper) with 0 <= lower < upper, not {bounds!r}.")
        rng, nsim = generator(seed), check_integer(nsim, "nsim", 2)
        check_memory(20.0 * nsim, f"{nsim:,} simulations", "Lower `nsim`.")
        for i in np.flatnonzero(errors):
            low, high = (np.array(bounds) - values[i]) / errors[i]
            result[i] = np.log(
                truncnorm.rvs(low, high, values[i], errors[i], size=nsim, random_state=rng)
            ).std(ddof=1)
    return pd.Series(result, index=index, name=x.name) if isinstance(x, pd.Series) else result

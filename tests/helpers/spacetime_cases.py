"""The cases of spacetime.json, as calls to geostanpy, and their comparison with its `written` blocks."""

import functools

import monte_carlo
import numpy as np
import pandas as pd
import support

import geostanpy as gs

NAMES = [
    *("glasgow_leroux_2010", "glasgow_ar1", "pennsylvania_multilevel", "nc_sids_mcar"),
    *(f"spain_breast_type{k}" for k in (1, 2, 3, 4)),
]
VAGUE = dict.fromkeys(["intercept", "beta"], gs.normal(0, 1e5**0.5))
VARIANCE = gs.inv_gamma(1, 0.01, on="variance")


def graph(name):
    edges = support.table(f"{name}_edges")
    ids = pd.Index(pd.unique(support.table(name).iloc[:, 0]))
    A = np.zeros((len(ids), len(ids)))
    A[ids.get_indexer(edges["from"]), ids.get_indexer(edges["to"])] = 1
    return pd.DataFrame(A + A.T, ids, ids)


def call(name):
    """Return the model function with its arguments, and the data."""
    covariates = "observed ~ offset(log(expected)) + jsa + price + pm10"
    if name == "glasgow_leroux_2010":
        data = support.table("glasgow").query("year == 2010")
        model, options = (
            (gs.stan_car, covariates),
            {"type": "leroux", "prior": VAGUE | {"car_scale": VARIANCE}},
        )
    elif name == "glasgow_ar1":
        data, prior = (
            support.table("glasgow"),
            VAGUE | {"st_scale": VARIANCE, "st_rho_time": gs.uniform(0, 1)},
        )
        model, options = (gs.stan_glm, covariates + " + st(year, type='ar1')"), {"prior": prior}
    elif name == "pennsylvania_multilevel":
        data = support.table("pennsylvania")
        data["age"] = pd.Categorical(data["age"], ["70+", "60.69", "40.59", "Under.40"])
        data["race"] = pd.Categorical(data["race"], ["w", "o"])
        model = gs.stan_car, "cases ~ offset(log(population)) + age + gender + race + smoking"
        options = {"type": "leroux", "prior": VAGUE | {"car_scale": VARIANCE}}
    elif name == "nc_sids_mcar":
        data, model = (
            support.table("nc_sids_periods"),
            (gs.stan_car, "deaths ~ 0 + period + offset(log(births))"),
        )
        prior = {"beta": VAGUE["beta"], "car_scale": gs.student_t(2, 0, 1), "cor": gs.lkj(1.5)}
        options = {"type": "leroux", "outcome": "period", "prior": prior}
    else:
        data = support.table("spain_breast")
        model = gs.stan_icar, f"observed ~ offset(log(expected)) + rw1(year) + st(year, type={name[-1]})"
        prior = dict.fromkeys(["spatial_scale", "rw1_year_scale", "st_scale"], gs.pc(1, 0.01))
        options = {"type": "bym2", "prior": prior | {"intercept": gs.normal(0, 1000**0.5)}}
    table = support.reference("spacetime")["cases"][name]["data"][0].removesuffix(".csv")
    options |= {"area": data.columns[0], "C": graph(table), "family": "poisson", "quiet": True}
    return functools.partial(*model, data, **options), data


def as_written(name, fit):
    """Return the draws under the reference's names, and weights that give them its priors."""
    draws = fit.as_data_frame(list(fit.summary().index))
    weights = np.ones(len(draws))
    if name == "nc_sids_mcar":
        sd, r = fit.as_matrix("car_scale"), fit.as_matrix("cor")[:, 0]
        means = fit.spatial(summary=False).reshape(len(r), 2, -1).mean(axis=2)
        columns = [
            *(draws.iloc[:, :2].to_numpy() + means).T,
            *sd.T**2,
            r * sd.prod(axis=1),
            r,
            draws["car_rho"],
        ]
        # Huang and Wand's prior ties the scales to the correlation, which our nearest independent priors do
        # not.
        theirs = (1 - r**2) / ((2 + sd**2 * (1 - r[:, None] ** 2)) ** 2).prod(axis=1)
        weights = theirs * ((2 + sd**2) ** 1.5).prod(axis=1) / np.sqrt(1 - r**2)
        return pd.DataFrame(dict(zip(written(name)["posterior"], columns, strict=True))), weights
    for term in {"phi", "theta", "st"} & set(fit.terms) if name != "glasgow_ar1" else ():
        draws["intercept"] += fit.effect(term, summary=False).mean(axis=1)
    for scale in {"car_scale", "st_scale"} & set(draws):
        draws["tau2"] = draws[scale] ** 2
    names = {"car_rho": "rho", "st_rho_space": "rho.S", "st_rho_time": "rho.T", "rho": "phi"}
    names |= {"spatial_scale": "sd_space", "rw1_year_scale": "sd_time", "st_scale": "sd_interaction"}
    return draws.rename(columns=names), weights


def written(name):
    return support.reference("spacetime")["cases"][name]["written"]


def errors(name, fit, data):
    """Tabulate, for the parameters and some risks, the error of the mean in sds and the ratio of the sds.

    ``excess`` is the larger of the two errors beyond Monte Carlo error, of which the reference allows 0.1.
    """
    (draws, weights), answer = as_written(name, fit), written(name)
    key = support.reference("spacetime")["cases"][name]["risk_key"].split("|")
    rows = pd.Index(data[key].astype(str).agg("|".join, axis=1)).get_indexer(list(answer["risk"]))
    risks = pd.DataFrame(fit.fitted(summary=False)[:, rows], columns=list(answer["risk"]))
    ours = pd.concat([draws[list(answer["posterior"])], risks], axis=1)
    theirs = pd.DataFrame(answer["posterior"] | answer["risk"])
    mean = weights @ ours / weights.sum()
    sd = np.sqrt(weights @ (ours - mean) ** 2 / weights.sum())
    table = pd.DataFrame(
        {"mean": (mean - theirs.loc["mean"]) / theirs.loc["sd"], "sd": sd / theirs.loc["sd"]}
    )
    noise = monte_carlo.SIGMAS * monte_carlo.summarise(ours, monte_carlo.chains_of(fit), ours.columns).div(
        sd, axis=0
    )
    return table.assign(
        excess=np.maximum(table["mean"].abs() - noise["mcse"], (table["sd"] - 1).abs() - noise["mcse_sd"])
    )

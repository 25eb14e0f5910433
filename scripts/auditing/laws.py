"""The laws. Each is given a trial in which the model is already fitted, as ``fit``.

A law that refits the model calls the result ``other``.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from . import changes
from .changes import Change
from .model import Model
from .recipe import can_miss
from .routes import forcing
from .trial import Broken, Excused, Trial

#: In posterior sds: the error that an approximate method may have without a warning. It also leaves room for
#: weak default priors, which follow the data and so differ a little between equal tables.
SLACK = 0.3
#: Blank rows change the scaling of walks, so they give only about the same forecast.
FORECAST_SLACK = 0.5
#: For likelihood fits, as a share of a standard error or of the spread of the fitted values.
OPTIMISER = 0.03


@dataclass
class Law:
    """A law binds a model `when` that is so. A costly one is tried on only a `share` of the slow models."""

    check: Callable[[Trial], None]
    when: Callable[[Model], object] = lambda m: True
    share: float = 1.0


LAWS: dict[str, Law] = {}


def law(**conditions: object) -> Callable:
    return lambda check: LAWS.setdefault(check.__name__, Law(check, **conditions))


def can_forecast(m: Model) -> bool:
    return m.future is not None and m.bayesian


def fitted(m: Model, fit: str) -> str:
    """Write a fit's fitted values, as rates if the outcome is a count; draws by rows, or one row."""
    if m.bayesian:
        return f"{fit}.fitted(summary=False)"
    return f"{fit}.fitted(rates=True).to_numpy()[None]"


def forecast(m: Model, fit: str) -> str:
    """Write the draws of the later years' fitted values."""
    rows = "future.assign(E=1.0)" if "E" in m.data else "future"
    return f"{fit}.predict({rows}, type='response', summary=False, seed=1)"


def same_answer(trial: Trial, what: str, back: str = "{}", parameters: bool = False) -> None:
    """Compare `other`, whose rows may have moved or multiplied, with `fit`."""
    m = trial.model
    trial.run("rows = np.unique(data.row, return_index=True)[1]")
    ours, theirs = fitted(m, "fit"), back.format(f"{fitted(m, 'other')}[:, rows]")
    if not m.bayesian:
        tolerance = 10 * OPTIMISER if m.given("method", "Bayes", "CE") else OPTIMISER
        trial.same_numbers(f"{what}, fitted values", ours, theirs, tolerance)
        if not m.takes("seed"):  # otherwise the standard errors come from a short bootstrap
            ratios = (f"{fit}.coef['x'] / {fit}.vcov().loc['x', 'x'] ** 0.5" for fit in ("fit", "other"))
            trial.same_numbers(f"{what}, the z values of x", *ratios, OPTIMISER)
        return
    trial.same_posterior(f"{what}, fitted values", ours, theirs, SLACK)
    if parameters:
        draws = (f"{fit}.as_matrix(list(fit.summary().index))" for fit in ("fit", "other"))
        trial.same_posterior(f"{what}, parameters", *draws, SLACK)
        for term in trial["fit"].terms:
            draws = (f"{fit}.effect({term!r}, summary=False)" for fit in ("fit", "other"))
            trial.same_posterior(f"{what}, the effects of {term}", *draws, SLACK)


def unchanged_by(trial: Trial, made: list[Change], forecasts: bool) -> None:
    """Make all the changes in one refit. If that breaks the law, look for one change that does so alone."""
    m, own = trial.model, trial.branch()
    what, back = f"after a change in {made[0].name}" if len(made) == 1 else "after several changes", "{}"
    if forecasts:
        own.run(f"ahead = {forecast(m, 'fit')}")
    for change in made:
        own.run(*filter(None, [change.before]))
        if change.table != "d":
            own.run(*(f"d = {name}; {name} = {change.table}" for name in ["data", "future"][: 1 + forecasts]))
        terms = [term for term in [*m.terms, change.extra] if term not in ("", change.without)]
        m, back = replace(m, terms=terms, arguments=m.arguments | change.arguments), back.format(change.back)
    try:
        own.fit("other", m.call())
        same_answer(own, what, back)
        if forecasts:
            later = back.format(f"{forecast(m, 'other')}[:, np.argsort(future.row.to_numpy())]")
            own.same_posterior(f"{what}, forecasts", "ahead", later, SLACK)
    except Broken:
        for change in made if len(made) > 1 else []:
            with suppress(Excused):
                unchanged_by(trial, [change], forecasts)
        raise


# ---- The way the data is held does not matter


@law()
def units_and_labels(trial: Trial) -> None:
    m = trial.model
    units = [] if m.has("informed") else changes.units(m)
    unchanged_by(trial, [*units, *changes.labels(m)], can_forecast(m))


# ---- Equal likelihoods give equal posteriors


@law(share=0.6, when=lambda m: list(changes.equal_likelihoods(m)) and not m.has("informed"))
def equal_likelihoods(trial: Trial) -> None:
    unchanged_by(trial, list(changes.equal_likelihoods(trial.model)), forecasts=False)


# ---- Every route gives one answer


@law(share=0.6)
def large_routes(trial: Trial) -> None:
    """Take every route that large data would take, with another seed."""
    m = trial.model
    trial.fit("other", m.call(seed="2") if m.bayesian else m.call(), forcing())
    same_answer(trial, "on the routes for large data", parameters=True)


@law(share=0.6, when=lambda m: m.approximate)
def nuts(trial: Trial) -> None:
    try:
        trial.fit("other", trial.model.call(method="'nuts'"))
    except Excused:  # What is hard for NUTS is hard for EP too, so follow the warning's advice.
        if trial.model.has("gp", "gp_in_time"):  # on a mesh, that would take ten minutes or more
            raise
        trial.fit(
            "other",
            trial.model.call(method="'nuts'", iter="4500", warmup="500", control="{'adapt_delta': 0.98}"),
        )
    same_answer(trial, "against NUTS", parameters=True)


@law(when=lambda m: m.takes("local") and not m.given("estmethod", "sv-wls"))
def local_with_all_neighbours(trial: Trial) -> None:
    """With every earlier point as a neighbour, the nearest-neighbour process is the exact one."""
    m = trial.model
    if m.has("local"):
        trial.fit("fit", m.call(local="False"))
    trial.fit("other", m.call(local="{'neighbors': len(data)}"))
    same_answer(trial, "local against exact")


# ---- Results agree with each other


@law(when=lambda m: m.bayesian and not m.has("lag model"))
def predict_is_fitted(trial: Trial) -> None:
    m = trial.model
    terms = "" if m.layout == "panel" or m.terms else ", terms=True"
    trial.same_numbers(
        "predict and fitted",
        f"fit.fitted(summary=False, rates={m.family == 'binomial'}, trend={not m.has('auto-normal')})",
        f"fit.predict(data[::-1], type='response', summary=False{terms})[:, ::-1]",
    )


@law(when=lambda m: any(term.startswith("gp(") for term in m.terms) and "slx" not in m.arguments)
def surface_is_predict(trial: Trial) -> None:
    m = trial.model
    rows = "data" if m.future is None else "future"
    trial.run(f"grid = {rows}.drop_duplicates(['east', 'north']).assign(people=lambda d: 1.0 + d.row)")
    exposed = "grid.assign(E=1.0)" if "E" in m.data else "grid"
    trial.run(f"draws = fit.predict({exposed}, type='response', summary=False, seed=1)")
    cells = "fit.surface(grid, seed=1)['mean'].to_series().dropna()"
    trial.same_numbers("the surface and predict", "np.sort(draws.mean(axis=0))", f"np.sort({cells})")
    whole = "fit.aggregate(newdata=grid, population='people', summary=False, seed=1)[:, 0]"
    trial.same_numbers("the mean of a grid", "np.average(draws, axis=1, weights=grid.people)", whole)


@law(share=0.6, when=lambda m: can_forecast(m) and can_miss(m) and m.approximate)
def forecast_is_blank_rows(trial: Trial) -> None:
    m = trial.model
    trial.run(f"ahead = {forecast(m, 'fit')}", "data = pd.concat([data, future], ignore_index=True)")
    trial.fit("other", m.call())
    blank = f"{fitted(m, 'other')}[:, -len(future):]"
    trial.same_posterior("forecasts and blank rows", "ahead", blank, FORECAST_SLACK)


@law(when=lambda m: m.bayesian)
def tables_follow_draws(trial: Trial) -> None:
    m = trial.model
    by, pool = "year" if "year" in m.data else "g", "mean" if m.continuous else "sum"
    trial.run("draws = fit.fitted(summary=False, rates=False)", "level = np.median(draws)")
    trial.same_numbers("fitted means", "draws.mean(axis=0)", "fit.fitted(rates=False)['mean']")
    trial.same_numbers("exceedances", "(draws > level).mean(axis=0)", "fit.exceedance(level, rates=False)")
    trial.same_numbers(
        "aggregates",
        f"pd.DataFrame(draws.T).groupby(data.{by}.to_numpy()).{pool}().T",
        f"fit.aggregate({by!r}, rates={m.continuous}, summary=False)",
    )
    trial.same_numbers("coefficients", "fit.as_matrix(list(fit.coef.index)).mean(axis=0)", "fit.coef")


@law(when=lambda m: m.has("lag model"))
def impacts_are_dense(trial: Trial) -> None:
    """With S = inv(I - rho W) (beta I + gamma W), the impacts are its mean diagonal and mean row sum."""
    gamma = (
        "fit.as_matrix('gamma')[0, 0]" if trial.model.has("slx") or trial.model.given("type", "SDLM") else 0
    )
    trial.run(
        "W, I = A / A.sum(axis=1, keepdims=True).clip(1), np.eye(len(A))",
        f"rho, beta, gamma = *fit.as_matrix(['sar_rho', 'x'])[0], {gamma}",
        "S = np.linalg.solve(I - rho * W, beta * I + gamma * W)",
    )
    for route in ("", forcing("series for eigenvalues")):
        trial.run(f"{route}found = fit.impacts().samples['x']")
        dense = "np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / len(S)"
        trial.same_numbers("impacts", dense, "np.asarray(found)[0]", 1e-4)


@law(share=0.5, when=lambda m: m.layout in ("map", "panel"))
def exported_table_is_fitted(trial: Trial) -> None:
    m = trial.model
    trial.run(
        "import geopandas, shapely",
        "east, north = data.groupby('area')[['east', 'north']].first().loc[ids].round().T.to_numpy()",
        "shapes = geopandas.GeoDataFrame(index=ids, geometry=shapely.box(east, north, east + 1, north + 1))",
        "table = fit.to_geodataframe(shapes, by='row')",
        "with TemporaryDirectory() as folder: fit.report(f'{folder}/a.html', shapes)",
    )
    if m.bayesian or not m.continuous:  # `fitted` of a Gaussian likelihood fit may leave out the field
        trial.same_numbers(
            "fitted and exported values", f"{fitted(m, 'fit')}.mean(axis=0)", "table['fitted']"
        )


@law()
def saved_fit_is_the_same(trial: Trial) -> None:
    m = trial.model
    trial.run(
        "with TemporaryDirectory() as folder: fit.save(path := f'{folder}/a.gsfit'); other = gs.load(path)",
    )
    results = [fitted(m, "{0}"), "{0}.vcov()", *([forecast(m, "{0}")] if can_forecast(m) else [])]
    for result in results:
        trial.same_numbers("a fit and its saved copy", result.format("fit"), result.format("other"))


# ---- Nothing else happens

#: Each gives numbers for the rows that are `seen`, which have an outcome, or for something other than rows.
BAYESIAN_RESULTS = [
    "fit.summary()[['mean', 'sd']]",
    "fit.hpd()",
    "fit.residuals(summary=False, type='pearson')[:, seen]",
    "fit.spatial()[['mean', 'sd']]",
    "[fit.effect(name)['sd'].sum() for name in fit.terms]",
    "fit.posterior_predict(20, seed=1)",
    "fit.log_lik()[:, seen]",
    "fit.waic()",
    "fit.dic()",
    "fit.loo(pointwise=True)['elpd_loo'].sum()",
]
LIKELIHOOD_RESULTS = ["fit.coef", "fit.confint().loc['x']", "fit.residuals()[seen]", "fit.predict(data)"]


@law()
def results_are_finite(trial: Trial) -> None:
    """Each result is finite, or is refused with a ValueError."""
    trial.run("seen = data.y.notna().to_numpy()")
    for result in BAYESIAN_RESULTS if trial.model.bayesian else LIKELIHOOD_RESULTS:
        own = trial.branch()
        with suppress(Excused):
            own.run(f"result = {result}", may_refuse=True)
            if not np.isfinite(np.asarray(own["result"], dtype=float)).all():
                own.fail(f"{result} is not finite", "print(result)")


# ---- The truth is covered: this law binds many models together, so the summary judges it


def coverage(trial: Trial) -> dict[str, float]:
    """Return the share of true values that lie within their 95% intervals."""
    m = trial.model
    if m.has("implicit"):
        return {}
    if not m.bayesian:
        trial.run("low, high = fit.confint().loc['x']")
        return {"slopes": float(trial["low"] < m.slope < trial["high"])}
    truth, shares = m.hidden["truth"].to_numpy(), {}
    parts = {"fitted values": (fitted(m, "fit"), m.data), "forecasts": (forecast(m, "fit"), m.future)}
    for name, (draws, table) in parts.items():
        if table is not None:
            trial.run(f"low, high = np.quantile({draws}, [0.025, 0.975], axis=0)")
            own = truth[table["row"]]
            shares[name] = float(np.mean((trial["low"] < own) & (own < trial["high"])))
    return shares

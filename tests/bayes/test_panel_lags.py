"""Lags that act within each period, against dense algebra and the R package splm."""

import geopandas
import monte_carlo as mc
import numpy as np
import pandas as pd
import pytest
import shapely
import support
from scipy import special

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

W = gs.row_standardize(support.lattice(3, 4)).toarray()
AREAS, YEARS = len(W), [2001, 2002, 2003, 2004]
RUN = {"area": "area", "C": W, "chains": 1, "iter": 1600, "seed": 1, "quiet": True, "cores": 1}
BRIEF = RUN | {"iter": 60}


def between(data):
    year, area = data.year.to_numpy(), data.area.to_numpy()
    return W[np.ix_(area, area)] * (year[:, None] == year)


def panel():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"area": np.tile(range(AREAS), 4), "year": np.repeat(YEARS, AREAS)})
    data = data.assign(x=rng.normal(size=len(data))).sample(frac=1, random_state=rng)
    mean = data.x + 0.5 * between(data) @ data.x + rng.normal(size=len(data))
    return data.assign(y=np.linalg.solve(np.eye(len(data)) - 0.4 * between(data), mean))


@pytest.mark.filterwarnings("ignore:There are no maps")
def test_a_durbin_panel_matches_the_dense_posterior_and_its_results_follow(tmp_path):
    data = panel()
    prior = {"intercept": gs.normal(0, 3), "beta": gs.normal(0, 3), "sar_scale": gs.fixed(1)}
    fit = gs.stan_sar("y ~ x + factor(year)", data, type="SDLM", time="year", prior=prior, **RUN)
    assert [name for name in fit.coef.index if name.startswith("w.")] == ["w.x"]

    lag, eye, grid = between(data), np.eye(len(data)), np.linspace(-0.99, 0.99, 400)
    X = np.column_stack([np.ones(len(data)), lag @ data.x, data.x, pd.get_dummies(data.year).iloc[:, 1:]])
    filtered = data.y.to_numpy() - grid[:, None] * (lag @ data.y.to_numpy())
    forms = (filtered @ np.linalg.inv(eye + 9 * X @ X.T) * filtered).sum(axis=1)
    chance = special.softmax([np.linalg.slogdet(eye - rho * lag)[1] for rho in grid] - forms / 2)
    wanted = pd.DataFrame({"mean": [chance @ grid], "sd": [np.sqrt(chance @ (grid - chance @ grid) ** 2)]})
    mc.assert_close(mc.parameters(fit, ["sar_rho"]), wanted, 0.01, 0.01)

    coef, rho = fit._draws["coef"][0, 0], fit._draws["sar_rho"][0, 0]
    multiplier = np.linalg.inv(eye - rho * lag)
    change = multiplier @ (coef[2] * eye + coef[1] * lag)
    impacts = fit.impacts().samples["x"].iloc[0]
    np.testing.assert_allclose(
        impacts[["direct", "total"]], np.r_[change.trace(), change.sum()] / len(data), 1e-5
    )
    np.testing.assert_allclose(fit.fitted(summary=False)[0], X @ coef + rho * lag @ data.y)
    trend = fit.spatial()["mean"].loc[list(zip(data.area, data.year, strict=True))]
    np.testing.assert_allclose(trend, fit._draws["sar_rho"].mean() * lag @ data.y)
    shapes = geopandas.GeoDataFrame(geometry=shapely.box(*np.divmod(range(AREAS), 4), 9, 9))
    np.testing.assert_allclose(fit.to_geodataframe(shapes, by="row")["spatial"], trend)
    by_area = fit.to_geodataframe(shapes)["spatial"]
    np.testing.assert_allclose(by_area, fit.spatial()["mean"][by_area.index])
    expected = pd.Series(multiplier @ X @ coef, data.index)
    for rows in (data.sort_values("x"), data[data.year == 2003]):
        np.testing.assert_allclose(fit.predict(rows, summary=False)[0], expected[rows.index], atol=1e-6)
    with pytest.raises(ValueError, match=r"one row for each area.* 5 in 2002"):
        fit.predict(data.query("not (area == 5 and year == 2002)"), terms=False)

    fit.save(tmp_path / "fit.gsfit")
    again = gs.load(tmp_path / "fit.gsfit")
    np.testing.assert_array_equal(again.predict(data, summary=False), fit.predict(data, summary=False))
    again.report(tmp_path / "page.html")
    assert "Spatial lags act within each year" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_lag_model_takes_terms_and_finds_its_periods_in_them():
    data = panel()
    fit = gs.stan_sar("y ~ x + rw1(year) + (0 + x | area)", data, type="SLM", **BRIEF)
    assert fit.time == "year"
    draws = {name: values[0, 0] for name, values in fit._draws.items()}
    slopes = draws["coef"][1] + draws["iid_area_x"][data.area]
    change = np.linalg.inv(np.eye(len(data)) - draws["sar_rho"] * between(data)) * slopes
    impacts = fit.impacts().samples["x"].iloc[0]
    np.testing.assert_allclose(
        impacts[["direct", "total"]], np.r_[change.trace(), change.sum()] / len(data), 1e-5
    )


@pytest.mark.parametrize(("terms", "options"), [("rw1(year)", {}), ("year", {"time": "year"})])
def test_a_covariate_that_changes_is_lagged_within_periods(terms, options):
    data = panel().assign(lag=lambda d: between(d) @ d.x)
    data = pd.concat([data, data.assign(y=data.y + 1)], ignore_index=True)  # two strata in each cell
    run = BRIEF | {"method": "ep", "family": "gaussian"}
    fit = gs.stan_icar(f"y ~ x + {terms}", data, slx="~ x", **run | {"C": 1.0 * (W > 0)}, **options)
    np.testing.assert_allclose(fit._regression.X[:, 1], data.lag, atol=1e-12)

    # Neighbours that new rows leave out keep their fitted covariate, of that year.
    np.testing.assert_allclose(fit.predict(data.iloc[:5], summary=False), fit.fitted(summary=False)[:, :5])
    year = data[data.year == 2002].drop_duplicates("area")
    raised = fit.predict(year.assign(x=year.x + 1), summary=False) - fit.predict(year, summary=False)
    np.testing.assert_allclose(raised.mean(axis=0), fit.coef["x"] + fit.coef["w.x"])
    with pytest.raises(ValueError, match=r"changes over time.* in 2005"):
        fit.predict(year.iloc[:1].assign(year=2005))


@pytest.mark.parametrize("options", [{"type": "SLM"}, {"type": "SEM", "slx": "~ x"}])
def test_a_panel_needs_its_periods_and_all_its_rows(options):
    data, formula = panel(), "y ~ x + factor(year)"
    with pytest.raises(ValueError, match="pass time='year'"):
        gs.stan_sar(formula, data, **options, **BRIEF)
    lacking = (data.area == 5) & (data.year == 2002)
    with pytest.raises(ValueError, match=r"unbalanced.* area 5 in 2002"):
        gs.stan_sar(formula, data[~lacking], time="year", **options, **BRIEF)
    fit = gs.stan_sar(formula, data.assign(y=data.y.mask(lacking)), time="year", **options, **BRIEF)
    assert fit.nobs == len(data) - 1 and np.isfinite(fit.fitted()["mean"]).all()


def test_time_is_refused_where_it_would_do_nothing():
    with pytest.raises(ValueError, match="has neither"):
        gs.stan_sar("y ~ x", panel(), time="year", **BRIEF)
    with pytest.raises(ValueError, match="`time` needs `area`"):
        gs.stan_sar("y ~ x", panel(), time="year", type="SLM")


def test_agreement_with_splm():
    wanted, links = (
        support.reference("surfaces")["cases"]["produc_panel"]["published"]["lag"],
        support.table("produc_weights"),
    )
    weights = links.pivot_table("weight", "from", "to", fill_value=0)
    covariates = ["log(pcap)", "log(pc)", "log(emp)", "unemp"]
    formula = f"log(gsp) ~ {' + '.join(covariates)} + factor(state)"
    options = RUN | {"area": "state", "C": weights}
    fit = gs.stan_sar(formula, support.table("produc"), time="year", type="SLM", **options)
    theirs = pd.DataFrame({"mean": [wanted["rho"], *wanted["beta"]], "sd": [wanted["rho_se"], *wanted["se"]]})
    mc.assert_close(mc.parameters(fit, ["sar_rho", *covariates]), theirs, mean=0.2, sd=0.1)

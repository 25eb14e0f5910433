"""Surfaces and districts against dense kriging, quadrature and the draws of `predict`."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import geostanpy as gs
from geostanpy.likelihood.spmodel import surface as kriging
from geostanpy.surfaces.response import Response

pytestmark = pytest.mark.filterwarnings("error::geostanpy.GeostanpyWarning")
NORMAL = np.linspace(-9, 9, 721)


def averaged(function, eta, sd):
    """E function(eta + sd z), by the trapezium rule."""
    values = function(np.asarray(eta)[..., None] + np.asarray(sd)[..., None] * NORMAL)
    return np.average(values, axis=-1, weights=stats.norm.pdf(NORMAL))


def flat(surface, name):
    values = surface[name].to_numpy().ravel()
    return values[~np.isnan(values)]


def dense_kriging(survey, cells):
    """The mean and covariance of log(zinc) without its nugget, with a flat prior on the coefficients."""
    old, new = survey[["east", "north"]], cells[["east", "north"]]
    S, C, K = (0.5 * np.exp(-cdist(a, b) / 3000) for a, b in ((old, old), (new, old), (new, new)))
    X, X0 = (np.c_[np.ones(len(x)), x.z] for x in (survey, cells))
    system = np.block([[S + 0.2 * np.eye(len(S)), X], [X.T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.c_[C, X0].T).T
    return weights[:, :-2] @ np.log(survey.zinc), K - weights @ np.c_[C, X0].T


@pytest.mark.parametrize("variance", [0.01, 0.15, 0.39, 1, 4, 16])
def test_the_logit_is_averaged_accurately(variance):
    eta, response = np.linspace(-12, 6, 37), Response("logit")
    exact = averaged(special.expit, eta, np.sqrt(variance))
    assert_allclose(response.mean(eta, variance), exact, rtol=3e-4)
    assert_allclose(response.mean(response.predictor(0.2, np.array([variance])), variance), 0.2)


def test_kriged_surface_and_its_undone_log(kriged, survey, raster, cells):
    mean, covariance = dense_kriging(survey, cells.dropna())
    sd = np.sqrt(covariance.diagonal())
    laws = {False: stats.norm(mean, sd), True: stats.lognorm(sd, scale=np.exp(mean + 0.2 / 2))}
    for undo_log, law in laws.items():
        found = kriged.surface(raster, threshold=1.2, level=0.9, undo_log=undo_log)
        for name, value in zip(found, (law.mean(), law.std(), *law.interval(0.9), law.sf(1.2)), strict=True):
            assert_allclose(flat(found, name), value, atol=1e-9)
    assert found.attrs["unit"] == "zinc"
    scale = np.log(10) ** -2
    known = gs.spcov_initial("exponential", de=0.5 * scale, ie=0.2 * scale, range=3000, known="given")
    decimal = gs.splm("log10(zinc) ~ z", survey, spcov_initial=known, quiet=True)
    assert_allclose(
        decimal.surface(raster, threshold=1.2, level=0.9, undo_log=True).to_dataarray(), found.to_dataarray()
    )


@pytest.mark.parametrize("most_exact", [3000, 0])
def test_kriged_districts_have_the_dense_moments(
    kriged, survey, cells, raster, districts, shares, most_exact, monkeypatch
):
    monkeypatch.setattr(kriging, "_MOST_EXACT", most_exact)
    monkeypatch.setattr(kriging, "_NUMBERS_AT_ONCE", 1e6)
    mean, covariance = dense_kriging(survey, cells.dropna())
    w = (shares * cells.under5.to_numpy())[:, cells.z.notna()]
    options = {"newdata": raster, "population": "under5", "samples": 20_000, "seed": 1}
    draws = kriged.aggregate(districts, rates=False, summary=False, **options)
    sd = np.sqrt(np.diag(w @ covariance @ w.T))
    assert_allclose(draws.mean(axis=0) / sd, w @ mean / sd, atol=SIGMAS / 20_000**0.5)
    assert_allclose(
        np.cov((draws / sd).T), w @ covariance @ w.T / np.outer(sd, sd), atol=SIGMAS / 10_000**0.5
    )
    table = kriged.aggregate(districts.segmentize(50).to_crs(4326), undo_log=True, **options)
    expected = w @ np.exp(mean + (covariance.diagonal() + 0.2) / 2) / w.sum(axis=1)
    assert (abs(table["mean"] - expected) < SIGMAS * table["sd"] / 20_000**0.5).all()
    assert_allclose(table["exposure"], w.sum(axis=1), rtol=1e-5)


def test_a_glm_averages_over_its_nugget_and_absent_groups(survey, cells, monkeypatch):
    known = {
        "spcov_initial": gs.spcov_initial("exponential", de=0.5, ie=0.2, range=3000, known="given"),
        "randcov_initial": gs.randcov_initial({"team": 0.3}, known="given"),
    }
    formula, cells = "cbind(positive, 30 - positive) ~ z", cells.dropna()
    fit = gs.spglm(
        formula, survey, family="binomial", xcoord="east", ycoord="north", random="~ team", **known
    )
    with pytest.warns(gs.GeostanpyWarning, match="not fitted to"):
        new = {"block": True, "type": "response", "allow_new_levels": True}
        means = [fit.predict(cells[k : k + 1].assign(team=99), **new).item() for k in range(5)]
    with pytest.warns(gs.GeostanpyWarning, match="averages over its effects"):
        found = fit.surface(cells, threshold=0.3)
    assert_allclose(flat(found, "mean")[:5], means, rtol=3e-4)
    at_limit = fit.surface(cells, threshold=flat(found, "upper")[0], at={"team": None})
    assert_allclose(flat(at_limit, "exceedance")[0], 0.025)

    monkeypatch.setattr(kriging, "_MOST_EXACT", 0)
    cells = cells.assign(team=2, number=np.arange(len(cells)))
    drawn, exact = fit.aggregate("number", newdata=cells, samples=5000, seed=1), fit.surface(cells)
    for name in ("mean", "sd"):
        assert (abs(drawn[name] - flat(exact, name)) < SIGMAS * flat(exact, "sd") / 5000**0.5).all()


def test_districts_can_allow_for_the_covariance_parameters(survey, cells):
    known = gs.spcov_initial("exponential", ie=0, range=3000, known="given")
    fit, cell = gs.splm("zinc ~ z", survey[:9], xcoord="east", ycoord="north", spcov_initial=known), cells[:1]
    limits = fit.predict(cell, interval="prediction", uncertainty="integrated")[["lower", "upper"]].to_numpy()
    draws = fit.aggregate(newdata=cell, uncertainty="integrated", samples=50_000, summary=False, seed=1)
    assert_allclose((draws < limits).mean(axis=0), [0.025, 0.975], atol=SIGMAS * (0.025 / 50_000) ** 0.5)


def test_posterior_surface_and_districts_follow_from_the_draws(prevalence, cells, raster, districts, shares):
    known = cells.dropna()
    eta = prevalence.predict(known.assign(village=0), summary=False, seed=1)
    eta -= prevalence.as_matrix("iid_village")[:, :1]
    p = np.array(
        [
            averaged(special.expit, *draw)
            for draw in zip(eta, prevalence.as_matrix("iid_village_scale"), strict=True)
        ]
    )
    found = prevalence.surface(raster, threshold=0.3, seed=1)
    expected = p.mean(axis=0), p.std(axis=0, ddof=1), *np.quantile(p, [0.025, 0.975], axis=0)
    for name, value in zip(found, expected, strict=False):
        assert_allclose(flat(found, name), value, rtol=3e-4)
    assert_allclose(flat(found, "exceedance"), (p > 0.3).mean(axis=0), atol=1.01 / len(p))

    w = (shares * cells.under5.to_numpy())[:, cells.z.notna()]
    options = {"newdata": raster, "population": "under5", "seed": 1}
    table = prevalence.aggregate(districts, per=100, threshold=30, **options)
    rates = 100 * p @ w.T / w.sum(axis=1)
    assert_allclose(table[["2.5%", "97.5%"]], np.quantile(rates, [0.025, 0.975], axis=0).T, rtol=3e-4)
    assert_allclose(table["exceedance"], (rates > 30).mean(axis=0), atol=1.01 / len(p))
    assert_allclose(table["count"], (p @ w.T).mean(axis=0), rtol=3e-4)
    assert_allclose(table["covered"], shares[:, cells.z.notna()].sum(axis=1) / shares.sum(axis=1))
    assert table.geometry.geom_equals(districts.geometry).all()
    assert_allclose(
        prevalence.aggregate(districts, rates=False, summary=False, **options), p @ w.T, rtol=3e-4
    )


def test_rates_times_and_forecasts(quick_gp, cells, districts, monkeypatch):
    formula = "cases ~ offset(log(people / 1000)) + z + gp(east, north) + rw1(year) + (1 + z | team)"
    known = {
        "iid_team_scale": gs.fixed(0.3),
        "iid_team_z_scale": gs.fixed(0.2),
        "rw1_year_scale": gs.fixed(0.4),
    }
    fit, cells = quick_gp(formula, "poisson", **known), cells.dropna()
    monkeypatch.setattr("geostanpy.bayes.results.surface._ROWS_AT_ONCE", 50)
    years = pd.concat([cells.assign(year=year, team=1) for year in (2021, 2024)])
    rates = fit.predict(years.assign(people=1000), type="response", summary=False, seed=1)
    found = fit.surface(cells, at={"year": [2021, 2024], "team": 1}, seed=1)
    assert found["mean"].dims == ("year", "y", "x")
    assert_allclose(flat(found, "mean"), rates.mean(axis=0))
    assert fit.surface(years[::-1], seed=1).equals(found)
    assert fit.surface(years, at={"year": 2024}, seed=1)["mean"].dims == ("y", "x")
    assert_allclose(fit.surface(years, per=100_000, seed=1)["upper"], 100 * found["upper"])

    # The offset is per 1,000 people, and all cells share the draws of the later year.
    totals = (rates * years.under5.to_numpy() / 1000).reshape(len(rates), 2, -1).sum(axis=2)
    assert_allclose(
        fit.aggregate(newdata=years, population="under5", rates=False, summary=False, seed=1), totals
    )
    table = fit.aggregate(districts, newdata=years, population="under5", seed=1)
    assert table.index[4] == ("<b>Ring</b>", 2024)
    alone = fit.aggregate(districts, newdata=cells, at={"year": 2021, "team": 1}, population="under5", seed=1)
    assert_allclose(table["count"].xs(2021, level="year"), alone["count"])
    assert len(gs.plot_surface(table, "mean").axes) == len(gs.plot_surface(found, "sd").axes) == 3

    intercept, slope, cor = (fit.as_matrix(f"iid_team{name}") for name in ("_scale", "_z_scale", "_cor"))
    z, effects = cells.z.to_numpy(), fit.as_matrix("iid_team")
    own = effects[:, [1]] + effects[:, [7]] * z
    variance = intercept**2 + 2 * cor * intercept * slope * z + (slope * z) ** 2
    expected = rates[:, : len(cells)] * np.exp(variance / 2 - own)
    assert_allclose(
        flat(fit.surface(cells, at={"year": 2021, "team": None}, seed=1), "mean"), expected.mean(axis=0)
    )


def test_all_blocks_share_the_forecast_of_a_field(quick_gp, cells, monkeypatch):
    known = {"gp_year_range": gs.fixed(9000), "gp_year_scale": gs.fixed(0.7)}
    fit = quick_gp("log(zinc) ~ gp(east, north, time=year, type='rw1')", "gaussian", field=known)
    years = pd.concat([cells.assign(year=year) for year in (2022, 2023, 2025)])
    monkeypatch.setattr("geostanpy.bayes.results.surface._ROWS_AT_ONCE", 50)
    draws = fit.predict(years, summary=False, seed=1).reshape(-1, 3, len(cells))
    assert_allclose(fit.aggregate(newdata=years, summary=False, seed=1), draws.mean(axis=2), atol=1e-12)


def test_a_bayesian_log_is_undone_with_its_noise(quick_gp, cells):
    fit, cells = quick_gp("log(zinc) ~ offset(z) + gp()", "gaussian"), cells.dropna()
    points = geopandas.GeoDataFrame(
        cells, geometry=geopandas.points_from_xy(cells.east, cells.north), crs=32617
    )
    expected = np.exp(fit.predict(points, summary=False, seed=1) + fit.as_matrix("sigma") ** 2 / 2)
    assert_allclose(flat(fit.surface(points, undo_log=True, seed=1), "mean"), expected.mean(axis=0))


def test_districts_that_the_grid_misses(prevalence, raster, districts):
    moved = districts.translate(-1200, 0)
    with pytest.warns(gs.GeostanpyWarning) as caught:
        table = prevalence.aggregate(moved, newdata=raster)
    assert "no estimate for '=Tiny'" in str(caught[0].message)
    assert "less than 90% of 'Ayo'" in str(caught[1].message)
    assert table["mean"].isna().tolist() == [False, False, True]
    with pytest.warns(gs.GeostanpyWarning, match="people of .Ayo.* live in masked cells"):
        prevalence.aggregate(
            districts, newdata=raster.assign(z=raster.z.where(raster.y != raster.y[1])), population="under5"
        )
    with pytest.raises(ValueError, match="No district overlaps"):
        prevalence.aggregate(districts.translate(1e5, 0), newdata=raster)
    with pytest.raises(ValueError, match="no polygon"):
        prevalence.aggregate(districts.centroid, newdata=raster)
    with pytest.raises(ValueError, match="Totals need `population`"):
        prevalence.aggregate(districts, newdata=raster, rates=False)
    with pytest.raises(ValueError, match="negative"):
        prevalence.aggregate(districts, newdata=raster.assign(under5=-raster.under5), population="under5")
    with pytest.warns(gs.GeostanpyWarning, match="far from the data"):
        prevalence.surface(raster.assign_coords(x=raster.x / 1000, y=raster.y / 1000))


def test_scattered_points_count_once(kriged):
    rng = np.random.default_rng(1)
    xy = np.r_[rng.uniform(0, 10_000, (200, 2)), [[5000, 4321]]] + [500_000, 4_000_000]
    homes = geopandas.GeoDataFrame({"z": 0.0, "people": np.ones(201)}, geometry=shapely.points(xy), crs=32617)
    halves = geopandas.GeoSeries(shapely.box([5e5, 5.05e5], 4e6, [5.05e5, 5.1e5], 4.01e6), crs=32617)
    west = (xy[:, 0] < 505_000).sum()
    table = kriged.aggregate(halves, newdata=homes, population="people", samples=10)
    assert table["exposure"].tolist() == [west + 0.5, 200.5 - west]


def test_models_without_points_have_no_surface(survey, raster):
    plain = gs.stan_glm("zinc ~ z", survey, method="laplace", seed=1, quiet=True)
    for fit in (plain, gs.splm("zinc ~ z", survey, spcov_type="none")):
        with pytest.raises(ValueError, match="A surface needs"):
            fit.surface(raster)

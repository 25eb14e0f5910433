"""Fields over points, against the exact Matérn covariance and its dense posterior."""

import dense_fields as dense
import geopandas
import monte_carlo
import numpy as np
import pandas as pd
import pytest
from stan_engines import ENGINES

import geostanpy as gs
from geostanpy.latent.densities import Parameter, density
from geostanpy.terms import resolution
from geostanpy.terms.mesh import Matern, Mesh
from geostanpy.terms.stations import WINDOW, Stations

EP = {"method": "ep", "seed": 1, "quiet": True, "chains": 1, "cores": 1}
WIDE = {"intercept": gs.normal(0, 10)}
#: What the resolution may cost, in posterior sds and as a share of an sd.
MEANS, SDS = 0.2, 0.1


def known(range_, name="gp", sigma=0.5):
    return WIDE | {f"{name}_range": gs.fixed(range_), f"{name}_scale": gs.fixed(1), "sigma": gs.fixed(sigma)}


def survey(n=30, range_=0.6, noise=0.5, clustered=False, new=0):
    return dense.survey(np.random.default_rng(1), n, range_, noise, clustered, new)


def kriged(covariance, y, sigma=0.5):
    """Return the exact posterior of all rows, of which the first have the outcomes."""
    covariance, n = covariance + 100, len(y)
    weights = np.linalg.solve(covariance[:n, :n] + sigma**2 * np.eye(n), covariance[:n])
    variance = covariance.diagonal() - (weights * covariance[:n]).sum(axis=0)
    return pd.DataFrame({"mean": np.asarray(y) @ weights, "sd": np.sqrt(variance)})


def assert_predicts(fit, rows, exact):
    draws = fit.predict(rows, summary=False, seed=1)
    monte_carlo.assert_close(monte_carlo.summarise(draws, monte_carlo.chains_of(fit)), exact, MEANS, SDS)


def test_the_mesh_has_the_matern_covariance_and_its_determinant():
    rng = np.random.default_rng(0)
    places = rng.random((25, 2))
    field = Matern("r", Mesh.around(places, 0.07, rng.integers(2, size=25), 2.0), 0.6)
    vertices, weights, lacking = field.interpolate(places)
    Z = np.zeros((25, field.size))
    np.put_along_axis(Z, vertices, weights, axis=1)
    Q = {r: field.precision({"r": r}).toarray() for r in (0.6, 2.0)}
    assert np.abs(Z @ np.linalg.solve(Q[0.6], Z.T) - dense.matern(places, places, 0.6)).max() < 0.06
    assert not lacking.any()
    gaps = [np.linalg.slogdet(Q[r])[1] - field.log_determinant({"r": r}) for r in Q]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


@pytest.mark.parametrize("range_", [3, 30, 3000])
def test_a_range_far_beyond_the_mesh_keeps_the_variance_of_the_field(range_):
    places = np.random.default_rng(0).random((10, 2))
    field = Matern("r", Mesh.around(places, 0.15, np.zeros(10, dtype=int), 2.0), 1.0)
    covariance = np.linalg.inv(field.precision({"r": range_}).toarray())
    inner = np.linalg.norm(field.mesh.vertices - 0.5, axis=1) < 0.7
    exact = dense.matern(field.mesh.vertices[inner], field.mesh.vertices[inner], range_)
    assert covariance[np.ix_(inner, inner)] == pytest.approx(exact, abs=0.1)
    draws = field.sample({"r": np.array([range_])}, 1, 4000, np.random.default_rng(0))[0]
    assert draws.var(axis=1) == pytest.approx(covariance.diagonal(), rel=5 * (2 / 4000) ** 0.5)


def test_stations_have_the_matern_precision_across_their_window():
    places = np.random.default_rng(0).random((20, 2))
    field = Stations("r", places, 0.5)
    for factor, error in [(1, 1e-5), (0.7, 0.02), (2, 0.02), (1 / WINDOW, 0.05), (WINDOW, 0.05)]:
        Q = field.precision({"r": 0.5 * factor}).toarray()
        assert np.abs(np.linalg.eigvals(Q @ dense.matern(places, places, 0.5 * factor)) - 1).max() < error
        assert field.log_determinant({"r": 0.5 * factor}) == pytest.approx(np.linalg.slogdet(Q)[1], abs=1e-4)


def test_the_prior_of_the_range_has_its_stated_tail():
    log_density, ranges = (
        density(gs.pc_range(20, 0.05), Parameter("r", is_range=True)),
        np.geomspace(1, 1e7, 10**5),
    )
    mass = np.exp(log_density(ranges)) * ranges
    assert mass[ranges < 20].sum() / mass.sum() == pytest.approx(0.05, abs=1e-4)


def test_the_whole_posterior_is_the_exact_one():
    rows, priors = survey(50, clustered=True, noise=0.3, new=45), dense.Priors(10, 0.1, 3)
    fit = gs.stan_glm("y ~ x + gp(e, n)", rows[:50], prior=priors.for_fit(), iter=6000, **EP)
    X, places = np.c_[np.ones(len(rows)), rows.x], rows[["e", "n"]].to_numpy()
    errors = dense.gaussian(rows.y[:50].to_numpy(), X, places, priors, points=16).errors(fit, rows)
    assert max(errors["coefficients"], errors["fitted"], errors["predicted"]) < 0.2
    assert errors["range"] < 0.3


@pytest.mark.filterwarnings("ignore:The draws may be unreliable")
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("term", ["gp", "gp_t"])
def test_nuts_agrees_with_ep(engine, term):
    rng = np.random.default_rng(1)
    data = survey(5).merge(pd.DataFrame({"t": range(15)}), how="cross")
    data["y"] = rng.poisson(np.exp(0.5 * data.y + rng.normal(0, 0.3, len(data))))
    formula = "y ~ gp(e, n)" if term == "gp" else "y ~ gp(e, n, time=t, type='iid')"
    options = {"family": "poisson", "prior": {f"{term}_range": gs.lognormal(0.5, 0.2)}}
    ep = gs.stan_glm(formula, data, **options, **EP)
    nuts = gs.stan_glm(formula, data, engine=engine, chains=1, iter=300, seed=1, quiet=True, **options)
    monte_carlo.assert_close(monte_carlo.parameters(nuts), monte_carlo.parameters(ep), 0.1, 0.1)


def test_precise_clustered_outcomes_refine_the_mesh_or_warn(monkeypatch):
    rows = survey(60, 0.5, 0.1, clustered=True)
    fit = gs.stan_glm("y ~ gp(e, n)", rows, prior=known(0.5, sigma=0.1), **EP)
    assert_predicts(fit, rows, kriged(dense.matern(rows[["e", "n"]], rows[["e", "n"]], 0.5), rows.y, 0.1))
    monkeypatch.setattr(resolution, "_MOST_VERTICES", 400)
    with pytest.warns(UserWarning, match=r"finer detail than gp\(e, n\) can hold.*fitted values"):
        gs.stan_glm("y ~ gp(e, n)", rows, prior=known(0.5, sigma=0.1), iter=100, **EP)


def test_new_rows_between_and_beyond_the_data_have_honest_sds():
    rows = survey(range_=0.2, clustered=True, new=90)
    fit = gs.stan_glm("y ~ gp(e, n)", rows[:30], prior=known(0.2), iter=4000, **EP)
    rows.loc[len(rows) - 1, ["e", "n"]] = 50.0
    with pytest.warns(UserWarning, match="far from the data"):
        assert_predicts(fit, rows, kriged(dense.matern(rows[["e", "n"]], rows[["e", "n"]], 0.2), rows.y[:30]))
        whole, part = (fit.predict(new, summary=False, seed=1) for new in (rows, rows[:59:-1]))
    np.testing.assert_allclose(part, whole[:, :59:-1])
    np.testing.assert_allclose(whole[:, :30], fit.fitted(summary=False))


@pytest.mark.parametrize("times", [[0, 1, 3], range(16)], ids=["mesh", "stations"])
@pytest.mark.parametrize("kind", ["ar1", "iid", "rw1"])
def test_fields_in_time_and_their_forecasts_are_exact(kind, times):
    places, last = survey(8, new=3)[["e", "n"]], max(times)
    data = places[:8].merge(pd.DataFrame({"t": times}), how="cross")
    data["y"] = np.random.default_rng(1).normal(size=len(data))
    rows = pd.concat([data, places.merge(pd.DataFrame({"t": [2, last + 2]}), how="cross")], ignore_index=True)
    prior = known(1.0, "gp_t", sigma=1) | ({"gp_t_rho": gs.fixed(0.7)} if kind == "ar1" else {})
    fit = gs.stan_glm(f"y ~ gp(e, n, time=t, type={kind!r})", data, prior=prior, **EP)
    t, u = np.meshgrid(rows.t, rows.t)
    in_time = {"ar1": 0.7 ** np.abs(t - u), "iid": t == u, "rw1": np.minimum(t, u) + 1}[kind]
    assert_predicts(
        fit, rows, kriged(in_time * dense.matern(rows[["e", "n"]], rows[["e", "n"]], 1), data.y, 1)
    )


def test_longitudes_cross_the_date_line_and_new_rows_take_any_crs(tmp_path):
    rows = survey()
    rows = rows.assign(lon=(179.5 + rows.e + 180) % 360 - 180, lat=-60 + rows.n / 2)
    kilometres = np.c_[111.6 * (rows.e - 0.5) * np.cos(np.radians(rows.lat)), 111.4 * rows.lat]
    exact = kriged(dense.matern(kilometres, kilometres, 40), rows.y)
    points = geopandas.GeoDataFrame(
        rows[["y"]], geometry=geopandas.points_from_xy(rows.lon, rows.lat), crs=4326
    )
    utm = points.to_crs(32760)
    for term, data in [("gp(lat, lon)", rows), ("gp()", points)]:
        gs.stan_glm(f"y ~ {term}", data, prior=known(40), **EP).save(tmp_path / "fit.gsfit")
        fit = gs.load(tmp_path / "fit.gsfit")
        assert_predicts(fit, data, exact)
        for new in (utm, utm.assign(lon=utm.geometry.x, lat=utm.geometry.y)):
            np.testing.assert_allclose(fit.predict(new)["mean"], fit.fitted()["mean"], atol=1e-6)


def test_units_and_order_change_nothing():
    rows, prior = survey(), {"sigma": gs.fixed(0.5)}
    first = gs.stan_glm("y ~ gp(e, n)", rows, prior=prior, **EP)
    moved = rows.assign(e=5e5 + 1000 * rows.e, n=4e6 + 1000 * rows.n, y=100 * rows.y)[::-1]
    second = gs.stan_glm("y ~ gp(e, n)", moved, prior={"sigma": gs.fixed(50)}, **EP)
    names, units = ["gp_scale", "gp_range"], np.array([100, 1000])
    ours, theirs = (np.log(x) for x in (first.as_matrix(names), second.as_matrix(names) / units))
    monte_carlo.assert_close(monte_carlo.summarise(ours, 1), monte_carlo.summarise(theirs, 1))


def test_results_serve_the_field():
    rows = pd.concat([survey(20)] * 2, ignore_index=True)
    fit = gs.stan_glm("y ~ gp(e, n)", rows, prior=known(0.6, sigma=1), iter=400, **EP)
    effect = fit.effect("gp")["mean"]
    assert effect.index.names == ["e", "n"] and len(effect) == 20
    at_rows = effect.loc[list(zip(rows.e, rows.n, strict=True))].to_numpy()
    np.testing.assert_allclose(at_rows + fit.summary().loc["intercept", "mean"], fit.fitted()["mean"])
    np.testing.assert_allclose(fit.plot_effect("gp").axes[0].collections[-1].get_array(), effect)
    assert np.isfinite(gs.kfold(fit, k=2, blocks=True, seed=1, quiet=True).iloc[0])


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("gp(e, n)", lambda d: d.assign(e=d.index % 2, n=0.0), "three or more places"),
        ("gp(e, n)", lambda d: d.assign(e=d.e.where(d.index > 0)), "coordinates are missing"),
        ("gp(e, n)", lambda d: d.assign(e="far"), "holds no numbers"),
        ("gp()", lambda d: d, "Name their columns"),
        ("gp(e)", lambda d: d, "Write it as"),
        ("gp(e, n, type='ar1')", lambda d: d, "Write it as"),
        ("gp(e, n, crs='nowhere')", lambda d: d, "`crs` must be"),
        ("gp(e, n, crs=4326)", lambda d: d.assign(n=1000 * d.n), "beyond their limits"),
        ("gp(e, n) + gp(n, e)", lambda d: d, "duplicates"),
    ],
)
def test_bad_input_is_refused(term, change, message):
    with pytest.raises(ValueError, match=message):
        gs.stan_glm(f"y ~ {term}", change(survey()), **EP)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda d: d.assign(n=2 * d.e), "on a line"), (lambda d: d.assign(n=50 + d.n), "look like longitude")],
)
def test_doubtful_places_get_a_warning(change, message):
    with pytest.warns(UserWarning, match=message):
        gs.stan_glm("y ~ gp(e, n)", change(survey()), prior=known(1.0), iter=100, **EP)

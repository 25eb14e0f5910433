"""The examples of geostan's reference manual (0.8.1) as a user would write them here, and its index.

Chains are shorter than the manual's. Where it draws with R's graphics, the values drawn are checked.
Some of its examples print no fitting call; those tests fit the model that the rest of the example needs.
"""

import functools
import http.server
import inspect
import shutil
import threading

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm
import support
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.spatial.distance import cdist

import geostanpy as gs
from geostanpy.bayes.options import Sampling

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

RUN = {"chains": 1, "iter": 600, "seed": 1, "quiet": True}
DEATHS = "deaths.male ~ offset(log(pop.at.risk.male))"

MODEL = "formula slx re data C family prior ME centerx prior_only censor_point"
SAMPLER = "chains iter refresh keep_all slim drop pars control quiet"
# R's names with underscores for dots. The fit that a method takes first is left out.
INDEX = {
    "aple": "x w digits",
    "as_array": "pars",
    "as_data_frame": "pars",
    "as_matrix": "pars",
    "auto_gaussian": "type",
    "datasets.georgia": "",
    "datasets.sentencing": "",
    "dic": "digits",
    "edges": "C unique_pairs_only shape",
    "eigen_grid": "row col",
    "expected_mc": "X C",
    "fitted": "summary rates trend",
    "gamma2": "alpha beta variable",
    "get_shp": "url folder",
    "gr": "x w digits na_rm warn",
    "hs": "global_scale slab_df slab_scale variable",
    "impacts": "approx K",
    "lg": "x w digits scale na_rm warn",
    "lisa": "x w type scale digits",
    "log_lik": "array",
    "make_EV": "C nsa threshold values",
    "mc": "x w digits warn na_rm",
    "me_diag": "fit varname shape probs plot mc_style size index style w binwidth",
    "moran_plot": "x w xlab ylab pch col size alpha lwd na_rm",
    "n_eff": "n rho",
    "n_nbs": "C",
    "normal": "location scale variable",
    "posterior_predict": "S summary width approx K preserve_order seed",
    "predict": "newdata alpha center summary type add_slx approx K",
    "prep_car_data": "A style k gamma lambda_ stan_fn quiet",
    "prep_car_data2": "row col quiet",
    "prep_icar_data": "C scale_factor",
    "prep_me_data": "se car_parts prior logit bounds",
    "prep_sar_data": "W quiet",
    "prep_sar_data2": "row col quiet",
    "residuals": "summary rates detrend",
    "row_standardize": "C warn msg",
    "se_log": "x se method nsim bounds",
    "shape2mat": "shape style queen method k longlat snap t st_style quiet",
    "sim_sar": "m mu rho sigma w type approx K",
    "sp_diag": "y shape name plot mc_style style w rates binwidth size",
    "spatial": "summary",
    "spill": "beta gamma rho W approx K",
    "stan_car": f"{MODEL} {SAMPLER} car_parts zmp",
    "stan_esf": f"{MODEL} {SAMPLER} EV nsa threshold",
    "stan_glm": f"{MODEL} {SAMPLER}",
    "stan_icar": f"{MODEL} {SAMPLER} type scale_factor",
    "stan_sar": f"{MODEL} {SAMPLER} sar_parts type zmp",
    "student_t": "df location scale variable",
    "uniform": "lower upper variable",
    "waic": "pointwise digits",
}


def arguments(function):
    names = set(inspect.signature(function).parameters)
    return names | set(Sampling.__annotations__) if "sampling" in names else names


@pytest.mark.parametrize("name", INDEX)
def test_index_name_exists_with_its_arguments(name):
    assert set(INDEX[name].split()) <= arguments(functools.reduce(getattr, name.split("."), gs))


@pytest.fixture(scope="module")
def maps():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSTANPY_DATA", str(support.shared("data/georgia.rda").parent))
        return gs.datasets.georgia(), gs.datasets.sentencing()


@pytest.fixture
def georgia(maps):
    return maps[0].copy()


@pytest.fixture
def sentencing(maps):
    return maps[1].assign(log_e=np.log(maps[1]["expected_sents"]))


def from_geostan(case):
    return support.reference("geostan_esda")["cases"][case]["value"]


def assert_near(fit, sds=3, **values):
    table = fit.summary().loc[list(values)]
    np.testing.assert_array_less(np.abs(table["mean"] - list(values.values())), sds * table["sd"])


def assert_diagnosed(fit, shape, *more):
    """sp_diag gives three panels and a colour bar, and the model has taken up the autocorrelation."""
    assert len(gs.sp_diag(fit, shape, *more).findobj(lambda artist: hasattr(artist, "xaxis"))) == 4
    assert abs(fit.diagnostic["residual_mc"]) < 0.2


def centroid_distances(shape):
    points = shapely.get_coordinates(shape.to_crs(shape.estimate_utm_crs()).centroid)
    return cdist(points, points)


def test_data(georgia, sentencing):
    assert (len(georgia), len(sentencing)) == (159, 47)
    assert georgia.plot("rate.female").collections[0].get_array().max() == georgia["rate.female"].max()
    assert_allclose(sentencing["sents"] / sentencing["expected_sents"], sentencing["sir_raw"])


def test_get_shp(tmp_path, monkeypatch):
    # A local archive stands in for the Census Bureau's.
    (tmp_path / "parts").mkdir()
    gs.datasets.nc_sids().to_file(tmp_path / "parts" / "states.shp")
    shutil.make_archive(tmp_path / "states", "zip", tmp_path / "parts")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        gs.get_shp(f"http://127.0.0.1:{server.server_port}/states.zip", tmp_path / "shape")
    assert geopandas.read_file(tmp_path / "shape")["SID74"].sum() == 667


def test_autocorrelation_statistics(georgia):
    w, x = gs.shape2mat(georgia, "W"), georgia["ICE"]
    assert gs.aple(x, w) == pytest.approx(from_geostan("aple"))
    assert gs.mc(x, w) == pytest.approx(from_geostan("mc_W"))
    assert_allclose(gs.lisa(x, w)["Li"], from_geostan("lisa")["Li"], atol=1e-9)
    assert_allclose(gs.lg(x, w), from_geostan("lg"), atol=1e-9)
    z = stats.zscore(np.log(georgia["income"].to_numpy()), ddof=1)
    geary = (w.toarray() * np.subtract.outer(z, z) ** 2).sum() / (2 * 159)
    assert gs.gr(np.log(georgia["income"]), w) == pytest.approx(geary)
    X = sm.add_constant(georgia["college"])
    assert gs.expected_mc(X, gs.shape2mat(georgia)) == pytest.approx(from_geostan("expected_mc"))
    assert f"{gs.mc(georgia['income'], w):.3f}" in gs.moran_plot(georgia["income"], w).axes[0].get_title()


def test_n_eff_and_eigen_grid():
    assert_allclose([gs.n_eff(100, rho) for rho in (0, 0.5, 0.9, 1)], from_geostan("n_eff"))
    assert (np.diff(gs.n_eff(100, np.linspace(0.01, 1, 100))) < 0).all()
    e = gs.eigen_grid(row=50, col=95)
    assert (len(e), e.min(), e.max()) == (4750, -1, 1)


def test_edges_and_n_nbs(sentencing):
    C = gs.shape2mat(sentencing)
    nbs, lines = gs.edges(C), gs.edges(C, shape=sentencing)
    assert len(nbs) == len(lines) == C.nnz / 2
    ends = [sentencing.centroid.to_numpy()[nbs[node]] for node in ("node1", "node2")]
    assert_allclose(lines.length, shapely.distance(*ends))
    sentencing["Ni"] = gs.n_nbs(C)
    assert_allclose(sentencing["Ni"], np.bincount(nbs[["node1", "node2"]].to_numpy().ravel()))


def test_shape2mat_row_standardize_and_make_EV(georgia):
    C, W = gs.shape2mat(georgia, "B", method="rook"), gs.shape2mat(georgia, "W", method="rook")
    assert (support.edge_graph("georgia_rook", 159) != C).nnz == 0
    assert gs.edges(W, unique_pairs_only=False)["weight"].sum() == pytest.approx(159)
    A = gs.shape2mat(georgia)
    assert_allclose(gs.row_standardize(A).sum(axis=1), 1)
    EV = gs.make_EV(A).to_numpy()
    assert_allclose(np.diag(EV.T @ A @ EV), from_geostan("make_EV_values"))
    Cst = gs.shape2mat(georgia, t=5)
    EVst = gs.make_EV(Cst).to_numpy()
    assert Cst.shape == (795, 795)
    assert_allclose(EVst.T @ EVst, np.eye(EVst.shape[1]), atol=1e-8)


def test_prep_functions(georgia, sentencing):
    A = gs.shape2mat(georgia, style="B")
    for style in ("WCAR", "ACAR"):
        values = gs.prep_car_data(A, style)["lambda"]
        assert_allclose([1 / values.min(), 1 / values.max()], from_geostan(f"{style.lower()}_rho_lims"))
    dcar = gs.prep_car_data(centroid_distances(georgia) * A, "DCAR", k=1)
    assert dcar.rho_max == pytest.approx(1 / np.linalg.eigvals(dcar.C.toarray()).real.max())
    assert gs.prep_sar_data(gs.shape2mat(georgia, "W")).rho_min == pytest.approx(
        from_geostan("wcar_rho_lims")[0]
    )
    raster = gs.row_standardize(support.lattice(100, 120))
    assert abs(gs.prep_car_data2(row=100, col=120).C - raster).max() < 1e-15
    assert abs(gs.prep_sar_data2(row=100, col=120).W - raster).max() < 1e-15
    C = gs.shape2mat(sentencing)
    icar = gs.prep_icar_data(C)
    links = sparse.coo_array((icar["weight"], (icar["node1"] - 1, icar["node2"] - 1)), shape=C.shape)
    assert (links + links.T != C).nnz == 0


def test_prep_me_data(georgia):
    se = pd.DataFrame({"ICE": georgia["ICE.se"], "college": georgia["college.se"]})
    assert set(gs.prep_me_data(se).prior) == {"df", "location", "scale"}
    scale = gs.student_t(df=[10, 10], location=[0, 0], scale=[20, 20])
    assert_allclose(gs.prep_me_data(se, prior={"scale": scale}).prior["scale"].scale, 20)
    cars = gs.prep_car_data(gs.shape2mat(georgia, "B"))
    assert_allclose(gs.prep_me_data(se, car_parts=cars).prior["car_rho"].lower, cars.rho_min)


def test_se_log(georgia):
    x, se = georgia["college"], georgia["college.se"]
    assert_allclose(gs.se_log(x, se, method="delta"), from_geostan("se_log_delta"))
    assert np.median(gs.se_log(x, se, seed=1) / (se / x)) == pytest.approx(1, abs=0.03)
    simulated = np.log(np.random.default_rng(1).normal(10, 2, 20_000)).std()
    assert_allclose(gs.se_log(10, 2, method="mc", seed=1), simulated, rtol=0.05)
    assert_allclose(gs.se_log(10, 2, method="delta"), 0.2)


def test_sim_sar():
    w = gs.prep_sar_data2(row=10, col=10).W
    cells = [shapely.box(j, i, j + 1, i + 1) for i in range(10) for j in range(10)]
    grid = geopandas.GeoDataFrame({"x": gs.sim_sar(rho=0.65, w=w, seed=1)}, geometry=cells)
    grid["z"] = gs.sim_sar(rho=0.9, w=w, seed=1)
    assert 0.2 < gs.mc(grid["x"], w) < gs.mc(grid["z"], gs.shape2mat(grid, "W", method="rook"))
    several = gs.sim_sar(rho=0.7, w=w, m=4, seed=2)
    assert several.shape == (4, 100)
    assert np.mean([gs.aple(row, w) for row in several]) == pytest.approx(0.7, abs=0.15)
    x, noise = gs.sim_sar(rho=0.5, w=w, seed=3), gs.sim_sar(rho=0, w=w, seed=4)
    for mu, rho in (x, 0.7), (-0.5 * x + 0.5 * (w @ x), 0.6):
        y = gs.sim_sar(mu=mu, rho=rho, w=w, type="SLM", seed=4)
        assert_allclose(y - rho * (w @ y) - mu, noise)


def test_as_matrix(georgia):
    fit = gs.stan_glm(DEATHS, C=gs.shape2mat(georgia, "B"), data=georgia, family=gs.poisson(), **RUN)
    a = gs.as_matrix(fit, pars="intercept")
    assert a.shape == (300, 1)
    assert_allclose(gs.as_matrix(fit.stanfit)[:, :1], a)
    assert_near(fit, 0.5, intercept=np.log(georgia["deaths.male"].sum() / georgia["pop.at.risk.male"].sum()))


def test_predict(georgia):
    georgia["income"] /= 1e3
    formula = f"{DEATHS} + log(income)"
    fit = gs.stan_glm(formula, data=georgia, re="~ GEOID", centerx=True, family=gs.poisson(), **RUN)
    income = np.linspace(georgia["income"].min(), georgia["income"].max(), 200)
    newdata = pd.DataFrame({"income": income, "pop.at.risk.male": 1})
    preds = gs.predict(fit, newdata, type="response")
    assert_allclose(preds["income"], income)
    line = np.polyfit(np.log(georgia["income"]), np.log(georgia["rate.male"]), 1)
    assert_allclose(preds["mean"], np.exp(np.polyval(line, np.log(income))), rtol=0.1)
    newdata["pop.at.risk.male"] = 10e3
    columns = ["mean", "2.5%", "97.5%"]
    assert_allclose(gs.predict(fit, newdata, type="response")[columns], 10e3 * preds[columns])


def test_priors_print_and_plot(georgia, capsys):
    prior = {"beta": gs.normal(location=[0, 0], scale=[2, 2]), "intercept": gs.normal(-5, 3)}
    model = {"re": "~ GEOID", "centerx": True, "family": gs.poisson(), "prior": prior}
    fit = gs.stan_glm(f"{DEATHS} + log(income) + college", data=georgia, **model, **RUN)
    assert_allclose(fit.priors["beta"].scale, 2)
    assert len(fit.plot(fill="steelblue4", plotfun="hist").axes) == len(fit.summary()) == 4
    fit.print(probs=[0.1, 0.9], digits=1, pars="intercept")
    assert f"{fit.coef['intercept']:.1f}" in capsys.readouterr().out


def test_measurement_error_priors_and_me_diag(georgia):
    prior = {"df": gs.gamma2(3, 0.2), "location": gs.normal(50, 50), "scale": gs.student_t(12, 10, 20)}
    ME = gs.prep_me_data(se=pd.DataFrame({"insurance": georgia["insurance.se"]}), prior=prior)
    fit = gs.stan_glm("log(rate.male) ~ insurance", data=georgia, centerx=True, ME=ME, **RUN)
    # Errors attenuate the least-squares slope by the covariate's reliability.
    reliability = 1 - (georgia["insurance.se"] ** 2).mean() / georgia["insurance"].var()
    slope = np.polyfit(georgia["insurance"], np.log(georgia["rate.male"]), 1)[0]
    assert_near(fit, 1.5, insurance=slope / reliability)
    assert fit.as_matrix("x_true").mean(axis=0).std() < georgia["insurance"].std()
    assert len(gs.me_diag(fit, "insurance", georgia).axes) >= 3


def test_spill_and_impacts(capsys):
    parts = gs.prep_sar_data2(row=9, col=9, quiet=True)
    W = parts.W
    x = gs.sim_sar(w=W, rho=0.6, seed=1)
    y = gs.sim_sar(w=W, rho=0.6, mu=0.5 * x + 0.25 * (W @ x), type="SLM", seed=2)
    truth = gs.spill(0.5, 0.25, 0.6, W)
    assert truth["total"] == pytest.approx(0.75 / 0.4)
    fit = gs.stan_sar("y ~ x", data={"y": y, "x": x}, sar_parts=parts, type="SDLM", slim=True, **RUN)
    impax = gs.impacts(fit)
    draws = impax.samples["x"]
    np.testing.assert_array_less(np.abs(draws.mean() - truth), 3 * draws.std())
    impax.print(digits=1)
    assert f"{draws['total'].mean():.1f}" in capsys.readouterr().out

    with pytest.warns(gs.GeostanpyWarning):
        totals = [gs.spill(0.5, -0.25, 0.9, W, approx=True, K=K)["total"] for K in (10, 20, 30, 50)]
    assert (np.diff([*totals, gs.spill(0.5, -0.25, 0.9, W, approx=False)["total"]]) > 0).all()
    near, exact = gs.spill(0.5, -0.25, 0.7, W, approx=True, K=15), gs.spill(0.5, -0.25, 0.7, W, approx=False)
    assert_allclose(near, exact, atol=0.005)


def test_stan_car(georgia):
    A = gs.shape2mat(georgia, "B")
    cars = gs.prep_car_data(A)
    assert_diagnosed(gs.stan_car("log(rate.male) ~ 1", data=georgia, car_parts=cars, **RUN), georgia)
    fit = gs.stan_car(DEATHS, car_parts=cars, data=georgia, family=gs.poisson(), **RUN)
    assert_diagnosed(fit, georgia)
    eta, phi = gs.fitted(fit), gs.spatial(fit)
    assert np.corrcoef(eta["mean"], georgia["rate.male"])[0, 1] > 0.95
    assert_allclose(np.log(eta["mean"]), fit.coef["intercept"] + phi["mean"], atol=0.03)

    dcars = gs.prep_car_data(centroid_distances(georgia) * A, "DCAR", k=1)
    Dfit = gs.stan_car(DEATHS, data=georgia, car_parts=dcars, family=gs.poisson(), **RUN)
    assert_diagnosed(Dfit, georgia, dcars.C)
    assert gs.dic(Dfit)["DIC"] == pytest.approx(gs.dic(fit)["DIC"], rel=0.05)


def test_stan_esf_residuals_and_fitted(sentencing):
    C = gs.shape2mat(sentencing)
    fit = gs.stan_esf("sents ~ offset(log_e)", re="~ name", family=gs.poisson(), data=sentencing, C=C, **RUN)
    assert_diagnosed(fit, sentencing)
    assert len(fit.plot(pars="beta_ev").axes) == fit.EV.shape[1]
    SSR = gs.fitted(fit, rates=False)["mean"] / sentencing["expected_sents"]
    assert_allclose(SSR, gs.fitted(fit)["mean"])
    assert np.corrcoef(np.log2(SSR), np.log2(sentencing["sir_raw"]))[0, 1] > 0.95
    assert_allclose(gs.residuals(fit)["mean"], sentencing["sir_raw"] - SSR, atol=1e-9)
    assert_allclose(gs.spatial(fit)["mean"], fit.EV @ fit.as_matrix("beta_ev").mean(axis=0))


def test_stan_glm_linear():
    x, noise = np.random.default_rng(1).normal(size=(2, 100))
    dat = pd.DataFrame({"y": 0.5 * x + noise, "x": x})
    slope, intercept = np.polyfit(x, dat["y"], 1)
    assert_near(gs.stan_glm("y ~ x", data=dat, **RUN), 0.4, intercept=intercept, x=slope)
    PL = {"intercept": gs.normal(0, 1), "beta": gs.normal(0, 1), "sigma": gs.student_t(10, 0, 2)}
    fit2 = gs.stan_glm("y ~ x", data=dat, prior=PL, **RUN)
    assert_near(fit2, 0.4, intercept=intercept, x=slope)
    assert fit2.priors["sigma"].scale == 2


def test_stan_glm_poisson_posterior_predict_and_waic(sentencing):
    fit = gs.stan_glm("sents ~ offset(log_e)", re="~ name", family=gs.poisson(), data=sentencing, **RUN)
    assert len(gs.sp_diag(fit, sentencing).axes) >= 3
    assert fit.plot(plotfun="rhat").axes
    assert fit.plot("alpha_re", "ess").axes
    assert fit.summary("alpha_re")["r_hat"].max() < 1.1
    yrep = gs.posterior_predict(fit, S=65, seed=1)
    assert yrep.shape == (65, 47)
    np.testing.assert_array_less(np.abs(yrep.mean(axis=0) - sentencing["sents"]), 2 * yrep.std(axis=0))
    log_lik = stats.poisson.logpmf(sentencing["sents"], gs.fitted(fit, summary=False, rates=False))
    assert_allclose(gs.log_lik(fit), log_lik)
    lpd = np.log(np.exp(log_lik).mean(axis=0)).sum()
    assert gs.waic(fit)["WAIC"] == pytest.approx(-2 * (lpd - log_lik.var(axis=0, ddof=1).sum()))


def test_stan_icar(sentencing):
    C = gs.shape2mat(sentencing, "B")
    fit = gs.stan_icar("sents ~ offset(log_e)", family=gs.poisson(), data=sentencing, type="bym", C=C, **RUN)
    assert_diagnosed(fit, sentencing)
    assert np.corrcoef(gs.fitted(fit)["mean"], sentencing["sir_raw"])[0, 1] > 0.95


def test_stan_sar_on_a_grid():
    sars = gs.prep_sar_data2(row=10, col=10, quiet=True)
    w = sars.W
    x = gs.sim_sar(w=w, rho=0.5, seed=1)
    dat = pd.DataFrame({"y": gs.sim_sar(w=w, rho=0.5, mu=0.5 * x, seed=2), "x": x})
    assert_near(gs.stan_sar("y ~ x", data=dat, sar_parts=sars, **RUN), x=0.5, sar_rho=0.5, sar_scale=1)
    dat["y"] = gs.sim_sar(w=w, rho=0.5, mu=x - 0.25 * (w @ x), seed=3)
    sdem, sdlm = (gs.stan_sar("y ~ x", data=dat, sar_parts=sars, type=t, **RUN) for t in ("SDEM", "SDLM"))
    assert_near(sdem, **{"x": 1, "w.x": -0.25, "sar_rho": 0.5})
    assert gs.dic(sdem)["DIC"] == pytest.approx(gs.dic(sdlm)["DIC"], rel=0.05)


def test_stan_sar_mortality(georgia):
    W = gs.shape2mat(georgia, style="W")
    fit = gs.stan_sar("log(rate.male) ~ 1", C=W, data=georgia, family=gs.auto_gaussian("SAR"), **RUN)
    fit2 = gs.stan_sar(DEATHS, C=W, data=georgia, family=gs.poisson(), **RUN)
    for each in fit, fit2:
        assert_diagnosed(each, georgia)
        assert_near(each, intercept=np.log(georgia["rate.male"]).mean())

"""The methods of a fit, and the functions around it."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import spmodel_dense as dense
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist
from spmodel_dense import GLM_FAMILIES

import geostanpy as gs
from geostanpy.likelihood import spmodel
from geostanpy.likelihood.spmodel.refit import updated_formula
from geostanpy.plots.likelihood import plot_esv

pytestmark = pytest.mark.filterwarnings("ignore:The estimate is on a boundary")
XY = {"xcoord": "east", "ycoord": "north"}
KNOWN = spmodel.spcov_params("exponential", de=0.5, ie=0.1, range=2.0)


def mapped(data):
    points = geopandas.points_from_xy(5e5 + 1e3 * data.east, 4e6 + 1e3 * data.north, crs=32617)
    return geopandas.GeoDataFrame(data, geometry=points)


@pytest.fixture(scope="module")
def data():
    return mapped(dense.table(n=60, missing=[4, 9]))


@pytest.fixture(scope="module")
def fit(data):
    return gs.spglm("y ~ x + k + offset(o)", data, family="poisson", random="~ g")


@pytest.fixture(scope="module")
def areal():
    return gs.spautor("y ~ x", dense.table("gaussian", missing=[4, 9]), C=dense.graph())


def test_tables_carry_the_index_and_the_documented_columns(fit, data):
    assert list(fit.summary().columns) == ["estimate", "se", "lower", "upper", "statistic", "p_value"]
    assert list(fit.params.index) == ["de", "ie", "range", "1 | g"]
    assert list(fit.tidy(conf_int=True).term) == ["intercept", "x", "kb", "kc"]
    assert fit.tidy("randcov").to_dict("list") == {
        "term": ["1 | g"],
        "estimate": [fit.params["1 | g"]],
        "is_known": [False],
    }
    row = fit.glance().iloc[0]
    assert (row.n, row.p, row.npar) == (58, 4, 4)
    assert_allclose(row[["AIC", "AICc", "BIC"]] - row.value, [8, 2 * 58 * 4 / 53, 4 * np.log(58)])
    table = fit.augment()
    assert table.crs == data.crs and table.index.equals(data.index) and "fitted" not in data
    assert list(table.index[table.resid.isna()]) == ["r4", "r9"]
    assert_allclose(table.fitted[["r4", "r9"]], fit.predict())
    assert_allclose(fit.fitted() + fit.residuals("response"), data.y)
    assert table.hat.sum() == pytest.approx(4)
    assert fit.varcomp().sum() == pytest.approx(1)
    new = fit.augment(data[:3].assign(fitted=0), interval="prediction")
    assert (new.fitted == 0).all() and (new.lower < new.fitted_).all()
    assert "2 to predict" in repr(fit) and "<table" in fit._repr_html_()


def test_new_data_in_another_crs_is_transformed(fit, data):
    new = mapped(dense.table(seed=5))
    assert_allclose(fit.predict(new.to_crs(4326), se_fit=True), fit.predict(new, se_fit=True), atol=1e-7)
    with pytest.warns(gs.GeostanpyWarning, match="CRS"):
        fit.predict(new.set_crs(None, allow_override=True))
    squares = data.set_geometry(data.buffer(50, cap_style="square"))
    assert fit.update(data=squares).loglik == pytest.approx(fit.loglik, abs=1e-6)


def test_prediction_in_blocks_equals_prediction_at_once(fit, monkeypatch):
    new = mapped(dense.table(seed=5))
    whole = [fit.predict(new, se_fit=True, block=block) for block in (False, True)]
    monkeypatch.setattr(spmodel.dense, "_BLOCK", 400)
    for block, expected in zip((False, True), whole, strict=True):
        assert_allclose(fit.predict(new, se_fit=True, block=block), expected)


def test_response_scale_and_trials():
    data = dense.table("binomial")
    fit = gs.spglm("cbind(y, m - y) ~ x", data, family=gs.binomial(), spcov_initial=KNOWN, **XY)
    link = fit.predict(data, interval="prediction", level=0.8)
    counts = fit.predict(data, interval="prediction", level=0.8, type="response", newdata_size="m")
    assert_allclose(link.upper - link.fit, stats.norm.ppf(0.9) * link.se)
    assert_allclose(
        counts[["fit", "lower", "upper"]].T,
        data.m.to_numpy() * stats.logistic.cdf(link[["fit", "lower", "upper"]].T),
    )
    assert_allclose(counts.se_link, link.se)
    assert fit.fitted().sum() == pytest.approx(data.y.sum())


@pytest.mark.parametrize("initial", [KNOWN, spmodel.spcov_params("ie", ie=0.2)])
def test_a_new_group_is_predicted_like_a_group_without_outcomes(initial):
    data = dense.table()
    data.loc[data.g == "u", "y"] = np.nan
    options = {"family": "poisson", "spcov_initial": initial, "random": "~ g / half", **XY}
    options["randcov_initial"] = spmodel.randcov_initial({"g": 0.3, "g : half": 0.1}, known="given")
    whole, part = (gs.spglm("y ~ x", rows, **options) for rows in (data, data.dropna()))
    with pytest.raises(ValueError, match=r"'u'.*allow_new_levels"):
        part.predict(data[data.g == "u"])
    for block in (False, True):
        ours = part.predict(data[data.g == "u"], se_fit=True, block=block, allow_new_levels=True)
        assert_allclose(ours, whole.predict(se_fit=True, block=block))


def test_repeated_locations_and_repeated_labels():
    data = dense.table("gaussian", n=30)
    twice = pd.concat([data, data.assign(y=data.y + np.random.default_rng(1).normal(0, 0.3, 30))])
    fit = gs.splm("y ~ x + offset(o)", twice, **XY)
    expected = dense.solve("gaussian", twice, dense.covariance("exponential", twice, fit.params))
    assert -2 * fit.loglik == pytest.approx(expected["value"], abs=1e-7)
    assert fit.params["ie"] == pytest.approx(0.045, rel=0.5)
    assert len(fit.augment()) == len(fit.loocv(cv_predict=True)) == 60
    assert (
        gs.splm("y ~ x", twice, spcov_initial=gs.spcov_initial("gaussian", ie=0, known="ie"), **XY).params[
            "ie"
        ]
        == 0
    )


def test_known_values_are_held_and_the_rest_estimated():
    data = dense.table("Gamma")
    initial = gs.spcov_initial("matern", range=3, extra=1.5, de=2, known=["range", "extra"])
    dispersion = gs.dispersion_initial("Gamma", 4, known="dispersion")
    fit = gs.spglm("y ~ x", data, family="Gamma", spcov_initial=initial, dispersion_initial=dispersion, **XY)
    assert fit.estimated == ["de", "ie"]
    assert fit.params[["range", "extra", "dispersion"]].tolist() == [3, 1.5, 4] and fit.params["de"] != 2
    plain = gs.spgautor("y ~ x", data, family="Gamma", C=dense.graph())
    nugget = plain.update(spcov_initial=gs.spcov_initial("car", ie=np.nan))
    assert "ie" in set(nugget.estimated) - set(plain.estimated) and nugget.loglik >= plain.loglik - 1e-4


def test_labelled_and_row_standardised_graphs(areal):
    data, A = dense.table("gaussian", missing=[4, 9]), dense.graph()
    labelled = pd.DataFrame(A.toarray(), data.index, data.index).iloc[::-1]
    for C in (labelled, gs.row_standardize(A)):
        assert gs.spautor("y ~ x", data, C=C).loglik == pytest.approx(areal.loglik, abs=1e-9)


def test_wald_tests_contrasts_and_marginal_means_equal_least_squares():
    data = dense.table("gaussian", n=60)
    fit = gs.splm("y ~ x + k * half", data, spcov_type="none")
    ols = sm.OLS.from_formula("y ~ x + k * half", data).fit()
    theirs = ols.wald_test_terms(scalar=True).table
    table = spmodel.anova(fit).drop("intercept")
    assert_allclose(table.statistic / table.df, theirs.statistic[table.index], rtol=1e-4)
    joint = fit.anova(L=[[0, 0, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0]])
    assert_allclose(joint.iloc[0], fit.anova(terms="k").iloc[0])
    test = ols.t_test("k[T.b] - k[T.c] = 0")
    assert_allclose(fit.contrast({"kb": 1, "kc": -1}).iloc[0, :2], [test.effect[0], test.sd[0, 0]], rtol=1e-4)
    grid = pd.DataFrame({"k": list("aabbcc"), "half": list("pqpqpq"), "x": data.x.mean()})
    cells = ols.predict(grid).to_numpy().reshape(3, 2)
    assert_allclose(fit.emmeans("k").estimate, cells.mean(axis=1))
    assert_allclose(fit.emmeans(["k", "half"]).se, ols.get_prediction(grid).se_mean, rtol=1e-4)
    assert_allclose(fit.pairs("half", by="k").estimate, cells[:, 0] - cells[:, 1])
    assert fit.pairs("x", at={"x": [1, 0]}).estimate["1 - 0"] == pytest.approx(fit.coef["x"])
    raw, tukey, bonferroni = (fit.pairs("k", adjust=how) for how in ("none", "tukey", "bonferroni"))
    assert list(raw.index) == ["a - b", "a - c", "b - c"]
    assert_allclose((tukey.upper - tukey.estimate) / tukey.se, 3.3145 / np.sqrt(2), rtol=1e-4)
    assert (raw.p_value < tukey.p_value).all() and (tukey.p_value <= bonferroni.p_value).all()


def test_likelihood_ratio(fit):
    plain = fit.update(spcov_type="none", random=None)
    row = spmodel.anova(plain, fit).iloc[0]
    assert_allclose(row, [4, 2 * (fit.loglik - plain.loglik), stats.chi2.sf(row.statistic, 4)])
    with pytest.raises(ValueError, match=r"REML.*different fixed effects"):
        spmodel.anova(fit, plain.update(". ~ . - k"))
    with pytest.warns(gs.GeostanpyWarning, match="different fixed effects"):
        spmodel.glances(fit, plain.update(". ~ . - k"))
    with pytest.raises(ValueError, match="special case"):
        spmodel.anova(fit, fit.update(spcov_type="gaussian", random=None))
    with pytest.raises(ValueError, match="same `estmethod`"):
        spmodel.anova(fit, plain.update(estmethod="ml"))


def test_likelihood_ratio_of_areal_fits(areal):
    plain = areal.update(spcov_type="none")
    sar = plain.update(spcov_type="sar")
    assert sar.C.nnz == areal.C.nnz
    assert_allclose(sar.anova(plain).iloc[0, :2], [2, 2 * (sar.loglik - plain.loglik)])
    with pytest.warns(gs.GeostanpyWarning, match="approximate"):
        areal.anova(plain)
    with pytest.raises(ValueError, match="special case"):
        areal.anova(areal.update(C=2 * areal.C, spcov_initial=gs.spcov_initial("car", ie=0.1)))


def test_ml_tests_of_covariates_without_a_field_are_the_usual_ones(data):
    full = gs.spglm("y ~ x + k", data, family="poisson", spcov_type="none", estmethod="ml")
    reduced = full.update("~ . - k")
    assert spmodel.anova(full, reduced).statistic.iloc[0] == pytest.approx(reduced.deviance - full.deviance)
    linear = gs.splm("y ~ x + k", data, spcov_type="none", estmethod="ml")
    ols = [sm.OLS.from_formula(formula, pd.DataFrame(data)).fit() for formula in ("y ~ x + k", "y ~ x")]
    assert_allclose(
        linear.anova(linear.update("y ~ x")).iloc[0, [1, 2, 0]], ols[0].compare_lr_test(ols[1]), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (". ~ . + z", "a.b ~ x + w - 1 + z"),
        ("log(.) ~ . * z", "log((a.b)) ~ (x + w - 1) * z"),
        ("~ I(z * 2.) + .5a + c.d", "a.b ~ I(z * 2.) + .5a + c.d"),
    ],
)
def test_dots_in_an_updated_formula(new, expected):
    assert updated_formula("a.b ~ x + w - 1", new) == expected


@pytest.mark.parametrize("name", ["fit", "areal"])
def test_saved_and_pickled_fits_work_alike(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "model.fit")
    for copy in (gs.load(tmp_path / "model.fit"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        assert_allclose(copy.predict(se_fit=True), fit.predict(se_fit=True))
        assert_allclose(copy.cooks_distance(), fit.cooks_distance())
        assert copy.update().loglik == pytest.approx(fit.loglik)


def test_figures(fit, areal):
    every = ["residuals", "qq", "scale", "cooks", "leverage", "covariance", "anisotropy"]
    assert len(fit.plot(every).axes) == 7 and len(areal.plot().axes) == 4
    ax = Figure().subplots()
    assert fit.plot("residuals", ax=ax) is ax.figure
    assert_allclose(
        ax.collections[0].get_offsets()[:, 1].compressed(), fit.residuals("standardized").dropna()
    )
    with pytest.raises(ValueError, match="panel"):
        areal.plot("covariance")
    turned = spmodel.spcov_params("exponential", de=1, ie=0.2, range=2, rotate=0.5, scale=0.25)
    linear = gs.splm("y ~ x", dense.table("gaussian"), spcov_initial=turned, **XY)
    assert_allclose(
        linear.plot("anisotropy").axes[0].lines[-1].get_xydata()[0], [2 * np.cos(0.5), 2 * np.sin(0.5)]
    )
    line = plot_esv(spmodel.esv("y ~ x", dense.table("gaussian"), **XY), linear).axes[0].lines[0]
    assert_allclose(line.get_ydata(), 1.2 - np.exp(-line.get_xdata() / 2))


def test_sp_diag(fit, areal, data):
    assert_allclose(fit._diagnosis().observed, data.y / np.exp(data.o))
    assert_allclose(areal._diagnosis().residuals["mean"], areal.loocv(cv_predict=True).error)
    assert isinstance(gs.sp_diag(areal), Figure)


def test_semivariogram():
    data = dense.table("gaussian", missing=[3])
    seen = data.dropna()
    distance = pdist(seen[["east", "north"]])
    gaps = pdist(sm.OLS.from_formula("y ~ x", seen).fit().resid.to_numpy()[:, None])
    bins = pd.cut(distance, [0, 2, 4, 6])
    table = spmodel.esv("y ~ x", data, bins=3, cutoff=6, **XY)
    expected = pd.DataFrame({"dist": distance, "gamma": gaps**2 / 2, "root": gaps**0.5}).groupby(
        bins, observed=True
    )
    assert_allclose(table[["dist", "gamma"]], expected.mean()[["dist", "gamma"]])
    assert list(table.np) == list(expected.size())
    robust = spmodel.esv("y ~ x", data, bins=3, cutoff=6, robust=True, **XY)
    assert_allclose(robust.gamma, expected.mean().root ** 4 / (0.914 + 0.988 / expected.size()))
    parted = spmodel.esv("y ~ x", data, cutoff=20, partition_factor="half", **XY)
    assert parted.np.sum() == sum(n * (n - 1) // 2 for n in seen.half.value_counts())


@pytest.mark.parametrize("kind", ["exponential", "car", "sar", "ie"])
def test_simulated_fields_have_the_covariance(kind):
    data, A, random = dense.table(), dense.graph(), {"1 | g": 0.2, "x | g": 0.1}
    values = {"ie": 0.1} | ({} if kind == "ie" else {"de": 0.6, "range": 0.7})
    values |= {"extra": 0.3} if kind in ("car", "sar") else {}
    options = {"C": A, "randcov_params": random, "partition_factor": "half", "mean": data.x, **XY}
    draws = spmodel.sprnorm(spmodel.spcov_params(kind, **values), data, samples=10_000, seed=1, **options)
    root = np.linalg.cholesky(dense.covariance(kind, data, values | random, A, partition=True))
    white = np.linalg.solve(root, (draws - data.x.to_numpy()).T)
    assert_allclose(white @ white.T / 10_000, np.eye(41), atol=0.05)


@pytest.mark.parametrize("family", GLM_FAMILIES)
def test_simulated_outcomes_have_the_family_s_moments(family):
    mu, p, f = np.exp(0.4), stats.logistic.cdf(0.4), {"dispersion": 3}
    function, options, mean, variance = {
        "poisson": (spmodel.sprpois, {}, mu, mu),
        "binomial": (spmodel.sprbinom, {"size": 5}, 5 * p, 5 * p * (1 - p)),
        "negative_binomial": (spmodel.sprnbinom, f, mu, mu + mu**2 / 3),
        "Gamma": (spmodel.sprgamma, f, mu, mu**2 / 3),
        "inverse_gaussian": (spmodel.sprinvgauss, f, mu, mu**2 / 3),
        "beta": (spmodel.sprbeta, f, p, p * (1 - p) / 4),
    }[family]
    data = dense.table()
    draws = function(spmodel.spcov_params("none"), data, mean=0.4, samples=2000, seed=2, **options)
    assert_allclose([draws.mean(), draws.var()], [mean, variance], rtol=0.03)
    first, second = (function(KNOWN, data, seed=3, **XY, **options) for _ in range(2))
    assert first.shape == (41,) and np.array_equal(first, second)


def test_simulation_without_a_nugget_repeats_values_at_repeated_locations():
    data = pd.concat([dense.table(n=10)] * 2)
    draw = spmodel.sprnorm(spmodel.spcov_params("spherical", de=1, range=4), data, seed=1, **XY)
    assert_allclose(draw[:10], draw[10:], atol=1e-7)

"""Tests that hold their size, intervals that allow for the variances, and answers that ignore units."""

import warnings

import numpy as np
import pandas as pd
import pytest
import spmodel_dense as dense
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import geostanpy as gs
from geostanpy.likelihood.spmodel import uncertainty

pytestmark = pytest.mark.filterwarnings("ignore:The estimate is on a boundary", "ignore:.*(island|component)")
XY = {"xcoord": "east", "ycoord": "north"}


def trial(groups=6, size=4):
    """A treatment given to whole groups, which differ far more than their rows."""
    group, rng = np.arange(groups * size) // size, np.random.default_rng(1)
    y = np.array([-3, 2, 0.5, 4, 1, -2.5])[group] + rng.normal(0, 0.3, len(group))
    return pd.DataFrame({"y": y, "g": group, "arm": np.array(list("abc"))[group % 3]})


@pytest.mark.parametrize("estmethod", ["reml", "ml"])
def test_small_samples_get_the_f_test_of_least_squares(estmethod):
    data = dense.table("gaussian", n=14)
    fit = gs.splm("y ~ x + k", data, spcov_type="none", estmethod=estmethod)
    ols = sm.OLS.from_formula("y ~ x + k", data).fit()
    table = fit.anova().drop("intercept")
    assert_allclose(
        table.p_value, ols.wald_test_terms(scalar=True).table.pvalue[table.index].astype(float), rtol=2e-3
    )
    assert_allclose(table.den_df, 10, rtol=2e-3)
    if estmethod == "ml":
        assert fit.anova(fit.update("y ~ x")).p_value.item() == pytest.approx(table.p_value["k"])


def test_a_treatment_of_groups_has_the_groups_degrees_of_freedom():
    data = trial()
    fit = gs.splm("y ~ arm", data, spcov_type="none", random="g")
    means = sm.OLS.from_formula("y ~ arm", data.groupby(["g", "arm"], as_index=False).mean()).fit()
    table = fit.summary(uncertainty="satterthwaite")
    assert_allclose(table["df"], 3, rtol=5e-3)
    assert_allclose(table[["lower", "upper"]], means.conf_int(), rtol=5e-3)
    assert fit.anova().den_df["arm"] < 8


def test_satterthwaite_predictions_are_those_of_least_squares():
    data = dense.table("gaussian", n=12)
    fit = gs.splm("y ~ x", data, spcov_type="none")
    ols = sm.OLS.from_formula("y ~ x", data).fit().get_prediction(data)
    for interval in ("prediction", "confidence"):
        ours = fit.predict(data, interval=interval, uncertainty="satterthwaite")
        assert_allclose(ours[["lower", "upper"]], ols.conf_int(obs=interval == "prediction"), atol=2e-3)


def test_integrated_intervals_agree_with_quadrature(monkeypatch):
    # So many points put the error of the sampled tails well below the tolerance.
    for name, count in {"_ENOUGH": 600, "_NODES": 400, "_MOST_POINTS": 4000}.items():
        monkeypatch.setattr(uncertainty, name, count)
    data, known = dense.table("Gamma", n=20, missing=[2, 9]), {"ie": 0.05, "range": 3.0}
    initial = gs.spcov_initial("exponential", **known, known="given")
    fit = gs.spglm(dense.formula("Gamma"), data, family="Gamma", spcov_initial=initial, **XY)
    units, heights, means, sds = fit._mixture._space.units, [], [], []
    for a in np.linspace(-7, 4, 19):
        for b in np.linspace(-7, 2, 16):
            S = dense.covariance("exponential", data, known | {"de": units["de"] * np.exp(2 * a)})
            found = dense.solve("Gamma", data, S, units["dispersion"] * np.exp(-2 * b))
            heights.append(stats.logistic.logpdf([a, b]).sum() - found["value"] / 2)
            means.append(np.r_[found["coef"], found["predicted"]])
            sds.append(np.r_[found["vcov"].diagonal(), found["errors"].diagonal()] ** 0.5)
    options = {"level": 0.9, "uncertainty": "integrated"}
    ours = pd.concat([fit.summary(**options), fit.predict(interval="prediction", **options)])
    for limit, share in [("lower", 0.05), ("upper", 0.95)]:
        below = special.softmax(heights) @ stats.norm.cdf(ours[limit].to_numpy(), means, sds)
        assert_allclose(below, share, atol=0.01)
    assert_allclose(ours.estimate[:2], fit.coef)


def test_known_variances_leave_nothing_to_allow_for():
    known = gs.spcov_params("exponential", de=0.5, ie=0.1, range=2.0)
    fit = gs.splm("y ~ x", dense.table("gaussian"), spcov_initial=known, **XY)
    for how in ("satterthwaite", "integrated"):
        assert_allclose(fit.summary(uncertainty=how).iloc[:, :6], fit.summary())


def test_an_unbounded_objective_neither_tests_nor_ranks():
    options = {"family": "poisson", "C": dense.graph(), "estmethod": "ml"}
    fits = gs.spgautor("y ~ x", dense.table(), spcov_type=["car", "none"], **options)
    for call in (gs.anova, gs.glances):
        with pytest.raises(ValueError, match=r"without limit.*estmethod='reml'"):
            call(*fits.values())
    with pytest.warns(gs.GeostanpyWarning, match="without limit"):
        assert list(gs.glances(fits, sort_by=None).index) == ["car", "none"]


def test_gaussian_ml_is_unbounded_where_the_trend_fits_an_island():
    data, A = dense.table("gaussian")[:21].copy(), np.zeros((21, 21))
    A[:20, :20] = dense.graph()[:20, :20].toarray()
    # On the trend of the others, the island leaves the objective no peak but the spike.
    data.loc["r20", "y"] = gs.spautor("y ~ x", data[:20], C=A[:20, :20]).coef @ [1, data.x["r20"]]
    with pytest.warns(gs.ConvergenceWarning, match="`extra` is at its lower limit.*reml"):
        fit = gs.spautor("y ~ x", data, C=A, estmethod="ml")
    with pytest.raises(ValueError, match="without limit"):
        gs.glances(fit, fit.update(spcov_type="none"))


def test_a_ratio_that_picks_a_direction_needs_the_bootstrap():
    initial = gs.spcov_initial("exponential", de=0.3, ie=0.2, range=2, known="given")
    plain = gs.splm("y ~ x", dense.table("gaussian", n=20), spcov_initial=initial, **XY)
    with pytest.raises(ValueError, match=r"direction.*bootstrap=199"):
        plain.anova(plain.update(anisotropy=True))


def test_the_bootstrap_finds_the_distribution_of_a_ratio():
    data = dense.table("gaussian", n=30)
    full = gs.splm("y ~ x + east", data, spcov_initial=gs.spcov_params("none", ie=0.6), estmethod="ml")
    reduced = full.update("y ~ x")
    exact = gs.anova(full, reduced).p_value.item()
    simulated = gs.anova(full, reduced, bootstrap=59, seed=1).p_value.item()
    assert stats.binomtest(round(60 * simulated) - 1, 59, exact).pvalue > 1e-4


def test_fits_that_fix_other_values_are_not_nested():
    data = dense.table("gaussian")
    full, reduced = (
        gs.splm("y ~ x", data, spcov_initial=gs.spcov_initial("exponential", **values, known="given"), **XY)
        for values in ({"range": 1, "ie": 0.2}, {"range": 3, "ie": 0.2, "de": 0.3})
    )
    with pytest.raises(ValueError, match="special case"):
        gs.anova(full, reduced)


@pytest.mark.parametrize("kind", ["exponential", "ie"])
def test_the_floor_of_the_nugget_yields_to_large_counts(kind):
    data = dense.table()
    data["y"] = np.round(3e6 * np.exp(0.3 * data.x))
    plain, fit = gs.spglm("y ~ x", data, family="poisson", spcov_type=["none", kind], **XY).values()
    assert fit.summary().se["x"] == pytest.approx(plain.summary().se["x"], rel=0.02)


def test_the_floor_of_the_nugget_yields_to_precise_measurements(tmp_path):
    sites, rng = dense.table("gaussian", n=20), np.random.default_rng(1)
    data = pd.concat([sites] * 3).assign(x=rng.normal(size=60), site=np.arange(60) % 20)
    data["y"] = 1000 * np.sin(data.east) + data.x + rng.normal(0, 0.5, 60)
    within = sm.OLS.from_formula("y ~ x + C(site)", data).fit()
    gs.splm("y ~ x", data, **XY).save(tmp_path / "fit")
    fit = gs.load(tmp_path / "fit")
    given_nugget = fit.update(spcov_initial=gs.spcov_params("exponential", **fit.params))
    for each in (fit, given_nugget):
        assert each.summary().se["x"] == pytest.approx(within.bse["x"], rel=0.01)
        assert each.covmatrix().iloc[0, 0] == pytest.approx(fit.params.de + fit.params.ie, rel=1e-12)


@pytest.mark.parametrize(
    ("names", "origin", "warns"),
    [
        (("lon", "lat"), (0, 0), True),
        (("decimalLatitude", "decimalLongitude"), (0, -120), True),
        (("X", "Y"), (-85, 30), True),
        (("X", "Y"), (0, 0), False),
        (("along", "plateau"), (0, 0), False),
        (("lon", "lat"), (5e5, 4e6), False),
    ],
)
def test_degrees_as_coordinates_get_a_warning(names, origin, warns):
    data = dense.table("gaussian")
    data[list(names)] = data[["east", "north"]] + np.array(origin)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gs.splm(
            "y ~ x",
            data,
            xcoord=names[0],
            ycoord=names[1],
            spcov_initial=gs.spcov_params("gaussian", de=1, ie=1, range=1),
        )
    assert any("longitude and latitude" in str(each.message) for each in caught) == warns


@pytest.mark.parametrize(
    ("family", "areal"), [("gaussian", True), ("poisson", True), ("binomial", False), ("Gamma", False)]
)
@settings(max_examples=2)
@given(st.integers(0, 50), st.floats(2, 6), st.sampled_from([-1, 1]))
def test_units_origins_and_row_order_do_not_matter(family, areal, seed, power, sign):
    data, c = dense.table(family, seed=seed), 10 ** (sign * power)
    moved = data.assign(x=(data.x + 2000) / c, east=(data.east + 5e5) * c + 400, north=(data.north - 4e6) * c)
    moved["y"] = {"gaussian": (data.y + 1e4) * c, "Gamma": data.y * c}.get(family, data.y)
    moved["o"] = data.o * c if family == "gaussian" else data.o + 3
    options = {"C": pd.DataFrame(dense.graph().toarray(), data.index, data.index)} if areal else dict(XY)
    options |= {} if family == "gaussian" else {"family": family}
    model = gs.spautor if family == "gaussian" else gs.spgautor if areal else gs.spglm
    first, second = (
        model(dense.formula(family), rows, **options).summary().loc["x"] for rows in (data, moved[::-1])
    )
    unit = c**2 if family == "gaussian" else c
    assert_allclose(second[["estimate", "se"]] / unit, first[["estimate", "se"]], atol=0.02 * first.se)


def test_a_rival_peak_that_matters_is_reported():
    east = np.arange(30.0) + np.random.default_rng(1).uniform(-0.01, 0.01, 30)
    data = pd.DataFrame({"east": east, "y": np.cos(0.7 * np.arange(30)) + np.cos(1.6 * np.arange(30))})
    with pytest.warns(gs.ConvergenceWarning, match="rival"):
        gs.splm("y ~ 1", data, xcoord="east", spcov_type="cosine")

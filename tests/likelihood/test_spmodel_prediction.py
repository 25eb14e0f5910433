"""Conditional simulation, held-out densities, terms, AUROC, and fits to the semivariogram."""

import numpy as np
import pytest
import spmodel_dense as dense
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import pdist

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore:The estimate is on a boundary", "ignore:.*(island|component)")
XY = {"xcoord": "east", "ycoord": "north"}
MISSING = [2, 3, 7, 8, 22, 40]
VALUES = {
    "exponential": {"de": 0.5, "ie": 0.1, "range": 4.0},
    "car": {"de": 0.8, "ie": 0.0, "range": 0.9, "extra": 0.4},
}


def known_fit(family, kind, data):
    options = {"C": dense.graph()} if kind == "car" else dict(XY)
    options |= {} if family == "gaussian" else {"family": family}
    model = [[gs.spglm, gs.spgautor], [gs.splm, gs.spautor]][family == "gaussian"][kind == "car"]
    return model(dense.formula(family), data, spcov_initial=gs.spcov_params(kind, **VALUES[kind]), **options)


@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_conditional_draws_and_held_out_densities_follow_the_kriging_errors(family, kind):
    whole, data = dense.table(family), dense.table(family, missing=MISSING)
    expected = dense.solve(family, data, dense.covariance(kind, data, VALUES[kind], dense.graph()))
    fit, size = known_fit(family, kind, data), 20_000
    white = np.linalg.solve(
        np.linalg.cholesky(expected["errors"]), (fit.simulate(samples=size, seed=1) - expected["predicted"]).T
    )
    assert_allclose(white @ white.T / size, np.eye(6), atol=5 * (2 / size) ** 0.5)
    assert_allclose(white.mean(axis=1), 0, atol=5 / size**0.5)
    assert_allclose(fit.simulate(seed=2, type="response"), fit.family.inverse_link(fit.simulate(seed=2)))

    y, sd, z = (
        whole.y.to_numpy()[MISSING],
        expected["errors"].diagonal() ** 0.5,
        np.linspace(-8, 8, 801)[:, None],
    )
    density = stats.norm.pdf(y, expected["predicted"], sd)
    if family == "poisson":
        density = 0.02 * np.sum(
            stats.norm.pdf(z) * stats.poisson.pmf(y, np.exp(expected["predicted"] + sd * z)), axis=0
        )
    assert_allclose(
        known_fit(family, kind, whole)._held_out(data.y.isna().to_numpy()), np.log(density), atol=1e-6
    )


def test_terms_are_centred_and_add_up_to_the_trend():
    data = dense.table("gaussian")
    fit, ols = gs.splm("y ~ x + k", data, spcov_type="none"), sm.OLS.from_formula("y ~ x + k", data).fit()
    terms, table = fit.predict(type="terms"), fit.predict(data[:5], type="terms", interval="confidence")
    assert list(terms) == ["x", "k"]
    assert_allclose(terms.mean(), 0, atol=1e-12)
    assert_allclose(terms.sum(axis=1) + terms.attrs["constant"], ols.fittedvalues)
    assert_allclose(table["fit"], terms[:5])
    assert_allclose(table["se"]["x"], (data.x - data.x.mean()).abs()[:5] * ols.bse["x"], rtol=1e-4)


def test_auroc_is_the_rank_statistic_and_rates_are_probabilities():
    data = dense.table("binomial")
    fit = known_fit("binomial", "exponential", data)
    assert_allclose(fit.fitted(rates=True), fit.fitted() / data.m)
    for holdout, scores in [
        (False, fit.fitted("link")),
        (True, fit.loocv(cv_predict=True, holdout=True).fit),
    ]:
        wins, losses = (scores.repeat(count.astype(int)) for count in (data.y, data.m - data.y))
        expected = stats.mannwhitneyu(wins, losses).statistic / len(wins) / len(losses)
        assert fit.auroc(holdout=holdout) == pytest.approx(expected)


def test_a_list_of_types_gives_each_fit():
    data, kinds = dense.table("gaussian", n=25), ["gaussian", "none"]
    fits = gs.splm("y ~ x", data, spcov_type=kinds, **XY)
    assert [fit.spcov_type for fit in fits.values()] == list(fits) == kinds
    assert fits["gaussian"].loglik == fits["none"].update(spcov_type="gaussian").loglik
    assert set(gs.glances(fits).index) == set(kinds)


def test_the_cloud_holds_every_pair():
    data = dense.table("gaussian", missing=[3])
    cloud, seen = gs.esv("y ~ 1", data, cutoff=20, cloud=True, **XY), data.dropna()
    assert_allclose(
        cloud[["dist", "gamma"]], np.c_[pdist(seen[["east", "north"]]), pdist(seen[["y"]]) ** 2 / 2]
    )
    assert_allclose((data.y[cloud["first"]].to_numpy() - data.y[cloud["second"]]) ** 2 / 2, cloud.gamma)


@pytest.mark.parametrize("weights", ["cressie", "pairs-invd"])
def test_weighted_least_squares_on_the_semivariogram(weights):
    data = dense.table("gaussian", n=80)
    data["y"] *= 1e4
    fit = gs.splm(
        "y ~ x + offset(o)", data, estmethod="sv-wls", sv_options={"weights": weights, "bins": 10}, **XY
    )
    h, gamma, pairs = gs.esv("y ~ x + offset(o)", data, bins=10, **XY)[["dist", "gamma", "np"]].to_numpy().T

    def loss(de, ie, reach):
        model = ie + de * (1 - np.exp(-h / reach))
        return np.log(
            np.sum({"cressie": pairs / model**2, "pairs-invd": pairs / h**2}[weights] * (gamma - model) ** 2)
        )

    box = [(-8, 2), (-6, 2), (-3, 3)]
    best = optimize.minimize(lambda t: loss(*np.exp(t) * [1e8, 1e8, 1]), [-1, -1, 0], bounds=box)
    assert loss(*fit.params) <= best.fun + 1e-3
    assert_allclose(
        fit.coef, dense.solve("gaussian", data, dense.covariance("exponential", data, fit.params))["coef"]
    )
    assert np.isnan(fit.aic) and "semivariogram" in repr(fit)
    with pytest.raises(ValueError, match="no likelihood"):
        fit.anova(fit.update(". ~ . - x"))

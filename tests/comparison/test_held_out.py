"""Scores of rows whose effects the refit did not see, and the ways to choose those rows."""

import pickle
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import support
from made_up_fits import made_up
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose
from scipy import integrate, sparse, special, stats

import geostanpy as gs
from geostanpy.bayes.results import density, validation
from geostanpy.bayes.results.integration import AllEffects, Spread
from geostanpy.bayes.results.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

A, SIGMA = support.lattice(3), 0.002
RUN = {"chains": 1, "iter": 4000, "seed": 1, "quiet": True, "cores": 1}


def panel():
    table = pd.MultiIndex.from_product([range(9), range(2001, 2007)], names=["zone", "year"]).to_frame(
        index=False
    )
    return table.assign(x=np.random.default_rng(0).normal(size=54), y=0.0, west=table["zone"] % 3 < 2)


def prior_covariance(fit, known, last=2006):
    """Return the covariance of the outcomes, if trends are fitted up to the `last` year and then run on."""
    X, seen = fit._regression.X, panel()["year"].to_numpy() <= last
    total = 4 * X @ X.T + SIGMA**2 * np.eye(54)
    for term in fit._specification.terms:
        Q = term.as_sampled(seen).precision(known).toarray()
        K, width = np.linalg.pinv(Q, 1e-10), term.size // 6
        while len(K) < term.size:  # the last period's conditional distribution, once more
            innovation = np.linalg.pinv(Q[-width:, -width:], 1e-10)
            step = -innovation @ Q[-width:, -2 * width : -width]
            carried = step @ K[-width:]
            K = np.block([[K, carried.T], [carried, carried[:, -width:] @ step.T + innovation]])
        total += term.Z @ K @ term.Z.T
    return total


def exact_scores(K, y, seen, scored):
    gain = np.linalg.solve(K[seen][:, seen], K[seen][:, scored]).T
    sd = np.sqrt((K[scored][:, scored] - gain @ K[seen][:, scored]).diagonal())
    return stats.norm.logpdf(y[scored], gain @ y[seen], sd)


def simulated(terms, known):
    """Return a fit with known hyperparameters to outcomes drawn from its prior, and their covariance."""
    prior = {name: gs.fixed(value) for name, value in (known | {"sigma": SIGMA}).items()}
    prior |= dict.fromkeys(["intercept", "beta"], gs.normal(0, 2))
    options = {"area": "zone", "C": A, "family": "gaussian", "prior": prior, "method": "laplace", **RUN}
    data = panel()
    K = prior_covariance(gs.stan_icar(f"y ~ x + {terms}", data.assign(y=data["x"] ** 2), **options), known)
    data["y"] = np.linalg.cholesky(K) @ np.random.default_rng(1).normal(size=54)
    return data, gs.stan_icar(f"y ~ x + {terms}", data, **options), K


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
@pytest.mark.parametrize(
    ("terms", "known"),
    [
        ("rw1(year) + st(year, type=4)", {"rw1_year_scale": 0.5, "st_scale": 0.3}),
        ("rw1(year) + st(year, type=2)", {"rw1_year_scale": 0.2, "st_scale": 0.3}),
        ("ar1(year) + st(year, type=1)", {"ar1_year_scale": 0.5, "ar1_year_rho": 0.8, "st_scale": 0.1}),
    ],
)
def test_forecasts_and_unseen_areas_equal_their_closed_forms(terms, known, monkeypatch):
    monkeypatch.setattr(validation, "_NOISY", 0)
    known = known | {"spatial_scale": 0.7}
    data, fit, K = simulated(terms, known)
    y, year, west = (data[name].to_numpy() for name in ("y", "year", "west"))
    # The outcomes pin the predictor down, so all that is left of the noise is relative to SIGMA.
    found = gs.kfold(fit, future=True, k=2, ahead=2, pointwise=True, seed=1)
    for target in (2005, 2006):
        exact = exact_scores(prior_covariance(fit, known, target - 2), y, year <= target - 2, year == target)
        assert_allclose(found["elpd_kfold"][found["fold"] == target], exact, atol=0.02)
    assert found[year < 2005].isna().all(axis=None)
    found = gs.kfold(fit, folds=np.where(west, 1, np.nan), pointwise=True, seed=1)["elpd_kfold"]
    assert_allclose(found[west], exact_scores(K, y, ~west, west), atol=0.02)


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
def test_integrating_effects_out_keeps_their_variance_when_a_scale_is_near_zero():
    rng = np.random.default_rng(0)
    data = panel().assign(y=lambda d: rng.poisson(20 * rng.lognormal(0, 0.4, 9)[d["zone"]]))
    data.loc[data["zone"] == 0, "y"] = np.nan
    fit = gs.stan_icar("y ~ rw1(year) + st(year, type=4)", data, area="zone", C=A, method="laplace", **RUN)
    parts, rows = Predictor(fit), np.arange(6)
    spread = AllEffects(parts, data["y"].notna().to_numpy(), [], rng).spread(rows)
    # Standardised excesses have variance one, but for the error of the approximate posterior.
    # It is estimated from their mean size, as a rare draw from the scale's far tail can rule the mean square.
    size = np.abs(spread.excess / np.sqrt(spread.variance)).mean(axis=1)
    assert_allclose(np.pi / 2 * size**2, 1, atol=0.25)


def test_an_area_moves_alone_on_a_map_with_an_island():
    links = sparse.block_diag([support.lattice(2), sparse.csr_array((1, 1))], "csr")
    data = pd.DataFrame({"y": [0.3, 0.0, 0.1, -0.2, 3.0]})
    prior = {"spatial_scale": gs.fixed(1), "sigma": gs.fixed(SIGMA), "intercept": gs.normal(0, 100)}
    fit = gs.stan_icar("y ~ 1", data, C=links, family="gaussian", prior=prior, method="laplace", **RUN)
    K = 1e4 + np.linalg.pinv(np.diag([2, 2, 2, 2, 1]) - links.toarray()) + SIGMA**2 * np.eye(5)
    exact = [exact_scores(K, data["y"].to_numpy(), ~one, one)[0] for one in np.eye(5, dtype=bool)]
    assert_allclose(fit.loo(pointwise=True)["elpd_loo"][:4], exact[:4], atol=2e-3)


def test_groups_in_a_gaussian_car_model_equal_their_closed_form():
    rng, links = np.random.default_rng(0), support.lattice(4)
    g, dense = np.arange(16) // 2, links.toarray()
    K = 4 + (g[:, None] == g) + 0.01**2 * np.linalg.inv(np.diag(dense.sum(axis=1)) - 0.9 * dense)
    data = pd.DataFrame({"g": g, "y": np.linalg.cholesky(K) @ rng.normal(size=16)})
    prior = {name: gs.fixed(x) for name, x in {"car_scale": 0.01, "car_rho": 0.9, "iid_g_scale": 1}.items()}
    prior["intercept"] = gs.normal(0, 2)
    fit = gs.stan_car("y ~ (1 | g)", data, C=links, prior=prior, engine="embedded", **RUN | {"iter": 1000})
    hidden = g % 4 == 0
    found = gs.kfold(fit, folds=np.where(hidden, 1, np.nan), pointwise=True, seed=1)["elpd_kfold"][hidden]
    exact = exact_scores(K, data["y"].to_numpy(), ~hidden, hidden)
    # What is left to the draws is the intercept, with a seventh of the variance. Half of 500 count.
    noise = np.sqrt((1 + 2 * (-0.99 - exact).clip(0)) / 7 / 250)
    np.testing.assert_array_less(np.abs(found - exact), SIGMAS * noise)


def test_whole_groups_of_large_counts_equal_quadrature():
    rng, g = np.random.default_rng(2), np.repeat(range(12), 2)
    data = pd.DataFrame({"g": g, "y": rng.poisson(5000 * np.exp(np.r_[1.9, rng.normal(0, 0.5, 11)][g]))})
    prior = {"intercept": gs.normal(8.5, 1e-4), "iid_g_scale": gs.fixed(0.5)}
    fit = gs.stan_glm("y ~ (1 | g)", data, family="poisson", prior=prior, method="laplace", **RUN)
    eta = np.linspace(5, 12, 7001)
    terms = stats.poisson.logpmf(data[["y"]], np.exp(eta)) + stats.norm.logpdf(eta, 8.5, 0.5)
    found = gs.kfold(fit, folds=g % 2, pointwise=True, seed=1)["elpd_kfold"]
    assert_allclose(found, special.logsumexp(terms, axis=1) + np.log(0.001), atol=1e-3)


def test_a_score_that_is_still_noise_warns():
    data = panel().assign(y=lambda d: d["x"] + np.random.default_rng(1).normal(0, 0.1, 54))
    data.loc[7, "y"] += 10
    fit = gs.stan_glm("y ~ x", data, method="laplace", **RUN)
    with pytest.warns(gs.GeostanpyWarning, match="Monte Carlo error.*those of 7,"):
        gs.kfold(fit, k=2, seed=1)


@pytest.mark.filterwarnings("ignore:.*in the censored range")
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "student_t", "censored"])
@pytest.mark.parametrize("sd", [0, 0.02, 0.5, 2])
def test_the_average_over_a_normal_predictor_equals_quadrature(family, sd):
    options = {"missing": True, "censor_point": 9} if family == "censored" else {}
    fit = made_up("glm", "poisson" if options else family, shape=(1, 1), **options)
    y = fit._regression.y.copy()
    y[[0, 2, 3]] = 0, 12, 15 if family in ("binomial", "student_t") else 5000
    fit._specification.regression = replace(fit._regression, y=y)
    if family == "student_t":
        fit._draws["sigma"] /= 20
    parts, rows = Predictor(fit), np.array([0, 1, 2, 3, 7])
    mean = np.array([[1.0], [-1], [0], [7], [3.5]])
    found = density.averaged_density(parts, mean, rows, Spread(0.0, np.full((5, 1), sd**2)))
    z = np.linspace(-90, 90, 90_001)
    terms = density.log_density(parts, mean + sd * z, rows) + stats.norm.logpdf(z)
    top = terms.max(axis=1)
    assert_allclose(
        found[:, 0], top + np.log(integrate.trapezoid(np.exp(terms - top[:, None]), z)), atol=0.01
    )


def test_columns_serve_as_folds_but_are_not_kept(tmp_path):
    rng = np.random.default_rng(1)
    data = panel().assign(y=lambda d: rng.normal(size=54) + d["zone"], patient=["Ann", "Bob", None] * 18)
    fit = gs.hglm("y ~ x", data, random="zone")
    expected = gs.kfold(fit, folds=data["patient"], pointwise=True)
    assert expected["elpd_kfold"].isna().equals(data["patient"].isna())
    pd.testing.assert_frame_equal(gs.kfold(fit, folds="patient", pointwise=True), expected)
    assert gs.kfold(fit, folds="patient")["elpd_kfold"] == pytest.approx(expected["elpd_kfold"].sum())
    assert b"patient" not in pickle.dumps(fit)
    fit.save(tmp_path / "fit.zip")
    with zipfile.ZipFile(tmp_path / "fit.zip") as archive:
        assert not any(b"patient" in archive.read(name) for name in archive.namelist())
    with pytest.raises(ValueError, match=r"folds=data\['patient'\]"):
        gs.kfold(gs.load(tmp_path / "fit.zip"), folds="patient")


def test_forecasts_of_likelihood_fits_see_only_the_past():
    data = panel().assign(y=lambda d: np.random.default_rng(1).normal(size=54) + d["zone"])
    data["date"], data["name"] = pd.to_datetime(data["year"].astype(str)), data["year"].astype(str)
    data["period"] = pd.Categorical(data["name"].str[::-1], ordered=True)
    fit = gs.hglm("y ~ x", data, random="zone")
    found = gs.kfold(fit, future="year", pointwise=True)["elpd_kfold"]
    assert found.notna().equals(data["year"] > 2003)
    past = data[data["year"] <= 2004]
    alone = gs.kfold(gs.hglm("y ~ x", past, random="zone"), folds=past["year"].where(past["year"] == 2004))
    assert found[data["year"] == 2004].sum() == pytest.approx(alone["elpd_kfold"])
    for column in ("date", "period"):
        assert gs.kfold(fit, future=column)["elpd_kfold"] == pytest.approx(found.sum())
    assert set(gs.kfold(past=fit, future=fit, k=2, seed=1).index) == {"past", "future"}
    for options, message in [
        ({"future": "name"}, "holds text"),
        ({"future": True}, "no term in time"),
        ({"future": "year", "k": 5, "ahead": 2}, "at most 4"),
        ({"future": "year", "blocks": True}, "only one"),
        ({"ahead": 2}, "applies to forecasts"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.kfold(fit, **options)


def test_blocks_keep_the_rows_of_a_place_together():
    data = panel().assign(
        east=lambda d: d["zone"] % 3, north=lambda d: d["zone"] // 3, y=lambda d: d["x"] ** 2 + d["zone"]
    )
    fit = gs.splm("y ~ x", data, xcoord="east", ycoord="north", spcov_type="exponential", quiet=True)
    plain = gs.splm("y ~ x", data.iloc[::-1], spcov_type="none", quiet=True)
    folds = gs.kfold(plain, fit, k=4, blocks=True, pointwise=True)["fold"]
    assert (folds.groupby(data["zone"]).nunique() == 1).all() and folds.nunique() == 4

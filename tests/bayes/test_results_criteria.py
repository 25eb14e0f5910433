"""WAIC, DIC, leave-one-out cross-validation and the comparison table."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_fits import made_up, table
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose
from scipy import stats

import geostanpy as gs
from geostanpy import compare
from geostanpy.bayes.results import criteria, density
from geostanpy.bayes.results.predictor import Predictor


def conjugate(data, formula="y ~ 1", sigma=1.0):
    """Return exact posterior draws of a regression with a flat prior and known sigma."""
    fit = made_up(formula=formula, data=data, shape=(4, 1000))
    X, y = fit._regression.X, fit._regression.y
    mean, covariance = np.linalg.lstsq(X, y)[0], sigma**2 * np.linalg.inv(X.T @ X)
    fit._draws["coef"] = np.random.default_rng(0).multivariate_normal(mean, covariance, (4, 1000))
    fit._draws["sigma"][:] = sigma
    return fit


def test_waic_and_dic_skip_missing_outcomes():
    fit = made_up("car", "poisson", "WCAR", missing=True)
    densities = np.delete(fit.log_lik(), [1, 7], axis=1)
    lpd, penalty = np.log(np.exp(densities).mean(axis=0)).sum(), densities.var(axis=0, ddof=1).sum()
    assert fit.waic().to_dict() == pytest.approx(
        {"WAIC": 2 * (penalty - lpd), "Eff_pars": penalty, "Lpd": lpd}
    )
    assert_allclose(fit.waic(pointwise=True).sum(), fit.waic())
    deviance = -2 * densities.sum(axis=1)
    half = deviance.var(ddof=1) / 2
    assert fit.dic().to_dict() == pytest.approx({"DIC": deviance.mean() + half, "penalty": half})
    assert fit.dic(digits=1)["penalty"] == round(half, 1)
    with pytest.raises(ValueError, match="without `prior_only`"):
        replace(fit, _specification=replace(fit._specification, prior_only=True)).waic()


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_sglmm_dic_plugs_in_the_mean_fitted_values(family):
    fit = made_up("sglmm", family, "RSR")
    mean, y = fit.fitted(rates=family == "binomial")["mean"], fit._regression.y
    if family == "gaussian":
        at_mean = stats.norm.logpdf(y, mean, fit._draws["tau_h"].mean() ** -0.5)
    else:
        at_mean = (
            stats.poisson.logpmf(y, mean) if family == "poisson" else stats.binom.logpmf(y, fit.data.m, mean)
        )
    deviance = -2 * fit.log_lik().sum(axis=1).mean()
    assert_allclose(fit.dic(), [2 * deviance + 2 * at_mean.sum(), deviance + 2 * at_mean.sum()])


def test_loo_matches_the_closed_form():
    data = table(21)
    y = data["y"].to_numpy()
    exact = stats.norm.logpdf(y, (y.sum() - y) / 20, np.sqrt(1 + 1 / 20))
    fit = conjugate(data)
    assert_allclose(fit.loo(pointwise=True)["elpd_loo"], exact, atol=0.02)
    totals = fit.loo()
    assert totals["se"] == pytest.approx(np.sqrt(21) * exact.std(ddof=1), rel=0.02)
    assert totals["high_k"] == 0 and totals["looic"] == -2 * totals["elpd_loo"]


def test_loo_names_influential_areas():
    data = table(21)
    data.loc["a4", "x"] = 60
    with pytest.warns(gs.GeostanpyWarning, match=r"Pareto k is above 0.7 in 1 of 21 areas \('a4'\)"):
        assert conjugate(data, "y ~ x").loo()["high_k"] == 1


@pytest.mark.filterwarnings("error:loo is unreliable")
def test_high_k_in_rows_that_cannot_matter_is_no_alarm():
    data = table(21).assign(k=np.nan)
    fit = made_up("glm", "poisson", formula="k ~ 1", data=data, shape=(4, 1000), censor_point=9)
    fit._draws["coef"][:] = np.random.default_rng(0).normal(-1, 0.4, (4, 1000, 1))
    found = fit.loo(pointwise=True)
    assert (found["pareto_k"][:20] > 0.7).all() and (found["elpd_loo"][:20] > -1e-4).all()


def test_a_row_that_alone_informs_a_parameter_warns_whatever_its_k(monkeypatch):
    smoothed, data = criteria._smoothed, table(21)
    monkeypatch.setattr(criteria, "_smoothed", lambda *arguments: smoothed(*arguments) * [1, 1, 0])
    data.loc["a4", "x"] = 600
    with pytest.warns(gs.GeostanpyWarning, match=r"leverage above 0.9, in 1 of 21 areas \('a4'\)"):
        conjugate(data, "y ~ x").loo()


def test_leverage_is_the_diagonal_of_the_hat_matrix_and_outliers_warn():
    data = table(21)
    data.loc["a4", "x"] = 6
    fit = conjugate(data, "y ~ x")
    X, left_out = fit._regression.X, density.LeftOut(Predictor(fit))
    hat = (X @ np.linalg.pinv(X)).diagonal()
    assert_allclose(left_out.leverages(np.arange(21)), hat, rtol=SIGMAS * np.sqrt(2 / 4000))
    data.loc["a4", "y"] += 15
    with pytest.warns(gs.GeostanpyWarning, match=r"loo is unreliable.*\('a4'"):
        conjugate(data, "y ~ x").loo()


@pytest.mark.filterwarnings("ignore:loo is unreliable", "ignore:A fit that did not pass")
def test_compare_leaves_out_criteria_that_mean_nothing():
    field = made_up("icar", "gaussian", "icar")
    sar, car = made_up("sar", "auto_gaussian", "SEM"), made_up("car", "auto_gaussian", "WCAR")
    found = compare(plain=made_up(), field=field, sar=sar, car=car)
    assert set(found.index[found[["WAIC", "DIC"]].isna().all(axis=1)]) == {"field", "sar"}
    assert found.loc[["plain", "car"]].notna().all(axis=None) and found["elpd_loo"].notna().all()
    for criterion in (field.waic, field.dic):
        with pytest.warns(gs.GeostanpyWarning, match="'phi' has about an effect for each row"):
            criterion()


@pytest.mark.filterwarnings("ignore:loo is unreliable")
def test_an_area_without_trials_adds_nothing_to_loo():
    data = table(21)
    data.loc["a2", ["k", "m"]] = 0
    assert_allclose(made_up("glm", "binomial", data=data).loo(pointwise=True).loc["a2"], 0, atol=1e-12)


def test_compare_ranks_fits_and_matches_areas():
    data = table(21).assign(y=lambda d: d["y"] + 2 * d["x"])
    poor, good = conjugate(data.iloc[::-1], sigma=2), conjugate(data, "y ~ x")
    found = compare(poor=poor, good=good)
    gaps = poor.loo(pointwise=True)["elpd_loo"] - good.loo(pointwise=True)["elpd_loo"]
    assert list(found.index) == ["good", "poor"]
    assert_allclose(found[["elpd_diff", "se_diff"]], [[0, 0], [gaps.sum(), np.sqrt(21) * gaps.std()]])
    assert_allclose(found.loc["poor", ["WAIC", "DIC"]], [poor.waic()["WAIC"], poor.dic()["DIC"]])
    assert list(poor.compare(good).index) == ["1: glm", "0: glm"]


def test_compare_refuses_different_outcomes():
    counts = made_up("glm", "poisson")
    others = {
        "different outcomes in areas 'a0'": made_up(),
        "in areas 'a1', 'a7'": made_up("glm", "poisson", missing=True),
        "areas differ": made_up("glm", "poisson", data=table(21).reset_index()),
        "probabilities of counts": made_up(formula="k ~ x"),
        "takes fitted models, not str": "fit",
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            compare([counts, other])
    with pytest.raises(ValueError, match="two or more"):
        compare({"only": counts})


def test_a_tail_that_cannot_be_smoothed_is_flagged_and_keeps_its_raw_weights():
    densities = np.random.default_rng(1).normal(-2, 0.3, (1, 300))
    densities[0, 0] = -2000
    elpd, _, k = criteria._smoothed(densities, (1, 300))[0]
    assert elpd == pytest.approx(np.log(300) - 2000) and k == np.inf

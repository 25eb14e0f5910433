"""The summary, the convergence warning, and draws by name."""

import pickle
import re
from dataclasses import replace

import arviz_stats
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from made_up_fits import made_up, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from geostanpy.bayes.results.convergence import warning_text
from geostanpy.bayes.results.mixing import mixing_table


@given(st.integers(2, 4), st.integers(4, 300), st.floats(-0.9, 0.99), st.sampled_from([1, 12]))
def test_mixing_matches_arviz(chains, draws, memory, digits):
    noise = np.random.default_rng(draws).normal(size=(3, chains, draws))
    x = signal.lfilter([1], [1, -memory], noise).round(digits)
    tails = [array_stats.ess(x, method="quantile", prob=p) for p in (0.05, 0.95)]
    expected = [array_stats.mcse(x), array_stats.ess(x), np.minimum(*tails), array_stats.rhat(x)]
    assert_allclose(mixing_table(x).T, expected, rtol=1e-9)


def test_summary_rows_and_values():
    fit = made_up("car", "poisson", "WCAR", slx="~ z", re="~ g", uncertain=["x"])
    summary, draws = fit.summary(), fit.as_data_frame()
    names = ["intercept", "w.z", "x", "z", "alpha_tau", "car_rho", "car_scale", "mu_x_true[x]"]
    assert list(summary.index) == names == list(draws)[:8]
    assert " ".join(summary) == "mean sd 2.5% 20% 50% 80% 97.5% mcse ess_bulk ess_tail r_hat"
    assert_allclose(summary["mean"], draws[names].mean())
    assert_allclose(summary["r_hat"], array_stats.rhat(fit.as_array(names).T))
    assert_allclose(fit.coef, summary["mean"][:4])
    assert_allclose(fit.vcov(), draws[names[:4]].cov())
    assert_allclose(fit.summary("phi", probs=[0.1])["10%"], np.quantile(fit._draws["phi"], 0.1, axis=(0, 1)))
    summary.iloc[:] = 0
    assert fit.summary()["sd"].all()


def test_draws_by_name():
    fit = made_up("car", "poisson", "WCAR", slx="~ z", re="~ g", uncertain=["z", "x"])
    stored = {name: values.reshape(40, *values.shape[2:]) for name, values in fit._draws.items()}
    assert_array_equal(fit.as_matrix(["intercept", "gamma", "beta"]), stored["coef"])
    assert_array_equal(fit.as_array("phi")[3, 1], fit._draws["phi"][1, 3])
    assert list(fit.as_data_frame("alpha_re")) == ["alpha_re[a]", "alpha_re[b]", "alpha_re[c]"]
    assert_array_equal(fit.as_matrix("x_true[x,a5]")[:, 0], stored["x_true"][:, 1, 5])
    assert_allclose(fit.as_matrix("fitted"), fit.fitted(summary=False, rates=False))
    assert_allclose(fit.as_matrix("log_lambda") - fit.as_matrix("log_lambda_mu"), stored["phi"])
    for pars, message in [("car_roh", "Did you mean 'car_rho'"), ("phi[99]", "no parameter"), (3, "`pars`")]:
        with pytest.raises(ValueError, match=message):
            fit.as_matrix(pars)


def test_covariates_named_like_parameters():
    data = table(21).rename(columns={"x": "sigma", "z": "beta"})
    fit = made_up(formula="y ~ sigma + beta", data=data)
    assert list(fit.summary().index) == ["intercept", "sigma", "beta", "sigma_"]
    assert_array_equal(fit.as_matrix("sigma_").ravel(), fit._draws["sigma"].ravel())
    assert_array_equal(fit.as_matrix(["sigma", "beta"]), fit.as_matrix("beta_"))


def test_one_warning_names_each_problem():
    good = made_up(shape=(4, 1000))
    assert not warning_text(good, good.summary())
    assert good.converged and "checks passed" in repr(good)
    stats = {"diverging": np.eye(4, 1000, dtype=bool), "tree_depth": np.full((4, 1000), 10)}
    bad = replace(
        good, _draws=good._draws | {"sigma": good._draws["sigma"] + np.arange(4)[:, None]}, _stats=stats
    )
    pattern = (
        "R-hat of 'sigma'.*sample size of 'sigma'.*4 of 4000 draws diverged.*tree depth.*`iter`.*adapt_delta"
    )
    assert re.search(pattern, warning_text(bad, bad.summary()))
    assert not bad.converged and "NOT CONVERGED" in repr(bad)
    assert (bad.diagnostic["divergences"], bad.diagnostic["max_treedepth_hits"]) == (4, 4000)
    assert not made_up(shape=(1, 3)).converged


def test_laplace_fits_claim_no_r_hat():
    fit = replace(made_up(shape=(1, 50)), method="laplace", engine="laplace", _stats={})
    assert fit.summary()["r_hat"].isna().all() and fit.summary().attrs["approximate"]
    assert fit.diagnostic["approximate"] and np.isnan(fit.diagnostic["max_r_hat"])
    assert "Approximate" in repr(fit) and "Approximate" in fit._repr_html_()
    with pytest.raises(ValueError, match="Laplace fit has none"):
        fit.plot(plotfun="trace")


@pytest.mark.filterwarnings("ignore:loo is unreliable", "ignore:Estimated shape")
def test_arviz_reads_the_tree():
    fit = made_up("sar", "auto_gaussian", "SEM", missing=True, re="~ g", uncertain=["x"], shape=(2, 200))
    tree = fit.to_arviz()
    assert tree.posterior["x_true"].dims == ("chain", "draw", "uncertain_covariate", "area")
    assert_array_equal(tree.posterior["beta"].sel(covariate="z"), fit._draws["coef"][..., 2])
    assert list(tree.posterior["missing_area"]) == ["a1", "a7"]
    assert tree.log_likelihood["y"].shape == (2, 200, 19)
    assert float(arviz_stats.rhat(tree)["sar_rho"]) == pytest.approx(fit.summary()["r_hat"]["sar_rho"])
    assert arviz_stats.loo(tree).elpd == pytest.approx(fit.loo()["elpd_loo"], rel=0.01)


def test_attributes_and_copies(capsys):
    fit = made_up("sar", "auto_gaussian", "SLM", slx="~ v", re="~ g", centerx=True, formula="y ~ x")
    assert (fit.formula, fit.slx, fit.sar_type, fit.N, fit.ME["has_me"]) == ("y ~ x", "~ v", "SLM", 21, False)
    assert sorted(fit.data) == ["v", "x", "y"]
    assert fit.x_center["x"] == pytest.approx(fit.data["x"].mean()) and made_up().x_center is False
    assert list(fit.re["id"]) == list(table(21)["g"])
    fit.stanfit.print(pars="intercept", digits=1)
    assert capsys.readouterr().out.splitlines()[-1].split()[:2] == ["intercept", f"{fit.coef.iloc[0]:.1f}"]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).fitted(), fit.fitted())


def test_hpd_is_the_shortest_interval_that_holds_its_draws():
    fit = made_up(shape=(2, 500))
    draws, (lower, upper) = np.sort(fit.as_matrix("sigma")[:, 0]), fit.hpd("sigma", 0.8).loc["sigma"]
    held = np.count_nonzero((lower <= draws) & (draws <= upper))
    assert held in (800, 801)
    assert upper - lower == pytest.approx((draws[held - 1 :] - draws[: 1 - held]).min())

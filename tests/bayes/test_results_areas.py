"""Fitted values, residuals, trends and densities against dense NumPy and scipy.stats."""

import numpy as np
import pandas as pd
import pytest
import support
from made_up_fits import each_draw, joint_normal, made_up, nearest, table
from numpy.testing import assert_allclose
from scipy import special, stats

from geostanpy import _errors
from geostanpy.bayes import results
from geostanpy.bayes.results import blocks
from geostanpy.graph.core import row_standardize

EVERYTHING = {"slx": "~ x + v", "re": "~ g", "uncertain": ["x", "v"], "centerx": True, "missing": True}
AUTO = [("car", "WCAR", None), ("sar", "SEM", None), ("sar", "SEM", nearest(21)), ("sar", "SLM", nearest(21))]
LATENT = [
    ("glm", "gaussian", None),
    ("glm", "student_t", None),
    ("esf", "poisson", None),
    ("car", "binomial", "WCAR"),
    ("sar", "negative_binomial", "SEM"),
    ("icar", "poisson", "bym"),
    ("sglmm", "gaussian", "RSR"),
]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK", 200)


def distribution(fit, draw):
    eta = draw["eta"]
    match fit.family.name:
        case "gaussian":
            return stats.norm(eta, draw["sigma"] if "sigma" in draw else draw["tau_h"] ** -0.5)
        case "student_t":
            return stats.t(draw["nu"], eta, draw["sigma"])
        case "poisson":
            return stats.poisson(np.exp(eta))
        case "binomial":
            return stats.binom(fit.data["m"].to_numpy(), special.expit(eta))
    return stats.nbinom(draw["dispersion"], draw["dispersion"] / (draw["dispersion"] + np.exp(eta)))


@pytest.mark.parametrize("options", [{}, EVERYTHING])
@pytest.mark.parametrize(("model", "family", "type"), LATENT)
def test_independent_outcomes(model, family, type, options):
    counts = family in ("poisson", "binomial", "negative_binomial")
    censoring = (
        {"censor_point": (1, 6), "censored": np.isin(range(21), [7, 20])} if counts and options else {}
    )
    data = table(21).assign(k=lambda d: d["k"].mask(d.index == "a20", 2))
    fit = made_up(model, family, type, data=data, shape=(2, 5), **options, **censoring)
    y, censored, draws = fit._regression.y, fit._regression.censored, list(each_draw(fit))
    laws = [distribution(fit, draw) for draw in draws]
    mean = np.array([law.mean() if counts else law.median() for law in laws])
    exposure = data["m" if family == "binomial" else "E"].to_numpy() if counts else 1
    assert_allclose(fit.fitted(False, rates=False), mean)
    assert_allclose(fit.fitted(False), mean / exposure)
    assert_allclose(fit.residuals(False), (y - mean) / exposure)
    assert_allclose(fit.residuals(False, rates=False), y - mean)
    assert_allclose(fit.exceedance(1.1), (mean / exposure > 1.1).mean(axis=0))
    if counts:
        assert_allclose(fit.residuals(False, type="pearson"), (y - mean) / [law.std() for law in laws])
        density = [np.where(censored, np.log(law.cdf(6) - law.cdf(0)), law.logpmf(y)) for law in laws]
    else:
        density = [law.logpdf(y) for law in laws]
    assert_allclose(fit.log_lik(), density)
    assert_allclose(fit.log_lik(array=True)[:, 1], density[5:])
    if model != "glm":
        assert_allclose(
            fit.spatial(False), [d["phi"] if "phi" in d else fit.EV @ d["beta_ev"] for d in draws]
        )


@pytest.mark.parametrize("options", [{}, EVERYTHING])
@pytest.mark.parametrize(("model", "type", "W"), AUTO)
def test_autoregressive_outcomes(model, type, W, options):
    fit = made_up(model, "auto_gaussian", type, W=W, shape=(2, 3), **options)
    y, draws = fit._regression.y, list(each_draw(fit))
    mu = np.array([d["eta"] for d in draws])
    trend = np.array([d[f"{model}_rho"] * fit.C @ (d["y"] - (type != "SLM") * d["eta"]) for d in draws])
    assert_allclose(fit.spatial(False), trend, atol=1e-12)
    assert_allclose(fit.fitted(False), mu + trend)
    assert_allclose(fit.fitted(False, trend=False), mu)
    assert_allclose(fit.residuals(False), y - mu - trend)
    assert_allclose(fit.residuals(False, detrend=False), y - mu)

    conditional = np.empty_like(mu)
    for s, draw in enumerate(draws):
        mean, covariance = joint_normal(fit, draw)
        whole = stats.multivariate_normal.logpdf(draw["y"], mean, covariance)
        for i in range(fit.N):
            rest = np.arange(fit.N) != i
            others = stats.multivariate_normal.logpdf(draw["y"][rest], mean[rest], covariance[rest][:, rest])
            conditional[s, i] = whole - others + 0 * y[i]
    assert_allclose(fit.log_lik(conditional=True), conditional)
    plain = conditional if model == "car" else stats.norm.logpdf(y, mu + trend, fit.as_matrix("sar_scale"))
    assert_allclose(fit.log_lik(), plain)


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_deviance_residuals_match_statsmodels(family):
    families = pytest.importorskip("statsmodels.api").families
    data = table(21)
    data.loc["a0", "k"], data.loc["a1", "k"] = 0, data.loc["a1", "m"]
    fit = made_up("glm", family, data=data)
    y, mean, m = data["k"].to_numpy(), fit.fitted(False, rates=False)[0], data["m"].to_numpy()
    if family == "binomial":
        expected = families.Binomial().resid_dev(y / m, mean / m, var_weights=m)
    elif family == "poisson":
        expected = families.Poisson().resid_dev(y, mean)
    else:
        expected = families.NegativeBinomial(alpha=1 / fit._draws["dispersion"][0, 0]).resid_dev(y, mean)
    assert_allclose(fit.residuals(False, type="deviance")[0], expected)


def test_summaries_match_numpy():
    fit = made_up("car", "poisson", "WCAR", missing=True)
    summary, draws = fit.residuals(), fit.residuals(summary=False)
    assert summary.index.equals(fit.data.index)
    assert list(summary) == ["mean", "sd", "2.5%", "20%", "50%", "80%", "97.5%"]
    quantiles = np.quantile(draws, [0.025, 0.2, 0.5, 0.8, 0.975], axis=0)
    assert_allclose(summary.T, [draws.mean(axis=0), draws.std(axis=0, ddof=1), *quantiles])
    shown = fit._diagnosis().residuals
    pd.testing.assert_frame_equal(shown, summary[shown.columns])


def test_residual_moran_coefficient():
    fit = made_up("sar", "auto_gaussian", "SEM", W=row_standardize(support.lattice(5)))
    centred = [draw - draw.mean() for draw in fit.residuals(False)]
    assert fit.diagnostic["residual_mc"] == pytest.approx(np.mean([z @ fit.C @ z / (z @ z) for z in centred]))


def test_dropped_draws_are_named():
    fit = made_up("car", "poisson", "WCAR")
    del fit._draws["phi"]
    fit._dropped = ["phi"]
    for call in (fit.fitted, fit.spatial, fit.waic, fit.posterior_predict, lambda: fit.as_matrix("phi")):
        with pytest.raises(ValueError, match="'phi', but `slim` or `drop` removed"):
            call()
    assert np.isnan(fit.diagnostic["residual_mc"])
    assert "log_likelihood" not in fit.to_arviz()


def test_draws_that_cannot_fit_are_refused(monkeypatch):
    fit = made_up("sar", "auto_gaussian", "SEM")
    monkeypatch.setattr(_errors, "available_memory", lambda: 5000)
    with pytest.raises(ValueError, match=r"40 draws of 21 values would need .* summary=True"):
        fit.fitted(summary=False)
    with pytest.raises(ValueError, match="fewer draws with `S`"):
        fit.posterior_predict()
    assert len(fit.fitted()) == 21


def test_functions_call_the_methods():
    fit = made_up("icar", "poisson", "icar")
    pd.testing.assert_frame_equal(results.fitted(fit, rates=False), fit.fitted(rates=False))
    with pytest.raises(ValueError, match="takes a fitted model first, not DataFrame"):
        results.spatial(fit.data)
    with pytest.raises(ValueError, match="no spatial trend"):
        results.spatial(made_up())
    with pytest.raises(ValueError, match="Did you mean 'pearson'"):
        results.residuals(fit, type="Pearsons")

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.othermod.betareg import BetaModel

from geostanpy.families import FAMILIES
from geostanpy.glm.fitting import fit_glm


def simulate(family, n=300):
    rng = np.random.default_rng(3)
    X, offset = np.c_[np.ones(n), rng.normal(size=(n, 2))], rng.normal(0, 0.2, n)
    trials = rng.integers(1, 12, n)
    return X, FAMILIES[family].sample(rng, X @ [0.5, 0.4, -0.3] + offset, trials, 4.0), trials, offset


@pytest.mark.parametrize(
    ("family", "theirs", "scale"),
    [
        ("gaussian", sm.families.Gaussian(), 16.0),
        ("poisson", sm.families.Poisson(), 1.0),
        ("binomial", sm.families.Binomial(), 1.0),
        ("negative_binomial", sm.families.NegativeBinomial(alpha=0.25), 1.0),
        ("Gamma", sm.families.Gamma(sm.families.links.Log()), 0.25),
    ],
)
def test_matches_statsmodels_at_a_given_dispersion(family, theirs, scale):
    X, y, trials, offset = simulate(family)
    fit = fit_glm(X, y, family, trials=trials, offset=offset, dispersion=4.0)
    outcome = np.c_[y, trials - y] if family == "binomial" else y
    expected = sm.GLM(outcome, X, theirs, offset=offset).fit(scale=scale, tol=1e-13)
    assert fit.converged
    assert_allclose(fit.coef, expected.params, rtol=1e-6)
    assert_allclose(fit.vcov, expected.cov_params(), rtol=1e-5)
    loglik = expected.model.loglike(expected.params, scale)
    assert_allclose([fit.deviance, fit.loglik], [expected.deviance, loglik], rtol=1e-9)


def test_estimated_dispersions_match_statsmodels():
    X, y, _, _ = simulate("gaussian")
    assert_allclose(fit_glm(X, y, "gaussian").loglik, sm.OLS(y, X).fit().llf)
    for family, model, to_ours in [
        ("negative_binomial", sm.NegativeBinomial, np.reciprocal),
        ("beta", BetaModel, np.exp),
    ]:
        X, y, _, _ = simulate(family)
        fit, expected = fit_glm(X, y, family), model(y, X).fit(disp=False, gtol=1e-7, maxiter=500)
        assert fit.converged
        assert_allclose(fit.coef, expected.params[:3], rtol=1e-5)
        assert_allclose([fit.dispersion, fit.loglik], [to_ours(expected.params[3]), expected.llf], rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("Gamma", lambda mu, f: stats.gamma(f, scale=mu / f)),
        ("inverse_gaussian", lambda mu, f: stats.invgauss(1 / f, scale=f * mu)),
    ],
)
def test_positive_families_maximise_scipy_densities(family, law):
    X, y, _, _ = simulate(family)
    best = optimize.minimize(lambda p: -law(np.exp(X @ p[:3]), np.exp(p[3])).logpdf(y).sum(), np.zeros(4))
    fit = fit_glm(X, y, family)
    assert_allclose([*fit.coef, np.log(fit.dispersion), fit.loglik], [*best.x, -best.fun], atol=1e-5)


def test_missing_outcomes_are_predicted_but_not_fitted():
    X, y, _, _ = simulate("poisson")
    fit = fit_glm(X, np.r_[np.nan, y[1:]], "poisson")
    assert_allclose(fit.eta, X @ fit_glm(X[1:], y[1:], "poisson").coef)


def test_a_model_may_have_only_an_offset():
    _, y, _, offset = simulate("poisson")
    fit = fit_glm(np.empty((300, 0)), y, "poisson", offset=offset)
    assert_allclose(fit.loglik, stats.poisson.logpmf(y, np.exp(offset)).sum())


def test_separation_is_not_reported_as_convergence():
    x = np.linspace(-1, 1, 20)
    assert not fit_glm(np.c_[np.ones(20), x], x > 0, "binomial").converged


def test_refuses_bad_input():
    X, y, _, _ = simulate("poisson")
    with pytest.raises(ValueError, match="collinear"):
        fit_glm(np.c_[X, X[:, 1]], y, "poisson")
    with pytest.raises(ValueError, match="student_t"):
        fit_glm(X, y, "student_t")

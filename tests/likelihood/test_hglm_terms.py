"""Slopes, a user's Z, inverse gamma effects, the choice among optima, and inference beyond the estimates."""

import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

import geostanpy as gs
from geostanpy import CAR, IID, hglm

A = support.lattice(4).toarray()
G = np.eye(16)


def simulate(seed=0, n=128):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(n) % 16, "x": rng.normal(size=n)})
    eta = 1 + rng.normal(0, 0.7, 16)[data.g] + rng.normal(0.3, 0.5, 16)[data.g] * data.x
    return data.assign(y=rng.normal(eta, 0.4), count=rng.poisson(np.exp(eta + 1)))


def restricted(y, X, V):
    """Return the restricted log likelihood, up to a constant."""
    gls = np.linalg.solve(V, np.c_[X, y]).T @ np.c_[X, y]
    return (
        -(np.linalg.slogdet(V)[1] + np.linalg.slogdet(gls[:-1, :-1])[1] + 1 / np.linalg.inv(gls)[-1, -1]) / 2
    )


def test_the_best_optimum_is_found():
    graph = gs.shape2mat(gs.datasets.nc_sids(), quiet=True).toarray()
    (values, V), rng = np.linalg.eigh(graph), support.fixed_rng(43)
    x, V = rng.normal(size=100), V * np.sign(V.sum(axis=0))
    field = V @ (rng.normal(size=100) * np.sqrt(0.1 / (1 - 0.99 * values / values.max())))
    y, X = 1 + x + field + rng.normal(size=100), np.c_[np.ones(100), x]
    fit = hglm("y ~ x", pd.DataFrame({"y": y, "x": x}), random=CAR(graph), start={"rho": -0.3})

    def height(tau, rho, phi):
        return restricted(V.T @ y, V.T @ X, np.diag(tau / (1 - rho * values) + phi))

    rhos = 1 / values[0] + (1 / values[-1] - 1 / values[0]) * special.expit(np.arange(-6, 9))
    grid = max(
        height(tau, rho, phi) for rho in rhos for tau in (0.01, 0.1, 0.5) for phi in (0.5, 0.8, 1, 1.2)
    )
    assert fit.converged and height(*fit.params) >= grid


def test_random_slopes_and_their_test_are_dense_reml():
    data = simulate()
    fit = hglm("y ~ x", data, random=["g", IID("g", slope="x")])
    X, Z, y = np.c_[np.ones(len(data)), data.x], G[data.g], data.y.to_numpy()
    parts = np.array([Z @ Z.T, (Z.T * X[:, 1]).T @ (Z.T * X[:, 1]), np.eye(len(y))])
    full, null = (
        optimize.minimize(lambda t, p=p: -restricted(y, X, np.tensordot(np.exp(t), p, 1)), -np.ones(len(p)))
        for p in (parts, parts[::2])
    )
    assert list(fit.params.index) == ["lambda.g", "lambda.g.x", "dispersion"]
    assert_allclose(np.log(fit.params), full.x, atol=1e-3)
    V = np.tensordot(fit.params, parts, 1)
    assert fit.loglik == pytest.approx(stats.multivariate_normal(X @ fit.coef, V).logpdf(y))
    statistic = 2 * (null.fun - full.fun)
    assert_allclose(fit.lrt("g.x"), [statistic, 1, stats.chi2.sf(statistic, 1) / 2], rtol=1e-3)
    new = pd.DataFrame({"g": [3], "x": [2.0]})
    effects = fit.ranef("g").estimate[3] + 2 * fit.ranef("g.x").estimate[3]
    assert fit.predict(new).estimate[0] == pytest.approx(fit.coef @ [1, 2] + effects)


@pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")
@pytest.mark.parametrize("term", [IID, lambda *a, **k: CAR(A, *a, **k)])
def test_a_users_matrix_is_the_term_that_it_spells_out(term):
    data, options = simulate(), {"family": "poisson", "fix_disp": 1}
    fit, Z = hglm("count ~ x", data, random=term("g", slope="x"), **options), G[data.g] * data[["x"]].values
    for own, unit in (sparse.csr_array(Z * 1e-8), 1e-8), (pd.DataFrame(Z), 1):
        again = hglm("count ~ x", data, random=term(Z=own), **options)
        assert_allclose(again.ranef() * unit, fit.ranef(), atol=1e-5)
        assert again.loglik == pytest.approx(fit.loglik)
    assert_allclose(again.predict(data.join(pd.DataFrame(Z)).head()), fit.predict().head(), rtol=1e-5)
    with pytest.raises(ValueError, match="needs the columns of `Z`"):
        again.predict(data)


def test_inverse_gamma_effects_maximise_their_h_likelihood():
    data = simulate().assign(y=lambda d: np.exp(d.y))
    fit = hglm("y ~ x", data, family="Gamma", random=IID("g", "inverse_gamma"))
    shape, own = 1 / fit.params["dispersion"], 1 / fit.params["lambda.g"]

    def h(t):
        mu, u = np.exp(t[0] + t[1] * data.x.values + t[2:][data.g]), np.exp(t[2:])
        effects = stats.invgamma.logpdf(u, own, scale=own) + t[2:]
        return stats.gamma.logpdf(data.y, shape, scale=mu / shape).sum() + effects.sum()

    mode = np.r_[fit.coef, np.log(fit.ranef()["u"])]
    assert fit.likelihood["hlik"] == pytest.approx(h(mode))
    assert_allclose([(h(mode + d) - h(mode - d)) / 2e-5 for d in 1e-5 * np.eye(18)], 0, atol=1e-5)


def test_a_start_at_the_estimate_needs_no_steps():
    options = {"family": "poisson", "fix_disp": 1, "random": CAR(A, "g")}
    fit = hglm("count ~ x", simulate(), **options)
    assert (
        hglm("count ~ x", simulate(), start=fit.params, conv=1e-9, **options).iterations == 0 < fit.iterations
    )


def test_satterthwaites_intervals_are_exact_for_balanced_groups():
    data = simulate()
    fit, means = hglm("y ~ 1", data, random="g"), data.groupby("g").y.mean()
    row = fit.summary(uncertainty="satterthwaite").loc["intercept"]
    assert_allclose(
        row[["lower", "upper", "df"]], [*stats.ttest_1samp(means, 0).confidence_interval(), 15], rtol=1e-5
    )


def test_satterthwaites_intervals_for_counts_are_centred_as_eql1s():
    options = {"family": "poisson", "fix_disp": 1, "random": CAR(A, "g")}
    plain, corrected = (hglm("count ~ x", simulate(), method=m, **options) for m in ("EQL", "EQL1"))
    centre = plain.confint(uncertainty="satterthwaite").loc["intercept"].mean()
    assert abs(centre - corrected.coef["intercept"]) < 0.05 * abs(plain.coef - corrected.coef)["intercept"]


def test_the_simulated_test_has_the_f_tests_p_value():
    rng = support.fixed_rng(3)
    data = pd.DataFrame({"g": np.arange(24) % 6, "y": rng.normal(size=24) + np.arange(24) % 6 / 4})
    exact = stats.f_oneway(*(part.y for _, part in data.groupby("g"))).pvalue
    found = hglm("y ~ 1", data, random="g").lrt(simulations=19, seed=1)["p_value"]
    assert stats.binomtest(round(20 * found) - 1, 19, exact).pvalue > 1e-3 and exact < 0.2


def test_held_out_densities_are_the_dense_conditionals():
    data, rows = simulate(), np.arange(128) % 5 == 0
    fit, rest = (hglm("y ~ x", d, random="g", disp="~ x") for d in (data, data[~rows]))
    X, p = np.c_[np.ones(128), data.x], rest.params.to_numpy()
    V = p[0] * G[data.g] @ G[data.g].T + np.diag(np.exp(X @ p[1:])) + 1e6 * X @ X.T
    weights = np.linalg.solve(V[~rows][:, ~rows], V[~rows][:, rows]).T
    sd = np.sqrt(np.diag(V[rows][:, rows] - weights @ V[~rows][:, rows]))
    assert_allclose(
        fit._held_out(rows), stats.norm.logpdf(data.y[rows], weights @ data.y[~rows], sd), atol=1e-3
    )


def test_the_figure_shows_standardised_residuals_and_each_term():
    fit = hglm("y ~ x", simulate(), random=["g", IID("g", slope="x", name="$x$")])
    assert [ax.get_ylabel() for ax in fit.plot().axes[5:]] == ["Effect of g", r"Effect of \$x\$"]
    expected = fit.residuals() / np.sqrt(fit.params["dispersion"] * (1 - fit.hatvalues()))
    assert_allclose(fit.plot("leverage").axes[0].lines[0].get_xydata(), np.c_[fit.hatvalues(), expected])
    with pytest.raises(ValueError, match="Did you mean 'qq'"):
        fit.plot("qqq")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"lambda": 1}}, "Did you mean 'lambda.g'"),
        ({"start": {"lambda.g": 0}}, "above 0"),
        ({"start": [1, 1]}, "by their names"),
        ({"random": IID("g", Z=G)}, "128 rows"),
        ({"random": IID("g", Z=["x", "y"])}, "Give it alone"),
        ({"random": IID(Z=np.full((128, 2), np.nan))}, "missing or infinite"),
        ({"random": IID(Z="x")}, "at least two groups"),
        ({"random": IID("g", slope="factor(g)")}, "one numeric covariate"),
        ({"random": CAR(A, Z=["x", "y"])}, "`C`"),
    ],
)
def test_refuses_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        hglm("y ~ x", simulate(), **{"random": "g", **options})


def test_counts_need_a_likelihood_to_be_tested():
    with pytest.raises(ValueError, match="fix_disp=1"):
        hglm("count ~ x", simulate(), family="poisson", random="g").lrt()

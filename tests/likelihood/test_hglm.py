import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import geostanpy as gs
from geostanpy._errors import ConvergenceWarning
from geostanpy.graph.core import row_standardize
from geostanpy.likelihood.hglm import CAR, IID, SAR, hglm

GRAPH = linalg.block_diag(support.lattice(5, 6).toarray(), support.archipelago().toarray())
AREAS = len(GRAPH)


def simulate(family="gaussian", seed=0, n=220):
    """Several rows an area, none in the first three, and a second, crossed grouping."""
    rng = np.random.default_rng(seed)
    u = np.linalg.cholesky(0.4 * np.linalg.inv(np.eye(AREAS) - 0.2 * GRAPH)) @ rng.normal(size=AREAS)
    data = pd.DataFrame({"area": rng.integers(3, AREAS, n), "g": np.arange(n) % 12, "x": rng.normal(size=n)})
    groups = rng.normal(size=12)  # scaled below, so that no seed leaves their variance on its boundary
    eta = 0.5 + 0.4 * data.x + u[data.area] + 0.5 * groups[data.g] / groups.std()
    draws = {
        "gaussian": rng.normal(eta, 0.7),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.binomial(6, special.expit(eta)),
        "Gamma": rng.gamma(5, np.exp(eta) / 5),
    }
    return data.assign(y=draws[family].astype(float), w=rng.uniform(0.5, 2, n))


def matrices(data):
    return np.c_[np.ones(len(data)), data.x], np.eye(AREAS)[data.area], np.eye(12)[data.g]


@pytest.mark.parametrize("term", [CAR, SAR])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "Gamma"])
def test_is_a_fixed_point_of_the_dense_cycle_in_the_eigenbasis(family, term):
    data, m = simulate(family), 6 if family == "binomial" else 1
    formula = "cbind(y, 6 - y) ~ x" if family == "binomial" else "y ~ x"
    fit = hglm(formula, data, family=family, random=[term(GRAPH, "area"), "g"], weights="w", conv=1e-14)
    (X, Za, Zg), (omega, V), p = matrices(data), np.linalg.eigh(GRAPH), fit.params
    y, mu, power = data.y.to_numpy() / m, fit.fitted().to_numpy(), 1 if term is CAR else 2
    law = getattr(sm.families, family.title())(*[sm.families.links.Log()] * (family == "Gamma"))
    prior = np.r_[(1 - p["rho"] * omega) ** power / p["tau"], np.full(12, 1 / p["lambda.g"])]
    w = np.r_[m * data.w * law.weights(mu) / p["dispersion"], prior]
    T = np.r_[np.c_[X, Za @ V, Zg], np.eye(AREAS + 14)[2:]]
    covariance = np.linalg.inv(T.T * w @ T)
    delta = covariance @ (T.T * w)[:, : len(y)] @ (law.link(mu) + (y - mu) * law.link.deriv(mu))
    star, rest = delta[2:-12], delta[-12:]
    assert_allclose(fit.coef, delta[:2], atol=1e-8)
    assert_allclose(fit.vcov(), covariance[:2, :2], rtol=1e-6)
    assert_allclose(fit.ranef()["estimate"], V @ star, atol=1e-8)
    assert_allclose(fit.ranef()["se"] ** 2, np.diag(V @ covariance[2:-12, 2:-12] @ V.T), rtol=1e-6)

    spare = np.split(1 - w * np.sum(T @ covariance * T, axis=1), [len(y), len(y) + AREAS])
    deviance = law.resid_dev(y, mu, var_weights=m * data.w.to_numpy())
    assert_allclose(fit.residuals(), deviance, atol=1e-6)
    assert_allclose(fit.residuals("pearson"), (y - mu) * np.sqrt(m * data.w / law.variance(mu)), atol=1e-9)
    assert_allclose(p["dispersion"], deviance @ deviance / spare[0].sum(), rtol=1e-6)
    assert_allclose(p["lambda.g"], rest @ rest / spare[2].sum(), rtol=1e-6)
    theta, design = fit.dispersion_model.loc["area"], np.c_[np.ones(AREAS), omega]
    slopes = power * design / (design @ theta["estimate"].to_numpy())[:, None]
    assert_allclose(slopes.T @ (star**2 * prior[:AREAS] - spare[1]), 0, atol=1e-5)
    assert_allclose(theta["se"] ** 2, np.diag(np.linalg.inv(slopes.T * spare[1] @ slopes / 2)), rtol=1e-5)


@pytest.mark.parametrize(("term", "graph"), [(CAR, GRAPH), (SAR, row_standardize(GRAPH).toarray())])
def test_gaussian_fits_are_dense_reml(term, graph):
    data = simulate(seed=1)
    fit, (X, Z, _), y = hglm("y ~ x", data, random=term(graph, "area")), matrices(data), data.y.to_numpy()

    def marginal(p):
        B = np.eye(AREAS) - p[1] * graph
        return p[0] * Z @ np.linalg.inv(B if term is CAR else B.T @ B) @ Z.T + p[2] * np.eye(len(y))

    estimate = fit.params[["tau", "rho", "dispersion"]].to_numpy()
    V = marginal(estimate)
    weighted = np.linalg.solve(V, X)
    P = np.linalg.inv(V) - weighted @ np.linalg.solve(X.T @ weighted, weighted.T)
    slopes = [(marginal(estimate + h) - marginal(estimate - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose([y @ P @ S @ P @ y for S in slopes], [np.sum(P * S) for S in slopes], atol=1e-4)
    moved = np.array([S @ P @ y for S in slopes])
    assert_allclose(
        fit.summary()["se"].iloc[2:] ** 2, np.diag(np.linalg.inv(moved @ P @ moved.T / 2)), rtol=1e-5
    )
    loglik = stats.multivariate_normal(X @ fit.coef, V).logpdf(y)
    restricted = loglik - np.linalg.slogdet(X.T @ weighted / (2 * np.pi))[1] / 2
    assert_allclose([fit.loglik, fit.likelihood["pbvh"], fit.aic], [loglik, restricted, 10 - 2 * loglik])


@pytest.mark.parametrize(
    ("family", "effects"), [("poisson", "gaussian"), ("binomial", "gaussian"), ("binomial", "beta")]
)
def test_eql1_coefficients_maximise_the_laplace_approximation(family, effects):
    data = simulate(family)
    formula = "cbind(y, 6 - y) ~ x" if family == "binomial" else "y ~ x"
    random = [CAR(GRAPH, "area"), IID("g", effects)]
    fit = hglm(formula, data, family=family, random=random, fix_disp=1, method="EQL1")
    (X, *Z), p, y = matrices(data), fit.params, data.y.to_numpy()
    Z, Q, spread = np.hstack(Z), (np.eye(AREAS) - p["rho"] * GRAPH) / p["tau"], p["lambda.g"]

    def laplace(beta):
        v = np.zeros(AREAS + 12)
        for _ in range(15):
            eta, g, u = X @ beta + Z @ v, v[AREAS:], special.expit(v[AREAS:])
            law = stats.poisson(np.exp(eta)) if family == "poisson" else stats.binom(6, special.expit(eta))
            pull, curve = (u - 0.5, u * (1 - u)) if effects == "beta" else (g, np.ones(12))
            H = Z.T * law.var() @ Z + linalg.block_diag(Q, np.diag(curve / spread))
            v = v + np.linalg.solve(H, Z.T @ (y - law.mean()) - np.r_[Q @ v[:AREAS], pull / spread])
        h = law.logpmf(y).sum() + stats.multivariate_normal(cov=np.linalg.inv(Q)).logpdf(v[:AREAS])
        if effects == "beta":
            h += np.sum(stats.beta.logpdf(u, 0.5 / spread, 0.5 / spread) + np.log(curve))
        else:
            h += stats.norm.logpdf(g, scale=np.sqrt(spread)).sum()
        return h - np.linalg.slogdet(H / (2 * np.pi))[1] / 2

    beta = fit.coef.to_numpy()
    assert_allclose(fit.loglik, laplace(beta), rtol=1e-9)
    assert_allclose([(laplace(beta + h) - laplace(beta - h)) / 2e-4 for h in 1e-4 * np.eye(2)], 0, atol=1e-5)


@pytest.mark.parametrize("method", ["EQL", "EQL1"])
def test_poisson_with_gamma_effects_has_negative_binomial_coefficients(method):
    data = simulate("poisson")
    fit = hglm("y ~ x", data, family="poisson", random=IID(family="gamma"), fix_disp=1, method=method)
    law = sm.families.NegativeBinomial(alpha=fit.params["lambda.IID"])
    expected = sm.GLM(data.y, matrices(data)[0], law).fit(tol=1e-13)
    assert_allclose(fit.coef, expected.params, rtol=1e-6)
    shape = data.y + 1 / law.alpha  # Laplace's method puts Stirling's formula in place of this gamma function
    stirling = (shape - 0.5) * np.log(shape) - shape + np.log(2 * np.pi) / 2
    assert_allclose(fit.loglik, expected.llf + np.sum(stirling - special.gammaln(shape)), rtol=1e-8)


def test_dispersion_predictors_maximise_dense_reml():
    data = simulate().assign(z=lambda d: d.g / 6 + 100)
    fit = hglm("y ~ x", data, random=IID("g", disp="~ z"), disp="~ x + offset(log(w))")
    (X, _, Z), y = matrices(data), data.y.to_numpy()

    def objective(p):
        V = Z * np.exp(p[0] + p[1] * np.arange(12) / 6) @ Z.T + np.diag(data.w * np.exp(X @ p[2:]))
        gls = np.linalg.solve(V, np.c_[X, y]).T @ np.c_[X, y]
        logdets = np.linalg.slogdet(V)[1] + np.linalg.slogdet(gls[:2, :2])[1]
        return logdets + 1 / np.linalg.inv(gls)[2, 2]

    best = optimize.minimize(objective, np.zeros(4), jac="3-point").x
    assert list(fit.params.index[[1, 3]]) == ["log_lambda.g.z", "log_dispersion.x"]
    assert_allclose(np.add(fit.params, [100 * fit.params.iloc[1], 0, 0, 0]), best, atol=1e-4)


def test_predicts_missing_outcomes_and_areas_without_rows():
    data = simulate()
    new = pd.DataFrame({"area": [0, 1, 7], "g": [3, 0, 11], "x": [0.5, -1, 2]}, index=[900, 901, 902])
    random = [CAR(GRAPH, "area"), "g"]
    fit, padded = (hglm("y ~ x", d, random=random) for d in (data, pd.concat([data, new])))
    p, T, T_new = fit.params, np.hstack(matrices(data)), np.hstack(matrices(new))
    prior = linalg.block_diag(
        np.zeros((2, 2)), (np.eye(AREAS) - p["rho"] * GRAPH) / p["tau"], np.eye(12) / p["lambda.g"]
    )
    covariance = np.linalg.inv(T.T @ T / p["dispersion"] + prior)
    assert_allclose(fit.predict(new)["estimate"], T_new @ covariance @ T.T @ data.y / p["dispersion"])
    assert_allclose(fit.predict(new)["se"] ** 2, np.diag(T_new @ covariance @ T_new.T))
    assert_allclose(fit.predict(new[["x"]], random=False)["estimate"], T_new[:, :2] @ fit.coef)
    pd.testing.assert_frame_equal(padded.predict().loc[new.index], fit.predict(new))
    assert padded.nobs == len(data) and padded.residuals().loc[new.index].isna().all()
    with pytest.raises(ValueError, match="ids 99 are not in"):
        fit.predict(new.assign(g=99))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-6, 6))
def test_does_not_depend_on_order_labels_or_units(seed, power):
    data, unit, rng = simulate(), 10.0**power, np.random.default_rng(seed)
    ids = np.array([f"a{k}" for k in rng.permutation(AREAS)])
    labelled = pd.DataFrame(GRAPH * 3, ids, ids).sort_index()
    other = data.assign(area=ids[data.area], y=data.y * unit, x=data.x + 2000).sample(
        frac=1, random_state=seed
    )
    fit = hglm("y ~ x", data, random=CAR(GRAPH, "area"))
    for term in CAR(labelled, "area"), CAR(GRAPH * 3, "area", ids=ids):
        again = hglm("y ~ x", other, random=term)
        assert_allclose(again.params, fit.params * [unit**2, 1 / 3, unit**2], rtol=1e-5)
        assert_allclose(again.ranef().loc[ids] / unit, fit.ranef(), atol=1e-5)


def test_recovers_two_spatial_terms_on_a_large_map():
    rng, graph, small = np.random.default_rng(0), support.lattice(30), support.lattice(10)
    u = np.linalg.solve(np.eye(900) - 0.2 * graph.toarray(), rng.normal(0, 0.5, 900))
    v = np.linalg.cholesky(np.linalg.inv(np.eye(100) + 0.15 * small.toarray())) @ rng.normal(0, 0.4, 100)
    data = pd.DataFrame({"b": rng.integers(0, 100, 900)})
    data["y"] = rng.poisson(np.exp(4 + u + v[data.b]))
    fit = hglm(
        "y ~ 1", data, family="poisson", random=[SAR(graph), CAR(small, "b")], fix_disp=1, method="EQL1"
    )
    truth = pd.Series({"intercept": 4, "tau.SAR": 0.25, "rho.SAR": 0.2, "tau.b": 0.16, "rho.b": -0.15})
    # A reported se shrinks as rho nears its limit. The true one is at least that of seeing the effects.
    errors, spectrum = fit.summary()["se"].copy(), np.linalg.eigvalsh(small.toarray())
    errors["rho.b"] = max(errors["rho.b"], (50 * np.var(spectrum / (1 + 0.15 * spectrum))) ** -0.5)
    assert ((fit.summary()["estimate"] - truth).abs() < 3 * errors).all()
    with pytest.raises(ValueError, match="Name the `term`"):
        fit.ranef()


def test_a_variance_of_zero_is_flagged_and_leaves_the_glm():
    data = simulate().assign(y=lambda d: d.y - d.groupby("g").y.transform("mean"))
    with pytest.warns(ConvergenceWarning, match="dispersion of 'g' is"):
        fit = hglm("y ~ 1", data, random="g")
    assert fit.converged and np.isnan(fit.summary().loc["lambda.g", "se"]) and "zero" in repr(fit)
    assert_allclose(fit.params["dispersion"], data.y.var(), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_converges_when_the_data_hold_no_random_effects(seed):
    data = simulate().assign(y=np.random.default_rng(seed).gamma(3, 1, 220))
    fit = hglm("y ~ x", data, family="Gamma", random=[CAR(GRAPH, "area"), "g"])
    assert fit.converged and fit.params["tau"] < 0.05 and fit.params["lambda.g"] < 0.05


@pytest.mark.parametrize(
    ("formula", "options", "message", "converged"),
    [
        ("y ~ x", {"random": "g", "maxit": 1}, "did not converge", False),
        ("y ~ factor(g)", {"random": "g"}, "'g' is", True),
        ("y ~ x", {"random": IID()}, "cannot tell", True),
        ("I(x > 0) ~ x", {"random": "g", "family": "binomial", "fix_disp": 1}, "separate", False),
    ],
)
def test_degenerate_fits_say_so(formula, options, message, converged):
    with pytest.warns(ConvergenceWarning, match=message):
        assert hglm(formula, simulate(), **options).converged == converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": []}, "`random` must list"),
        ({"random": [GRAPH]}, "`random` must list"),
        ({"random": ["g", "g"]}, "is taken"),
        ({"random": CAR(GRAPH)}, "51 areas but the data has 220"),
        ({"random": CAR(GRAPH[:40, :40], "area")}, "Pass `ids`"),
        ({"random": CAR(GRAPH, "area", ids=[1, 2])}, "`ids` must name"),
        ({"random": CAR(row_standardize(GRAPH), "area")}, "symmetric"),
        ({"random": CAR(0 * GRAPH, "area")}, "no mutual neighbours"),
        ({"random": IID("g", disp="~ x")}, "vary between the rows"),
        ({"random": IID("g", "poisson")}, "does not support"),
        ({"method": "HL11"}, "Unknown method"),
        ({"family": "beta"}, "does not support"),
        ({"fix_disp": 0}, "`fix_disp` must"),
        ({"fix_disp": 1, "disp": "~ x"}, "only one"),
        ({"weights": "x"}, "not a positive number"),
    ],
)
def test_refuses_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        hglm("y ~ x", simulate(), **{"random": "g", **options})


def test_survives_saving_and_gives_diagnostics(tmp_path):
    data = simulate("poisson")
    random = [CAR(GRAPH, "area"), IID("g", "gamma")]
    fit = hglm("y ~ x + offset(log(w))", data, family="poisson", random=random, fix_disp=1)
    fit.save(tmp_path / "fit")
    for copy in gs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert repr(copy) == repr(fit)
        pd.testing.assert_frame_equal(copy.predict(data.head()), fit.predict().head())
    diagnosis = fit._diagnosis()
    assert_allclose(diagnosis.residuals["mean"], (data.y - fit.fitted()) / data.w)
    assert_allclose(diagnosis.graph.toarray(), GRAPH)

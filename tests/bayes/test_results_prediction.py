"""Predictions, simulated outcomes and impacts against dense inverses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from made_up_fits import each_draw, joint_normal, made_up, nearest, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import geostanpy as gs
from geostanpy.bayes.results import spill
from geostanpy.graph.core import row_standardize

ISLANDS = sparse.block_diag([support.lattice(17, 18), support.archipelago()], format="csr")
GRAPHS = {
    "small": row_standardize(support.archipelago()),
    "small asymmetric": nearest(30),
    "islands": row_standardize(ISLANDS),
    "binary": ISLANDS / 4,
    "asymmetric": nearest(320),
}


def dense_impacts(beta, gamma, rho, W):
    W, identity = W.toarray(), np.eye(W.shape[0])
    S = np.linalg.solve(identity - rho * W, beta * identity + gamma * W)
    return np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / len(W)


@pytest.mark.parametrize("rho", [(0.5, 0.5001), (-0.9, 0.995)])
@pytest.mark.parametrize("graph", GRAPHS)
def test_impacts_and_lag_predictions_match_a_dense_inverse(graph, rho):
    W = GRAPHS[graph]
    fit = made_up("sar", "auto_gaussian", "SLM", W=W, slx="~ v + x", centerx=True, rho=rho, shape=(1, 6))
    fit._draws["sar_rho"][0, :2] = rho
    found, draws = fit.impacts(), fit.as_data_frame()
    assert list(found.samples) == ["x", "z", "v"]
    for name, samples in found["samples"].items():
        rows = [(d.get(name, 0), d.get(f"w.{name}", 0), d["sar_rho"]) for _, d in draws.iterrows()]
        assert_allclose(samples, [dense_impacts(*row, W) for row in rows], rtol=1e-7)
        assert_allclose(found.summary.loc[name, "mean"], samples.mean())

    means = [joint_normal(fit, draw)[0] for draw in each_draw(fit)]
    assert_allclose(fit.predict(fit.data, summary=False), means, atol=1e-7)
    alpha = np.repeat(fit.as_matrix("intercept"), fit.N, axis=1)
    assert_allclose(fit.predict(fit.data, alpha=alpha, summary=False), means, atol=1e-9)


@given(st.sampled_from(list(GRAPHS)), st.floats(-2, 2), st.floats(-2, 2), st.floats(-0.95, 0.95))
def test_spill(graph, beta, gamma, rho):
    W = GRAPHS[graph]
    assert_allclose(spill(beta, gamma, rho, W), dense_impacts(beta, gamma, rho, W), atol=1e-8)


def test_spill_matches_geostan():
    cases, W = (
        support.reference("geostan_esda")["cases"],
        row_standardize(support.edge_graph("georgia_queen", 159)),
    )
    assert spill(0.5, 0.25, 0.6, W).to_dict() == pytest.approx(cases["spill_exact"]["value"], rel=1e-12)
    series = spill(0.5, 0.25, 0.6, W, approx=True, K=15)
    assert series.to_dict() == pytest.approx(cases["spill_K15"]["value"], rel=1e-12)


def test_power_series():
    W = nearest(30)
    partial = sum(np.linalg.matrix_power(0.7 * W.toarray(), k) for k in range(4))
    S = partial @ (0.5 * np.eye(30) - 0.2 * W.toarray())
    with pytest.warns(gs.GeostanpyWarning, match="Raise `K`"):
        found = spill(0.5, -0.2, 0.7, W, approx=True, K=3)
    assert_allclose(found[["direct", "total"]], [S.trace() / 30, S.sum() / 30])
    fit = made_up("sar", "auto_gaussian", "SLM", W=W)
    assert_allclose(fit.impacts(approx=True, K=80).summary, fit.impacts().summary)
    exact = fit.predict(fit.data, summary=False)
    assert_allclose(fit.predict(fit.data, summary=False, approx=True, K=80), exact, atol=1e-7)


def test_spill_arguments():
    W = GRAPHS["small"]
    several = spill(pd.Series({"a": 1.0, "b": 2.0}), rho=0.4, W=W)
    assert_allclose(several.loc["b"], dense_impacts(2, 0, 0.4, W))
    river = sparse.eye_array(400, k=1, format="csr")
    assert_allclose(spill(1, 1, 0.5, river), dense_impacts(1, 1, 0.5, river))
    for arguments, message in [((1, 0, 1.0, W), "`rho`"), ((1, 0, 0.5), "`W`"), (("a", 0, 0.5, W), "`beta`")]:
        with pytest.raises(ValueError, match=message):
            spill(*arguments)
    with pytest.raises(ValueError, match="spatial lag models"):
        made_up("sar", "auto_gaussian", "SEM").impacts()


def test_predict_offsets_centring_and_alpha():
    fit = made_up("car", "poisson", "WCAR", slx="~ z", centerx=True)
    new = pd.DataFrame({"x": [0.0, 2, 5], "z": 1.0, "E": [1, 10, 100], "sd": 7}, index=[5, 5, 2])
    alpha, beta, X = fit.as_matrix("intercept"), fit.as_matrix("beta"), new[["x", "z"]].to_numpy()
    offset, means = np.log(new["E"].to_numpy()), fit.data[["x", "z"]].mean().to_numpy()
    eta = alpha + beta @ (X - means).T + offset
    assert_allclose(fit.predict(new, summary=False), eta)
    assert_allclose(fit.predict(new, alpha=alpha + 1, summary=False), eta + 1)
    assert_allclose(fit.predict(new, alpha=0, center=False, summary=False), beta @ X.T + offset)
    assert_allclose(fit.predict(new, center=True, summary=False), alpha + beta @ (X - X.mean(0)).T + offset)
    assert_allclose(fit.predict(new, center=fit.x_center[::-1], summary=False), eta)
    summary = fit.predict(new, type="response")
    assert_allclose(summary["mean"], np.exp(eta).mean(axis=0))
    assert list(summary.index) == [5, 5, 2] and list(summary)[:6] == ["x", "z", "E", "sd_data", "mean", "sd"]
    pd.testing.assert_frame_equal(fit.predict(), fit.fitted())

    whole = fit.predict(fit.data, alpha + fit.spatial(False), summary=False, type="response", add_slx=True)
    assert_allclose(whole, fit.fitted(False, rates=False))
    for options, message in [
        ({"add_slx": True}, "21 areas"),
        ({"alpha": [1, 2]}, "`alpha`"),
        ({"center": [1]}, "`center`"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(new, **options)


def test_lag_predictions_match_new_rows_by_id():
    fit = made_up("sar", "auto_gaussian", "SLM", W=nearest(21), slx="~ x")
    expected, shuffled = fit.predict(fit.data), fit.data.sample(frac=1, random_state=1)
    pd.testing.assert_frame_equal(fit.predict(shuffled), expected.loc[shuffled.index])
    assert_allclose(fit.predict(fit.data.reset_index(drop=True)), expected)
    with pytest.raises(ValueError, match="'elsewhere'"):
        fit.predict(fit.data.rename({"a0": "elsewhere"}))


def alternating(fit, copies):
    """Return a fit whose draws alternate between its first two."""
    return replace(fit, _draws={name: v[:1, [0, 1] * copies] for name, v in fit._draws.items()})


@pytest.mark.parametrize(
    ("model", "type", "W", "rho", "copies"),
    [
        ("car", "WCAR", None, 0.9, 2000),
        ("sar", "SEM", nearest(21), 0.8, 2000),
        ("sar", "SLM", nearest(21), 0.8, 2000),
        ("sar", "SEM", None, 0.98, 1000),
    ],
)
def test_simulated_outcomes_have_the_joint_distribution(model, type, W, rho, copies):
    fit = made_up(model, "auto_gaussian", type, W=W, shape=(1, 2))
    fit._draws[f"{model}_rho"][:] = rho, -0.5
    simulated = alternating(fit, copies).posterior_predict(preserve_order=True, seed=1)
    for k, draw in enumerate(each_draw(fit)):
        mean, covariance = joint_normal(fit, draw)
        white = np.linalg.solve(np.linalg.cholesky(covariance), (simulated[k::2] - mean).T)
        assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(copies)
        errors = np.sqrt((1 + np.eye(21)) / copies)  # of a sample covariance; a variance has twice the square
        assert np.abs((np.cov(white) - np.eye(21)) / errors).max() < 5


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "negative_binomial"])
def test_simulated_outcomes_are_independent_given_the_field(family):
    fit = alternating(made_up("esf", family, missing=True), 2000)
    simulated, mean = fit.posterior_predict(seed=1), fit.fitted(rates=False)["mean"]
    assert (np.abs(simulated.mean(axis=0) - mean) < 4 * simulated.std(axis=0) / np.sqrt(4000)).all()
    summary = fit.posterior_predict(summary=True, width=0.5, seed=1)
    assert list(summary) == ["mu", "lwr", "upr"]
    assert_allclose(summary["upr"], np.quantile(simulated, 0.75, axis=0))
    assert_array_equal(fit.posterior_predict(7, seed=2), fit.posterior_predict(7, seed=2))
    with pytest.raises(ValueError, match="only 4000 draws"):
        fit.posterior_predict(4001)


def test_unknown_trials_give_no_counts():
    data = table(21).assign(f=5.0)
    data.loc["a3", ["k", "f"]] = np.nan
    fit = made_up("glm", "binomial", data=data, formula="cbind(k, f) ~ x")
    assert_array_equal(np.isnan(fit.posterior_predict(seed=1)).all(axis=0), data.index == "a3")
    assert fit.fitted().notna().all(axis=None)


def test_adjusted_coefficients_match_a_dense_pseudo_inverse():
    fit = alternating(made_up("sglmm", "poisson", "RSR"), 20_000)
    A, X = fit.C.toarray(), fit._regression.X
    B = np.linalg.solve(X.T @ X, X.T)
    expected = B @ np.linalg.pinv(np.diag(A.sum(axis=1)) - A) @ B.T
    noise = fit.adjusted_coef(False, seed=1) - fit.as_matrix(["intercept", "beta"])
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(np.cov((noise * np.sqrt(fit.as_matrix("tau_s"))).T) / scale, expected / scale, atol=0.025)
    assert list(fit.adjusted_coef().index) == ["intercept", "x", "z"]
    with pytest.raises(ValueError, match="method='RSR'"):
        made_up("sglmm", "poisson", "BSF").adjusted_coef()

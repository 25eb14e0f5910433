"""Smooths, against SciPy's B-splines, a dense posterior, and mgcv's results."""

import monte_carlo
import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, linalg
from stan_engines import ENGINES

import geostanpy as gs
from geostanpy.terms.smooths import SplinePenalty, basis

EP = {"method": "ep", "seed": 1, "quiet": True, "chains": 1}


def table(n=90):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(2, 8, n), "g": np.resize(["a", "b"], n)})
    return data.assign(y=np.sin(data["x"]) * np.where(data["g"] == "a", 1, -1) + rng.normal(0, 0.3, n))


def splines(u, k, cyclic):
    intervals = k if cyclic else k - 3
    B = interpolate.BSpline.design_matrix(u, np.arange(-3, intervals + 4) / intervals, 3).toarray()
    return B[:, :k] + np.pad(B[:, k:], ((0, 0), (0, k - 3))) if cyclic else B


@given(st.integers(5, 40), st.booleans(), st.lists(st.floats(0.001, 0.999), min_size=1, max_size=5))
def test_the_basis_is_scipys_and_has_the_right_derivative(k, cyclic, u):
    u = np.array(u)
    np.testing.assert_allclose(basis(u, k, cyclic).toarray(), splines(u, k, cyclic), atol=1e-12)
    slopes = (splines(u + 1e-7, k, cyclic) - splines(u - 1e-7, k, cyclic)) / 2e-7
    np.testing.assert_allclose(basis(u, k, cyclic, derivative=True).toarray(), slopes, atol=1e-5)


@pytest.mark.parametrize("cyclic", [False, True])
def test_the_prior_of_the_curve_does_not_depend_on_k(cyclic):
    u, variances = np.linspace(0, 1, 201), []
    for k in (10, 60):
        Q = SplinePenalty(np.full((1, k), 1 / k), cyclic).precision({}).toarray()
        bend = np.array([1, -2, 1]) @ splines(u[[20, 70, 120]], k, cyclic)
        variances.append(bend @ np.linalg.pinv(Q, hermitian=True) @ bend)
    assert variances[0] == pytest.approx(variances[1], rel=0.1)


@pytest.mark.parametrize("engine", ["ep", *ENGINES])
@pytest.mark.parametrize("cyclic", [False, True])
def test_curves_by_group_have_the_dense_posterior(engine, cyclic):
    data, k, scales = table(), 8, np.exp(np.linspace(-2, 3.5, 80))
    prior = {"sigma": gs.fixed(0.3), "intercept": gs.normal(0, 100), "beta": gs.normal(0, 100)}
    prior["s_x_scale"] = gs.lognormal(0, 1)
    options = {"method": "ep"} if engine == "ep" else {"engine": engine}
    formula = f"y ~ g + s(x, k={k}, by=g, cyclic={cyclic})"
    fit = gs.stan_glm(formula, data, prior=prior, chains=2, seed=1, quiet=True, **options)

    B = splines(((data["x"] - data["x"].min()) / np.ptp(data["x"])).to_numpy(), k, cyclic)
    blocks = [B * (data["g"] == level).to_numpy()[:, None] for level in "ab"]
    free = linalg.block_diag(*(linalg.null_space(block.sum(axis=0)[None]) for block in blocks))
    X = np.column_stack([np.ones(len(data)), data["g"] == "b", np.hstack(blocks) @ free])
    penalty = free.T @ SplinePenalty(np.ones((2, k)), cyclic).precision({}).toarray() @ free
    logs, means, squares = [], [], []
    for scale in scales:
        H = X.T @ X / 0.09 + linalg.block_diag(1e-4 * np.eye(2), penalty / scale**2)
        coef = np.linalg.solve(H, score := X.T @ data["y"] / 0.09)
        rank = np.linalg.matrix_rank(penalty)
        logs.append((score @ coef - np.linalg.slogdet(H)[1] - np.log(scale) ** 2) / 2 - rank * np.log(scale))
        means.append(np.r_[X @ coef, np.log(scale)])
        squares.append(means[-1] ** 2 + np.r_[(X * np.linalg.solve(H, X.T).T).sum(axis=1), 0])
    weights = np.exp(np.array(logs) - max(logs))
    mean, square = (np.average(own, axis=0, weights=weights) for own in (means, squares))
    draws = np.hstack([fit.fitted(summary=False), np.log(fit.as_matrix("s_x_scale"))])
    exact = pd.DataFrame({"mean": mean, "sd": np.sqrt(square - mean**2)})
    slack = 0.05 if engine == "ep" else 0.0
    monte_carlo.assert_close(monte_carlo.summarise(draws, 2), exact, slack, slack)


def test_units_change_nothing_and_the_curve_goes_on_straight(tmp_path):
    data = table().query("g == 'a'")
    fit = gs.stan_glm("y ~ s(x)", data, **EP)
    other = gs.stan_glm("y ~ s(x)", data.assign(x=1e6 + 1e3 * data["x"]), **EP)
    monte_carlo.assert_close(monte_carlo.fitted(other), monte_carlo.fitted(fit))
    curve = fit.effect("s(x)", at=data["x"], summary=False)
    np.testing.assert_allclose(curve.mean(axis=1), 0, atol=1e-8)
    np.testing.assert_allclose(curve + fit.as_matrix("intercept"), fit.fitted(summary=False), atol=1e-10)
    end = data["x"].max()
    with pytest.warns(gs.GeostanpyWarning, match="2 of 4 values of 'x' lie beyond the data.*straight line"):
        ahead = fit.predict(pd.DataFrame({"x": end + np.array([-1e-6, 0, 1, 3])}), summary=False)
    slopes = np.diff(ahead) / [1e-6, 1, 2]
    np.testing.assert_allclose(slopes, slopes[:, [0, 0, 0]], atol=1e-4)
    axes = fit.plot_effect("s_x").axes[0]
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), fit.effect("s_x")["mean"])
    assert len(axes.collections) == 2  # the band and the rug
    with pytest.warns(gs.GeostanpyWarning, match="no maps"):
        fit.report(tmp_path / "page.html")
    assert "Smooth effects" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_months_need_their_period():
    data = table(96).assign(month=np.resize(range(1, 13), 96))
    with pytest.warns(gs.GeostanpyWarning, match="write period=12"):
        joined = gs.stan_glm("y ~ s(month, k=6, cyclic=TRUE)", data, **EP).effect("s_month", at=[1, 12])
    repeated = gs.stan_glm("y ~ s(month, k=6, period=12)", data, **EP).effect("s_month", at=[1, 13])
    for curve in (joined, repeated):
        np.testing.assert_allclose(curve.iloc[0], curve.iloc[1], atol=1e-10)


def test_a_lag_model_gives_the_impact_of_a_smooth():
    data, W = table(36), gs.row_standardize(gs.adjacency_matrix(6, 6))
    fit = gs.stan_sar("y ~ s(x, k=6)", data, C=W, type="SLM", chains=1, seed=1, quiet=True)
    inside = data.assign(x=data["x"].clip(data["x"].min() + 1e-6, data["x"].max() - 1e-6))
    up, down = (fit.predict(inside.assign(x=inside["x"] + h), summary=False) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(
        fit.impacts().samples["x"]["total"], (up - down).mean(axis=1) / 2e-6, atol=1e-4
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + s(x)", "duplicates a covariate"),
        ("g + x + s(x, by=g)", "duplicates a covariate"),
        ("s(t) + rw2(t)", "same free trend"),
        ("s(g)", "numeric covariate"),
        ("s(x, t)", r"use gp\(x, y\)"),
        ("s(x, k=3)", "`k`"),
        ("s(x, bs='cr')", "Write it as s"),
        ("s(I(x > 5))", "three or more values"),
    ],
)
def test_what_cannot_be_fitted_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        gs.stan_glm(f"y ~ {terms}", table().assign(t=np.resize(range(5), 90)), **EP)


def test_groups_without_levels_of_their_own_are_announced():
    with pytest.warns(gs.GeostanpyWarning, match=r"Add factor\(g\)"):
        gs.stan_glm("y ~ s(x, by=g)", table(), **EP)


def test_mcycle_is_within_a_standard_error_of_mgcv():
    fit = gs.stan_glm("accel ~ s(times)", support.table("mcycle"), **EP)
    for name in ("tp20", "cr20", "ps20"):
        theirs = support.reference("surfaces")["cases"]["mcycle"]["computed"][name]
        ours = fit.predict(pd.DataFrame(theirs["newdata"]))
        assert (np.abs(ours["mean"] - theirs["link"]) < theirs["link_se"]).all()


def test_glasgow_is_within_a_standard_error_of_mgcv():
    data, edges = support.table("glasgow"), support.table("glasgow_edges")
    zones = pd.Index(data["IZ"].unique())
    A = np.zeros((len(zones), len(zones)))
    A[zones.get_indexer(edges["from"]), zones.get_indexer(edges["to"])] = 1
    C = pd.DataFrame(np.maximum(A, A.T), zones, zones)
    fit = gs.stan_icar("observed ~ offset(log(expected)) + s(pm10) + s(jsa)", data, area="IZ", C=C, **EP)
    theirs = support.reference("surfaces")["cases"]["glasgow_smooths"]["computed"]["terms"]
    for x in ("pm10", "jsa"):
        ours = fit.effect(f"s_{x}", at=theirs[x])["mean"]
        assert (np.abs(ours - theirs[f"s_{x}"]) < theirs[f"s_{x}_se"]).all()

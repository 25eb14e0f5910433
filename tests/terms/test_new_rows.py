"""Results hold every part of a model, and new rows get only the effects that they name."""

import warnings

import monte_carlo
import numpy as np
import pandas as pd
import pytest

import geostanpy as gs

A = gs.adjacency_matrix(4, 4)
EP = {"method": "ep", "seed": 1, "quiet": True, "chains": 1, "iter": 800}
SHORT = {"chains": 1, "iter": 120, "seed": 1, "quiet": True, "engine": "embedded"}
pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")


def panel(years=4):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"area": np.repeat(range(16), years), "year": np.tile(range(2016, 2016 + years), 16)})
    data["x"] = rng.normal(50, 1, 16)[data["area"]]
    data["y"] = rng.poisson(30 * np.exp(0.3 * (data["x"] - 50) + 0.2 * np.sin(data["area"])))
    return data


@pytest.fixture(scope="module", params=[False, True])
def uncertain(request):
    data = panel()
    ME = gs.prep_me_data(pd.DataFrame({"x": np.full(len(data), 0.3)}))
    options = {"area": "area", "C": A, "slx": "~ x", "ME": ME, "centerx": request.param}
    return data, gs.stan_icar("y ~ x + rw1(year)", data, **options, **SHORT)


def test_any_fitted_rows_are_predicted_with_their_lags_and_true_values(uncertain):
    data, fit = uncertain
    for rows in (data, data.sample(5, random_state=1), data[data["area"] == 3]):
        predicted = fit.predict(rows, type="response", summary=False)
        np.testing.assert_allclose(predicted, fit.fitted(summary=False)[:, rows.index], rtol=1e-9)


def test_a_changed_covariate_is_exact_and_moves_the_lags_of_its_neighbours(uncertain):
    data, fit = uncertain
    first = data[data["year"] == 2016]
    changed = first.assign(x=first["x"].mask(first["area"] == 5, 52.0))
    with pytest.warns(gs.GeostanpyWarning, match="taken as true values"):
        change = fit.predict(changed, summary=False) - fit.predict(first, summary=False)
    step = 52 - fit.as_matrix("x_true[x,5]")
    own, lag = np.eye(16)[5], gs.row_standardize(A).toarray()[:, 5]
    np.testing.assert_allclose(
        change, step * (fit.as_matrix("x") * own + fit.as_matrix("w.x") * lag), atol=1e-9
    )


def test_rows_that_are_merely_numbered_get_no_effects_of_areas():
    data = panel(1).drop(columns="area").assign(g=list("abcd") * 4)
    fit = gs.stan_icar("y ~ x + (1 | g)", data, C=A, **EP)
    for strangers in (pd.DataFrame({"x": [50.0] * 3, "g": "a"}), data[::-1].reset_index(drop=True)):
        with pytest.raises(ValueError, match=r"name no area.*terms=False"):
            fit.predict(strangers)
    for rows in (data.head(3), data.iloc[4:6], data.loc[[0, 1]]):
        expected = fit.fitted(summary=False)[:, rows.index]
        np.testing.assert_allclose(fit.predict(rows, type="response", summary=False), expected)
    assert len(fit.predict(data.assign(x=50.0))) == 16


def test_known_groups_match_in_any_spelling_and_new_ones_are_announced():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": np.repeat(["04", "05", "06"], 8), "b": np.tile([1, 2], 12)})
    data["y"] = 3 * data["a"].astype(int) + data["b"] + rng.normal(0, 0.3, 24)
    fit = gs.stan_glm("y ~ (1 | a) + (1 | a:b)", data, **EP)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for a, b in (("6", "2"), (6, 2.0), ("06", " 2")):
            found = fit.predict(pd.DataFrame({"a": [a], "b": [b]}), summary=False)
            np.testing.assert_allclose(found[:, 0], fit.fitted(summary=False)[:, -1])
    with pytest.warns(gs.GeostanpyWarning, match=r"a:b\) was not fitted to .*'06', 3"):
        new = fit.predict(pd.DataFrame({"a": ["6", "6"], "b": [3, 3]}), summary=False, seed=1)
    np.testing.assert_array_equal(new[:, 0], new[:, 1])


@pytest.mark.parametrize("neighbours", ["symmetric", "directed"])
def test_impacts_count_each_areas_own_slope(neighbours):
    rng = np.random.default_rng(0)
    W = gs.row_standardize(A if neighbours == "symmetric" else A.toarray() + np.eye(16, k=7)).toarray()
    data = pd.DataFrame({"x": rng.normal(size=16), "g": np.minimum(np.arange(16) % 4, 2)})
    data["y"] = np.linalg.solve(
        np.eye(16) - 0.5 * W, (data["g"] - 0.5) * data["x"] + 0.3 * rng.normal(size=16)
    )
    fit = gs.stan_sar("y ~ x + (0 + x | g)", data, C=W, type="SLM", **SHORT)
    slopes = fit.as_matrix("x") + fit.effect("iid_g_x", summary=False)[:, data["g"]]
    S = np.linalg.inv(np.eye(16) - fit.as_matrix("sar_rho")[:, :, None] * W) * slopes[:, None, :]
    impacts = fit.impacts().samples["x"]
    np.testing.assert_allclose(impacts["direct"], np.trace(S, axis1=1, axis2=2) / 16, atol=1e-5)
    np.testing.assert_allclose(impacts["total"], S.sum(axis=2).mean(axis=1), atol=1e-5)


@pytest.mark.parametrize("terms", ["st(year, type=4, order=2)", "st(year, type=2, order=2)", "svc(year)"])
def test_each_areas_own_trend_carries_into_forecasts(terms):
    data = panel(9).assign(E=2000.0)
    data["eta"] = 0.04 * (data["area"] % 4 - 1.5) * (data["year"] - 2019)
    data["y"] = np.where(
        data["year"] < 2022, np.random.default_rng(0).poisson(2000 * np.exp(data["eta"])), np.nan
    )
    formula, ahead = f"y ~ offset(log(E)) + rw2(year) + {terms}", (data["year"] == 2024).to_numpy()
    prior = {"rw2_year_scale": gs.fixed(0.01), "spatial_scale": gs.fixed(0.05)}
    short, long = (
        gs.stan_icar(formula, rows, area="area", C=A, prior=prior, **EP) for rows in (data.dropna(), data)
    )
    truth = data["eta"][ahead]
    for draws in (
        short.predict(data[ahead].assign(E=1.0), summary=False, seed=1),
        np.log(long.fitted(summary=False)[:, ahead]),
    ):
        slopes = (draws - draws.mean(axis=1, keepdims=True)) @ truth / (truth @ truth)
        assert slopes.std() < 0.2 and abs(slopes.mean() - 1) < 4.6 * slopes.std()
    predicted = short.predict(data[ahead].assign(E=1.0), type="response", summary=False, seed=1)
    blank = long.fitted(summary=False)[:, ahead]
    monte_carlo.assert_close(
        monte_carlo.summarise(np.log(blank), 1), monte_carlo.summarise(np.log(predicted), 1)
    )


@pytest.mark.parametrize("term", ["svc(x)", "(0 + x | year)"])
def test_no_term_takes_an_uncertain_covariate_as_exact(term):
    ME = gs.prep_me_data(pd.DataFrame({"x": np.full(64, 0.3)}))
    with pytest.raises(ValueError, match="would take it as exact"):
        gs.stan_icar(f"y ~ x + {term}", panel(), area="area", C=A, ME=ME)

"""Intercepts and slopes by group, against dense algebra and statsmodels."""

import itertools

import monte_carlo
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from stan_engines import ENGINES

import geostanpy as gs
from geostanpy.terms.correlated import FewCorrelated

EP = {"method": "ep", "seed": 1, "quiet": True, "chains": 1}


def table(groups=100, rows=8):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(range(groups), rows), "x": rng.uniform(0, 10, groups * rows)})
    own = rng.multivariate_normal([1, 0.5], [[1, -0.1], [-0.1, 0.09]], groups)[data["g"]]
    return data.assign(y=own[:, 0] + own[:, 1] * data["x"] + rng.normal(size=len(data)), h=data.index % 2)


@given(st.integers(2, 4), st.integers(0, 1000))
def test_the_parts_add_up_to_the_inverse_covariance(count, seed):
    rng = np.random.default_rng(seed)
    V = np.cov(rng.normal(size=(count, count + 3)))
    sd = np.sqrt(V.diagonal())
    between = FewCorrelated(list("abcd")[:count], [f"z{k}" for k in range(count * (count - 1) // 2)])
    partials = between.from_correlations((V / np.outer(sd, sd))[np.triu_indices(count, 1)][None])
    values = dict(zip(between.scales, sd, strict=True)) | {name: z[0] for name, z in partials.items()}
    np.testing.assert_allclose(between.precision(values).toarray() @ V, np.eye(count), atol=1e-7)


@pytest.fixture(scope="module")
def fit():
    return gs.stan_glm("y ~ x + (1 + x | g)", table(), **EP)


def test_correlated_slopes_agree_with_statsmodels(fit):
    import statsmodels.formula.api as smf

    theirs, ours = smf.mixedlm("y ~ x", table(), groups="g", re_formula="~ x").fit(), fit.summary()
    sd = np.sqrt(np.diag(theirs.cov_re))
    expected = [*theirs.fe_params, np.sqrt(theirs.scale), *sd, theirs.cov_re.iloc[0, 1] / sd.prod()]
    assert list(ours.index) == ["intercept", "x", "sigma", "iid_g_scale", "iid_g_x_scale", "iid_g_cor"]
    assert (np.abs(ours["50%"] - expected) < 0.5 * ours["sd"]).all()
    np.testing.assert_allclose(ours["sd"][:2], theirs.bse_fe, rtol=0.15)
    effects = pd.DataFrame(theirs.random_effects).T.to_numpy()
    for k, name in enumerate(fit.terms):
        assert (np.abs(fit.effect(name)["mean"] - effects[:, k]) < 0.35 * fit.effect(name)["sd"]).all()


def test_the_origin_changes_no_fitted_value_and_no_new_group(fit):
    moved = gs.stan_glm("y ~ x + (x | g)", table().eval("x = x + 2010"), **EP)
    monte_carlo.assert_close(monte_carlo.fitted(moved), monte_carlo.fitted(fit), 0.05, 0.05)
    new = pd.DataFrame({"g": [100, 100, 5], "x": [0.0, 10, 3]})
    with pytest.warns(gs.GeostanpyWarning, match="not fitted to 100"):
        first = fit.predict(new, summary=False, seed=1)
        second = moved.predict(new.eval("x = x + 2010"), summary=False, seed=2)
    monte_carlo.assert_close(monte_carlo.summarise(second, 1), monte_carlo.summarise(first, 1), 0.05, 0.05)
    a, b, r = fit.as_matrix(["iid_g_scale", "iid_g_x_scale", "iid_g_cor"]).T
    variance = np.mean(a**2 + 20 * r * a * b + 100 * b**2) + np.var(
        fit.as_matrix(["intercept", "x"]) @ [1, 10]
    )
    assert first[:, 1].var() == pytest.approx(variance, rel=monte_carlo.SIGMAS * np.sqrt(2 / len(a)))


@pytest.mark.parametrize("engine", ["ep", *ENGINES])
def test_the_covariance_has_the_dense_posterior(engine):
    data = table(12, 5).eval("x = x - x.mean()")
    prior = {
        "sigma": gs.fixed(1),
        "intercept": gs.normal(0, 10),
        "beta": gs.normal(0, 10),
        "iid_g_cor": gs.lkj(2),
    }
    prior |= {"iid_g_scale": gs.lognormal(0, 0.5), "iid_g_x_scale": gs.lognormal(-1, 0.5)}
    options = {"method": "ep"} if engine == "ep" else {"engine": engine}
    fit = gs.stan_glm("y ~ x + (1 + x | g)", data, prior=prior, chains=2, seed=1, quiet=True, **options)

    X, same = np.column_stack([np.ones(60), data["x"]]), np.equal.outer(*[data["g"].to_numpy()] * 2)
    axes = np.linspace(-1, 1.5, 16), np.linspace(-2.8, 0.2, 16), np.linspace(-0.96, 0.96, 25)
    points, logs = np.array(list(itertools.product(*axes))), []
    for a, b, r in points:
        V = np.outer(np.exp([a, b]), np.exp([a, b])) * [[1, r], [r, 1]]
        S = np.eye(60) + 100 * X @ X.T + same * (X @ V @ X.T)
        likelihood = (
            -(np.linalg.slogdet(S)[1] + data["y"].to_numpy() @ np.linalg.solve(S, data["y"].to_numpy())) / 2
        )
        logs.append(likelihood - 2 * a**2 - 2 * (b + 1) ** 2 + np.log(1 - r**2))
    mean = special.softmax(logs) @ points
    exact = pd.DataFrame({"mean": mean, "sd": np.sqrt(special.softmax(logs) @ (points - mean) ** 2)})
    draws = fit.as_matrix(["iid_g_scale", "iid_g_x_scale", "iid_g_cor"])
    ours = monte_carlo.summarise(np.column_stack([np.log(draws[:, :2]), draws[:, 2]]), 2)
    slack = 0.1 if engine == "ep" else 0.01  # the grid has errors of its own
    monte_carlo.assert_close(ours, exact, slack, slack)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("(1 | g/h)", "(1 | g) + (1 | g:h)"),
        ("(x || g)", "(1 | g) + (0 + x | g)"),
        ("(x - 1 | g)", "(0 + x | g)"),
        ("(x | g)", "(1 + x | g)"),
    ],
)
def test_lme4s_spellings(written, meant):
    first, second = (gs.stan_glm(f"y ~ x + {terms}", table(10), iter=100, **EP) for terms in (written, meant))
    assert first.terms == second.terms
    pd.testing.assert_frame_equal(first.summary(), second.summary())


def test_a_factor_can_vary_and_three_coefficients_can_be_correlated():
    data = table(30).assign(sex=lambda rows: np.where(rows["h"], "m", "f"))
    fit = gs.stan_glm("y ~ x + sex + (x + sex | g)", data, iter=200, **EP)
    assert fit.terms == ["iid_g", "iid_g_x", "iid_g_sexm"] and "iid_g_cor_x_sexm" in fit.summary().index
    a, b, c = (fit.effect(name, summary=False)[:, data["g"]] for name in fit.terms)
    x, male = data["x"].to_numpy(), data["h"].to_numpy()
    overall = fit.as_matrix(["intercept", "x", "sexm"]) @ [1 + 0 * x, x, male]
    np.testing.assert_allclose(fit.predict(data, summary=False), overall + a + b * x + c * male, atol=1e-9)


def test_independent_slopes_warn_of_a_far_origin_and_the_remedy_mends_it():
    data = table(30).eval("x = x + 2010")
    with pytest.warns(gs.GeostanpyWarning, match=r"far from its values.*Write \(1 \+ x \| g\)"):
        gs.stan_glm("y ~ x + (1 | g) + (0 + x | g)", data, iter=100, **EP)
    slopes = gs.stan_glm("y ~ x + (1 + x | g)", data, **EP).summary().loc["iid_g_x_scale"]
    assert abs(slopes["mean"] - 0.3) < monte_carlo.SIGMAS * slopes["sd"] < 0.3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 + x | g) + (0 + x | g)", "duplicates"),
        ("(1 | g + h)", "Write them as g, a:b or a/b"),
        ("(0 | g)", "intercept or covariates"),
        ("(poly(x, 4) | g)", "at most 4"),
        ("(factor(h) || g)", "one numeric covariate"),
    ],
)
def test_what_cannot_be_fitted_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        gs.stan_glm(f"y ~ {terms}", table(10), **EP)

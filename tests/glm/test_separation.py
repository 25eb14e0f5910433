import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geostanpy as gs
from geostanpy.glm.fitting import fit_glm, whiten
from geostanpy.glm.separation import separated_rows

A = support.lattice(8)
MODELS = {
    "hglm": lambda *a, family: gs.hglm(*a, family=family, random="g", fix_disp=1),
    "hglm, free": lambda *a, family: gs.hglm(*a, family=family, random="g", method="EQL1"),
    "copcar": lambda *a, family: gs.copcar(*a, family=family, C=A, bootit=10, seed=1),
    "spatial_filter": lambda *a, family: gs.spatial_filter(*a, family=family, C=A, candidates=4),
    "autologistic": lambda *a, family: gs.autologistic(*a, C=A, bootit=10, seed=1),
}


@given(st.lists(st.tuples(st.integers(0, 6), st.booleans()), min_size=3, max_size=9))
def test_one_covariate_separates_where_the_ranges_do_not_overlap(pairs):
    x, y = np.array([(0, pairs[0][1]), (6, pairs[1][1]), *pairs[2:]], float).T
    expected = np.zeros(len(y), bool)
    for cut in np.arange(-1, 7.5, 0.5):
        for margin in np.outer([1, -1], (x - cut) * (2 * y - 1)):
            expected |= (margin > 0) & (margin >= 0).all()
    X = np.c_[np.ones(len(y)), 1e4 * x + 2e6]
    assert (separated_rows(whiten(X)[0], y, np.ones(len(y))) == expected).all()
    assert fit_glm(X, y, "binomial").converged != expected.any()


def test_the_finite_coefficients_are_those_of_the_other_rows():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(80), rng.normal(2000, 5, 80), np.arange(80) < 9]
    y = rng.poisson(3, 80) * (1 - X[:, 2])
    fit, expected = fit_glm(X, y, "poisson"), sm.GLM(y[9:], X[9:, :2], sm.families.Poisson()).fit()
    assert list(fit.unbounded) == [False, False, True] and np.exp(fit.eta[:9]).max() < 1e-6
    assert_allclose([fit.coef[:2], np.diag(fit.vcov)[:2]], [expected.params, expected.bse**2], rtol=1e-4)


def test_extreme_probabilities_alone_are_no_separation():
    x, y = np.r_[-900, -2:3, 900], np.array([0, 0, 1, 0, 1, 1, 1])
    assert fit_glm(np.c_[np.ones(7), x], y, "binomial").converged


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", ["complete", "level of ones", "level of zero counts"])
def test_every_model_warns_and_gives_no_interval(model, case):
    family, rng = "poisson" if "counts" in case else "binomial", np.random.default_rng(2)
    if (model, family) == ("autologistic", "poisson"):
        pytest.skip("the model is for binary data")
    data = pd.DataFrame({"x": rng.normal(size=64), "g": np.arange(64) // 8, "rare": np.arange(64) % 13 == 0})
    y = rng.poisson(4, 64) * ~data.rare if family == "poisson" else (rng.random(64) < 0.5) | data.rare
    data = data.assign(y=1 * (data.x > 0 if case == "complete" else y), rare=1.0 * data.rare)
    formula, culprit = ("y ~ x", "x") if case == "complete" else ("y ~ x + rare", "rare")
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = MODELS[model](formula, data.assign(x=1e4 * data.x + 5e4), family=family)
    assert all(issubclass(w.category, gs.GeostanpyWarning) for w in caught)
    (message,) = [str(w.message) for w in caught if str(w.message).startswith("Separation")]
    se = fit.summary()["se"]
    assert f"'{culprit}'" in message and not fit.converged and np.isnan(se[culprit])
    assert case == "complete" or se[["intercept", "x"]].notna().all()

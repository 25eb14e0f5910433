"""Whichever ArviZ is installed takes a fit as it comes."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import geostanpy as gs
from geostanpy.bayes.results import export

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
INDEXES = {
    "ids": pd.Index([f"{k:05d}" for k in range(30)]),
    "repeated": pd.Index([f"{k % 10:05d}" for k in range(30)]),
    "levels": pd.MultiIndex.from_product([list("abcdefghij"), [2001, 2002, 2003]]),
}


def fitted(index):
    x, noise = np.random.default_rng(0).normal(size=(2, 30))
    data = pd.DataFrame({"x": x, "y": np.where(np.arange(30) == 3, np.nan, x + noise)}, index)
    return gs.stan_glm("y ~ x", data, chains=2, iter=600, seed=1, quiet=True, engine="embedded")


@pytest.mark.parametrize("labels", INDEXES)
def test_summary_and_loo_agree_with_the_fit(labels):
    az = pytest.importorskip("arviz")
    fit = fitted(INDEXES[labels])
    ours = fit.as_data_frame(["sigma", "fitted"]).mean()
    theirs = az.summary(fit.to_arviz(["sigma", "fitted"]), kind="stats", round_to="none")["mean"]
    np.testing.assert_allclose(theirs, ours)
    loo = az.loo(fit.to_arviz())
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(fit.loo()["elpd_loo"], abs=0.1)


def test_traces_are_drawn_and_the_result_still_serves_as_a_tree():
    az = pytest.importorskip("arviz")
    fit = fitted(INDEXES["ids"])
    result = pickle.loads(pickle.dumps(fit.to_arviz()))
    plt.close("all")
    az.plot_trace(result)
    assert sum(len(axes.lines) > 0 for axes in plt.gcf().axes) >= 3
    plt.close("all")
    assert set(result.children) == {"posterior", "sample_stats", "observed_data", "log_likelihood"}
    np.testing.assert_array_equal(result["posterior/sigma"].values.ravel(), fit.as_matrix("sigma")[:, 0])


def test_without_an_old_arviz_it_is_a_tree(monkeypatch):
    import xarray

    monkeypatch.setattr(export, "_has_old_arviz", lambda: False)
    tree = fitted(INDEXES["repeated"]).to_arviz()
    assert type(tree) is xarray.DataTree
    assert list(tree.observed_data["area"].values[[0, 9]]) == ["00000 (1)", "00000 (2)"]

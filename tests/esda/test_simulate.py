import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose

import geostanpy as gs

A = support.archipelago()
W = gs.row_standardize(A)
MU = np.linspace(-2, 3, 21)


@pytest.mark.parametrize("type", ["SEM", "SLM"])
@pytest.mark.parametrize("rho", [-0.9, 0.7])
def test_draws_whiten_to_independent_normals(type, rho):
    y = gs.sim_sar(20000, MU, rho=rho, sigma=2, w=W, type=type, seed=1)
    S = np.eye(21) - rho * W.toarray()
    errors = ((y - MU) @ S.T if type == "SEM" else y @ S.T - MU) / 2
    assert_allclose(errors.mean(axis=0), 0, atol=0.03)
    assert_allclose(np.cov(errors.T), np.eye(21), atol=0.04)


def test_the_series_has_powers_up_to_k():
    noise = gs.sim_sar(rho=0, w=W, seed=2)
    assert noise.shape == (21,)
    assert_allclose(gs.sim_sar(rho=0.5, w=W, approx=True, K=1, seed=2), noise + 0.5 * W @ noise)
    assert_allclose(gs.sim_sar(rho=0.5, w=W, approx=True, K=60, seed=2), gs.sim_sar(rho=0.5, w=W, seed=2))


def test_labels_are_kept():
    ids = pd.Index([f"a{i}" for i in range(21)])
    graph, mu = pd.DataFrame(W.toarray(), ids, ids), pd.Series(MU, ids)[::-1]
    y = gs.sim_sar(mu=mu, rho=0.5, sigma=1e-12, w=graph, type="SLM")
    assert_allclose(y[ids], np.linalg.solve(np.eye(21) - 0.5 * W.toarray(), MU), atol=1e-9)
    assert gs.sim_sar(3, 5.0, rho=0.5, w=graph).columns.equals(ids)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1}, "below 1 for"),
        ({"w": A}, "row_standardize"),
        ({"sigma": 0}, "sigma"),
        ({"type": "SAR"}, "type"),
        ({"mu": MU[1:]}, "`mu` must have one value"),
        ({"m": 10**12}, "memory"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        gs.sim_sar(**{"rho": 0.5, "w": W} | options)

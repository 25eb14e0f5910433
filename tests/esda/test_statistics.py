import esda
import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal

import geostanpy as gs
from geostanpy.esda import moran_rows

A = support.lattice(4, 5)
W = gs.row_standardize(A)
X = np.random.default_rng(0).normal(size=20) + np.arange(20) / 8
IDS = pd.Index([f"a{i}" for i in range(20)])


def test_everything_matches_geostan():
    cases = {name: case["value"] for name, case in support.reference("geostan_esda")["cases"].items()}
    georgia, B = support.shapes("georgia"), support.edge_graph("georgia_queen", 159)
    x, w = georgia.ICE, gs.row_standardize(B)
    ours = {
        "mc_W": gs.mc(x, w),
        "mc_B": gs.mc(x, B),
        "gr_W": gs.gr(x, w),
        "gr_B": gs.gr(x, B),
        "aple": gs.aple(x, w),
        "lg": gs.lg(x, w),
        "expected_mc": gs.expected_mc(georgia[["college"]].assign(one=1), B),
        "n_eff": gs.n_eff(100, [0, 0.5, 0.9, 1]),
    }
    for name, value in ours.items():
        assert_allclose(value, cases[name], rtol=0, atol=1e-11, err_msg=name)
    assert_allclose(gs.lisa(x, w).Li, cases["lisa"]["Li"], rtol=0, atol=1e-11)
    assert list(gs.lisa(x, w).type) == cases["lisa"]["type"]


@pytest.mark.parametrize("method", ["queen", "knn"])
def test_statistics_match_esda(method):
    columbus = gs.datasets.columbus()
    B = gs.shape2mat(columbus, method=method, k=4, quiet=True)
    x, w, graph = columbus.CRIME.to_numpy(), gs.row_standardize(B), Graph.from_sparse(B)
    for weights, code in ((B, "B"), (w, "R")):
        assert gs.mc(x, weights) == pytest.approx(esda.Moran(x, graph, code, permutations=0).I)
        assert gs.gr(x, weights) == pytest.approx(esda.Geary(x, graph, code, permutations=0).C)
    local = esda.Moran_Local(x, graph, permutations=0)
    assert_allclose(gs.lisa(x, B).Li, local.Is)
    assert list(gs.lisa(x, B).type) == list(np.array(["HH", "LH", "LL", "HL"])[local.q - 1])
    geary = esda.Geary_Local(graph.transform("R"), permutations=0).fit(x).localG
    assert_allclose(gs.lg(x, w), geary * 48 / 49)


@given(st.integers(0, 999))
def test_dense_formulas_with_asymmetric_weights(seed):
    rng = np.random.default_rng(seed)
    C, x = A.toarray() * rng.uniform(0.1, 2, (20, 20)), rng.normal(1e3, 2, 20)
    z, R = x - x.mean(), C / C.sum(axis=1, keepdims=True)
    assert gs.mc(x, C) == pytest.approx(20 / C.sum() * z @ C @ z / (z @ z))
    assert gs.gr(x, C) == pytest.approx(19 / (2 * C.sum()) * (C * (z - z[:, None]) ** 2).sum() / (z @ z))
    assert gs.aple(x, C) == pytest.approx(z @ R @ z / (z @ (R.T @ R + np.trace(R @ R) * np.eye(20) / 20) @ z))
    assert_allclose(gs.lisa(x, C, type=False, scale=False), z * (R @ z))
    assert_allclose(gs.lg(x, C, scale=False), (C * (z - z[:, None]) ** 2).sum(axis=1))
    design = np.column_stack([np.ones(20), z])
    M = np.eye(20) - design @ np.linalg.pinv(design)
    assert gs.expected_mc(design, C) == pytest.approx(20 / C.sum() * np.trace(M @ C) / 18)


@given(st.permutations(range(20)))
def test_a_series_is_matched_to_a_labelled_graph(order):
    x, graph = pd.Series(X, IDS).iloc[order], pd.DataFrame(W.toarray(), IDS, IDS)
    for statistic in (gs.mc, gs.gr, gs.aple):
        assert statistic(x, graph) == pytest.approx(statistic(X, W))
    assert gs.lg(x, graph).index.equals(x.index)
    assert_allclose(gs.lg(x, graph)[IDS], gs.lg(X, W))
    assert_allclose(gs.lisa(x, graph).Li[IDS], gs.lisa(X, W).Li)
    assert gs.expected_mc(x.to_frame(), graph) == pytest.approx(gs.expected_mc(X, W))


def test_missing_values_and_islands_are_left_out():
    x = pd.Series(X, IDS, dtype="Float64")
    x[["a1", "a5"]] = None  # which makes an island of the corner
    keep = np.setdiff1d(range(20), [0, 1, 5])
    for statistic in (gs.mc, gs.gr):
        with pytest.warns(gs.GeostanpyWarning) as caught:
            assert statistic(x, A, na_rm=True) == pytest.approx(statistic(X[keep], A[keep][:, keep]))
        assert [str(w.message).split(": ")[1] for w in caught] == ["'a1', 'a5'.", "'a0'."]
    assert list(IDS[gs.lg(x, A, na_rm=True, warn=False).isna()]) == ["a0", "a1", "a5"]
    Z = np.array([x.to_numpy(float, na_value=np.nan), X**2])
    assert_allclose(moran_rows(Z, A), [gs.mc(row[keep], A[keep][:, keep]) for row in Z])
    assert np.isnan(moran_rows(Z, gs.row_standardize(0 * A))).all()


def test_an_island_has_no_kind_of_association():
    graph = support.archipelago()
    assert_array_equal(gs.lisa(np.arange(21), graph).type.isna(), gs.n_nbs(graph) == 0)


def test_digits():
    assert gs.mc(X, W, digits=2) == round(gs.mc(X, W), 2) != gs.mc(X, W)
    assert_array_equal(gs.lg(X, W, 1), gs.lg(X, W).round(1))


@pytest.mark.parametrize("statistic", [gs.mc, gs.gr, gs.aple, gs.lg, gs.lisa])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X[1:], "each of the 20 areas"),
        (np.ones(20), "does not vary"),
        (list(IDS), "numbers only"),
        (pd.Series(X, IDS).mask(IDS == "a3"), "missing in area 'a3'"),
        (np.r_[X[1:], np.inf], "infinite in area 19"),
    ],
)
def test_bad_values(statistic, x, message):
    with pytest.raises(ValueError, match=message):
        statistic(x, W)


def test_other_bad_input():
    for statistic in (gs.mc, gs.gr, gs.aple, gs.lg, gs.expected_mc):
        with pytest.raises(ValueError, match="links none"):
            statistic(X, 0 * A)
    with pytest.raises(ValueError, match="rho"):
        gs.n_eff(100, -0.1)
    assert gs.n_eff(100, 0) == 100

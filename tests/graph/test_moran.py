import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import geostanpy as gs
from geostanpy.graph import eigen, moran
from geostanpy.graph.moran import chun_count, moran_basis


def check(A, X, vectors, values, choose):
    """Check orthonormal eigenvectors whose values are those that `choose` takes from the dense spectrum."""
    M = np.eye(A.shape[0]) - X @ np.linalg.pinv(X)
    operator = M @ (A @ M)
    assert_allclose(values, choose(np.linalg.eigvalsh(operator)[::-1]), atol=1e-9)
    assert_allclose(operator @ vectors, vectors * values, atol=1e-8)
    assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-8)


def test_make_ev_matches_geostan():
    cases, A = support.reference("geostan_esda")["cases"], support.edge_graph("georgia_queen", 159)
    assert_allclose(gs.make_EV(A, values=True)["eigenvalues"], cases["make_EV_values"]["value"], rtol=1e-11)
    assert gs.make_EV(A, nsa=True).shape[1] == cases["make_EV_nsa_count"]["value"]


@given(st.integers(0, 99), st.sampled_from([0, 0.2, 0.7]), st.booleans())
def test_make_ev_with_islands(seed, threshold, nsa):
    A = support.archipelago(seed)
    vectors, values = gs.make_EV(A, nsa, threshold, values=True).values()
    check(
        A,
        np.ones((21, 1)),
        vectors.to_numpy(),
        values,
        lambda v: v[(abs(v) if nsa else v) > threshold * v[0] + 1e-9],
    )


def test_eigenvalues_are_moran_coefficients_even_for_asymmetric_weights():
    W = gs.shape2mat(gs.datasets.columbus(), method="knn", k=3, quiet=True)
    vectors, values = gs.make_EV(W, values=True).values()
    assert_allclose(vectors.apply(gs.mc, w=W), values / 3)


def test_space_time_and_labels():
    C = gs.shape2mat(gs.datasets.columbus(), t=3, st_style="lag", quiet=True)
    ids = [f"cell{i}" for i in range(147)]
    vectors, values = gs.make_EV(pd.DataFrame(C.toarray(), ids, ids), values=True).values()
    assert list(vectors.index) == ids
    check(C, np.ones((147, 1)), vectors.to_numpy(), values, lambda v: v[v > 0.2 * v[0]])


GRAPHS = {
    "lattice": support.lattice(22),
    "copies": sparse.csr_array(sparse.block_diag([support.archipelago()] * 22)),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(
    "method", [("leading", 1), ("leading", 30), ("leading", 135), ("above_fraction", 0.2)]
)
def test_sparse_solvers_give_the_dense_basis_despite_ties(name, method, monkeypatch):
    A = GRAPHS[name]
    operator = eigen.ProjectedGraph(A, np.full((A.shape[0], 1), A.shape[0] ** -0.5))
    monkeypatch.setattr(eigen, "_SMALL", 10**6)
    expected = eigen.settled(A, getattr(operator, method[0])(method[1]))
    monkeypatch.setattr(eigen, "_SMALL", 0)
    monkeypatch.setattr(eigen, "_MEDIUM", 0)
    monkeypatch.delattr(eigen.ProjectedGraph, "_dense")
    for found, wanted in zip(
        eigen.settled(A, getattr(operator, method[0])(method[1])), expected, strict=True
    ):
        assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.parametrize(
    ("side", "columns", "count"), [(6, 3, 8), (21, 3, 8), (21, 0, 8), (21, 3, 130), (21, 0, 130)]
)
def test_basis_is_orthogonal_to_the_covariates(side, columns, count, monkeypatch):
    monkeypatch.setattr(eigen, "_MEDIUM", 0)
    A = support.lattice(side, side + 1)
    X = np.random.default_rng(0).normal(size=(A.shape[0], columns))
    vectors, values = moran_basis(A, X * 1e8 ** np.arange(columns), count, 3)
    check(A, X, vectors, values, lambda v: np.r_[v[:count], v[-3:]])
    assert_allclose(X.T @ vectors, 0, atol=1e-9)


def test_a_changed_result_does_not_reach_the_next_caller():
    A = support.lattice(5)
    first = moran_basis(A, np.ones(25), 4)[0]
    saved = first.copy()
    first[:] = 0
    assert_array_equal(moran_basis(A, np.ones(25), 4)[0], saved)


def test_counts_are_checked_against_the_spectrum():
    A = support.lattice(4)
    with pytest.raises(ValueError, match=r"`attractive` is 9, but .* only 5 positive"):
        moran_basis(A, np.ones(16), 9)
    with pytest.raises(ValueError, match=r"`repulsive` is 99, but .* only 6 negative"):
        moran_basis(A, np.ones(16), 0, 99)
    for empty in (0 * A, 1 - np.eye(5)):
        with pytest.raises(ValueError, match="no pattern"):
            gs.make_EV(empty)


def test_a_basis_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("geostanpy._errors.available_memory", lambda: 1e9)
    A = support.lattice(200)
    with pytest.raises(ValueError, match=r"eigenvectors of 40,000 areas would need .* GB.*threshold"):
        gs.make_EV(A)
    with pytest.raises(ValueError, match="5,000 eigenvectors"):
        moran_basis(A, np.ones(40000), 5000)


def test_chun_count():
    expected = 400 / (1 + np.exp(2.148 - 6.1808 * 5.6**0.1742 / 400**0.1298 + 3.3534 / 5.6**0.1742))
    assert chun_count(5, 400) == pytest.approx(expected)
    assert 0 < chun_count(-3, 400) == chun_count(-0.59, 400) < 1
    assert chun_count(5, 0) == 0


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from(["normal", "binary"]), st.sampled_from([1, 4, 7]))
def test_ties_are_settled_by_the_data_and_not_by_the_order_of_rows(seed, kind, count):
    rng, A = np.random.default_rng(seed), support.lattice(8)
    keys = rng.normal(size=64) if kind == "normal" else rng.integers(2, size=64)
    order = rng.permutation(64)
    B, moved = A[order][:, order], 3 + 1000 * keys[order]
    for basis in (
        lambda C, k: moran_basis(C, np.ones(64), count, count, k)[0],
        lambda C, k: moran.filter_basis(C, True, 0.2, k)[0],
        lambda C, k: moran.leading_patterns(C, count, k),
    ):
        assert_allclose(basis(B, moved), basis(A, keys)[order], atol=1e-8)
    assert moran_basis(A, np.ones(64), count, 0, keys)[0].shape == (64, count)


def test_make_ev_follows_ids_on_a_lattice_and_needs_none_on_a_real_map():
    ids = [f"cell{i}" for i in range(36)]
    A, rng = pd.DataFrame(support.lattice(6).toarray(), ids, ids), np.random.default_rng(0)
    order = rng.permutation(ids)
    assert_allclose(gs.make_EV(A.loc[order, order]), gs.make_EV(A).loc[order], atol=1e-9)
    A, order = gs.shape2mat(gs.datasets.columbus(), quiet=True), rng.permutation(49)
    assert_allclose(gs.make_EV(A[order][:, order]), gs.make_EV(A).iloc[order], atol=1e-9)

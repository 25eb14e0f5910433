import numpy as np
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, spatial
from scipy.sparse import csgraph

from geostanpy.graph.core import row_standardize
from geostanpy.graph.spectrum import eigen_range, icar_scale, symmetric_form


def nearest(n, k, seed=0):
    points = np.random.default_rng(seed).random((n, 2))
    columns = spatial.KDTree(points).query(points, k + 1)[1][:, 1:]
    return sparse.csr_array((np.ones(n * k), (np.repeat(np.arange(n), k), columns.ravel())), shape=(n, n))


def weighted(graph, seed=0):
    graph = graph.copy()
    graph.data = np.random.default_rng(seed).uniform(0.2, 3, graph.nnz)
    return graph


def symmetric(graph):
    return sparse.csr_array(graph + graph.T)


GRAPHS = {
    "islands": support.archipelago(),
    "lattice": support.lattice(18, 21),
    "irregular": symmetric(weighted(nearest(400, 4))),
    "mixed": sparse.block_diag([symmetric(nearest(350, 3)), support.archipelago()], format="csr"),
    "triangles": sparse.csr_array(sparse.kron(sparse.eye_array(120), 1 - np.eye(3)).toarray()),
    "nearest-small": nearest(60, 4),
    "nearest": nearest(400, 5),
    "nearest-weighted": weighted(nearest(400, 3)),
    "one-nearest": nearest(400, 1),
}


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", GRAPHS)
def test_eigen_range_matches_dense_eigenvalues(name, standardize):
    W = row_standardize(GRAPHS[name]) if standardize else GRAPHS[name]
    values = np.linalg.eigvals(W.toarray())
    real = values.real[np.abs(values.imag) < 1e-9]
    assert_allclose(eigen_range(W), [real.min(), real.max()], rtol=1e-10)


def test_eigen_range_of_a_large_queen_lattice_matches_its_formula():
    line = support.lattice(1, 120) + sparse.eye_array(120)
    queen = sparse.csr_array(sparse.kron(line, line) - sparse.eye_array(120**2))
    c = 2 * np.cos(np.pi / 121)
    assert_allclose(eigen_range(queen), [(1 + c) * (1 - c) - 1, (1 + c) ** 2 - 1], rtol=1e-10)


def test_eigen_range_without_negative_real_eigenvalues():
    assert eigen_range(sparse.csr_array(np.roll(np.eye(3), 1, axis=1))) == (-1, 1)
    assert eigen_range(sparse.csr_array((4, 4))) == (0, 0)
    assert eigen_range(sparse.csr_array(np.eye(4, k=1))) == (0, 0)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(4, 30), st.integers(1, 3), st.integers(0, 10**6))
def test_determinant_is_positive_within_the_range(n, k, seed):
    W = weighted(nearest(n, k, seed), seed)
    smallest, largest = eigen_range(W)
    assert_allclose(largest, np.abs(np.linalg.eigvals(W.toarray())).max(), rtol=1e-10)
    for rho in np.linspace(0.9999 / smallest, 0.9999 / largest, 15):
        assert np.linalg.det(np.eye(n) - rho * W.toarray()) > 0


@pytest.mark.parametrize("name", ["islands", "lattice", "irregular", "mixed"])
def test_symmetric_form_of_row_standardised_weights(name):
    W = row_standardize(symmetric(weighted(GRAPHS[name])))
    S, d = symmetric_form(W)
    assert (S != S.T).nnz == 0
    assert_allclose(S.toarray() * d / d[:, None], W.toarray(), rtol=1e-12)


def test_symmetric_form_is_none_when_there_is_none():
    assert symmetric_form(nearest(50, 3)) is None
    assert symmetric_form(weighted(support.lattice(4))) is None


@pytest.mark.parametrize("A", [support.archipelago(), symmetric(weighted(support.archipelago()))])
def test_icar_scale_matches_the_pseudo_inverse(A):
    variance = np.diag(np.linalg.pinv(np.diag(A.sum(axis=1)) - A.toarray(), rcond=1e-10))
    labels = csgraph.connected_components(A)[1]
    groups = [variance[labels == label] for label in labels]
    expected = [np.exp(np.log(group).mean()) if len(group) > 1 else 1 for group in groups]
    assert_allclose(icar_scale(A), expected, rtol=1e-11)


def test_refuses_unsuitable_weights():
    with pytest.raises(ValueError, match="symmetric"):
        icar_scale(nearest(20, 2))
    with pytest.raises(ValueError, match="negative"):
        eigen_range(-support.lattice(3))

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from geostanpy.graph.cholesky import Cholesky, factorize
from geostanpy.native.cholesky import Symbolic


def precision(graph, seed=0):
    rng = np.random.default_rng(seed)
    upper = sparse.triu(sparse.csr_array(graph), 1, format="csr")
    upper.data = rng.normal(size=upper.nnz)
    both = upper + upper.T
    return sparse.csr_array(
        both + sparse.diags_array(abs(both).sum(axis=1) + rng.random(both.shape[0]) + 0.01)
    )


def bordered(graph, k):
    border = np.ones((graph.shape[0], k))
    return sparse.block_array([[np.ones((k, k)), border.T], [border, graph]], format="csr")


def check_against_dense(A):
    n, factor, inverse = A.shape[0], factorize(A), np.linalg.inv(A.toarray())
    assert_allclose(factor.logdet, np.linalg.slogdet(A.toarray())[1], rtol=1e-12, atol=1e-12)
    for shape in [(n,), *((n, k) for k in (0, 1, 2, 3, 4, 7, 70))]:
        b = np.random.default_rng(1).normal(size=shape)
        assert_allclose(factor.solve(b), inverse @ b, atol=1e-10)
    selected = factor.selected_inverse().tocoo()
    assert selected.nnz == A.nnz
    assert_allclose(selected.data, inverse[selected.row, selected.col], atol=1e-11)
    assert_allclose(factor.inverse_diagonal(), np.diag(inverse), rtol=1e-11)
    root = factor.sample(np.eye(n))
    assert_allclose(root @ root.T, inverse, atol=1e-11)


@pytest.mark.parametrize(
    "graph",
    [
        support.archipelago(),
        support.lattice(25, 30),
        support.lattice(20) @ support.lattice(20) + support.lattice(20),
        bordered(support.lattice(20), 4),
        bordered(sparse.csr_array((300, 300)), 1),
        sparse.csr_array(np.ones((90, 90))),
        sparse.csr_array((1, 1)),
    ],
    ids=["islands", "lattice", "second-order", "bordered", "star", "dense", "single"],
)
def test_matches_dense_algebra(graph):
    check_against_dense(precision(graph))


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.integers(1, 120), st.floats(0, 0.6), st.integers(0, 10**6))
def test_random_patterns_match_dense_algebra(n, root_density, seed):
    check_against_dense(precision(np.random.default_rng(seed).random((n, n)) < root_density**2, seed))


def test_one_analysis_serves_matrices_within_its_pattern():
    graph = support.lattice(6)
    analysis, A = Cholesky(graph), precision(graph)
    assert analysis.pattern.nnz == graph.nnz + 36
    assert_allclose(analysis.factor(2 * sparse.eye_array(36)).logdet, 36 * np.log(2))
    assert analysis.factor(analysis.values(A)).logdet == analysis.factor(A.toarray()).logdet
    trace = analysis.factor(A).inverse_values() @ analysis.values(graph)
    assert_allclose(trace, np.trace(np.linalg.solve(A.toarray(), graph.toarray())))
    with pytest.raises(ValueError, match=r"Entry \(0, \d+\) lies outside"):
        analysis.factor(graph @ graph)


def test_stored_zeros_are_part_of_the_pattern():
    A = sparse.csr_array(([2, 1, 0, 1, 2, 1, 0, 1, 2], [0, 1, 2] * 3, [0, 3, 6, 9]))
    assert_allclose(factorize(A).selected_inverse().toarray(), np.linalg.inv(A.toarray()))


def test_ordering_keeps_fill_low_despite_dense_rows():
    graph = support.lattice(100)
    plain, with_border = (Cholesky(A)._symbolic.size for A in (graph, bordered(graph, 5)))
    assert plain < 35 * 10_000  # the band of the natural order holds 100 numbers a row
    assert with_border < plain + 10 * 10_000


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize("n", [3, 80])
def test_refuses_what_is_not_positive_definite(n, value):
    A = precision(np.ones((n, n)))
    A[1, 1] = value
    with pytest.raises(np.linalg.LinAlgError):
        factorize(A)


def test_refuses_bad_arguments():
    factor = factorize(precision(support.lattice(3)))
    for call, message in [
        (lambda: Cholesky(np.ones((2, 3))), "square"),
        (lambda: factorize(np.array([[2.0, 1], [0, 2]])), "symmetric"),
        (lambda: factor.solve(np.ones(8)), "one row"),
        (lambda: factor.analysis.factor(np.ones(8)), "one value"),
        (lambda: factor.analysis.factor(np.eye(8)), "shape"),
        (lambda: Symbolic(np.int32([0, 1, 2]), np.int32([0, 5])), "symmetric"),
        (lambda: Symbolic(np.int32([0, 3, 2]), np.int32([0, 1])), "compressed rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_threads_and_pickles_give_identical_results():
    A, b = precision(support.lattice(30)), np.arange(900.0)
    factor = factorize(A)
    with ThreadPoolExecutor(2) as pool:
        factors = list(pool.map(factor.analysis.factor, [A] * 4))
    for other in [*factors, pickle.loads(pickle.dumps(factor))]:
        assert_array_equal(other.solve(b), factor.solve(b))

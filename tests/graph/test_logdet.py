"""log|I - rho W| and its series, against dense determinants."""

from unittest import mock

import numpy as np
import pytest
import support
from dense_models import standardized
from density_cases import GRAPHS, nearest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from geostanpy.graph import logdet
from geostanpy.graph.spectrum import symmetric_form


@st.composite
def graphs(draw):
    """Symmetric or not, weighted or not, row-standardised or not, and often with islands."""
    n, rng = draw(st.integers(2, 40)), np.random.default_rng(draw(st.integers(0, 10**6)))
    W = (rng.random((n, n)) < draw(st.floats(0.5, 5)) / n) * (1 - np.eye(n))
    W[0, 1] = W[1, 0] = 1
    W = W * rng.uniform(0.1, 3, (n, n)) if draw(st.booleans()) else W
    W = np.maximum(W, W.T) if draw(st.booleans()) else W
    return standardized(W) if draw(st.booleans()) else W


def dense(W, rhos):
    signs, values = np.linalg.slogdet(np.eye(len(W)) - np.multiply.outer(rhos, W))
    assert (signs == 1).all()
    return values


def function_of(W, factorised):
    with mock.patch.object(logdet, "_DENSE_LIMIT", 0 if factorised else len(W)):
        return logdet.LogDeterminant(sparse.csr_array(W))


def check_series(function, W, limits, window):
    points = np.linspace(-1, 1, 23)
    rhos = logdet.rho_at(np.interp(points, [-1, 1], window), *limits)
    found = np.polynomial.chebyshev.chebval(points, function.series(*limits, window))
    # Beside a defective eigenvalue the dense determinant is itself uncertain.
    rounding = 1e-14 * np.linalg.cond(np.eye(len(W)) - np.multiply.outer(rhos, W))
    tolerance = 2e-3 if symmetric_form(sparse.csr_array(W)) is None else 2e-4
    np.testing.assert_array_less(np.abs(found - dense(W, rhos)), tolerance + rounding)


@pytest.mark.parametrize("factorised", [False, True])
@given(graphs())
def test_values_match_dense_determinants(factorised, W):
    rhos = logdet.rho_at(np.linspace(-9, 9, 13), *logdet.rho_limits(sparse.csr_array(W)))
    function = function_of(W, factorised)
    np.testing.assert_allclose([function(rho) for rho in rhos], dense(W, rhos), rtol=0, atol=1e-7)


@given(graphs(), st.booleans())
def test_series_covers_the_whole_range(W, factorised):
    check_series(function_of(W, factorised), W, logdet.rho_limits(sparse.csr_array(W)), logdet.WHOLE_WINDOW)


@given(graphs(), st.floats(-16, 8), st.floats(0.01, 8), st.floats(0, 0.9))
def test_series_covers_any_window_of_a_narrower_range(W, start, width, cut):
    lower, upper = logdet.rho_limits(sparse.csr_array(W))
    limits = lower + cut * (upper - lower), upper
    check_series(function_of(W, False), W, limits, (start, start + width))


@pytest.mark.parametrize("name", ["large", "large_nearest"])
def test_series_of_a_large_map(name):
    W = sparse.csr_array(standardized(GRAPHS[name]))
    check_series(logdet.log_determinant(W), W.toarray(), logdet.rho_limits(W), logdet.WHOLE_WINDOW)


@pytest.mark.parametrize("k", range(1, 7))
def test_series_of_nearest_neighbours(k):
    """Some of these have a nearly real pair of eigenvalues below all the real ones."""
    for n in range(20, 60, 2):
        W = sparse.csr_array(nearest(n, k))
        check_series(logdet.log_determinant(W), W.toarray(), logdet.rho_limits(W), logdet.WHOLE_WINDOW)


@given(graphs() | st.just(GRAPHS["large_nearest"]))
def test_limits_come_from_the_extreme_real_parts(W):
    values = np.linalg.eigvals(W)
    wanted = [1 / values.real.min(), 1 / values.real.max()]
    if not (np.isreal(values) & (values.real < -1e-4)).any():
        wanted[0] = -wanted[1]
    np.testing.assert_allclose(logdet.rho_limits(sparse.csr_array(W)), wanted, rtol=1e-5)


def test_a_map_of_islands_is_refused():
    with pytest.raises(ValueError, match="No area in `C` has a neighbour"):
        logdet.rho_limits(support.archipelago()[:1, :1])

"""Sums and summaries of draws, against dense NumPy, on any number of threads."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from made_up_fits import made_up
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from geostanpy.bayes.results import aggregate, blocks, linear
from geostanpy.native.summaries import order_statistics


@given(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=30)), st.integers(0, 10**6))
def test_order_statistics_are_those_of_sorting(odd, seed):
    rng = np.random.default_rng(seed)
    usual = np.vstack([rng.normal(size=1003), rng.lognormal(0, 8, 1003), rng.poisson(2, 1003)])
    for matrix in (odd, usual):
        ranks = [0, matrix.shape[1] - 1, *rng.integers(matrix.shape[1], size=12)]
        assert_array_equal(order_statistics(matrix, ranks), np.sort(matrix, axis=1)[:, ranks])


@pytest.mark.parametrize("columns", [0, 3, 12])
@pytest.mark.parametrize(("share", "order"), [(0, "C"), (0.1, "C"), (0.1, "F")])
def test_rows_of_a_sum_equal_the_dense_product(columns, share, order, monkeypatch):
    monkeypatch.setattr(linear, "_TABLE_SHARE", share)
    monkeypatch.setattr(linear, "_WORTH_SPARING", 100)
    rng = np.random.default_rng(0)
    total = linear.Linear(rng.normal(size=(40, columns)), rng.normal(size=(columns, 7)))
    dense = total.design @ total.weights
    for levels, density, factor in [(150, 0.01, rng.normal(size=7)), (150, 0.5, -1.0), (4, 0, 1.0)]:
        M = rng.normal(size=(40, levels)) * (rng.random((40, levels)) < density)
        values = np.asarray(rng.normal(size=(7, levels)), order=order)
        total, dense = total.plus(sparse.csr_array(M), values, factor), dense + M @ values.T * factor
    for rows in (slice(5, 60), slice(0, 0), np.array([9, 2, 9, -1]), np.arange(40) % 3 == 0):
        assert_allclose(total.block(rows), dense[rows], atol=1e-12)


def test_results_are_the_same_on_any_number_of_threads(monkeypatch):
    for module in (blocks, aggregate):
        monkeypatch.setattr(module, "_BLOCK", 80)
    fit = made_up("car", "poisson", "WCAR", missing=True)

    def results(cores):
        fit._cores = cores
        groups = [fit.aggregate(by, threshold=1) for by in (None, fit.data["k"] > 3)]
        return [fit.fitted(), fit.residuals(), fit.waic(), fit.dic(), fit.posterior_predict(seed=1), *groups]

    for one, several in zip(results(1), results(3), strict=True):
        assert_array_equal(one, several)


def test_confint_has_equal_tails():
    fit = made_up()
    found, draws = fit.confint(0.8), fit.as_data_frame()
    assert list(found) == ["lower", "upper"] and found.index.equals(fit.summary().index)
    assert_allclose(found.T, draws[found.index].quantile([0.1, 0.9]))
    assert list(fit.confint(pars="sigma").index) == ["sigma"]

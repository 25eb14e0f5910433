"""The nearest-neighbour process and its incomplete factorisation, against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from geostanpy.latent.terms import Term, incidence
from geostanpy.latent.vecchia import NearestNeighbors, joint_root
from geostanpy.latent.vecchia_solver import Incomplete


class Exponential:
    def __init__(self, points):
        self.points = points

    def __call__(self, field, values):
        later, earlier = (self.points[field.first][levels] for levels in field.pairs)
        return np.exp(-np.linalg.norm(later - earlier, axis=1) / values["range"])


def process(n, neighbors, seed=0):
    points = np.random.default_rng(seed).random((n, 2))
    field = NearestNeighbors(points, neighbors, Exponential(points), {"range": (0, np.inf)})
    return field, points[field.first]


def regressions(points, neighbors):
    """The precision by its definition: each point regressed on its nearest earlier ones."""
    distances = cdist(points, points)
    S, U = np.exp(-distances / 0.3), np.eye(len(points))
    for i in range(1, len(points)):
        near = np.argsort(distances[i, :i])[:neighbors]
        U[i, near] = -np.linalg.solve(S[np.ix_(near, near)], S[near, i])
        U[i] /= np.sqrt(U[i] @ S[i])
    return U.T @ U


@given(st.integers(1, 70), st.integers(1, 80), st.integers(0, 1000))
def test_the_precision_is_that_of_the_regressions_on_neighbours(n, neighbors, seed):
    field, points = process(n, neighbors, seed)
    expected = regressions(points, neighbors)
    np.testing.assert_allclose(field.precision({"range": 0.3}).toarray(), expected, atol=1e-8)
    assert field.log_determinant({"range": 0.3}) == pytest.approx(np.linalg.slogdet(expected)[1], abs=1e-8)


def test_early_places_are_spread_over_the_map():
    _, points = process(400, 5)
    distances = cdist(points, points) + 9 * np.eye(400)
    for count in (10, 50, 150):
        assert distances[:count, :count].min() > 0.8 * distances[count:, :count].min(axis=1).max()


def test_it_is_a_term_whose_levels_are_distinct_places():
    points = np.random.default_rng(0).random((20, 2))[np.r_[:20, :8]]
    field = pickle.loads(pickle.dumps(NearestNeighbors(points, 19, Exponential(points), {"range": (0, 9)})))
    term = Term("field", pd.RangeIndex(field.size), field, {"de": -1}, Z=incidence(field.codes, field.size))
    values = {"de": 2.0, "range": 0.3}
    Q, Z = term.precision(values).toarray(), term.Z.toarray()
    assert (term.size, list(term.limits)) == (20, ["de", "range"])
    np.testing.assert_allclose(Z @ np.linalg.inv(Q) @ Z.T, 2 * np.exp(-cdist(points, points) / 0.3))
    assert term.log_determinant(values) == pytest.approx(np.linalg.slogdet(Q)[1])


def test_the_joint_root_is_the_same_process(monkeypatch):
    monkeypatch.setattr("geostanpy.latent.vecchia._HEAD", 1)
    _, points = process(90, 7)
    U, codes = joint_root(points, np.zeros(90), 7, lambda distance: np.exp(-distance / 0.3), 0.0)
    np.testing.assert_allclose((U.T @ U).toarray(), regressions(points[np.argsort(codes)], 7), atol=1e-8)


def test_the_incomplete_factor_solves_exactly_and_nearly_gives_the_rest():
    field, _ = process(400, 15)
    H = sparse.csr_array(field.precision({"range": 0.3}) + 0.5 * sparse.eye_array(400))
    analysis = Incomplete(H.copy(), field.wider(30))
    factor, inverse = analysis.factor(H), np.linalg.inv(H.toarray())
    B = np.random.default_rng(0).normal(size=(400, 7)) * [0, 1, 1e-9, 1e9, 1, 1, 1]
    assert np.all(np.abs(factor.solve(B) - inverse @ B) <= 1e-6 * np.abs(B).max(axis=0))
    assert factor.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=0.02)
    np.testing.assert_allclose(
        analysis.matrix(factor.inverse_values()).diagonal(), inverse.diagonal(), rtol=0.01
    )
    with pytest.raises(np.linalg.LinAlgError):
        analysis.factor(-H)

import numpy as np
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools import numdiff

import geostanpy as gs
from geostanpy.families import FAMILIES
from geostanpy.likelihood.copcar.copula import CopulaCurve
from geostanpy.likelihood.copcar.margins import Margins
from geostanpy.likelihood.copcar.objectives import Jittered, Pairwise
from geostanpy.likelihood.copcar.rectangle import log_rectangle

pytestmark = pytest.mark.filterwarnings("error")
A = support.archipelago()
X = np.column_stack([np.ones(21), np.linspace(-1, 1, 21)])
OFFSET, BETA, RHO, DISPERSION = 0.2 * np.sin(np.arange(21)), [0.6, 0.7], 0.85, 2.5
LINEAR = X @ BETA + OFFSET
MARGINS = {
    "binomial": stats.bernoulli(special.expit(LINEAR)),
    "poisson": stats.poisson(np.exp(LINEAR)),
    "negative_binomial": stats.nbinom(DISPERSION, DISPERSION / (DISPERSION + np.exp(LINEAR))),
}


def correlation(graph, rho):
    degree = graph.sum(axis=1)
    covariance = np.linalg.inv(np.diag(degree + (degree == 0)) - rho * graph.toarray())
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def rectangle(x, y, r):
    s = np.sqrt(1 - r**2)

    def slice_at(t):
        return np.exp(-(t**2) / 2) * (special.ndtr((y[1] - r * t) / s) - special.ndtr((y[0] - r * t) / s))

    return integrate.quad(slice_at, *np.clip(x, -38, 38), epsabs=0, epsrel=1e-10)[0] / np.sqrt(2 * np.pi)


def assert_objective(objective, z, expected):
    x = np.r_[BETA, 2 * np.arctanh(RHO), [np.log(DISPERSION)] * objective.family.has_dispersion]
    value, gradient = objective(x, z)
    assert value == pytest.approx(expected, rel=1e-8)
    numeric = numdiff.approx_fprime(x, lambda at: objective(at, z)[0], centered=True)
    assert_allclose(gradient, numeric, atol=1e-5)


@given(st.floats(0, 0.999), st.integers(0, 100))
def test_moments_match_the_dense_inverse(rho, seed):
    graph = support.archipelago(seed)
    size = np.random.default_rng(seed).uniform(0.2, 3, 21)
    graph = graph.multiply(np.outer(size, size)).tocsr()
    curve, R = CopulaCurve(graph), correlation(graph, rho)
    moments = curve.at(2 * np.arctanh(rho))[0]
    assert_allclose(moments.correlation, R[curve.first, curve.second], atol=1e-9)
    assert moments.logdet == pytest.approx(np.linalg.slogdet(R)[1], abs=1e-8)


@pytest.mark.parametrize(
    ("x", "y", "r"),
    [
        ((-np.inf, 0.0), (-np.inf, 0.0), 0.5),
        ((-np.inf, 0.0), (-1.0, 0.7), -0.3),
        ((-0.4, 0.3), (-0.2, 0.1), 0.999),
        ((-9.0, -8.5), (-0.5, 0.5), 0.4),
        ((-np.inf, -6.0), (-np.inf, -5.0), -0.8),
        ((-np.inf, 1.0), (-21.0, -20.0), 0.6),
        ((-1.0, -0.9999), (0.3, 0.3001), 0.3),
    ],
)
def test_rectangles_keep_their_relative_accuracy(x, y, r):
    def ours(v):
        return log_rectangle(v[:2, None], v[2:4, None], v[4:])

    v = np.array([*x, *y, r])
    log_p, *slopes = ours(v)
    assert log_p[0] == pytest.approx(np.log(rectangle(x, y, r)), abs=1e-6)
    numeric = [(ours(v + h)[0] - ours(v - h)[0])[0] / 2e-7 for h in 1e-7 * np.eye(5)]
    assert_allclose(np.concatenate([s.ravel() for s in slopes]), numeric, rtol=1e-4, atol=1e-5)


def test_outcomes_beyond_the_range_of_doubles_have_finite_limits():
    z, mu = np.array([900.0, 3.0]), np.array([2.0, 2000.0])
    margins = Margins(FAMILIES["poisson"], z, np.log(mu), None)
    tails = stats.poisson.logpmf(np.arange(901, 1000), 2), stats.poisson.logpmf(np.arange(3), 2000)
    assert_allclose(margins.quantile(0.0)[0], [special.ndtri_exp(special.logsumexp(t)) for t in tails], 1e-6)


@pytest.mark.parametrize("family", MARGINS)
def test_pairwise_objective_with_islands_and_gaps(family):
    margin, R, observed = MARGINS[family], correlation(A, RHO), np.arange(21) % 5 != 0
    z = margin.rvs(random_state=1).astype(float)
    limits = special.ndtri([margin.cdf(z - 1), margin.cdf(z)]).T
    joined = A.toarray() * np.outer(observed, observed)
    pairs = sum(np.log(rectangle(limits[i], limits[j], R[i, j])) for i, j in np.argwhere(np.triu(joined)))
    singles = margin.logpmf(z)[observed & ~joined.any(axis=1)].sum()
    assert_objective(Pairwise(X, OFFSET, FAMILIES[family], CopulaCurve(A), observed), z, -pairs - singles)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("U", [np.full((1, 21), 0.5), np.random.default_rng(1).random((30, 21))])
def test_jittered_objective(family, U):
    margin = MARGINS[family]
    z = margin.rvs(random_state=2).astype(float)
    q = special.ndtri(margin.cdf(z) - U * margin.pmf(z))
    copula = stats.multivariate_normal(cov=correlation(A, RHO)).pdf(q) / stats.norm.pdf(q).prod(axis=1)
    expected = -np.log(copula.mean()) - margin.logpmf(z).sum()
    assert_objective(Jittered(X, OFFSET, FAMILIES[family], CopulaCurve(A), U), z, expected)


@pytest.mark.parametrize("name", ["bernoulli_cml", "poisson_cml", "poisson_dt", "poisson_ce"])
def test_objectives_match_copcar_at_fixed_parameters(name):
    fixed, data = support.reference("copcar")["cases"][name]["at_fixed"], support.table("copcar_sim")
    outcome, method = name.split("_")
    family, design = FAMILIES[outcome.replace("bernoulli", "binomial")], np.c_[np.ones(400), data.x, data.y]
    common = design, np.zeros(400), family, CopulaCurve(support.edge_graph("lattice_20", 400))
    U = (
        np.outer(np.arange(1, 21), np.arange(1, 401)) * np.sqrt(2) % 1
        if method == "ce"
        else np.full((1, 400), 0.5)
    )
    objective = Pairwise(*common, np.ones(400, bool)) if method == "cml" else Jittered(*common, U)
    value = objective(np.r_[fixed["beta"], 2 * np.arctanh(fixed["rho"])], data[outcome].to_numpy(float))[0]
    assert value - np.log(len(U)) == pytest.approx(fixed["objective"], abs=1e-6)  # R sums where we average


@pytest.mark.parametrize("family", MARGINS)
def test_draws_have_the_margins_and_the_pair_probabilities(family):
    margin, size = MARGINS[family], 20_000
    options = {
        "offset": OFFSET,
        "dispersion": DISPERSION if family == "negative_binomial" else None,
        "seed": 1,
    }
    Z = gs.rcopcar(RHO, BETA, X, A, family, size=size, **options)
    assert (abs(Z.mean(axis=0) - margin.mean()) < 4 * margin.std() / np.sqrt(size)).all()
    cut, R = 0 if family == "binomial" else margin.median(), correlation(A, RHO)
    below, limit = (cut >= Z).astype(float), special.ndtri(margin.cdf(cut))
    for i, j in zip(*np.triu_indices(21, 1), strict=True):
        expected = rectangle((-np.inf, limit[i]), (-np.inf, limit[j]), R[i, j])
        assert below[:, i] @ below[:, j] / size == pytest.approx(expected, abs=0.015)
    assert np.array_equal(gs.rcopcar(RHO, BETA, X, A, family, **options), Z[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rho": 1}, "`rho`"),
        ({"beta": [1]}, "`beta` holds 1"),
        ({"beta": [100, 0]}, "mean count is above"),
        ({"family": "negative_binomial"}, "`dispersion`"),
        ({"dispersion": 2}, "has no `dispersion`"),
        ({"family": "gaussian"}, "does not support"),
        ({"C": np.triu(A.toarray())}, "symmetric"),
    ],
)
def test_bad_input_to_rcopcar(change, message):
    with pytest.raises(ValueError, match=message):
        gs.rcopcar(**{"rho": 0.5, "beta": BETA, "X": X, "C": A, "family": "poisson"} | change)

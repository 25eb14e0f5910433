import _thread
import threading

import numpy as np
import pandas as pd
import pytest
import support
from autologistic_exact import kite, negpotential, states
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special, stats

import geostanpy as gs
from geostanpy.native import autologistic as native

GRAPHS = {"kite": kite(), "lattice": support.lattice(2, 4).toarray(), "complete": 1 - np.eye(6)}


def goodness_of_fit(Z, A, linear, eta):
    expected = len(Z) * special.softmax(negpotential(states(len(A)), A, linear, eta))
    counts = np.bincount(Z @ 2 ** np.arange(len(A)), minlength=len(expected))
    rarest_first = np.argsort(expected)
    pooled = np.searchsorted(expected[rarest_first].cumsum(), 5) + 1
    cuts = np.r_[0, max(pooled, (expected < 5).sum()) : len(expected)]
    return stats.chisquare(*(np.add.reduceat(v[rarest_first], cuts) for v in (counts, expected))).pvalue


@pytest.mark.parametrize("eta", [0.0, 0.6, 1.5, -0.9])
@pytest.mark.parametrize("name", GRAPHS)
def test_frequencies_match_enumeration(name, eta):
    A = GRAPHS[name]
    X = np.column_stack([np.ones(len(A)), np.linspace(-1, 1, len(A))])
    offset = 0.3 * np.cos(np.arange(len(A)))
    Z = gs.rautologistic(X, A, [0.2, 0.9, eta], offset=offset, size=100_000, seed=3)
    assert goodness_of_fit(Z, A, X @ [0.2, 0.9] + offset, eta) > 1e-3
    assert goodness_of_fit(Z, A, X @ [0.2, 0.9] + offset, eta + 0.1) < 1e-6


@given(st.integers(0, 10_000), st.integers(2, 7), st.floats(-1.2, 1.2))
def test_random_graphs_match_enumeration(seed, n, eta):
    rng = np.random.default_rng(seed)
    upper, x = np.triu(rng.random((n, n)) < 0.5, 1), rng.normal(size=n)
    A = (upper | upper.T).astype(float)
    assert goodness_of_fit(gs.rautologistic(x, A, [1, eta], size=5000, seed=seed), A, x, eta) > 1e-5


def test_a_hub_with_thousands_of_neighbours_does_not_overflow():
    leaves, eta = 4000, 0.5
    A = sparse.coo_array((np.ones(leaves), (np.zeros(leaves, int), np.arange(1, leaves + 1))), (4001, 4001))
    # The hub's field is -1700, and its exponential is not a finite number.
    Z = gs.rautologistic(np.r_[-700.0, np.zeros(leaves)], A + A.T, [1, eta], size=20, seed=1)
    assert not Z[:, 0].any() and Z.mean() == pytest.approx(0.5, abs=0.01)
    Z = gs.rautologistic(np.r_[700.0, np.zeros(leaves)], A + A.T, [1, eta], size=20, seed=1)
    assert Z[:, 0].all() and Z.mean() == pytest.approx(0.5, abs=0.01)


def test_statistics_match_ngspatial():
    case = support.reference("ngspatial")["cases"]["rautologistic_20"]
    X, A = support.table("autologistic_20")[["x", "y"]], support.lattice(20)
    Z = gs.rautologistic(X, A, [2, 2, 0.6], size=4000, seed=1)
    ours = {"sum_z": Z.sum(1), "x_z": Z @ X.x.values, "y_z": Z @ X.y.values}
    for name, values in (ours | {"edges_both_one": ((Z @ A) * Z).sum(1) / 2}).items():
        sd = case["statistic_sd"][name]
        assert values.mean() == pytest.approx(case["statistic_mean"][name], abs=3.5 * sd * (1 / 800) ** 0.5)
        assert values.std() == pytest.approx(sd, rel=0.08)


def test_draws_depend_on_the_seed_alone():
    A, x = support.lattice(12), np.linspace(-1, 1, 144)
    first = gs.rautologistic(x, A, [1, 1.0], size=60, seed=5, cores=1)
    assert first.shape == (60, 144)
    for options in [{"cores": 3}, {"cores": 100}, {"max_sweeps": 150}]:
        assert np.array_equal(first, gs.rautologistic(x, A, [1, 1.0], size=60, seed=5, **options))
    assert np.array_equal(first[0], gs.rautologistic(x, A, [1, 1.0], seed=5))
    assert not np.array_equal(first[0], gs.rautologistic(x, A, [1, 1.0], seed=6))


def test_a_labelled_graph_is_aligned_to_x():
    ids, x = list("abcdefg"), np.linspace(-1, 1, 7)
    labelled = pd.DataFrame(kite(), ids, ids)
    expected = gs.rautologistic(x, kite(), [1, 1], size=20, seed=1)
    for X, C in [(pd.Series(x, ids), labelled.iloc[::-1, ::-1]), (x, labelled)]:
        assert np.array_equal(gs.rautologistic(X, C, [1, 1], size=20, seed=1), expected)


@pytest.mark.parametrize("cores", [1, 3])
def test_strong_dependence_stops_at_the_limit(cores):
    with pytest.raises(ValueError, match=r"eta = 4.*did not coalesce within the limit of 500 sweeps"):
        gs.rautologistic(np.ones(400), support.lattice(20), [0, 4], size=5, max_sweeps=500, cores=cores)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_is_answered(cores):
    # Another Python thread sends the interrupt, which it could not do unless the GIL were released.
    X, A = np.ones(400), support.lattice(20)
    gs.rautologistic(X, A, [0, 0.1])
    timer = threading.Timer(0.2, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        gs.rautologistic(X, A, [0, 4], size=2, max_sweeps=10**12, cores=cores)
    timer.join()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": kite() / 2}, "weights other than 0 and 1"),
        ({"C": np.triu(kite())}, "needs a symmetric `C`"),
        ({"C": np.zeros((3, 3))}, "has 3 areas"),
        ({"theta": [1, 1, 1]}, "2 regression coefficients, but `X` has 1"),
        ({"theta": [1, np.nan]}, "`theta` has missing"),
        ({"theta": [1, 1e4]}, "eta must lie between"),
        ({"X": list("abcdefg")}, "`X` must hold numbers"),
        ({"offset": [1, 2]}, "`offset` must have one value"),
        ({"size": 0}, "`size`"),
        ({"size": 10**13}, "smaller `size`"),
        ({"cores": 0}, "`cores`"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        gs.rautologistic(**{"X": np.ones(7), "C": kite(), "theta": [0, 0.5]} | change)


@pytest.mark.parametrize(
    ("indptr", "indices"),
    [
        ([0, 1, 2], [1, 2]),
        ([0, 1, 2], [-1, 0]),
        ([0, 1, 1], [1]),
        ([0, 3, 2], [1, 0]),
        ([0, 1], [0]),
        ([0], []),
    ],
)
def test_the_native_graph_checks_its_arrays(indptr, indices):
    with pytest.raises(ValueError, match=r"`indptr`|`indices`"):
        native.Graph(np.array(indptr), np.array(indices, int))


@pytest.mark.parametrize(
    "change",
    [
        {"X": np.ones((3, 1))},
        {"offset": np.array([0, np.inf])},
        {"Z": np.array([[0, 2]], np.uint8)},
        {"Z": np.zeros(2, np.uint8)},
        {"theta": np.zeros(3)},
        {"threads": 0},
    ],
)
def test_the_native_objective_checks_its_arrays(change):
    good = {"X": np.ones((2, 1)), "offset": np.zeros(2), "Z": np.ones((1, 2), np.uint8), "theta": np.zeros(2)}
    graph = native.Graph(np.array([0, 1, 2]), np.array([1, 0]))
    with pytest.raises(ValueError, match=f"`{next(iter(change))}`"):
        native.pseudolikelihood(graph, **good | {"threads": 1} | change)

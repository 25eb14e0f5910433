"""No model without a sampler, and no statistic, depends on the order of rows.

The map is a square lattice, whose symmetry ties eigenvalues and distances.
"""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")

SIDE = 7
POISSON = {"family": "poisson"}
GAUSSIAN, COUNTS = "score ~ x + kind", "count ~ x + offset(log(pop))"
MODELS = {
    "splm": lambda d, C: gs.splm(GAUSSIAN, d, quiet=True),
    "spglm": lambda d, C: gs.spglm(COUNTS, d, quiet=True, **POISSON),
    "spautor": lambda d, C: gs.spautor(GAUSSIAN, d, C=C, quiet=True),
    "spgautor": lambda d, C: gs.spgautor(COUNTS, d, C=C, spcov_type="sar", quiet=True, **POISSON),
    "hglm": lambda d, C: gs.hglm(COUNTS, d, random=[gs.CAR(C)], fix_disp=1, quiet=True, **POISSON),
    "copcar": lambda d, C: gs.copcar(COUNTS, d, C=C, method="CML", confint="none", quiet=True, **POISSON),
    "autologistic": lambda d, C: gs.autologistic("high ~ x", d, C=C, confint="none", quiet=True),
    "stepwise filter": lambda d, C: gs.spatial_filter(GAUSSIAN, d, C=C, quiet=True),
    "cut filter": lambda d, C: gs.spatial_filter(COUNTS, d, C=C, selection="none", candidates=1, **POISSON),
    "screened filter": lambda d, C: gs.spatial_filter(
        "high ~ 1", d, C=C, selection="t_test", family="binomial"
    ),
}


def lattice(rng):
    north, east = np.divmod(np.arange(SIDE**2), SIDE)
    x, pop = rng.normal(size=SIDE**2), rng.integers(200, 2000, SIDE**2)
    score = x / 2 + np.sin(east / 2) + np.cos(north / 2) + rng.normal(size=SIDE**2) / 2
    columns = {
        "id": [f"cell {k}" for k in range(SIDE**2)],
        "x": x,
        "pop": pop,
        "kind": rng.permutation(np.resize(list("abc"), SIDE**2)),
        "score": score,
        "count": rng.poisson(pop / 100 * np.exp(score / 3)),
        "high": 1 * (score + rng.logistic(size=SIDE**2) > np.median(score)),
    }
    return geopandas.GeoDataFrame(columns, geometry=shapely.box(east, north, east + 1, north + 1))


def two_orders(seed, graph):
    """Return a table with its graph, the same in another order, and that order."""
    rng = np.random.default_rng(seed)
    data, order = lattice(rng), rng.permutation(SIDE**2)
    if graph == "labelled":
        data = data.set_index("id")
        C = gs.shape2mat(data, method="rook", ids=True, quiet=True)
        return (data, C), (data.iloc[order], C), order
    tables = data, data.iloc[order].reset_index(drop=True)
    return *[
        (d, gs.shape2mat(d, method="rook", quiet=True) if graph == "plain" else None) for d in tables
    ], order


#: The point models read no graph, so one kind of reordering each will do.
CASES = [(model, graph) for model in MODELS for graph in ("labelled", "plain")]
CASES = [case for case in CASES if case not in [("splm", "labelled"), ("spglm", "plain")]]


@pytest.mark.parametrize(("model", "graph"), [*CASES, ("spautor", "built"), ("stepwise filter", "built")])
def test_fits_do_not_depend_on_the_order_of_rows(model, graph):
    *inputs, order = two_orders(sum(map(ord, model + graph)), graph)
    first, second = (MODELS[model](*pair) for pair in inputs)
    assert list(first.coef.index) == list(second.coef.index)
    # An optimiser stops within about a thousandth of a standard error; a row out of place moves far more.
    params, rows = [first.params, second.params], slice(None)
    if model in ("splm", "spglm") and first.boundary.get("range") == "upper":
        # An endless range leaves only `de` over `range`, and the slopes, for the data to decide.
        params, rows = [[own["de"] / own["range"], own["ie"]] for own in params], slice(1, len(first.coef))
    assert_allclose(second.coef.iloc[rows], first.coef.iloc[rows], atol=1e-4)
    assert_allclose(*params, rtol=5e-3, atol=1e-4)
    assert_allclose(second.summary().iloc[rows, 1], first.summary().iloc[rows, 1], rtol=2e-3)
    assert second.fitted().index.equals(inputs[1][0].index)
    assert_allclose(second.fitted(), first.fitted().iloc[order], rtol=1e-3, atol=1e-3)


@settings(max_examples=4)
@given(st.integers(0, 999), st.sampled_from(["labelled", "plain"]))
def test_statistics_do_not_depend_on_the_order_of_rows(seed, graph):
    (data, C), (moved, D), order = two_orders(seed, graph)
    for statistic in (gs.mc, gs.gr, gs.aple):
        assert statistic(moved.score, D) == pytest.approx(statistic(data.score, C))
    assert gs.expected_mc(moved[["x", "pop"]], D) == pytest.approx(gs.expected_mc(data[["x", "pop"]], C))
    assert_allclose(gs.lg(moved.score, D), gs.lg(data.score, C).iloc[order])
    assert_allclose(gs.lisa(moved.score, D).Li, gs.lisa(data.score, C).Li.iloc[order])
    pd.testing.assert_frame_equal(gs.esv(GAUSSIAN, moved), gs.esv(GAUSSIAN, data))

"""Jobs take what the models take, and give what a direct call gives."""

import libpysal
import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
IDS = [f"a{k}" for k in range(16)]
GRAPH = libpysal.graph.Graph.from_sparse(support.lattice(4), IDS)


def long_table():
    """Two causes by three years by sixteen areas, in no order."""
    rng = np.random.default_rng(1)
    levels = {"cause": ["lung", "oral"], "year": [1, 2, 3], "county": IDS}
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    table["x"], table["east"], table["north"] = rng.normal(size=(3, len(table)))
    table["E"] = rng.uniform(20, 40, len(table))
    table["deaths"] = rng.poisson(table.E * np.exp(0.3 * table.x + np.tile(np.arange(16) // 4, 6) / 4))
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def assert_like_direct_calls(model, formula, table, given=None, seeded=True, **arguments):
    found = gs.fit_many(
        model, formula, table if given is None else given, by="cause", cores=1, quiet=True, **arguments
    )
    assert found.error.isna().all(), found.error.dropna().iloc[0]
    for row in found[found.parameter == "x"].itertuples():
        own = {"seed": row.seed, "quiet": True} if seeded else {}
        fit = model(formula, table[table.cause == row.cause], **arguments, **own)
        assert_allclose(row.estimate, fit.coef["x"], rtol=1e-6)
    return found


def test_a_polars_table_is_split_and_resumes(tmp_path):
    polars = pytest.importorskip("polars")
    table = long_table()
    frame = polars.DataFrame({name: column.tolist() for name, column in table.items()})
    options = {"family": "poisson", "area": "county", "C": GRAPH, "spcov_type": "car"}
    assert_like_direct_calls(gs.spgautor, "deaths ~ x", table, frame, seeded=False, **options)
    for _ in range(2):
        gs.fit_many(
            gs.spgautor, "deaths ~ x", frame, by="cause", cores=1, quiet=True, output=tmp_path, **options
        )
    assert not (tmp_path / "replaced").exists()

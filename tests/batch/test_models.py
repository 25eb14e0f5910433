"""Jobs take what the models take, and give what a direct call gives."""

import libpysal
import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose

import geostanpy as gs
from geostanpy.batch.digest import digest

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


def assert_like_direct_calls(model, formula, table, given=None, seeded=True, output=None, **arguments):
    found = gs.fit_many(
        model,
        formula,
        table if given is None else given,
        by="cause",
        output=output,
        cores=1,
        quiet=True,
        **arguments,
    )
    assert found.error.isna().all(), found.error.dropna().iloc[0]
    for row in found[found.parameter == "x"].tail(1).itertuples():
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


@pytest.mark.parametrize(
    ("terms", "options", "ran"),
    [
        ("", {"method": "ep", "prior": "geostan"}, {"ep"}),
        (
            " + rw1(year)",
            {"method": "laplace", "prior": {"rw1_year_scale": gs.fixed(0.1), "car_scale": gs.pc(1, 0.01)}},
            {"laplace"},
        ),
        ("", {"method": "auto", "type": "leroux", "prior": {"car_rho": gs.beta2(2, 2)}}, {"ep", "nuts"}),
    ],
)
def test_groups_of_a_long_table_meet_a_labelled_graph(tmp_path, terms, options, ran):
    options = options | {"area": "county", "C": GRAPH, "family": "poisson", "chains": 1, "iter": 200}
    formula = "deaths ~ offset(log(E)) + x" + terms
    found = assert_like_direct_calls(gs.stan_car, formula, long_table(), output=tmp_path, **options)
    assert set(found.method) <= ran
    assert [gs.load(tmp_path / file).method for file in found.file.unique()] == list(
        found.groupby("job").method.first()
    )


def test_digests_tell_the_priors_apart():
    scales = [gs.inv_gamma(1, 1), gs.inv_gamma(1, 1, on="variance"), gs.inv_gamma(1, 1, on="precision")]
    priors = [*scales, gs.pc(1, 0.01), gs.pc(1, 0.05), gs.fixed(1), gs.exponential(1), gs.lkj(1), "geostan"]
    assert len(set(map(digest, priors))) == len(priors)


def test_weights_follow_their_rows():
    table = long_table()
    found = gs.fit_many(
        gs.hglm,
        "deaths ~ x",
        table,
        by="cause",
        random=gs.IID("county"),
        weights=table.E.to_numpy(),
        cores=1,
        quiet=True,
    )
    lung = table[table.cause == "lung"]
    alone = gs.hglm("deaths ~ x", lung, random=gs.IID("county"), weights=lung.E)
    assert_allclose(found.estimate[:2], alone.coef)


def test_local_fits_of_points():
    options = {"xcoord": "east", "ycoord": "north", "local": True}
    assert_like_direct_calls(gs.splm, "deaths ~ x", long_table(), seeded=False, **options)

"""Several rows an area."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.weights import Queen

import geostanpy as gs
from geostanpy.graph.areas import arrange, find_areas, model_areas

pytestmark = pytest.mark.filterwarnings("error::geostanpy.GeostanpyWarning")


@pytest.fixture(scope="module")
def counties():
    return gs.datasets.nc_sids()[["NAME", "geometry"]].assign(number=range(100))


def long(areas):
    table = areas.merge(pd.DataFrame({"age": range(3)}), how="cross")
    return table.sample(frac=1, random_state=np.random.default_rng(0))


def assert_rows_meet_their_neighbours(found, table, counties):
    areas, graph = found
    truth, own = gs.shape2mat(counties, quiet=True).toarray(), np.asarray(table["number"], int)
    np.testing.assert_array_equal(graph.toarray()[areas.codes][:, areas.codes], truth[own][:, own])
    np.testing.assert_array_equal(areas.locate(table), areas.codes)


@pytest.mark.parametrize(
    "held",
    [
        lambda t: t,
        lambda t: pd.DataFrame(t.drop(columns="geometry")),
        lambda t: t.astype({"NAME": "category"}),
        lambda t: t.astype({"NAME": pd.CategoricalDtype([*t.NAME.unique(), "unused"])}),
        lambda t: t.astype({"NAME": object}),
        lambda t: t.set_index(["NAME", "age"]),
        lambda t: t.set_index("NAME"),
    ],
)
def test_rows_meet_a_labelled_graph(counties, held):
    table, C = held(long(counties)), gs.shape2mat(counties, quiet=True, ids="NAME")
    found = model_areas(C, table, "NAME")
    assert_rows_meet_their_neighbours(found, table, counties)
    assert list(found[0].ids) == list(counties.NAME)


def test_ids_may_be_a_column_values_or_the_index(counties):
    named = counties.set_index("NAME")
    for shape, ids in [(counties, counties.NAME), (named, True), (named, "NAME"), (named.geometry, True)]:
        assert list(gs.shape2mat(shape, "W", quiet=True, ids=ids).unique_ids) == list(counties.NAME)
    for ids, message in [
        ("name", "Did you mean 'NAME'"),
        ([1, 2], "one id for each"),
        ([1] * 100, "repeats 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.shape2mat(counties, ids=ids)


def test_a_plain_matrix_has_its_positions_as_ids(counties):
    table, A = pd.DataFrame(long(counties).drop(columns="geometry")), gs.shape2mat(counties, quiet=True)
    for dtype in (int, float, "Int64", "category"):
        held = table.astype({"number": dtype})
        assert_rows_meet_their_neighbours(model_areas(A, held, "number"), held, counties)
    for area in ("NAME", "from_one"):
        with pytest.raises(ValueError, match=rf"0 to 99.*shape2mat\(map, ids='{area}'\)"):
            model_areas(A, table.assign(from_one=table.number + 1), area)


def test_polygons_give_the_graph_or_prove_its_order(counties):
    table = long(counties)
    for C in (None, gs.shape2mat(counties, quiet=True), Queen.from_dataframe(counties, use_index=False)):
        found = model_areas(C, table, "NAME")
        assert_rows_meet_their_neighbours(found, table, counties)
        assert found[0].geometry.geom_equals(counties.set_index("NAME").geometry, align=True).all()
    with pytest.raises(ValueError, match="ids='NAME'"):
        model_areas(gs.shape2mat(counties, method="knn", k=4, quiet=True), table, "NAME")


def test_vectors_are_arranged_with_their_graph(counties):
    A = gs.shape2mat(counties, quiet=True)
    areas, order = arrange(A, None, long(counties), "NAME", "car_parts")
    assert list(counties.NAME.iloc[order]) == list(areas.ids)


def test_a_symmetric_map_cannot_place_arbitrary_weights():
    cells = [shapely.box(x, y, x + 1, y + 1) for y in range(4) for x in range(4)]
    table = long(geopandas.GeoDataFrame({"id": list("ponmabcdlkjiefgh")}, geometry=cells))
    A = gs.adjacency_matrix(4)
    areas, graph = model_areas(A, table, "id")
    assert (graph != gs.shape2mat(areas.geometry, method="rook", quiet=True)).nnz == 0
    with pytest.raises(ValueError, match="Label it"):
        model_areas(A * np.arange(1.0, 17), table, "id")


def test_an_area_has_one_shape(counties):
    table = long(counties)
    sparse_shapes = table.set_geometry(table.geometry.where(table.age == 1))
    assert_rows_meet_their_neighbours(model_areas(None, sparse_shapes, "NAME"), table, counties)
    table.loc[0, "geometry"] = counties.geometry[50]
    with pytest.raises(ValueError, match=r"different shapes in area 'Ashe'.*dissolve"):
        model_areas(None, table, "NAME")
    assert find_areas(table, "NAME").geometry is None


def test_rows_without_an_area_are_refused_and_areas_without_rows_kept(counties):
    table, C = long(counties), gs.shape2mat(counties, quiet=True, ids="NAME")
    with pytest.raises(ValueError, match="'Wakke' are not in the graph"):
        model_areas(C, table.replace({"NAME": {"Wake": "Wakke"}}), "NAME")
    with pytest.raises(ValueError, match="another type"):
        model_areas(C, table, "number")
    with pytest.raises(ValueError, match="'NAME' is missing in rows 7"):
        model_areas(C, table.assign(NAME=table.NAME.drop(7)), "NAME")
    with pytest.warns(gs.GeostanpyWarning, match="'Wake' have no rows"):
        found = model_areas(C, table[table.NAME != "Wake"], "NAME")
    assert found[1].shape == (100, 100)
    assert_rows_meet_their_neighbours(found, table[table.NAME != "Wake"], counties)

"""Rows meet the right areas, or the user is told."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import support
from libpysal.graph import Graph
from libpysal.weights import Queen
from scipy import sparse
from scipy.spatial import Delaunay, distance_matrix

import geostanpy as gs
from geostanpy.graph.areas import model_areas
from geostanpy.graph.core import align_rows, model_graph

pytestmark = pytest.mark.filterwarnings("error::geostanpy.GeostanpyWarning")


def warns(message):
    return pytest.warns(gs.GeostanpyWarning, match=message)


def queen(shapes, **options):
    return gs.shape2mat(shapes, quiet=True, **options)


@pytest.fixture(scope="module", params=["nc_sids", "columbus", "points"])
def areas(request):
    if request.param != "points":
        return getattr(gs.datasets, request.param)()[["geometry"]]
    rng = support.fixed_rng(1)
    xy = rng.normal(size=(300, 2)) * rng.choice([0.05, 1, 5], (300, 1)) + 9 * rng.integers(3, size=(300, 1))
    return geopandas.GeoDataFrame(geometry=shapely.points(xy))


def triangulation(xy):
    starts, neighbours = Delaunay(xy).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))


def sound_graphs(areas):
    xy = shapely.get_coordinates(shapely.centroid(areas.geometry.to_numpy()))
    apart = distance_matrix(xy, xy) + np.diag(np.full(len(xy), np.inf))
    A = queen(areas) if areas.geom_type[0] != "Point" else triangulation(xy)
    A = A.toarray() > 0
    ferries = A.copy()
    ferries[[0, 1], [-1, -2]] = ferries[[-1, -2], [0, 1]] = True
    return {
        "first order": A,
        "second order": (A @ A) & ~A & np.isfinite(apart),
        "ferries": ferries,
        "one nearest": queen(areas, method="knn"),
        "eight nearest": queen(areas, method="knn", k=8),
        "band": apart <= apart.min(axis=1).max(),
        "wide band": apart <= np.median(apart),
        "inverse distance": 1 / apart,
    }


def test_sound_graphs_pass_and_shuffled_ones_do_not(areas):
    shuffled = areas.sample(frac=1, random_state=np.random.default_rng(0))
    for graph in sound_graphs(areas).values():
        model_graph(graph, areas)
        with warns("does not fit the data's geometry"):
            model_graph(graph, shuffled)
    model_graph(1 - np.eye(len(areas)), shuffled)


def test_a_few_misplaced_areas_are_named():
    counties = gs.datasets.nc_sids().set_index("NAME")
    swapped = counties.loc[counties.rename({"Wake": "Macon", "Macon": "Wake"}).index]
    with warns("the areas 'Macon', 'Wake' are not near any of their neighbours"):
        model_graph(queen(counties), swapped)
    mislabelled = gs.shape2mat(counties, quiet=True, ids=swapped.index)
    with warns("'Wake' are not near"):
        model_areas(mislabelled, pd.concat([counties] * 2), "NAME")
    with warns("does not fit"):
        gs.edges(queen(counties), shape=swapped)


def test_contiguity_in_a_slightly_wrong_order_is_found():
    north, east = np.divmod(np.arange(30), 6)
    cells = geopandas.GeoDataFrame(geometry=shapely.box(east, north, east + 1, north + 1))
    for A in (support.lattice(5, 6), queen(cells, style="W")):
        model_graph(A, cells[::-1])
        for order in (np.roll(np.arange(30), 1), [*range(14), 15, 14, *range(16, 30)]):
            with warns("contiguity in another order"):
                model_graph(A, cells.iloc[order])


def test_geometry_decides_whether_numbers_are_labels_or_positions():
    before = gs.datasets.columbus()
    nearly_sorted = before.iloc[[5, 1, 2, 3, 4, 0, *range(6, 49)]]
    for data in (before.sort_values("INC"), nearly_sorted):
        labels, positions = (Queen.from_dataframe(d, use_index=False) for d in (before, data))
        assert (model_graph(labels, data) != queen(data)).nnz == 0
        with warns("read as positions"):
            assert (model_graph(positions, data) != queen(data)).nnz == 0
        with warns("read as positions"):
            found = model_graph(queen(data, ids=True), data.reset_index(drop=True))
        assert (found != queen(data)).nnz == 0


def test_without_geometry_numbers_are_labels_with_a_warning():
    before = gs.datasets.columbus()
    data, w = before.sort_values("INC"), Queen.from_dataframe(before, use_index=False)
    with warns("matched as labels"):
        assert gs.mc(data.CRIME, w) == pytest.approx(gs.mc(before.CRIME, w))
    with warns("matched as labels"):
        assert (model_graph(w, data[["CRIME"]]) != queen(data)).nnz == 0
    with warns("`weights` has the ids 0 to 48"):
        assert align_rows(before.INC, data.index, "weights").equals(data.INC)
    assert gs.mc(data.CRIME, queen(data, ids=True)) == pytest.approx(gs.mc(before.CRIME, w))


@pytest.mark.parametrize("style", ["contemp", "lag"])
@pytest.mark.parametrize("kept", [["geometry", "year"], ["id", "year"], ["geometry"]])
def test_a_space_time_graph_is_checked_against_the_order_of_rows(style, kept):
    areas = gs.datasets.columbus().assign(id=range(49))
    panel = pd.concat([areas.assign(year=year) for year in range(2010, 2014)], ignore_index=True)
    C = queen(areas, t=4, st_style=style)
    model_graph(C, panel[kept])
    model_graph(gs.row_standardize(C), panel[kept])
    wrong = [panel.sort_values(["id", "year"]), panel.iloc[np.r_[49:0:-1, 0, 50:196]]]
    if "year" in kept:
        wrong.append(panel.iloc[np.r_[49:98, 0:49, 98:196]])
    for table in wrong:
        with warns("space-time graph of 49 areas in 4 periods"):
            model_graph(C, table[kept])
    if "geometry" in kept:
        with warns("does not fit"):
            model_graph(C, panel.sort_values(["year", "INC"])[kept])
    else:
        with warns("not sorted by 'year'"):
            gs.mc(wrong[0].set_index(kept).CRIME, C)


def test_a_lattice_is_not_taken_for_a_panel():
    trial = pd.DataFrame({"variety": np.repeat(range(6), 4), "dose": np.tile(range(4), 6)})
    model_graph(support.lattice(4, 6), trial)


def test_copies_of_a_polygon_are_not_areas():
    table = pd.concat([gs.datasets.columbus()] * 3, ignore_index=True)
    with pytest.raises(ValueError, match="`area=`"):
        model_graph(None, table)
    with warns("makes each copy an area.*`area=`"):
        model_graph(Graph.build_contiguity(table, rook=False), table)
    model_graph(sparse.block_diag([queen(table[:49])] * 3), table)


def test_a_model_reports_the_pieces_of_its_own_graph():
    cells = [shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 5, 6, 9)]
    data = geopandas.GeoDataFrame(geometry=cells, index=list("abcdef"))
    with warns(r"3 components, of 3, 2, 1 areas, and 1 island with no neighbours \('f'\)"):
        model_graph(None, data)
    model_graph(queen(data), data)
    model_graph(None, data[:3])

from itertools import pairwise

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from shapely import box

import geostanpy as gs


def dense(shapes, **options):
    shapes = geopandas.GeoSeries(shapes) if isinstance(shapes, list) else shapes
    return gs.shape2mat(shapes, quiet=True, **options).toarray()


def by_geometry(shapes, rook):
    outlines = shapely.boundary(np.asarray(shapes))
    shared = shapely.intersection(outlines[:, None].copy(), outlines)
    touching = shapely.length(shared) > 0 if rook else ~shapely.is_empty(shared)
    return touching & ~np.eye(len(outlines), dtype=bool)


@pytest.mark.parametrize(
    ("name", "method"), [("georgia", "queen"), ("georgia", "rook"), ("sentencing", "queen")]
)
def test_contiguity_matches_geostan(name, method):
    shapes = support.shapes(name)
    assert_array_equal(
        dense(shapes, method=method), support.edge_graph(f"{name}_{method}", len(shapes)).toarray()
    )


def test_counts_match_geostan():
    cases, georgia = support.reference("geostan_esda")["cases"], support.shapes("georgia")
    assert_array_equal(gs.n_nbs(dense(georgia)), cases["n_nbs"]["value"])
    for style in ("contemp", "lag"):
        assert dense(georgia, t=3, st_style=style).sum() == cases[f"space_time_{style}_links"]["value"]


@pytest.mark.parametrize("method", ["queen", "rook"])
@pytest.mark.parametrize("name", ["nc_sids", "columbus"])
def test_real_maps_match_exact_geometry(name, method):
    shapes = getattr(gs.datasets, name)()
    assert_array_equal(dense(shapes, method=method), by_geometry(shapes.geometry, method == "rook"))


@given(st.integers(0, 1000), st.booleans(), st.floats(0, 90))
def test_brick_walls_with_t_junctions_and_rounding(seed, rook, angle):
    rng = np.random.default_rng(seed)
    cuts = [np.unique(np.r_[0, rng.integers(1, 8, 3), 8]) for _ in range(4)]
    bricks = [box(a, row, b, row + 1) for row, x in enumerate(cuts) for a, b in pairwise(x)]
    turned = geopandas.GeoSeries(bricks).rotate(angle, origin=(-3, 7))
    assert_array_equal(dense(turned, method="rook" if rook else "queen"), by_geometry(bricks, rook))


def test_holes_parts_and_islands():
    ring = box(0, 0, 3, 3).difference(box(1, 1, 2, 2))
    shapes = [
        ring,
        box(1, 1, 2, 2),
        shapely.MultiPolygon([box(9, 9, 10, 10), box(3, 3, 4, 4)]),
        box(6, 0, 7, 1),
    ]
    assert_array_equal(dense(shapes).sum(axis=1), [2, 1, 1, 0])
    assert_array_equal(dense(shapes, method="rook").sum(axis=1), [1, 1, 0, 0])
    assert_array_equal(dense(shapes, queen=False, snap=0), dense(shapes, method="rook"))
    assert_allclose(dense(shapes, style="W")[[0, 3]], [[0, 0.5, 0.5, 0], [0, 0, 0, 0]])
    assert_array_equal(dense([ring]), [[0]])


@pytest.mark.parametrize("gap", [0.01, -0.01])
def test_snap_closes_gaps_and_overlaps(gap):
    cells = [box(x, y, x + 1 - gap, y + 1 - gap) for y in range(3) for x in range(4)]
    assert_array_equal(dense(cells, method="rook", snap=0.05), support.lattice(3, 4).toarray())
    assert dense(cells, snap=0.05).sum() == 58
    assert dense(cells).sum() == (0 if gap > 0 else 58)


def nearest(distances, k):
    np.fill_diagonal(distances, np.inf)
    return distances <= np.sort(distances)[:, [k - 1]]


def test_nearest_neighbours_on_the_plane_and_the_sphere():
    xy = np.random.default_rng(0).uniform([-180, 50], [180, 89], (60, 2))
    lon, lat = np.radians(xy).T
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(
        lon - lon[:, None]
    )
    flat, round_ = nearest(np.linalg.norm(xy - xy[:, None], axis=2), 3), nearest(-cosine, 3)
    points = geopandas.GeoSeries.from_xy(*xy.T, crs=4326)
    assert (flat != round_).any()
    assert_array_equal(dense(xy, method="knn", k=3), flat)
    assert_array_equal(dense(pd.DataFrame(xy), method="knn", k=3, longlat=True), round_)
    assert_array_equal(dense(points, method="knn", k=3), round_)
    assert_array_equal(dense(points, method="knn", k=3, longlat=False), flat)
    assert_array_equal(dense(points.to_crs(3857), method="knn", k=3, longlat=True), round_)


def test_an_area_across_the_date_line_and_coincident_points():
    split = shapely.MultiPolygon([box(179, 0, 180, 1), box(-180, 0, -179, 1)])
    shapes = geopandas.GeoSeries([split, box(0, 0, 1, 1), box(170, 0, 171, 1)], crs=4326)
    assert_array_equal(dense(shapes, method="knn")[0], [0, 0, 1])
    same = dense(np.zeros((6, 2)), method="knn", k=2)
    assert same.trace() == 0
    assert_array_equal(same.sum(axis=1), 2)


def test_space_time_styles():
    cells = [box(x, 0, x + 1, 1) for x in range(4)]
    C, T = dense(cells), np.eye(3, k=1) + np.eye(3, k=-1)
    assert_array_equal(dense(cells, t=3), np.kron(np.eye(3), C) + np.kron(T, np.eye(4)))
    assert_array_equal(dense(cells, t=3, st_style="lag"), np.kron(T, C + np.eye(4)))


def test_result_type_and_message(capsys):
    C = gs.shape2mat(gs.datasets.columbus(), "W")
    assert isinstance(C, sparse.csr_array)
    assert C.has_canonical_format
    assert "49 areas, 236 non-zero weights" in capsys.readouterr().out


SQUARES = geopandas.GeoSeries([box(0, 0, 1, 1), box(1, 0, 2, 1)], index=["a", "b"])


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (SQUARES, {"method": "quen"}, "Did you mean 'queen'"),
        (SQUARES, {"style": "W", "t": 2}, "binary"),
        (SQUARES, {"method": "knn", "k": 2}, "below the number of areas"),
        (SQUARES, {"snap": -1}, "snap"),
        (SQUARES.translate(0, 500), {"method": "knn", "longlat": True}, "not longitudes"),
        (SQUARES.centroid, {}, "knn"),
        (SQUARES.where([True, False]), {}, "geometry in area 'b'"),
        (pd.DataFrame({"x": [1]}), {}, "GeoDataFrame"),
    ],
)
def test_bad_input(shape, options, message):
    with pytest.raises(ValueError, match=message):
        gs.shape2mat(shape, **options)


@given(st.integers(1, 5), st.integers(1, 5))
def test_lattices_are_numbered_row_by_row(m, n):
    row, col = np.divmod(np.arange(m * n), n)
    assert_array_equal(
        gs.adjacency_matrix(m, n).toarray(), abs(row - row[:, None]) + abs(col - col[:, None]) == 1
    )
    assert gs.adjacency_matrix(m).shape == (m * m, m * m)


def test_lattice_matches_ngspatial():
    assert (gs.adjacency_matrix(20) != support.edge_graph("lattice_20", 400)).nnz == 0


def test_edges_keep_links_that_run_one_way():
    C = np.array([[0, 2, 0], [3, 0, 0], [4, 0, 0]])
    assert gs.edges(C).to_dict("list") == {"node1": [0, 2], "node2": [1, 0], "weight": [2, 4]}
    assert gs.edges(C, unique_pairs_only=False).weight.tolist() == [2, 3, 4]


def test_edges_and_counts_follow_labels():
    C = pd.DataFrame([[0, 5], [0, 0]], ["b", "a"], ["b", "a"])
    lines = gs.edges(C, shape=SQUARES.set_crs(3857))
    assert lines.crs == 3857
    assert list(lines.geometry[0].coords) == [(1.5, 0.5), (0.5, 0.5)]
    assert gs.n_nbs(C).to_dict() == {"b": 1, "a": 0}
    assert gs.edges(0 * C, shape=SQUARES).empty


def perturbed(rng, kind):
    """A clean map, some of whose areas are then grown, shrunk, moved or turned, alone or as a block."""
    if kind == "lattice":
        cells = [box(x, y, x + 1, y + 1) for y in range(7) for x in range(7)]
    else:
        diagram = shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, 7, (45, 2))))
        cells = shapely.intersection(shapely.get_parts(diagram), box(0, 0, 7, 7))
    cells, size = geopandas.GeoSeries(cells), 10 ** rng.uniform(-3, 0.3)
    few = rng.random(len(cells)) < rng.choice([0.03, 0.3])
    change = rng.integers(4)
    if change == 0:
        return cells.where(~few, cells.buffer(size, join_style=rng.choice(["round", "mitre"])))
    if change == 1:
        return cells.where(~few, cells.scale(0.9, 1 + size).rotate(rng.uniform(0, 90)))
    moved = few if change == 2 else cells.centroid.x < 4
    return cells.where(~moved, cells.translate(*(size * rng.uniform(0.1, 2, 2))))


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.sampled_from(["lattice", "voronoi"]))
def test_overlapping_maps_match_exact_geometry(seed, kind):
    shapes = perturbed(np.random.default_rng(seed), kind)
    cells, others = shapes.to_numpy(), ~np.eye(len(shapes), dtype=bool)
    outlines = shapely.boundary(cells)
    apart = shapely.distance(outlines[:, None], outlines)
    for snap in (2.0**-26, 0.2):
        assert_array_equal(dense(shapes, snap=snap), (apart <= snap) & others)
    crossing = shapely.overlaps(cells[:, None], cells) & (apart == 0)
    clear = ~crossing | (shapely.area(shapely.intersection(cells[:, None], cells)) > 1e-9)
    assert_array_equal(dense(shapes, method="rook")[clear], (by_geometry(cells, True) | crossing)[clear])


def test_a_county_grown_by_a_metre_keeps_its_neighbours():
    counties = gs.datasets.nc_sids().to_crs(32119).set_index("NAME").geometry
    grown = counties.where(counties.index != "Wake", counties.buffer(1))
    assert_array_equal(dense(grown), dense(counties))


def test_boundaries_that_cross_only_at_vertices_are_rook_neighbours():
    diamond = shapely.Polygon([(2, 1), (3, 2), (2, 3), (1, 2)])
    assert dense([box(0, 0, 2, 4), diamond], method="rook")[0, 1] == 1


def test_the_polygons_of_a_collection_are_used():
    spike = shapely.make_valid(shapely.Polygon([(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (0, 1)]))
    for first in (spike, shapely.GeometryCollection([spike, shapely.Point(3, 0)])):
        shapes = [first, box(1, 0, 2, 1), box(2, 0, 3, 1), box(-2, 0, -1, 1)]
        assert_array_equal(dense(shapes).sum(axis=1), [1, 2, 1, 0])
    with pytest.raises(ValueError, match=r"needs polygons.* in area 1"):
        dense([spike, shapely.GeometryCollection([shapely.Point(3, 0)])])


@pytest.mark.parametrize("options", [{}, {"method": "rook"}, {"method": "knn"}, {"t": 2}])
def test_repeated_polygons_are_refused(options):
    halves = [shapely.Polygon([(0, 0), (1, 1), corner]) for corner in [(0, 1), (1, 0)]]
    assert dense(halves, **options)[0, 1] == 1
    for copy in (halves[1], halves[1].reverse(), shapely.MultiPolygon([halves[1].segmentize(0.3)])):
        with pytest.raises(ValueError, match=r"repeats polygons.*rows 1, 2 .*`area=`"):
            dense([*halves, copy], **options)

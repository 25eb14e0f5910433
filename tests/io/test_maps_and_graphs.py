import shutil
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

from geostanpy.graph.core import as_graph
from geostanpy.io.graphs import read_graph
from geostanpy.io.joining import join_map
from geostanpy.io.maps import read_map

IDS = ["01001", "01003", "01005", "13007"]
PATH = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0.0]])
SHAPES = geopandas.GeoDataFrame(
    {"GEOID": IDS, "x": 0, "land": range(4)},
    geometry=[shapely.box(k, 0, k + 1, 1) for k in range(4)],
    crs=4326,
)


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text)
        return read_graph(tmp_path / name, **options)

    return read


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["columbus/columbus.gal", "sids2/sids2.gal", "baltim/baltim_k4.gwt"])
def test_real_files_agree_with_libpysal(name):
    path = Path(libpysal.__file__).parent / "examples" / name
    expected = getattr(libpysal.graph, f"read_{path.suffix[1:]}")(path)
    ids = pd.Index(expected.unique_ids)[::-1]
    assert (as_graph(read_graph(path, ids=ids), ids) != as_graph(expected, ids)).nnz == 0


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gal", "0 4 map FIPS\n13007 0\n\n01001 1\n01003\n01003 2\n01001 01005\n01005 1\n01003\n"),
        ("a.GAL", "4\n13007 0\n1001 1\n1003\n1003 2\n1001 1005\n1005 1\n1003"),
        ("a.gwt", "0 4 map FIPS\n1001 1003 1\n1003 1001 1\n1003 1005 1.0\n1005 1003 1\n"),
        ("a.csv", "county,next\n01001,01003\n01005,01003\n"),
        ("a.csv", "weight;to;from\n1,0;1001;1003\n1;1005;1003\n"),
        ("a.txt", "# rook\n1001 1003\n1003 1001\n1003 1005\n1005 1003\n"),
    ],
)
@pytest.mark.parametrize("ids", [IDS, [int(id) for id in IDS]])
def test_each_format_gives_the_graph_with_its_island(read, name, text, ids):
    np.testing.assert_array_equal(as_graph(read(name, text, ids=ids), pd.Index(ids)).toarray(), PATH)


def test_direction_weights_and_labels(read):
    text = "from,to,weight\nb,a,2.5\n"

    def dense(**options):
        return as_graph(read("a.csv", text, **options), pd.Index(["a", "b"])).toarray().tolist()

    assert dense() == [[0, 2.5], [2.5, 0]]
    assert dense(directed=True, binary=True) == [[0, 0], [1, 0]]
    assert dense(directed=True, ids=pd.Series(["b", "a"], index=["a", "b"])) == [[0, 2.5], [0, 0]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.gal", "3\na 1\nb\nb 1\na\n", "cut short"),
        ("a.gal", "2\na 2\nb\nb 1\na\n", "line 3 lists 1 neighbours of 'a', not 2"),
        ("a.gal", "neighbours\n", "number of areas"),
        ("a.gwt", "3\na b 1\n", "counts 3 areas, not 2. Pass all areas"),
        ("a.gwt", "2\na b\n", "line 2 should give two ids and a weight"),
        ("a.csv", "1,2,1\n1,2,3\n", "two weights"),
        ("a.csv", "1,2,-1\n", "negative"),
        ("a.csv", "Kauai,Niihau\nMaui,Lanai\n", "could be a header or a pair"),
        ("a.csv", "from,to\n", "no pairs"),
        ("a.graph", "3\n1 1 2\n2 2 1", "ends within the neighbours of area 2"),
        ("a.graph", "2\n1 1 2\n2 1 5\n", "neighbours '5', but has only 2 areas"),
        ("a.txt", "list(num=c(1,2), adj=c(2,1))", "adds up to 3, but `adj` has 2"),
    ],
)
def test_a_broken_graph_file_names_the_cause(read, name, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(name, text)


def test_unmatched_graph_ids_are_listed(read):
    with pytest.raises(ValueError, match="ids '4' of the graph are not in the data"):
        read("a.csv", "1,2\n2,4\n", ids=range(4))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("wmat/geobugs_scot", "geobugs_text"),
        ("wmat/spdep_listw2WB_columbus", "geobugs_text"),
        ("baltim/baltim.tri.k12.kwt", "kwt"),
    ],
)
def test_real_bugs_and_kernel_files_agree_with_libpysal(name, kind):
    path = Path(libpysal.__file__).parent / "examples" / name
    file = libpysal.io.open(str(path), "r", kind)
    expected = file.read()
    file.close()
    ids = pd.Index(expected.id_order)
    dense = expected.full()[0] * (1 - np.eye(len(ids)))
    np.testing.assert_allclose(as_graph(read_graph(path, ids=ids), ids).toarray(), dense)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.graph", "4\n1 1 2\n2 2 1 3\n3 1 2\n4 0\n"),
        ("a.dat", "4\n3 0\n0 1 1\n1 2\n 0 2\n2 1 1\n"),
        ("a.txt", "list(num = c(1, 2, 1, 0),\nadj = c(\n2,\n1, 3,\n2\n),\nsumNumNeigh = 4)"),
        ("a.R", "list(adj=c(2L,1L,3L,2L), weights=c(1,1,1,1), num=c(1:2,1L,0L))"),
    ],
)
def test_numbered_areas_go_by_their_numbers_or_else_by_position(read, name, text):
    numbers = pd.Series([3, 2, 1, 0], IDS[::-1]) + (name != "a.dat")
    np.testing.assert_array_equal(as_graph(read(name, text, ids=numbers), pd.Index(IDS)).toarray(), PATH)
    with pytest.warns(UserWarning, match="was taken to be '01001'"):
        np.testing.assert_array_equal(as_graph(read(name, text, ids=IDS), pd.Index(IDS)).toarray(), PATH)


@pytest.mark.parametrize(
    "text",
    [
        "OID,src_FIPS,nbr_FIPS,LENGTH,NODES\n1,1001,1003,5.5,0\n2,1003,1005,7.5,0\n",
        "Name|GEOID|Neighbor Name|Neighbor GEOID\nA|01001|B|01003\nB|01003|C|01005\n",
        '"","from","to","weight","kind"\n"1",1001,1003,1,"road"\n"2",1003,1005,1,"river"\n',
        "1001 1003 road\n1003 1005 river\n",
    ],
)
def test_further_columns_of_an_edge_list_are_left_out_aloud(read, text):
    with pytest.warns(UserWarning, match="left out. `columns` names"):
        np.testing.assert_array_equal(as_graph(read("a.txt", text, ids=IDS), pd.Index(IDS)).toarray(), PATH)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gwt", "0 3 map ID\n1 2 0.5\n2 1 0.5\n2 3 0.25\n3 2 0.25\n"),
        ("a.csv", "from,to,distance\n1,2,0.5\n2,3,0.25\n"),
    ],
)
def test_distances_do_not_become_weights_in_silence(read, name, text):
    with pytest.warns(UserWarning, match="may be distances"):
        read(name, text)
    for options, row in [
        ({"binary": True}, [1, 0, 1]),
        ({"distances": True}, [2, 0, 4]),
        ({"distances": False}, [0.5, 0, 0.25]),
    ]:
        assert as_graph(read(name, text, **options)).toarray()[1].tolist() == row


@pytest.mark.filterwarnings("error")
def test_a_graph_keyed_on_another_column_names_both(read):
    text, table = "0 2 map POLY_ID\n1 1\n2\n2 1\n1\n", pd.DataFrame({"POLY_ID": [1, 2], "OBJECTID": [2, 1]})
    read("a.gal", text, ids=table.POLY_ID)
    with pytest.warns(UserWarning, match="column 'POLY_ID', but they were matched to 'OBJECTID'"):
        read("a.gal", text, ids=table.set_index("OBJECTID").index)


def test_maps_in_the_folders_of_a_zip_file(tmp_path):
    for folder, shapes in {"all/counties": SHAPES, "states": SHAPES[:2]}.items():
        (tmp_path / "maps" / folder).mkdir(parents=True)
        shapes.to_file(tmp_path / "maps" / folder / f"{Path(folder).name}.shp")
    one = shutil.make_archive(tmp_path / "one", "zip", tmp_path / "maps", "all")
    assert read_map(one).GEOID.tolist() == IDS
    both = shutil.make_archive(tmp_path / "both", "zip", tmp_path / "maps")
    with pytest.raises(ValueError, match="Choose one with `layer`"):
        read_map(both)
    assert len(read_map(both, layer="states")) == 2


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.shp.zip"])
def test_maps_are_read(tmp_path, name):
    SHAPES.to_file(tmp_path / name, driver="ESRI Shapefile" if "shp" in name else None)
    shapes = read_map(tmp_path / name, id="GEOID")
    assert shapes.index.tolist() == IDS
    assert shapes.geometry.geom_equals(SHAPES.geometry, align=False).all()


def test_a_doubtful_map_is_refused(tmp_path):
    for layer in ("counties", "states"):
        SHAPES.to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(ValueError, match="layers 'counties', 'states'"):
        read_map(tmp_path / "a.gpkg")
    assert len(read_map(tmp_path / "a.gpkg", layer="states")) == 4
    (tmp_path / "b.gpkg").write_text("no map")
    with pytest.raises(ValueError, match="cannot open it as a map"):
        read_map(tmp_path / "b.gpkg")


@pytest.mark.parametrize(
    "spell", [str, int, float, "0500000US{}".format, lambda id: f"{int(id):,}", lambda id: str(float(id))]
)
def test_ids_match_a_map_without_their_zeros(spell):
    table = pd.DataFrame({"fips": [spell(IDS[k]) for k in (3, 0, 2, 1, 0)], "x": [3, 0, 2, 1, 9]})
    joined = join_map(table, SHAPES, id="fips", map_id="GEOID")
    assert joined.index.tolist() == [IDS[0], *IDS]
    assert joined.x.tolist() == [0, 9, 1, 2, 3]
    assert joined.land.tolist() == joined.bounds.minx.tolist() == [0, 0, 1, 2, 3]
    assert joined.crs == SHAPES.crs


def test_ids_on_one_side_only():
    table = pd.DataFrame({"GEOID": IDS[:3]})
    with pytest.raises(ValueError, match="no row for the map's areas '13007'"):
        join_map(table, SHAPES, id="GEOID")
    assert len(join_map(table, SHAPES, id="GEOID", subset=True)) == 3
    with pytest.raises(ValueError, match="'01001' of the table are not in the map"):
        join_map(table, SHAPES[1:], id="GEOID")
    with pytest.raises(ValueError, match="ids 1 of the table are not in the map"):
        join_map(pd.DataFrame({"GEOID": [1]}), SHAPES.assign(GEOID=["01", "001", "2", "3"]), id="GEOID")
    with pytest.raises(ValueError, match="more than once in the map"):
        join_map(table, pd.concat([SHAPES, SHAPES]), id="GEOID")

"""Layouts that statistical offices use, on small made-up files."""

import csv
import re
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely

import geostanpy as gs
from geostanpy.formula.suppressed import is_suppressed
from geostanpy.io.codec import Decoder

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return gs.read_table(tmp_path / "table.csv", **options)

    return read


def squares(ids):
    boxes = [shapely.box(k, 0, k + 1, 1) for k in range(len(ids))]
    return geopandas.GeoDataFrame(geometry=boxes, index=pd.Index(ids, name="id"))


def table(ids, **columns):
    return pd.DataFrame(columns, pd.Index(ids, name="id"))


@pytest.mark.parametrize(
    ("head", "names"),
    [
        (",Men,,Women,\nid,n,low,n,low", "id|Men: n|Men: low|Women: n|Women: low"),
        ("id,Men,,Women,\n,n,low,n,low", "id|Men: n|Men: low|Women: n|Women: low"),
        ("id,Men,Men,Women,Women\n,n,low,n,low", "id|Men: n|Men: low|Women: n|Women: low"),
        ("Place,All ages,,,\nid,n,low,share,low", "id|n|n: low|share|share: low"),
        ("A title\nid,n,low,share,low", "id|n|n: low|share|share: low"),
        ("a,b,a,c,d", "a_1|b|a_2|c|d"),
    ],
)
def test_repeated_headings_are_told_apart(read, head, names):
    with pytest.warns(gs.GeostanpyWarning, match="repeats the name"):
        found = read(f"{head}\nx,1,2,3,4\ny,5,6,7,8\nz,9,10,11,12\n")
    assert "|".join(found.columns) == names
    assert found.iloc[:, 1:].to_numpy().ravel().tolist() == list(range(1, 13))


@pytest.mark.parametrize("places", [4, 5000])
def test_a_title_that_lists_places_is_no_header(read, places):
    title = 'Title: "Cases | ' + " | ".join(f"Place {k} County, ZZ" for k in range(places))
    found = read(f'{title}"\nNotes: none.\n\nname,cases\n"A, ZZ",5\n"B, ZZ",6\n"C, ZZ",7\n')
    assert found.to_dict("list") == {"name": ["A, ZZ", "B, ZZ", "C, ZZ"], "cases": [5, 6, 7]}


@pytest.mark.parametrize(
    ("text", "options", "first", "said"),
    [
        ("id;a;b\nx;-;2\ny;3;1\nz;4;1\nTotal;7;4\n", {}, 0, "read as 0"),
        ("id;year;a;b;Total\nx;2020;-;2;2\ny;2020;3;1;4\n", {}, 0, "read as 0"),
        ("id;Total;a;b\nx;2;-;2\ny;4;3;1\n", {}, 0, "read as 0"),
        ("id;a;b\nx;-;2\ny;3;1\nz;4;1\nTotal;9;4\n", {}, np.nan, "read as missing"),
        ("id;a;b\nx;-;2\ny;3;1\n", {}, np.nan, "read as missing"),
        ("id;a;b\nx;-;2\ny;0;1\nz;7;1\nTotal;7;4\n", {}, np.nan, "row of totals"),
        ("id;a;b\nx;-;2\ny;3;1\nz;4;1\nTotal;7;4\n", {"na_values": "-"}, np.nan, "row of totals"),
    ],
)
def test_a_dash_is_zero_only_where_totals_show_it(read, text, options, first, said):
    with pytest.warns(gs.GeostanpyWarning, match=said):
        np.testing.assert_equal(read(text, **options).a[0], first)


def test_words_for_withheld_counts(read):
    found = read("id,n,status\na,12,\nb,Data suppressed,Suppressed\nc,Data not available,\n")
    assert found.n.isna().tolist() == [False, True, True]
    assert is_suppressed(found.n).tolist() == [False, True, False]
    assert found.status[1] == "Suppressed"


def test_a_wide_table_keeps_a_row_that_adds_up_by_chance(read):
    values = np.random.default_rng(1).uniform(10, 20, (6, 40)).round(2)
    values[2, :2] = values[0, :2] + values[1, :2]
    frame = (
        pd.DataFrame(values).add_prefix("x").assign(id=list("abcdef"), water=["y", "n", "", "y", "y", "n"])
    )
    assert read(frame.to_csv(index=False)).id.tolist() == list("abcdef")


@pytest.mark.parametrize("gap", [" ", "\n"])
def test_a_cell_may_hold_a_whole_outline(read, gap):
    outline, limit = f"1 2,{gap}" * 80_000 + "1 2", csv.field_size_limit()
    found = read(f'Areas\nid,x,wkt\na,1,"1 2"\nb,2,"{outline}"\nc,3,"1 2"\n', sep=",")
    assert found.wkt.tolist() == ["1 2", outline, "1 2"]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda xml: re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
        lambda xml: re.sub(r'<c (r="\w+") ([^>]*)>', r"<c \2 \1>", xml),
        lambda xml: re.sub(r' r="\w+"', "", xml),
    ],
)
def test_a_workbook_reads_alike_however_its_xml_is_spelt(tmp_path, rewrite):
    book = openpyxl.Workbook()
    for row in [("code", "deaths"), (1001, 15), (1002, "#REF!"), (1003, 17)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "00000"
    book.save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, rewrite(old.read(name).decode()) if "sheet1" in name else old.read(name))
    found = gs.read_table(tmp_path / "b.xlsx").to_dict("list")
    assert found == {"code": ["01001", "01002", "01003"], "deaths": ["15", "#REF!", "17"]}


def test_an_id_in_two_columns(read):
    text, shapes = "st,co,n\n1,11,5\n11,1,6\n31,101,7\n", squares(["31101", "11001", "01011"])
    assert read(text, id=["st", "co"]).n.to_dict() == {"01011": 5, "11001": 6, "31101": 7}
    for id in (["st", "co"], "st+co"):
        assert gs.join_map(read(text), shapes, id=id, map_id="id").n.tolist() == [7, 6, 5]


@pytest.mark.parametrize("form", ["{} Vila {}", "{} - Vila {}", "Vila {1} ({0})", "{}"])
@pytest.mark.parametrize("known", [["990020", "990010"], [9900205, 9900106]])
def test_ids_with_names_and_without_check_digits(form, known):
    counts = table([form.format("990010", "A"), form.format("990020", "B")], n=[1, 2])
    assert gs.join_map(counts, squares(known)).n.to_dict() == dict(zip(known, [2, 1], strict=True))


@pytest.mark.parametrize("ids", [["990010 North", "990010 South"], ["9900101", "9900102"]])
def test_parts_of_an_area_are_not_taken_for_it(ids):
    with pytest.raises(ValueError, match="are not in the map"):
        gs.join_map(table(ids, n=[1, 2]), squares(["990010"]))


def test_a_named_index_is_the_id_even_beside_a_column_of_that_name():
    counts = table(["a", "b"], id=["b", "a"], n=[1, 2])
    assert gs.join_map(counts, squares(["a", "b"])).n.tolist() == [1, 2]
    assert gs.join_map(counts, squares(["a", "b"]), id="id").n.tolist() == [2, 1]


def test_omitted_zeros_are_filled_only_in_the_columns_named():
    shapes, deaths = squares(list("abc")), table(["b"], deaths=[4], rate=[0.5])
    joined = gs.join_map(deaths, shapes, fill_zeros="deaths")
    assert joined.deaths.tolist() == [0, 4, 0]
    assert joined.rate.isna().tolist() == [True, False, True]
    people = table(list("aabbcc"), year=[1, 2] * 3, people=10)
    deaths = table(list("aac"), year=[1, 2, 2], deaths=[3, np.nan, 5])
    joined = gs.join_map([people, deaths], shapes, fill_zeros="deaths")
    np.testing.assert_equal(joined.deaths.to_numpy(), [3, np.nan, 0, 0, 0, 5])
    with pytest.raises(ValueError, match="table with every row first"):
        gs.join_map([deaths, people], shapes, fill_zeros="deaths")
    with pytest.raises(ValueError, match="must name columns of counts"):
        gs.join_map(deaths, shapes, fill_zeros=True)


def test_omitted_zeros_are_matched_by_year_when_each_area_has_one_row_left():
    people = table(list("aabb"), year=[1, 2] * 2, people=10)
    deaths = table(list("ab"), year=[1, 2], deaths=[3, 5])
    joined = gs.join_map([people, deaths], squares(list("ab")), fill_zeros="deaths")
    assert joined.deaths.tolist() == [3, 0, 0, 5]


@pytest.mark.parametrize("state", ["Alabama", "al", "01", 1, ["AL"]])
@pytest.mark.parametrize("spell", [str, int, "0500000US{}".format])
def test_one_state(state, spell):
    ids = ["01001", "10001", "01003", "31001"]
    counts = table([*map(spell, [*ids, "46113"])], n=range(5))
    assert gs.join_map(counts, squares(ids), state=state).n.to_dict() == {"01001": 0, "01003": 2}
    with pytest.raises(ValueError, match="Did you mean 'Nebraska'"):
        gs.join_map(counts, squares(ids), state="Nebraksa")


def test_all_that_is_left_out_is_counted(capsys):
    shapes = squares(["31001", "31003", "31005", "19001"])
    counts = table(["31001", "31003", "31999", "19001"] * 2, year=[1] * 4 + [2] * 4, Population=[5, 0] * 4)
    options = {"state": "NE", "where": "year == 2", "subset": True, "drop_outside": True, "drop_empty": True}
    assert gs.join_map(counts, shapes, **options).index.tolist() == ["31001"]
    assert capsys.readouterr().out.splitlines() == [
        "`state` left out 2 rows of the table, in 1 area: '19001'.",
        "`state` left out 1 area of the map: '19001'.",
        "`where` left out 3 rows of the table: '31001', '31003', '31999'.",
        "`drop_outside` left out 1 row of the table: '31999'.",
        "`subset` left out 1 area that the table lacks: '31005'.",
        "`drop_empty` left out 1 row with no population ('Population'): '31003'.",
    ]
    gs.join_map(counts, shapes, quiet=True, **options)
    assert capsys.readouterr().out == ""


def test_several_wonder_exports(tmp_path):
    head, files = "Notes,County,County Code,Deaths", [tmp_path / name for name in "abcd"]
    texts = [f"{head}\n,A,01001,12", f"{head}\n,B,31001,Suppressed", f"{head}\n,A,01001,14"]
    for file, text in zip(files, [*texts, f"{head},Population\n,C,31003,11,500"], strict=True):
        file.write_text(text)
    states = gs.read_wonder(files[:2], id="County Code")
    assert states.suppressed.to_dict() == {"01001": False, "31001": True}
    assert is_suppressed(states.Deaths).tolist() == [False, True]
    assert "file" not in states
    with pytest.warns(gs.GeostanpyWarning, match="earlier export"):
        assert gs.read_wonder(files[::2]).set_index("file").Deaths.to_dict() == {"a": 12, "c": 14}
    with pytest.raises(ValueError, match="has the column 'Population'"):
        gs.read_wonder(files)


def test_missing_text_saved_by_pandas_3_stays_missing_in_pandas_2():
    with pd.option_context("future.infer_string", False):
        values = Decoder(None, None)({"kind": "extension", "dtype": "str", "items": ["east", None]})
    assert values[0] == "east"
    assert pd.isna(values[1])

import gzip
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from resaved import FORMS

import geostanpy as gs
from geostanpy.io.writing import file_stem, write_csv

CLEAN = pd.DataFrame(
    {
        "FIPS": ["01001", "01003", "13007", "35013"],
        "county": ["Autauga, East", 'O\'Brien; "Old"', "De Kalb", "Doña Ana"],
        "deaths": [42, np.nan, 1700, 0],
        "population": [55200, 208107, 1222527, 987],
        "rate": [-0.125, 1047.5, 33.125, 2.0],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return gs.read_table(tmp_path / "table.csv", **options)

    return read


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
@pytest.mark.parametrize("form", [form for form in FORMS if form != "dropped zeros"])
def test_every_form_reads_as_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form](CLEAN)), CLEAN, check_exact=True)


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=5),
    st.integers(0, 4),
    st.sampled_from([".,", ",.", ", ", ".'", ",\u202f"]),
    st.sampled_from(";\t|"),
)
def test_numbers_are_read_exactly_or_refused(whole, places, marks, sep):
    spelt = [f"{value / 10**places:,.{places}f}" for value in whole]
    local = [text.translate(str.maketrans(".,", marks)) for text in spelt]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.txt")
        path.write_text(f"name{sep}x\n" + "".join(f"a{sep}{text}\n" for text in local), encoding="utf-8")
        try:
            table = gs.read_table(path)
        except ValueError as error:
            assert "decimal mark or a thousands separator" in str(error)
            table = gs.read_table(path, decimal=marks[0])
    assert table.x.tolist() == [float(text.replace(",", "")) for text in spelt]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a;b\nx;1.234\ny;12\n", "'1.234' on line 2, where the mark could be"),
        ('a,b\nx,"1,234"\ny,12\n', "'1,234' on line 2, where the mark could be"),
        ("a;b;c;d\nx;1,5;2.5;1.234\n", "column 'd' has '1.234'"),
        ("a;b\nx;1.5\ny;2,5\n", "mixes decimal marks: '1.5' on line 2 and '2,5' on line 3"),
        ("a,b\nx,5%\ny,2\n", "mixes plain numbers with '5%'"),
        ("a,b,c\nx,1,2\ny,1,234,5\nz,1,2\n", r"line 3 has 4 field\(s\)"),
        ("a,b,c\nx,1,2\ny,1\n", r"line 3 has 2 field\(s\)"),
        ("a,b\nx,1,5\ny,2,5\n", r"line 2 has 3 field\(s\)"),
        ("a,b,\nx,1,\ny,2,5\nz,3,\n", "line 3 has the value '5' beyond the last named column"),
        ('a,b\nx,1\n"y,2\nz,3\n', "line 3 opens a quotation mark"),
        ("01001,5\n01003,6\n", "header seems to be missing"),
        ("id,x,y\n,km,kg\n1,2,3\n2,3,4\n", "line 2 has text .* like units"),
        ("Source:,CDC\nid,x\n1,2\n3,4\n", "pass header=2"),
        ("a,b\n", "no data under"),
        ("\n ,\n", "it is empty"),
        (b"\x89PNG\x00\x01\x00\x00\x02", "neither text nor a workbook"),
        (b"PK\x03\x04broken", "damaged workbook"),
        (b"a,b\n\xcc\xee\xf1\xea\xe2\xe0,1\n", "line 2 is neither UTF-8 nor Western"),
        ("a,b\nWrocław,1\n".encode("cp1250"), "Name its code page"),
        ("a,b\nDoña,1\n".encode() + b"Ca\xf1on,2\n", "line 3 is not UTF-8, though other text in it is"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=f"table.csv.*{cause}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\nx;1.234\n", decimal=",").b[0] == 1234
    assert read("a;b\nx;1.234\n", decimal=".").b[0] == 1.234
    assert read(b"a,b\n\xcc\xee\xf1\xea\xe2\xe0,1\n", encoding="cp1251").a[0] == "Москва"
    assert read("id,5,10\nx,1,2\n", header=1).columns.tolist() == ["id", "5", "10"]
    assert read("a:b\nx:1\n", sep=":").b[0] == 1
    assert read("a,b\nx,-99\ny,gone\nz,1\n", na_values=[-99, "gone"]).b.isna().tolist() == [True, True, False]
    with pytest.raises(ValueError, match="contradicts decimal=','"):
        read("a;b\nx;1.5\n", decimal=",")


def test_other_columns_show_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n").a[0] == 1234
    assert read("a\tb\n1.234\t0.125\n").a[0] == 1.234
    assert read("a,b\n1.234,5\n").a[0] == 1.234


@pytest.mark.parametrize(
    ("content", "message", "values"),
    [
        ("a,b\nDoña,1\n".encode("cp1252"), "Windows-1252, giving 'Doña'", [1]),
        ("a,b\nx,1\ny,2\nTotal,3\n", "Line 4 was left out", [1, 2]),
        ("a,b\nx,1\ny,2\n\nSource: CDC,\n", "line 5 on were left out as notes", [1, 2]),
        ("a,b\nx,1\ny,<5\nz,2\n", r"'b' was read as text.*'<5' \(line 3\)", ["1", "<5", "2"]),
        ("a,b\nx,-666666666\n", "Census Bureau's code", [-666666666]),
        ("a,b\nx,12.3%\n", "read as fractions", [0.123]),
    ],
)
def test_a_judgement_is_never_silent(read, content, message, values):
    with pytest.warns(gs.GeostanpyWarning, match=message):
        assert read(content).b.tolist() == values


@pytest.mark.filterwarnings("error")
def test_rows_that_look_like_notes_or_totals_are_kept(read):
    assert len(read("county,x,y\nA,1,2\nB,3,4\nWorth County,,\n")) == 3
    assert len(read("sex,x\nF,1\nTotal,2\nF,3\nTotal,4\n")) == 4


@pytest.mark.filterwarnings("error")
def test_types_of_columns(read):
    table = read(
        ",GEOID,code,long,country,flag,x,2020\n"
        '1,13001,="007",1234567890123456789,NA,TRUE,NA,\u22121\n'
        "2,13003,120,1234567890123456788,ZA,false,.,$2\n"
    )
    assert table.iloc[0, :6].tolist() == [1, "13001", "007", "1234567890123456789", "NA", True]
    assert table.x.isna().all()
    assert table["2020"].tolist() == [-1, 2]
    assert read("id  x\n 1   2.5\n 2  10\n").x.tolist() == [2.5, 10]
    assert read(gzip.compress(b"a,b\n1,2\n")).b[0] == 2


def test_ids_are_checked(read):
    assert read("id,x\n7,1\n", id="id").index.tolist() == ["7"]
    for content, cause in [("a,x\n1.3001E+10,1\n", "rounded by a spreadsheet"), ("a,x\n1,1\n,2\n", "no id")]:
        with pytest.raises(ValueError, match=cause):
            read(content, id="a")
    with pytest.raises(ValueError, match="Did you mean 'FIPS'"):
        read("FIPS,x\n1,2\n", id="fips")


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("2020")
    sheet["B2"], sheet["C2"], sheet["B3"], sheet["C3"] = "area", "x", 1001, 1.234
    sheet["B3"].number_format = "00000"
    book.save(path)
    assert gs.read_table(path).to_dict("list") == {"area": ["01001"], "x": [1.234]}
    book.copy_worksheet(sheet).title = "2021"
    book.save(path)
    with pytest.raises(ValueError, match="sheets '2020', '2021'"):
        gs.read_table(path)
    sheet["C3"] = "=1+1"
    book.save(path)
    assert gs.read_table(path, sheet="2021").x[0] == 1.234
    with pytest.raises(ValueError, match=r"cell C3 holds a formula with no stored result"):
        gs.read_table(path, sheet="2020")


def test_written_text_never_becomes_a_formula(tmp_path):
    names = ["=1+1", "+x", "-x", "@x", "\t=x", " =x"]
    write_csv(pd.DataFrame({"=name": [*names, "a;=x"], "x": -1 / 3}), tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["'=name"].tolist() == [*(f"'{name}" for name in names), "a;=x"]
    assert '"a;=x"' in (tmp_path / "out.csv").read_text()
    assert table.x.tolist() == pytest.approx([-1 / 3] * 7, rel=1e-15)


@given(st.text() | st.sampled_from(["../../x", "CON", "a/b", ".", "-rf", "界" * 300]))
def test_any_name_gives_a_safe_distinct_file_name(name):
    stem = file_stem(name)
    assert stem.replace("_", "").replace("-", "").isalnum()
    assert stem[0].isalnum()
    assert len(stem.encode()) < 120
    assert file_stem(name + "a").lower() != file_stem(name + "A").lower()

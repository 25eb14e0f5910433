"""Made-up files in the layouts of statistical offices."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import geostanpy as gs
from geostanpy.formula.suppressed import is_suppressed

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
CODES = '"GEO_ID","NAME","B19013_001E","B19013_001M","B19013_001MA",\n'
LABELS = '"Geography","Geographic Area Name","Estimate!!Income","Margin of Error!!Income","Annotation",\n'
COUNTIES = (
    '"0500000US01001","A","50100","2100","null",\n"0500000US01003","B","250,000+","***","***",\n'
    '"0500000US01005","C","-","**","**",\n"0500000US01007","D","41000","*****","*****",\n'
    '"0500000US01009","E","2,500-","N","null",\n"0500000US01011","F","(X)","null","null",\n'
)


@pytest.fixture
def read(tmp_path):
    def read(content, reader=gs.read_table, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(tmp_path / "file", **options)

    return read


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "\ufeff" + CODES + LABELS + COUNTIES,
        CODES + LABELS.replace('"Geography"', "id") + COUNTIES,
        CODES + COUNTIES,
        "Income by county\n\n" + CODES + LABELS + COUNTIES,
        zipped(
            {"T-Data.csv": CODES + LABELS + COUNTIES, "T-Column-Metadata.csv": "", "T-Table-Notes.txt": ""}
        ),
    ],
    ids=["download", "older", "no labels", "title", "zip"],
)
def test_a_census_download(read, content):
    with pytest.warns(gs.GeostanpyWarning, match="'B19013_001E' has values known only to lie beyond a limit"):
        table = read(content, id="GEO_ID")
    assert_array_equal(table.B19013_001E, [50100, 250000, NAN, 41000, 2500, NAN])
    assert_array_equal(gs.moe_to_se(table.B19013_001M), [2100 / 1.645, NAN, NAN, 0, NAN, NAN])
    assert table.B19013_001E_flag.dropna().to_dict() == {"0500000US01003": "+", "0500000US01009": "-"}
    if content != CODES + COUNTIES:
        assert table.attrs["labels"]["B19013_001E"] == "Estimate!!Income"


@pytest.mark.parametrize("key", ["freq,unit,geo\\time", "freq,unit,geo\\TIME_PERIOD"])
def test_a_eurostat_download(read, key):
    table = read(
        f"{key}\t2014 \t2013 \nA,1,AT11\t38.500 \t381 ep\nA,1,AT12\t: \t: c\nA,1,AT13\t-4 b\t: z\n", id="geo"
    )
    assert table.columns.tolist() == ["freq", "unit", "2014", "2013", "2014_flag", "2013_flag"]
    assert_array_equal(table[["2014", "2013"]], [[38.5, 381], [NAN, NAN], [-4, NAN]])
    assert table["2013_flag"].tolist() == ["ep", "c", "z"]
    assert is_suppressed(table["2013"]).tolist() == [False, True, False]


def test_another_corner_cell_keeps_its_name(read):
    assert read("country\\year,2014\nAT,1\n").columns[0] == "country\\year"


def test_a_eurostat_spreadsheet(read):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    rows = [
        ["Dataset:", "GDP"],
        [],
        ["TIME", "TIME", "2013", "", "2014", ""],
        ["GEO (Codes)", "GEO (Labels)"],
    ]
    rows += [["AT11", "Burgenland", 1.5, "p", ":"], ["AT12", "Tirol", 2.125, "", 3], [], ["Special value"]]
    for row in [*rows, [":", "not available"]]:
        book.active.append(row)
    book.save(stream)
    table = read(stream.getvalue(), id="GEO (Codes)")
    assert table.columns.tolist() == ["GEO (Labels)", "2013", "2013_flag", "2014"]
    assert_array_equal(table[["2013", "2014"]], [[1.5, NAN], [2.125, 3]])


def test_uk_shorthand(read):
    with pytest.warns(gs.GeostanpyWarning, match="shorthand"):
        table = read("code,n\nE1,12\nE2,[c]\nE3,[x]\nE4,3.5 [u]\nE5,:\n")
    assert_array_equal(table.n, [12, NAN, NAN, 3.5, NAN])
    assert table.n_flag.dropna().tolist() == ["c", "x", "u"]
    assert is_suppressed(table.n).tolist() == [False, True, False, False, False]


@pytest.mark.parametrize(
    "footer",
    [
        ",,\nCopyright,,\nTerms and Conditions,,\n",
        "Crown copyright,,\n",
        "\nProvisional,,\n",
        "Figures have been rounded,,\n",
        "Source:,ONS,\n",
        ",,\n1,Figures for the last year are provisional,\n2,They are rounded to five,\n",
    ],
)
def test_notes_under_a_table_go_but_an_empty_area_stays(read, footer):
    with pytest.warns(gs.GeostanpyWarning, match="left out as notes"):
        table = read("code,name,value\nE1,Aa,1.5\nE2,Bb,2.5\nE3,Cc,3.5\nE4,Dd,\nE5,,\n" + footer)
    assert table.code.tolist() == ["E1", "E2", "E3", "E4", "E5"]


@pytest.mark.parametrize(
    "rows",
    [
        "A,10,1000,1\nB,20,2000,1\nC,30,3000,1\n,60,6000,1",
        ",60,6000,1\nA,10,1000,1\nB,20,2000,1\nC,30,3000,1",
        "1,10,1000,1\n2,20,2000,1\n3,30,3000,1\n,60,6000,1",
        "A,10,1,1\nB,15,2,1\n,25,3,1\nC,5,3,1\nD,30,4,1\nE,0,4,1\n,35,11,1\nF,0,1,1\n,60,15,1",
        "A,10,,1\nB,,,1\nC,50,,1\n,64,,1",
    ],
)
@pytest.mark.parametrize("id", [None, "area"])
def test_totals_with_no_label_go(read, rows, id):
    with pytest.warns(gs.GeostanpyWarning, match="row of totals with no label"):
        assert read(f"area,deaths,people,rate\n{rows}\n", id=id).deaths.sum() == 60


def test_a_row_that_only_lacks_its_label_stays(read):
    assert len(read("area,deaths\nA,10\nB,20\nC,30\n,40\n")) == 4
    assert len(read("area,note,deaths\nA,x,1\nB,y,2\nC,,3\n")) == 3


def test_placeholders_are_reported_once(read):
    content = "FIPS,a,b,lon\n01001,0.43,-999.0,-99\n01003,-999,5,-98.5\n"
    with pytest.warns(gs.GeostanpyWarning, match="Column 'a', 'b' holds -999") as caught:
        read(content)
    assert len(caught) == 1
    assert read(content, na_values=-999).isna().sum().tolist() == [0, 1, 1, 0]


def test_a_workbook_shows_its_errors(read):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in [["area", "x"], ["a", 1], ["b", "#DIV/0!"], ["c", 2]]:
        book.active.append(row)
    book.save(stream)
    with pytest.warns(gs.GeostanpyWarning, match="among its numbers is '#DIV/0!'"):
        read(stream.getvalue())


def test_an_opendocument_spreadsheet(read):
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text")
    )
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    number = '<table:table-cell office:value-type="float" office:value="1.234"/>'
    rows = "".join(
        f"<table:table-row>{x}</table:table-row>" for x in (cell("id") + cell("x"), cell("01") + number)
    )
    rows = f'<table:table table:name="a">{rows}</table:table>'
    body = f"<office:body><office:spreadsheet>{rows}</office:spreadsheet>"
    files = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<a/>"}
    files["content.xml"] = f"<office:document-content {spaces}>{body}</office:body></office:document-content>"
    assert read(zipped(files)).to_dict("list") == {"id": ["01"], "x": [1.234]}


EXPORT = (
    '"Notes"\t"County"\t"County Code"\t"Year"\t"Year Code"\tDeaths\n\t"A"\t"01001"\t"2022 "\t"2022"\t12\n'
    '\t"A"\t"01001"\t"2023 (provisional)"\t"2023"\tSuppressed\n'
    '\t"A"\t"01001"\t"2024 (provisional and partial)"\t"2024"\t15\n"Total"\t"A"\t"01001"\t\t\t30\n'
    '"---"\n"Show Suppressed: True"\n'
)


def test_provisional_years_are_numbers(read):
    table = read(EXPORT, gs.read_wonder)
    assert table.Year.tolist() == [2022, 2023, 2024]
    assert table[["provisional", "partial"]].to_numpy().tolist() == [[0, 0], [1, 0], [1, 1]]
    pd.testing.assert_frame_equal(read(EXPORT * 2, gs.read_wonder), pd.concat([table] * 2, ignore_index=True))


@pytest.mark.parametrize(
    ("space", "blank", "numbered"), [(" ", "NA", False), (".", "NA", True), (" ", "", True)]
)
def test_an_export_saved_again_by_r_or_pandas(read, space, blank, numbered):
    raw = pd.read_csv(io.StringIO(EXPORT.replace("True", "False")), sep="\t")
    raw.columns = raw.columns.str.replace(" ", space)
    with pytest.warns(gs.GeostanpyWarning, match="leaves out the rows with suppressed counts"):
        table = read(raw.to_csv(index=numbered, na_rep=blank), gs.read_wonder)
    pd.testing.assert_frame_equal(
        table.rename(columns=lambda x: x.replace(".", " ")), read(EXPORT, gs.read_wonder)
    )

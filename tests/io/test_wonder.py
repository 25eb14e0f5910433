import csv
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import geostanpy as gs
from geostanpy.io.acs import moe_to_se

pytestmark = pytest.mark.filterwarnings("error")

SAMPLE = Path(__file__).with_name("wonder_sample.txt")
ROWS = list(csv.reader(SAMPLE.read_text().splitlines(), delimiter="\t"))


def test_suppressed_missing_and_zero_stay_distinct():
    table = gs.read_wonder(SAMPLE, id="County Code")
    assert table.index.tolist() == ["01001", "01003", "01005", "01007", "01009", "01011", "01013"]
    np.testing.assert_array_equal(table.Deaths, [42, 163, 17, np.nan, 12, 0, np.nan])
    np.testing.assert_array_equal(table["Crude Rate"], [76.1, 78.3, np.nan, np.nan, 20.8, np.nan, np.nan])
    assert table.Population["01007"] == 22527
    assert table.index[table.suppressed].tolist() == ["01007"]
    assert table.index[table.missing].tolist() == ["01013"]
    assert table.index[table.unreliable].tolist() == ["01005", "01009", "01011"]


@pytest.mark.parametrize("form", ["csv", "semicolons", "xlsx"])
def test_a_copy_saved_by_a_spreadsheet_reads_the_same(tmp_path, form):
    rows = [[int(cell) if cell.isdigit() else cell for cell in row] + [""] * (6 - len(row)) for row in ROWS]
    path = tmp_path / f"export.{form}"
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        with path.open("w", newline="") as file:
            csv.writer(file, delimiter="," if form == "csv" else ";").writerows(rows)
    pd.testing.assert_frame_equal(gs.read_wonder(path), gs.read_wonder(SAMPLE))


def test_subtotals_go_and_hidden_rows_are_reported(tmp_path, capsys):
    (tmp_path / "export.txt").write_text(
        "Notes,Year,Year Code,County,County Code,Deaths\n"
        ",2020 ,2020,A,01001,12\nTotal,2020 ,2020,,,12\n,2021 ,2021,A,01001,15\nTotal,,,,,27\n"
        '"---"\n"Show Suppressed: False"\n'
    )
    with pytest.warns(gs.GeostanpyWarning, match="leaves out the rows with suppressed counts"):
        table = gs.read_wonder(tmp_path / "export.txt")
    assert table[["Year", "Deaths"]].to_numpy().tolist() == [[2020, 12], [2021, 15]]
    assert capsys.readouterr().out == "Left out 2 rows of totals.\n"


def test_each_reader_points_to_the_other(tmp_path):
    with pytest.raises(ValueError, match="Use `read_wonder`"):
        gs.read_table(SAMPLE)
    (tmp_path / "plain.csv").write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match="Use `read_table`"):
        gs.read_wonder(tmp_path / "plain.csv")


def test_acs_margins_and_codes():
    unknown = [-222222222, -333333333, -666666666, -888888888, -999999999, "**", "***", "(X)", "N", None]
    margins = pd.Series([329, "+/-1,645", "±3.29", 0, -555555555, "*****", "-555555555", *unknown], name="m")
    expected = pd.Series([200, 1000, 2, 0, 0, 0, 0] + [np.nan] * len(unknown), name="m")
    pd.testing.assert_series_equal(moe_to_se(margins), expected)
    pd.testing.assert_frame_equal(moe_to_se(margins.to_frame()), expected.to_frame())
    np.testing.assert_allclose(moe_to_se([[1.645], [3.29]]), [[1], [2]])
    assert moe_to_se(1.645) == 1


@pytest.mark.parametrize("value", [-1, "many", np.inf])
def test_a_margin_that_is_no_code_is_refused_by_area(value):
    with pytest.raises(ValueError, match=r"of 'income' is neither .* area '01003'"):
        moe_to_se(pd.DataFrame({"income": [5, value]}, index=["01001", "01003"]))

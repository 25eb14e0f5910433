"""Public files as their publishers or users saved them, against plain readings and their own totals."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import support

import geostanpy as gs
from geostanpy.cli import main
from geostanpy.formula.suppressed import is_suppressed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def real(name):
    return support.shared(f"real-files/{name}")


def rows_of(name, sep=","):
    with real(name).open(encoding="utf-8-sig", errors="replace", newline="") as file:
        return list(csv.reader(file, delimiter=sep))


@pytest.mark.parametrize(
    ("name", "sep", "key", "count"),
    [
        ("wonder_us_county.txt", "\t", "County Code", 3147),
        ("wonder_no_notes.csv", ",", "State Code", 51),
        ("wonder_via_R.csv", ",", "County Code", 1929),
        ("wonder_new_england_county_year.txt", "\t", "County Code", 469),
        ("wonder_county_age_male_45-84.csv", ",", "County Code", 25136),
    ],
)
def test_wonder(name, sep, key, count):
    header, *rows = rows_of(name, sep)
    plain = pd.DataFrame([row for row in rows if len(row) == len(header)], columns=header)
    plain = plain[plain.filter(like="Code").ne("").all(axis=1) & plain[key].str.isdigit()]
    table = gs.read_wonder(real(name), id=key)
    assert len(table) == count
    assert table.index.tolist() == plain[key].str.zfill(5 if key == "County Code" else 2).tolist()
    np.testing.assert_array_equal(table.Deaths, pd.to_numeric(plain.Deaths, errors="coerce"))
    np.testing.assert_array_equal(table.suppressed, plain.Deaths == "Suppressed")


def test_atlasplus():
    table = gs.read_table(real("atlas.csv"), id="FIPS")
    plain = pd.read_csv(real("atlas.csv"), skiprows=10, dtype=str)
    assert table.index.tolist() == plain.FIPS.tolist()
    cases = pd.to_numeric(plain.Cases.str.replace(",", ""), errors="coerce")
    np.testing.assert_array_equal(table.Cases, cases)
    np.testing.assert_array_equal(is_suppressed(table.Cases), plain.Cases == "Data suppressed")


def test_saipe():
    table = gs.read_table(real("est23all.xls"), id=["State FIPS Code", "County FIPS Code"])
    assert table.shape == (3196, 31)
    assert table.index.is_unique
    autauga = table.loc["01001"]
    assert autauga["Poverty Estimate, All Ages: 90% CI Lower Bound"] == 5599
    assert autauga["Poverty Percent, All Ages: 90% CI Upper Bound"] == 14.1
    assert np.isnan(autauga["Poverty Estimate, Age 0-4"])
    shapes = gs.read_map(real("counties-10m.json"), layer="counties", id="id")
    nebraska = gs.join_map(table, shapes, state="NE", drop_outside=True)
    assert (nebraska["name"] + " County").tolist() == nebraska["Name"].tolist()
    assert len(nebraska) == 93


def test_county_health_rankings():
    table = gs.read_table(real("chr_mn.xlsx"), sheet="Ranked Measure Data", id="FIPS")
    book = openpyxl.load_workbook(real("chr_mn.xlsx"), read_only=True)
    groups, _, *rows = book["Ranked Measure Data"].values
    book.close()
    assert table.index.tolist() == [row[0] for row in rows]
    assert len(table) == 88  # the state and its counties
    low = groups.index("Adult smoking") + 1
    np.testing.assert_allclose(table["Adult smoking: 95% CI - Low"], [row[low] for row in rows])


def test_tabnet():
    deaths, births = (gs.read_table(real(f"pb_{x}_2011.csv"), id="Município") for x in ("obitos", "nasc"))
    assert deaths.sum(skipna=False).tolist() == [426, 169, 251, 846]
    shapes = gs.read_map(real("pb.json"), id="id")
    data = gs.join_map([births, deaths], shapes, drop_outside=True, fill_zeros=list(deaths))
    assert len(data) == 223
    # One birth and one death are of no known municipality.
    assert data[["Nascim_p/resid.mãe", "Total"]].sum().tolist() == [58740, 845]
    assert data.set_index("name").loc[["Aguiar", "Alagoa Grande"], "Total"].tolist() == [0, 14]


def test_census_survey():
    table = gs.read_table(real("acs_S1901.csv"), id="GEO_ID")
    assert len(table) == 52
    assert table.loc["0400000US01", ["S1901_C01_001E", "S1901_C01_012M"]].tolist() == [1888504, 377]
    assert table.attrs["labels"]["S1901_C01_001E"] == "Estimate!!Households!!Total"


def test_vulnerability_index():
    table = gs.read_table(real("svi_columns.csv"), na_values=-999)
    plain = pd.read_csv(real("svi_columns.csv"), dtype={"FIPS": str}, na_values=[-999])
    pd.testing.assert_frame_equal(table, plain)


def test_ons():
    table = gs.read_table(real("ons_CT0467.csv"), id="LA code")
    plain = {row[0]: float(row[2]) for row in rows_of("ons_CT0467.csv") if row[2].startswith("-")}
    assert table["Prediction of loneliness"].to_dict() == plain


def test_eurostat():
    table, (_, *rows) = gs.read_table(real("eurostat_lvhl21.tsv")), rows_of("eurostat_lvhl21.tsv", "\t")
    assert (table.unit + "," + table.geo).tolist() == [row[0] for row in rows]
    plain = pd.to_numeric([row[3].split()[0] for row in rows], errors="coerce")
    np.testing.assert_array_equal(table["2014"], plain)
    assert table["2014_flag"][0] == "e"


def test_graphs():
    _, *lines = map(str.split, real("inla_map.adj").read_text().strip().splitlines())
    found = gs.read_graph(real("inla_map.adj")).neighbors
    assert {area: set(others) for area, others in found.items()} == {x[0]: set(x[2:]) for x in lines}
    scotland = gs.read_graph(real("geobugs_scot"))
    assert scotland.cardinalities.tolist()[:10] == [3, 2, 1, 3, 3, 0, 5, 0, 5, 4]
    assert (scotland.n, scotland.nonzero) == (56, 234)


def test_one_command_gives_nebraska_an_age_standardised_report(tmp_path):
    age, export = "Five-Year Age Groups", real("wonder_county_age_male_45-84.csv")
    command = ["fit", "stan_icar", f"Deaths ~ offset(log(Population)) + `{age}`", "--family", "poisson"]
    command += ["--set", "method=laplace", "--set", "censor_point=[1, 9]", "--cores", "1", "-q"]
    command += ["--data", str(export), "--area", "County Code", "--state", "Nebraska", "-o", str(tmp_path)]
    command += ["--map", str(real("counties-10m.json")), "--layer", "counties", "--map-id", "id"]
    assert main([*command, "--report", "--age", age, "--standard", "us2000", "--source", "CDC WONDER"]) == 0
    areas = gs.read_map(tmp_path / "areas.gpkg", id="County Code")
    assert len(areas) == 93
    douglas = gs.read_wonder(export, id="County Code").loc["31055"]
    standard = [72118, 62716, 48454, 38793, 34264, 31773, 26999, 17842]  # of the US standard million
    direct = np.average(douglas.Deaths / douglas.Population, weights=standard)
    assert areas.observed["31055"] == pytest.approx(direct, rel=1e-4)
    assert areas.fitted["31055"] == pytest.approx(direct, rel=0.02)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Age-standardised" in page
    assert "CDC WONDER" in page

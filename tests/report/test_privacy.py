"""Nothing private reaches a page, its CSV file or an exported table."""

import numpy as np
import pandas as pd
import pytest
from pages import data_of, downloaded, opened, words_of
from panel_cases import AGES, QUICK, counties, long_table

import geostanpy as gs

MARK = "Zzyzx"
pytestmark = pytest.mark.usefixtures("no_pictures")


def planted(table):
    """Add unused columns of marked values: under headings that look like names, and one that recurs."""
    people = [f"{MARK} {k}" for k in range(len(table))]
    columns = dict.fromkeys(["name", "NAME", "label", "patient_name", "last name", "address"], people)
    return table.assign(**columns, diagnosis=[f"{MARK} {k % 2}" for k in range(len(table))], record=918273645)


def patients(each):
    table = counties().reset_index()[["fips", "geometry"]]
    table = table.loc[table.index.repeat(each)].reset_index(drop=True)
    rng = np.random.default_rng(1)
    return planted(table.assign(ill=rng.binomial(1, 0.4, len(table)), weight=rng.normal(70, 9, len(table))))


def exported(fit):
    return "".join(fit.to_geodataframe(by=by).to_csv() for by in ("area", "row"))


@pytest.mark.parametrize("each", [1, 4])
@pytest.mark.parametrize(("outcome", "family"), [("ill", "binomial"), ("weight", "gaussian")])
def test_no_patient_names_an_area(each, outcome, family, tmp_path):
    table = patients(each)
    fit = gs.stan_glm(f"{outcome} ~ 1", table, area="fips", **QUICK | {"family": family})
    for shape in (None, table):
        path = fit.report(tmp_path / "page.html", shape)
        assert data_of(path)["maps"][0]["names"] == list(counties().index)
        assert MARK not in path.read_text("utf-8")
    assert MARK not in exported(fit)
    assert ("residuals on the map" in words_of(path)) == (family == "gaussian")


def test_names_need_one_value_in_each_area(tmp_path):
    table = patients(2)
    table["county"] = [f"Shire {fips}" for fips in table["fips"]]
    table["district"] = table["name"]
    fit, path = (
        gs.stan_glm("weight ~ 1", table, area="fips", **QUICK | {"family": "gaussian"}),
        tmp_path / "a.html",
    )
    assert data_of(fit.report(path))["maps"][0]["names"][0] == "Shire c00"
    with pytest.raises(ValueError, match="'patient_name' has several values in the areas 'c00'"):
        fit.report(path, names="patient_name")


def test_points_are_named_only_when_asked(tmp_path):
    table = patients(1).set_index("patient_name").assign(town=lambda x: x["name"])
    fit = gs.splm("weight ~ 1", table.set_geometry(table.centroid), spcov_type="none")
    path = fit.report(tmp_path / "page.html")
    assert MARK not in path.read_text("utf-8") and data_of(path)["maps"][0]["names"][-1] == "Point 12"
    assert data_of(fit.report(path, names="patient_name"))["maps"][0]["names"] == list(table.index)


def test_rows_that_are_at_no_place_are_not_listed(tmp_path):
    table = pd.DataFrame(patients(1).drop(columns="geometry")).set_index("patient_name")
    with pytest.warns(gs.GeostanpyWarning, match="no maps"):
        path = gs.stan_glm("ill ~ weight", table, **QUICK | {"family": "binomial"}).report(
            tmp_path / "a.html"
        )
    assert MARK not in path.read_text("utf-8") and "Odds ratio" in words_of(path)


def test_no_output_depends_on_a_hidden_count_or_an_unused_column(browser, tmp_path):
    table = planted(long_table(age=AGES))
    table["hidden"] = np.arange(len(table)) % 5 == 0
    outputs = []
    for count in (2, 7):
        table["deaths"] = table["copy"] = table["deaths"].mask(table["hidden"], count)
        formula, hiding = "deaths ~ offset(log(population)) + age", {"censored": "hidden", "censor_point": 9}
        fit = gs.stan_car(formula, table, area="fips", **hiding, **QUICK | {"method": "ep"})
        options = {"age": "age", "standard": "us2000"}
        path, standardised = fit.report(tmp_path / "page.html", **options), fit.to_geodataframe(**options)
        with opened(browser, path) as page:
            outputs.append(path.read_text("utf-8") + downloaded(page) + exported(fit) + standardised.to_csv())
    assert outputs[0] == outputs[1] and MARK not in outputs[0] and "918273645" not in outputs[0]
    for found in (standardised, fit.to_geodataframe(), fit.to_geodataframe(by="row", rates=False)):
        telling = found.filter(regex="observed|residual")
        assert found["censored"].any() and telling.isna().eq(found["censored"], axis=0).all(axis=None)

"""From downloads and long tables to reports, in one command."""

import os
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

FILES = ("--data", "table.csv", "--map", "map.gpkg")
RATES = "deaths ~ offset(log(population)) + income"


@pytest.fixture(autouse=True)
def no_figure(monkeypatch):
    monkeypatch.setattr("geostanpy.cli.fit._write_figure", lambda *_: None)


@pytest.fixture
def panel(folder, counties):
    rng = np.random.default_rng(5)
    cells = [counties.assign(year=year, sex=sex) for year in (2020, 2021, 2022) for sex in "FM"]
    table = pd.concat(cells, ignore_index=True).assign(deaths=lambda t: rng.poisson(t.deaths))
    table.sample(frac=1, random_state=rng).to_csv("table.csv", index=False)
    return gs.join_map(gs.read_table("table.csv"), gs.read_map("map.gpkg"), id="FIPS")


def test_downloads_reach_a_report(tmp_path, monkeypatch, succeeds, fails):
    monkeypatch.chdir(gs.datasets.nc_downloads(tmp_path))
    formula = "Deaths ~ offset(log(Population)) + S1701_C03_001E"
    command = ("fit", "stan_car", formula, "--family", "poisson", "--set", "method=laplace", "-q")
    command += ("--data", "made_up_deaths.txt", "--id", "County Code", "--data", "made_up_poverty.csv")
    command += ("--id", "GEO_ID", "--map", "counties.gpkg", "--map-id", "FIPS", "--set", "censor_point=[1,9]")
    assert "'45001', '45003', '45005' of table 1 are not in the map" in fails(*command)
    printed = succeeds(*command, "--drop-outside", "--report", "--names", "County", "--threshold", "6e-4")
    assert "suppressed" not in printed.err
    slope = gs.load("results/fit.gsfit").summary().loc["S1701_C03_001E"]
    assert abs(slope["mean"] - 0.03) < 3 * slope["sd"] < 0.03
    areas = geopandas.read_file("results/areas.gpkg").set_index("County Code")
    suppressed = gs.read_wonder("made_up_deaths.txt", id="County Code").suppressed[areas.index]
    assert areas.censored.tolist() == areas.observed.isna().tolist() == suppressed.tolist()
    assert areas.exceedance.between(0, 1).all()
    assert "Wake County, NC" in Path("results/report.html").read_text(encoding="utf-8")


def test_a_long_table_gives_results_by_row_and_by_area(panel, succeeds, fails):
    formula, prior = f"{RATES} + sex + rw1(year)", "inv_gamma(1, 0.01, on='variance')"
    command = (
        "fit",
        "stan_car",
        formula,
        "--family",
        "poisson",
        *FILES,
        "--where",
        "name != 'Cañon 0, East'",
    )
    assert "set `area` to 'FIPS'" in fails(*command, "--id", "FIPS")
    settings = ["type=leroux", "method=laplace", f"prior.car_scale={prior}", "prior.car_rho=fixed(0.8)"]
    settings += ["prior.rw1_year_scale=pc(1, 0.01)", "prior.defaults=geostan"]
    succeeds(*command, "--area", "FIPS", *(f"--set={setting}" for setting in settings))

    data = panel.drop(index="01001")
    priors = {"car_scale": gs.inv_gamma(1, 0.01, on="variance"), "car_rho": gs.fixed(0.8)}
    priors |= {"rw1_year_scale": gs.pc(1, 0.01), "defaults": "geostan"}
    options = {
        "type": "leroux",
        "method": "laplace",
        "prior": priors,
        "seed": 0,
        "quiet": True,
    }
    expected = gs.stan_car(formula, data, family="poisson", area="FIPS", **options)
    rows, areas = gs.read_table("results/rows.csv"), geopandas.read_file("results/areas.gpkg")
    assert (
        rows[["FIPS", "year"]].to_numpy().tolist() == data.reset_index()[["FIPS", "year"]].to_numpy().tolist()
    )
    np.testing.assert_allclose(rows.fitted, expected.fitted()["mean"])
    totals = data.groupby(["FIPS", "year"])[["deaths", "population"]].sum()
    areas = areas.set_index(["FIPS", "year"]).loc[totals.index]
    np.testing.assert_allclose(areas.observed, totals.deaths / totals.population)
    assert areas.geom_equals(
        data.geometry.groupby("FIPS").head(1)[totals.index.droplevel(1)], align=False
    ).all()


def test_a_job_file_joins_recodes_and_reports(folder, counties, succeeds, fails):
    old = counties.assign(
        FIPS=counties.FIPS.replace("01001", "01999"), population=[*counties.population[:-1], None]
    )
    old[["FIPS", "deaths", "population"]].to_csv("table.csv", index=False)
    counties[["FIPS", "income"]].rename(columns={"FIPS": "code"}).to_csv("income.csv", index=False, sep=":")
    Path("jobs.toml").write_text(
        f"""
        data = ["table.csv", {{file = "income.csv", id = "code", sep = ":"}}]
        map = "map.gpkg"
        id = "FIPS"
        recode = {{01999 = "01001"}}
        drop_empty = true
        cores = 1
        model = "stan_glm"
        formula = "{RATES}"
        family = "zero_inflated_poisson"
        prior = {{zero_prob = "beta2(1, 9)", beta = "normal(0, 1)"}}
        iter = 60
        chains = 1
        init.intercept = -10
        """
    )
    succeeds("batch", "jobs.toml", "-q")
    fit = gs.load(next(Path("results/fits").iterdir()))
    assert sorted(fit.fitted().index) == counties.FIPS.tolist()[:-1]
    assert "zero_prob" in fit.summary().index
    succeeds("report", "results", "--title", "All <jobs>")
    assert "All &lt;jobs&gt;" in Path("results/report.html").read_text(encoding="utf-8")
    assert "--overwrite" in fails("report", "results")
    assert "no saved fit or folder 'absent'" in fails("report", "absent")


def test_a_batch_announces_suppressed_counts(tmp_path, monkeypatch, succeeds):
    monkeypatch.chdir(gs.datasets.nc_downloads(tmp_path))
    Path("jobs.toml").write_text(
        'data = "made_up_deaths.txt"\nmodel = "stan_glm"\nformula = "Deaths ~ offset(log(Population))"\n'
        'family = "poisson"\niter = 40\nchains = 1\ncores = 1'
    )
    assert "1 of 1 fits, suppressed counts are treated as missing" in succeeds("batch", "jobs.toml", "-q").err


def test_declared_text_may_be_a_covariate(folder, counties, succeeds):
    counties.assign(size=["1", "2", "3+"] * 12).to_csv("table.csv", index=False)
    succeeds("fit", "spatial_filter", "score ~ size", *FILES, "--id", "FIPS", "--text", "size")
    assert "size3+" in pd.read_csv("results/summary.csv").parameter.tolist()


def test_a_folder_that_cannot_be_written_stops_the_fit_before_it_starts(folder, fails, monkeypatch):
    monkeypatch.setattr("geostanpy.cli.fit.call", lambda *_, **__: pytest.fail("The fit was started."))
    assert "table.csv/out" in fails(
        "fit", "spautor", "score ~ 1", *FILES, "--id", "FIPS", "-o", "table.csv/out"
    )


def test_ctrl_c_is_one_line_and_leaves_no_folder(folder, fails, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("geostanpy.cli.fit.call", interrupted)
    assert "Interrupted" in fails("fit", "spautor", "score ~ 1", *FILES, "--id", "FIPS")
    assert not Path("results").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows reports a closed pipe in another way")
def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(
        [sys.executable, "-m", "geostanpy", "doctor"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")

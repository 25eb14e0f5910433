import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import support
from resaved import FORMS

import geostanpy as gs

RATES = "deaths ~ offset(log(population)) + income"
FILES = ("--data", "table.csv", "--map", "map.gpkg", "--id", "FIPS")
POISSON = ("fit", "spgautor", RATES, "--family", "poisson", "--set", "spcov_type=car")


@pytest.fixture
def no_figure(monkeypatch):
    monkeypatch.setattr("geostanpy.cli.fit._write_figure", lambda *_: None)


def estimates(folder="results"):
    return pd.read_csv(Path(folder, "summary.csv"), index_col="parameter")


def test_fit_writes_what_the_library_gives(folder, counties, succeeds):
    printed = succeeds(*POISSON, *FILES)
    shapes = geopandas.read_file("map.gpkg")
    data = shapes.merge(counties).set_index("FIPS")
    expected = gs.spgautor(RATES, data, family="poisson", spcov_type="car")
    pd.testing.assert_frame_equal(gs.load("results/fit.gsfit").summary(), expected.summary())
    np.testing.assert_allclose(estimates()[:2], expected.summary(), rtol=1e-12)
    assert estimates().estimate["range"] == pytest.approx(expected.params["range"])
    areas = geopandas.read_file("results/areas.gpkg").set_index("FIPS")
    np.testing.assert_allclose(areas.fitted, expected.fitted() / data.population)
    np.testing.assert_allclose(areas.observed, data.deaths / data.population)
    assert areas.geometry.geom_equals(data.geometry).all()
    assert areas.crs == data.crs
    assert Path("results/diagnostics.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(Path("results").iterdir())) == 4
    assert "income" in printed.out


def test_a_spatial_filter_writes_its_spatial_term(folder, succeeds, no_figure):
    succeeds("fit", "spatial_filter", RATES, "--family", "poisson", *FILES)
    areas = geopandas.read_file("results/areas.gpkg")
    np.testing.assert_allclose(areas["spatial"], gs.load("results/fit.gsfit").spatial())


def test_resaved_tables_give_the_same_fit(folder, counties, succeeds, no_figure):
    results = {}
    for form, write in FORMS.items():
        Path("table.csv").write_bytes(write(counties))
        succeeds("fit", "spatial_filter", "score ~ income + population", *FILES, "--overwrite", "-q")
        results[form] = Path("results/summary.csv").read_bytes()
    assert [form for form in FORMS if results[form] != results["csv"]] == []


def test_results_are_not_overwritten_unasked(folder, succeeds, fails, no_figure):
    Path("results").mkdir()
    for name in ("summary.csv", "areas.csv", "notes.txt"):
        Path("results", name).write_text("mine")
    assert "--overwrite" in fails(*POISSON, *FILES)
    assert "no column 'y'" in fails("fit", "spautor", "y ~ 1", *FILES, "--overwrite")
    assert Path("results/summary.csv").read_text() == "mine"
    assert succeeds(*POISSON, *FILES, "--overwrite", "--quiet").out == ""
    assert "income" in estimates().index
    assert not Path("results/areas.csv").exists()
    assert Path("results/notes.txt").exists()


def test_a_graph_file_serves_without_a_map(folder, counties, succeeds):
    pairs = support.lattice(6).tocoo()
    ids = counties.FIPS.astype(int).to_numpy()
    pd.DataFrame({"from": ids[pairs.row], "to": ids[pairs.col]}).to_csv("rook.csv", index=False)
    succeeds(*POISSON, "--data", "table.csv", "--id", "FIPS", "--graph", "rook.csv")
    expected = gs.spgautor(RATES, counties, family="poisson", spcov_type="car", C=support.lattice(6))
    np.testing.assert_allclose(estimates()[:2], expected.summary(), rtol=1e-9)
    assert gs.read_table("results/areas.csv").FIPS.tolist() == counties.FIPS.tolist()
    assert Path("results/diagnostics.png").exists()


def test_part_of_a_map_with_a_graph_of_row_numbers(folder, counties, succeeds, fails, no_figure):
    pairs = support.lattice(6).tocoo()
    Path("rook.gwt").write_text("36\n" + "".join(f"{i} {j} 7\n" for i, j in zip(*pairs.coords, strict=True)))
    geopandas.read_file("map.gpkg").assign(number=range(35, -1, -1)).to_file("map.gpkg")
    counties[:30].to_csv("table.csv", index=False)
    assert "no row for the map's areas" in fails(*POISSON, *FILES)
    succeeds(*POISSON, *FILES, "--subset", "--graph", "rook.gwt", "--graph-id", "number", "--binary")
    expected = gs.spgautor(RATES, counties[:30], family="poisson", spcov_type="car", C=support.lattice(5, 6))
    np.testing.assert_allclose(estimates().estimate[:2], expected.coef, rtol=1e-5)


def test_wonder_exports_feed_censoring(folder, counties, succeeds, no_figure):
    deaths = counties.deaths.where(counties.deaths > 9)
    export = {"Notes": "", "County": counties.name, "County Code": counties.FIPS}
    export |= {"Deaths": deaths.astype(object).fillna("Suppressed"), "Population": counties.population}
    export["Deaths"][deaths.idxmax()] = "Missing"
    pd.DataFrame(export).to_csv("wonder.txt", sep="\t", index=False)
    command = ("fit", "stan_glm", "Deaths ~ offset(log(Population))", "--family", "poisson", "--overwrite")
    command += ("--data", "wonder.txt", "--id", "County Code", "--set", "iter=200", "--set", "chains=1", "-q")
    assert "suppressed counts are treated as missing" in succeeds(*command).err
    succeeds(*command, "--set", "censor_point=[1, 9]")
    assert deaths.isna().any()
    assert f"1 missing, {deaths.isna().sum()} censored" in repr(gs.load("results/fit.gsfit"))


def test_priors_and_measurement_error_from_text(folder, counties, succeeds, no_figure):
    settings = ["iter=200", "chains=1", "prior.beta=normal(0, scale=50)", "ME.moe.income=income_moe"]
    options = [word for setting in settings for word in ("--set", setting)]
    succeeds("fit", "stan_glm", "score ~ income", "--data", "table.csv", "--seed", "4", *options)
    ME, prior = gs.prep_me_data({"income": counties.income_moe / 1.645}), {"beta": gs.normal(0, 50)}
    expected = gs.stan_glm("score ~ income", counties, iter=200, chains=1, prior=prior, ME=ME, seed=4)
    pd.testing.assert_frame_equal(gs.load("results/fit.gsfit").summary(), expected.summary())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("fit", "stan_cra", RATES, *FILES), "Did you mean 'stan_car'?"),
        (("fit", "load", RATES, *FILES), "Unknown model 'load'"),
        (("fit", "spgautor", RATES, *FILES), "needs the argument `family`"),
        (("fit", "spgautor"), "required: formula"),
        ((*POISSON,), "Name a table"),
        ((*POISSON, *FILES[:4]), "column of area ids"),
        ((*POISSON, *FILES, "--data", "absent\n.csv"), "No such file"),
        ((*POISSON, *FILES, "--id", "fips"), "Did you mean 'FIPS'?"),
        ((*POISSON, *FILES, "--map", "table.csv"), "holds no shapes"),
        ((*POISSON, *FILES, "--set", "maxiter=5"), "Did you mean 'maxit'?"),
        ((*POISSON, *FILES, "--set", "maxit"), "NAME=VALUE"),
        ((*POISSON, *FILES, "--set", "spcov_initial=spcov_initial(1, 2, 3)"), "Cannot use"),
        ((*POISSON, *FILES, "--output", "table.csv"), "table.csv"),
        (("batch", "table.csv"), "Cannot read 'table.csv'"),
    ],
)
def test_an_error_is_one_line_that_names_the_cause(folder, fails, arguments, cause):
    assert cause in fails(*arguments)


def test_tables_that_would_be_misread_are_refused(folder, counties, fails):
    counties.assign(income=["<1", *counties.income[1:]]).to_csv("table.csv", index=False)
    assert "'<1' among its numbers, in area '01001'" in fails(*POISSON, *FILES)
    pd.concat([counties, counties]).to_csv("table.csv", index=False)
    assert "one row for each area" in fails(*POISSON, *FILES)


@pytest.mark.parametrize("code", ["open('ran', 'w')", "I(__import__('pathlib').Path('ran').touch())"])
def test_no_argument_runs_code(folder, fails, code):
    fails("fit", "spautor", f"score ~ {code}", *FILES)
    for setting in (f"slx=~ {code}", f"re=~ {code}", f"prior.beta={code}", f"prior.beta=normal(0, {code})"):
        fails("fit", "stan_glm", "score ~ income", *FILES, "--set", setting)
    fails("fit", "hglm", "score ~ income", *FILES, "--set", f"random={code}")
    assert not Path("ran").exists()


def test_levels_from_the_data_stay_text(folder, counties, succeeds, no_figure):
    counties.rename(columns={"income": "=cmd|x"}).assign(FIPS="@" + counties.FIPS).to_csv(
        "t.csv", index=False
    )
    succeeds("fit", "hglm", "score ~ `=cmd|x`", "--data", "t.csv", "--id", "FIPS", "--set", "random=high")
    assert "'=cmd|x" in estimates().index
    assert pd.read_csv("results/areas.csv").FIPS[0] == "'@01001"


def test_doctor(tmp_path, monkeypatch, succeeds, fails):
    monkeypatch.setenv("GEOSTANPY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    monkeypatch.delenv("GEOSTANPY_ENGINE", raising=False)
    report = succeeds("doctor").out
    assert all(part in report for part in ("stanli 0.", str(tmp_path / "cache"), "install_cmdstan"))
    monkeypatch.setenv("GEOSTANPY_ENGINE", "cmdstan")
    assert "does not hold a built CmdStan" in fails("doctor")


def test_the_module_runs_as_a_command():
    result = subprocess.run([sys.executable, "-m", "geostanpy", "fti"], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
def test_nothing_private_is_written(folder, counties, succeeds, fails):
    rows = pd.concat([counties.assign(sex="f"), counties.assign(sex="m")], ignore_index=True)
    rows["patient"], rows["hide"] = [f"Secret {k}" for k in rows.index], rows.deaths.between(1, 9)
    command = ["fit", "stan_glm", RATES, "--family", "poisson", "--data", "table.csv", "--map", "map.gpkg"]
    command += ["--area", "FIPS", "--report", "--overwrite", "--set", "method=laplace", "--set", "iter=200"]
    command += ["--set", "censored=hide", "--set", "censor_point=[1, 9]"]
    assert rows.hide.any()
    written = []
    for hidden in (3, 7):
        rows.assign(deaths=rows.deaths.mask(rows.hide, hidden)).to_csv("table.csv", index=False)
        printed = succeeds(*command, "--names", "name")
        files = {file.name: file.read_bytes() for file in Path("results").iterdir()}
        assert [name for name, content in files.items() if b"Secret" in content] == []
        files["areas.gpkg"] = geopandas.read_file("results/areas.gpkg").to_csv()  # the file holds the time
        written.append([files, printed.out])
    assert written[0] == written[1]
    assert "several values" in fails(*command, "--names", "patient")

"""Figures, pages and the command line."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pages import words_of

import geostanpy as gs
from geostanpy.cli import main


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, to, **__: hasattr(to, "touch") and to.touch()
    )


def test_a_figure_shows_each_cell_in_its_place(prevalence, raster, districts):
    surface = prevalence.surface(raster, threshold=0.3)
    figure = gs.plot_surface(surface, borders=districts.to_crs(4326))
    for ax, name in zip(figure.axes, ["mean", "sd", "exceedance"], strict=False):
        mesh, borders = ax.collections
        assert_allclose(mesh.get_array().filled(np.nan), surface[name])
        assert_allclose(mesh.get_coordinates()[0, 0], [500_000, 4_009_000])
        assert_allclose(np.concatenate(borders.get_segments()).min(axis=0), districts.total_bounds[:2])
    assert figure.axes[-1].get_ylabel() == "Probability of being above 0.3"
    with pytest.raises(ValueError, match="must come from"):
        gs.plot_surface(prevalence)


def test_a_page_shows_districts_and_no_point(prevalence, survey, raster, districts, tmp_path):
    table = prevalence.aggregate(districts, newdata=raster, population="under5", threshold=0.3)
    page = prevalence.report(tmp_path / "a.html", surface=prevalence.surface(raster), districts=table)
    words, source = words_of(page), page.read_text("utf-8")
    estimate, interval = words.split("<b>Ring</b>|")[1].split("|")[:2]
    shown = [estimate.split()[0], *interval.split(" to ")]
    assert_allclose(np.array(shown, float), table[["mean", "2.5%", "97.5%"]].iloc[1], atol=0.005)
    assert "averaged over" in words
    assert not any(text in source for text in ("<b>Ring", "application/json", "residuals on the map"))
    with pytest.warns(gs.GeostanpyWarning, match="points may be homes"):
        source = prevalence.report(tmp_path / "b.html").read_text("utf-8")
    assert not any(text in source for text in ("application/json", "residuals on the map"))
    assert "application/json" in prevalence.report(tmp_path / "c.html", survey).read_text("utf-8")
    with pytest.raises(ValueError, match="must be the result of"):
        prevalence.report(tmp_path / "d.html", districts=districts)


def test_the_command_writes_what_python_gives(
    prevalence, cells, raster, districts, tmp_path, monkeypatch, capsys
):
    rioxarray = pytest.importorskip("rioxarray")
    monkeypatch.chdir(tmp_path)
    prevalence.save("fit.gsfit")
    districts.to_file("districts in.gpkg")
    for name in raster:
        raster[name].rio.write_crs(32617).rio.to_raster(f"{name} map.tif")
    command = [
        "surface",
        "fit.gsfit",
        "--grid",
        "under5=under5 map.tif",
        "--at",
        "z=[0, 1]",
        "--threshold",
        "0.3",
    ]
    command += ["--districts", "districts in.gpkg", "--id", "name", "--population", "under5"]
    assert main([*command, "--traceback"]) == 0
    options = {"at": {"z": [0, 1]}, "threshold": 0.3, "seed": 0}
    with rioxarray.open_rasterio("surface.tif") as written:
        assert written.long_name[:3] == ("mean 0", "mean 1", "sd 0")
        assert written.rio.crs == 32617
        assert_allclose(written[:2], prevalence.surface(raster, **options)["mean"])
    table, expected = (
        pd.read_csv("districts.csv"),
        prevalence.aggregate(districts, newdata=raster, population="under5", **options),
    )
    assert_allclose(table["97.5%"], expected["97.5%"])
    assert table["name"][2] == "'=Tiny"
    assert geopandas.read_file("districts.gpkg").crs == 32617
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_job_file_asks_for_surfaces(survey, cells, tmp_path, capsys):
    survey.drop(columns="geometry").to_csv(tmp_path / "survey.csv", index=False)
    cells.to_csv(tmp_path / "cells.csv", index=False)
    job = (
        'model = "splm"\nformula = "log(zinc) ~ z"\ndata = "survey.csv"\nxcoord = "east"\nycoord = "north"\n'
    )
    (tmp_path / "jobs.toml").write_text(
        job + '[surface]\ngrid = "cells.csv"\nundo_log = true\ncrs = "EPSG:32617"\n'
    )
    assert main(["batch", str(tmp_path / "jobs.toml"), "--cores", "1", "--traceback"]) == 0
    (page,) = tmp_path.glob("results/surfaces/*/surface.html")
    assert "zinc." in words_of(page)
    assert "application/json" not in page.read_text("utf-8")
    (tmp_path / "jobs.toml").write_text(job + '[surface]\ngird = "cells.csv"\n')
    assert main(["batch", str(tmp_path / "jobs.toml")]) == 1
    assert "Did you mean 'grid'" in capsys.readouterr().err

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from geostanpy.cli import main


@pytest.fixture(scope="session")
def counties():
    """A clean table for a 6 x 6 grid of counties, whose ids start with a zero."""
    rng = np.random.default_rng(3)
    row, column = np.divmod(np.arange(36), 6)
    trend, income = np.sin(row / 1.5) + np.cos(column / 2), rng.normal(size=36).round(3)
    population = rng.integers(5_000, 2_000_000, 36)
    return pd.DataFrame(
        {
            "FIPS": [f"01{2 * k + 1:03d}" for k in range(36)],
            "name": [f"Cañon {k}, East" for k in range(36)],
            "population": population,
            "income": income,
            "income_moe": 0.2,
            "deaths": rng.poisson(population * np.exp(-10 + 0.3 * income + 0.3 * trend)),
            "score": (1500 + 300 * (income + trend + rng.normal(0, 0.5, 36))).round(2),
            "high": (trend + income + rng.normal(size=36) > 0.4).astype(int),
        }
    )


@pytest.fixture
def folder(tmp_path, monkeypatch, counties):
    """The working directory, with table.csv and, in another order, map.gpkg."""
    monkeypatch.chdir(tmp_path)
    counties.to_csv("table.csv", index=False)
    squares = [shapely.box(k % 6, k // 6, k % 6 + 1, k // 6 + 1) for k in range(36)]
    geopandas.GeoDataFrame(counties[["FIPS"]], geometry=squares, crs=5070)[::-1].to_file("map.gpkg")
    return tmp_path


@pytest.fixture
def succeeds(capsys):
    def succeeds(*arguments):
        status = main(arguments)
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed

    return succeeds


@pytest.fixture
def fails(capsys):
    """Run a command that must fail, and return its one line of error."""

    def fails(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        (line,) = [x for x in capsys.readouterr().err.splitlines() if not x.startswith("geostanpy: warning")]
        assert status != 0
        assert line.startswith("geostanpy: error: ")
        return line

    return fails

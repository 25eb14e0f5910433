"""Measure the report and the aggregates of national panels, on made-up maps with detailed borders."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely
from _measure import in_new_process, peak_gigabytes

import geostanpy as gs


def counties(count: int) -> tuple[Any, Any]:
    """Return a map the size of the US with winding borders, about 500 vertices a county, and its graph."""
    land = shapely.box(0, 0, 4600, 2600)
    seats = shapely.multipoints(np.random.default_rng(1).random((count, 2)) * [4600, 2600])
    plain = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seats, extend_to=land)), land)
    ids = pd.Index([f"{k:05}" for k in range(count)], name="fips")
    graph = gs.shape2mat(geopandas.GeoDataFrame({"fips": ids}, geometry=plain), ids="fips", quiet=True)

    def wind(xy: np.ndarray) -> np.ndarray:
        for wave in (9.0, 2.0, 0.5):
            xy = xy + 0.35 * wave * np.sin(xy[:, ::-1] / wave)
        return xy

    shapes = shapely.transform(shapely.segmentize(plain, 0.5 * np.sqrt(3100 / count)), wind)
    return geopandas.GeoDataFrame({"name": "County " + ids}, ids, geometry=shapes), graph


def measure(count: int, years: int, folder: str | None = None) -> None:
    shapes, graph = counties(count)
    table = pd.MultiIndex.from_product(
        [shapes.index, range(2000, 2000 + years)], names=["fips", "year"]
    ).to_frame(False)
    rng, place = np.random.default_rng(2), shapes.bounds.loc[table["fips"]].to_numpy()
    table["population"] = np.repeat(rng.lognormal(10, 1.3, len(shapes)).round() + 100, years)
    trend = 0.3 * np.sin(place[:, 0] / 500) * np.cos(place[:, 1] / 400) - 0.02 * (table["year"] - 2000)
    table["deaths"] = rng.poisson(0.002 * table["population"] * np.exp(trend))
    formula = "deaths ~ offset(log(population)) + rw1(year)"
    options = {"area": "fips", "C": graph, "method": "laplace", "chains": 1, "seed": 1, "quiet": True}
    fit = gs.stan_icar(formula, table.sample(frac=1, random_state=3), **options)
    print(f"After the fit, peak {peak_gigabytes():.2f} GB")
    print(
        f"{len(table):,} rows, 1,000 draws, {shapely.get_num_coordinates(shapes.geometry).sum():,} vertices"
    )
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(folder or scratch, "counties.html")
        for label, call in {
            "fitted": fit.fitted,
            "aggregate by county and year": lambda: fit.aggregate(["fips", "year"]),
            "report": lambda: fit.report(path, shapes),
        }.items():
            start = time.process_time()
            call()
            print(f"{label:30}{time.process_time() - start:6.1f} CPU seconds, peak {peak_gigabytes():.2f} GB")
        print(f"The report has {path.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    for size in [(200, 5)] if "--quick" in sys.argv else [(3100, 20), (7907, 25)]:
        in_new_process(measure, *size)

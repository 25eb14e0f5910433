"""From Benin's 505 survey clusters to its 77 communes, against `spglm`; and the memory of a million cells."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import xarray
from _measure import BASELINES, cpu_seconds, in_new_process, peak_gigabytes, show

import geostanpy as gs

DATA = BASELINES.parent / "data"
FORMULA = "cbind(indicator, samplesize - indicator) ~ access + evi + temperature"
PEOPLE = "under_5_population"


def benin() -> tuple[pd.DataFrame, pd.DataFrame, geopandas.GeoDataFrame]:
    if not DATA.exists():
        sys.exit("This benchmark needs the data in ../shared, beside the checkout.")
    clusters, grid = (pd.read_csv(DATA / f"benin_{name}.csv") for name in ("stunting", "grid"))
    return clusters, grid, geopandas.read_file(DATA / "benin_communes.gpkg")


def bayesian(clusters: pd.DataFrame) -> Any:
    """Fit a field and cluster effects, with 1,000 draws."""
    formula = f"{FORMULA} + gp(lon, lat) + (1 | cluster_id)"
    return gs.stan_glm(
        formula, clusters, family="binomial", method="ep", chains=1, seed=1, cores=1, quiet=True
    )


def likelihood(clusters: pd.DataFrame, **options: Any) -> Any:
    """Fit a field and a nugget."""
    return gs.spglm(FORMULA, clusters, family="binomial", xcoord="x_km", ycoord="y_km", quiet=True, **options)


def communes(turns: int = 3) -> Any:
    """Time the routes in turn. The peers stop at the cells' draws, and are not charged for the polygons."""
    clusters, grid, shapes = benin()
    matern = gs.spcov_initial("matern", extra=1, known="extra")
    routes = {
        "gp, aggregate: 1,000 draws": (bayesian, {}),
        "spglm Matern, simulate: 250": (likelihood, {"spcov_initial": matern}),
        "spglm exponential, simulate: 250": (likelihood, {}),
    }
    times, fits = [], {}
    for _ in range(turns):
        for label, (model, options) in routes.items():
            start = cpu_seconds()
            fits[model] = fit = model(clusters, **options)
            fitted = cpu_seconds()
            if model is bayesian:
                fit.aggregate(shapes, newdata=grid, population=PEOPLE, seed=1)
            else:
                fit.simulate(grid, samples=250, type="response", seed=1)
            times.append({"route": label, "fit": fitted - start, "whole": cpu_seconds() - start})
    for label, own in pd.DataFrame(times).groupby("route", sort=False):
        show(str(label), own[["fit", "whole"]].median().to_dict())
    return fits[bayesian]


def million(file: Path, method: str) -> dict[str, float]:
    """Map or sum a million cells with three covariates, none masked, from a saved fit."""
    fit, (_, grid, shapes), rng = gs.load(file), benin(), np.random.default_rng(1)
    axes = {name: np.linspace(grid[name].min(), grid[name].max(), 1000) for name in ("lat", "lon")}
    names = ["access", "evi", "temperature", PEOPLE]
    cells = xarray.Dataset({name: (list(axes), rng.choice(grid[name], (1000, 1000))) for name in names}, axes)
    start = cpu_seconds()
    if method == "surface":
        fit.surface(cells, threshold=0.3, seed=1)
    else:
        fit.aggregate(shapes, newdata=cells, population=PEOPLE, seed=1)
    return {"seconds": cpu_seconds() - start, "peak GB": peak_gigabytes()}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        gp, kriged = Path(folder, "gp.gsfit"), Path(folder, "spglm.gsfit")
        communes().save(gp)
        clusters = benin()[0]
        points = geopandas.points_from_xy(clusters["lon"], clusters["lat"], crs=4326).to_crs(32631)
        gs.spglm(FORMULA, geopandas.GeoDataFrame(clusters, geometry=points), family="binomial").save(kriged)
        for file, method in ((gp, "surface"), (gp, "aggregate"), (kriged, "surface")):
            show(f"a million cells: {file.stem} {method}", in_new_process(million, file, method))


if __name__ == "__main__":
    main()

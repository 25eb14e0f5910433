"""A batch from start to finish: write an analyst's files, then fit a model for each cause, sex and year.

The map is North Carolina's, and the deaths are simulated. Run the script twice to see it skip finished fits.

    python scripts/batch_example.py [--output FOLDER] [--quick]
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd

import geostanpy as gs
from geostanpy.cli import main as geostanpy

EFFECTS = {"heart": 0.2, "cancer": 0.05}  # of poverty, on the log rate
JOBS = """\
data = "deaths.csv"
map = "counties.gpkg"
id = "FIPS"
by = ["cause", "sex", "year"]
seed = 1
na_values = ["<10"]

model = "stan_car"
formula = "deaths ~ offset(log(population)) + poverty"
family = "poisson"
censor_point = 9
prior.beta = "normal(0, 1)"
iter = {iterations}
"""


def write_files(folder: Path, years: list[int]) -> None:
    """Write a map, and a table as a European spreadsheet saves one: a title, semicolons, decimal commas."""
    counties, rng = gs.datasets.nc_sids(), np.random.default_rng(1)
    counties[["FIPS", "NAME", "geometry"]].to_file(folder / "counties.gpkg")
    population, poverty = (5 * counties["BIR79"]).astype(int), rng.normal(size=len(counties)).round(2)
    trend = 0.25 * np.sin(counties.bounds["minx"] / 1.5)
    tables = []
    for cause, sex, year in itertools.product(EFFECTS, ["female", "male"], years):
        deaths = rng.poisson(population * np.exp(-6 + EFFECTS[cause] * poverty + trend))
        group = {"FIPS": counties["FIPS"], "cause": cause, "sex": sex, "year": year}
        values = {"deaths": np.where(deaths < 10, "<10", deaths.astype(str)), "population": population}
        tables.append(pd.DataFrame(group | values | {"poverty": poverty}))
    text = pd.concat(tables).to_csv(sep=";", decimal=",", index=False, lineterminator="\n")
    (folder / "deaths.csv").write_text(f"Deaths by county (simulated)\n\n{text}", encoding="utf-8-sig")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("output/batch_example"))
    parser.add_argument("--quick", action="store_true", help="one year and few draws")
    options = parser.parse_args()
    folder = options.output
    folder.mkdir(parents=True, exist_ok=True)
    write_files(folder, [2020] if options.quick else [2020, 2021, 2022])
    (folder / "jobs.toml").write_text(JOBS.format(iterations=100 if options.quick else 2000))

    print(f"$ geostanpy batch {folder / 'jobs.toml'}")
    if status := geostanpy(["batch", str(folder / "jobs.toml")]):
        raise SystemExit(status)

    table = pd.read_csv(folder / "results" / "estimates.csv")
    poverty = table[table["parameter"] == "poverty"].assign(truth=lambda rows: rows["cause"].map(EFFECTS))
    print(
        poverty[["job", "truth", "estimate", "lower", "upper", "converged"]].round(3).to_string(index=False)
    )
    print(f"\n{gs.load(folder / 'results' / poverty['file'].iloc[0])}")


if __name__ == "__main__":
    main()

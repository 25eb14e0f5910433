"""How often districts' 95% intervals hold their true prevalence, for `gp` by EP and for `spglm`.

python scripts/calibration/districts.py [DATA SETS] [FIRST SEED]

Each survey tests 25 people in each of 150 villages, which lie where people live. The log odds is a covariate
plus an exact Matérn field, of a range and sd that vary between surveys, plus village effects. The 60
districts are irregular, and cut through the 900 cells. Their truth comes from Shapely and quadrature.
"""

import sys
import warnings

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy import special
from scipy.spatial.distance import pdist, squareform

import geostanpy as gs

SIDE, VILLAGES, TESTED, DISTRICTS, VILLAGE_SD = 30, 150, 25, 60, 0.3
FORMULA = f"cbind(positive, {TESTED} - positive) ~ z"


def simulate(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, geopandas.GeoSeries, np.ndarray]:
    """Return the villages, the cells, the districts and their true prevalences."""
    rng = np.random.default_rng(seed)
    centres = np.mgrid[:SIDE, :SIDE].reshape(2, -1).T + 0.5
    towns = rng.uniform(0, SIDE, (5, 2))
    density = 1 + 5 * np.exp(-((centres[:, None] - towns) ** 2).sum(axis=2) / 12).sum(axis=1)
    people = 100 * density * rng.lognormal(0, 0.5, len(centres))
    homes = rng.choice(len(centres), VILLAGES, p=people / people.sum())
    places = np.r_[centres, centres[homes] + rng.uniform(-0.5, 0.5, (VILLAGES, 2))]
    scaled = np.sqrt(8) * pdist(places) / (SIDE * rng.uniform(0.2, 0.7))
    root = np.linalg.cholesky(squareform(scaled * special.k1(scaled)) + (1 + 1e-9) * np.eye(len(places)))
    z = rng.normal(size=len(centres))
    eta = -1 + 0.4 * np.r_[z, z[homes]] + rng.uniform(0.5, 1.2) * root @ rng.normal(size=len(places))

    cells = pd.DataFrame(centres, columns=["x", "y"]).assign(z=z, people=people)
    villages = pd.DataFrame(places[-VILLAGES:], columns=["x", "y"]).assign(
        z=z[homes], village=range(VILLAGES)
    )
    villages["positive"] = rng.binomial(TESTED, special.expit(rng.normal(eta[-VILLAGES:], VILLAGE_SD)))
    seats = shapely.multipoints(rng.uniform(0, SIDE, (DISTRICTS, 2)))
    country = shapely.box(0, 0, SIDE, SIDE)
    districts = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(seats, extend_to=country)), country
    )
    squares = shapely.box(*(centres - 0.5).T, *(centres + 0.5).T)
    weights = shapely.area(shapely.intersection(districts[:, None], squares)) * people
    effects = VILLAGE_SD * special.ndtri((np.arange(400) + 0.5) / 400)
    prevalence = special.expit(eta[: len(centres), None] + effects).mean(axis=1)
    return villages, cells, geopandas.GeoSeries(districts), weights @ prevalence / weights.sum(axis=1)


def coverage(seed: int, names: tuple[str, ...] = ("gp", "spglm")) -> dict[str, float]:
    """Return the share of one survey's districts that each fit covers, and whether it warned."""
    villages, cells, districts, truth = simulate(seed)
    options = {"data": villages, "family": "binomial", "quiet": True}
    matern = gs.spcov_initial("matern", extra=1, known="extra")
    fits = {
        "gp": lambda: gs.stan_glm(
            f"{FORMULA} + gp(x, y) + (1 | village)", method="ep", chains=1, seed=seed, cores=1, **options
        ),
        "spglm": lambda: gs.spglm(FORMULA, xcoord="x", ycoord="y", spcov_initial=matern, **options),
    }
    found = {}
    for name in names:
        with warnings.catch_warnings(record=True, action="always", category=gs.GeostanpyWarning) as caught:
            table = fits[name]().aggregate(districts, newdata=cells, population="people", seed=seed)
        found[name] = np.mean((table["2.5%"] <= truth) & (truth <= table["97.5%"]))
        found[f"{name} warned"] = len(caught) > 0
    return found


def main(count: int = 50, first: int = 1) -> None:
    results = []
    for seed in range(first, first + count):
        results.append(coverage(seed))
        print(seed, *(f"{name} {value:.3f}" for name, value in results[-1].items()), sep="  ", flush=True)
    # Districts of one survey err together, so the Monte Carlo error is that between surveys.
    print((100 * pd.DataFrame(results, dtype=float).agg(["mean", "sem"])).round(1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The coverage of two slopes, when 30% of one covariate is missing at random and the other is correlated.

    python scripts/calibration/imputation.py [data sets] [gaussian | poisson]

On a map of 100 areas, x is 0.7 z plus a spatial field, and its chance of being missing rises with z. The
outcome depends on x alone, so any effect that the model gives to z has leaked from x. Each data set is fitted
with `impute`, with the mean in each gap, and with nothing missing.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

import geostanpy as gs

SIDE, MISSING = 10, 0.3
SLOPES = pd.Series({"x": 0.5, "z": 0.0})


def simulate(W: sparse.csr_array, family: str, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    """Return complete data, and which areas lack x."""
    n = W.shape[0]
    z, own = np.linalg.solve(np.eye(n) - 0.7 * W, rng.normal(0, 0.8, (n, 2))).T
    data = pd.DataFrame({"x": 0.7 * z + 0.7 * own, "z": z})
    eta = 2 + data @ SLOPES
    data["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.4)
    chances = special.expit(z)
    gaps = rng.choice(n, round(MISSING * n), replace=False, p=chances / chances.sum())
    return data, pd.Series(data.index.isin(gaps))


def study(count: int, family: str) -> pd.DataFrame:
    """Return the bias, the width and the coverage of 95% intervals, for each treatment and slope."""
    W, found = gs.row_standardize(gs.adjacency_matrix(SIDE, SIDE)), []
    for seed in range(count):
        data, gaps = simulate(W, family, np.random.default_rng(seed))
        x = data["x"].mask(gaps)
        treatments: dict[str, tuple[pd.Series, dict[str, Any]]] = {
            "imputed": (x, {"impute": ["x"]}),
            "mean in the gaps": (x.fillna(x.mean()), {"method": "ep"}),
            "complete": (data["x"], {"method": "ep"}),
        }
        for name, (column, options) in treatments.items():
            options |= {"C": W, "family": family, "chains": 1, "iter": 700, "seed": seed, "quiet": True}
            table = gs.stan_glm("y ~ x + z", data.assign(x=column), **options).summary().loc[SLOPES.index]
            lower, upper = table["2.5%"], table["97.5%"]
            scores = {
                "bias": table["mean"] - SLOPES,
                "width": upper - lower,
                "covered": SLOPES.between(lower, upper),
            }
            found.append(pd.DataFrame(scores).rename_axis("slope").reset_index().assign(treatment=name))
    return pd.concat(found).groupby(["treatment", "slope"], sort=False).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.ConvergenceWarning)  # one short chain seldom passes every check
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    print(study(count, sys.argv[2] if sys.argv[2:] else "gaussian").round(3))

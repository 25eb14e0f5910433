"""Coverage of the autologistic model's 95% intervals, on data from a long NumPy Gibbs run."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import geostanpy as gs

SIDE = 20
TRUTH = pd.Series({"intercept": -0.3, "x": 1.5, "w": 0.7, "eta": 0.5})
FITS = {
    "autologistic PL sandwich": {"confint": "sandwich", "bootit": 300},
    "autologistic PL bootstrap": {"confint": "bootstrap", "bootit": 300},
    "autologistic Bayes": {"method": "Bayes", "trainit": 1000, "minit": 5000, "tol": 1},
}


def neighbour_sums(grids: np.ndarray) -> np.ndarray:
    padded = np.pad(grids, [(0, 0), (1, 1), (1, 1)])
    return padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]


def gibbs(linear: np.ndarray, datasets: int, rng: np.random.Generator) -> np.ndarray:
    """Run one chain for each data set, for some 20 times as long as it takes to forget its start."""
    linear = linear.reshape(1, SIDE, SIDE)
    black = np.indices((SIDE, SIDE)).sum(axis=0) % 2 == 0
    z = np.zeros((datasets, SIDE, SIDE))
    for step in range(400):
        odds = linear + TRUTH["eta"] * neighbour_sums(z - special.expit(linear))
        z = np.where(black == step % 2, rng.random(z.shape) < special.expit(odds), z)
    return z.reshape(datasets, -1)


def coverage(datasets: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": np.tile(np.linspace(-0.5, 0.5, SIDE), SIDE), "w": rng.normal(size=SIDE**2)})
    outcomes = gibbs((TRUTH["intercept"] + data @ TRUTH[["x", "w"]]).to_numpy(), datasets, rng)
    A, rows = gs.adjacency_matrix(SIDE, SIDE), []
    for model, options in FITS.items():
        with warnings.catch_warnings(action="ignore", category=gs.GeostanpyWarning):
            tables = [
                gs.autologistic("Z ~ x + w", data.assign(Z=z), C=A, seed=rng, quiet=True, **options).summary()
                for z in outcomes
            ]
        share = sum(TRUTH.between(table["lower"], table["upper"]) for table in tables) / datasets
        rows += [(model, name, datasets, value) for name, value in share.items()]
    return pd.DataFrame(rows, columns=["model", "parameter", "datasets", "coverage"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    print(coverage(**vars(parser.parse_args())).to_string(index=False))

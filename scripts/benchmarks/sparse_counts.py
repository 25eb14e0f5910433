"""Convergence at default settings on 500 areas, with a mean count of 0.5, 5 and 500."""

import functools
import sys

import numpy as np
import pandas as pd
from _measure import measure, show

import geostanpy as gs


def simulate(mean_count: float, seed: int) -> pd.DataFrame:
    """Return counts with uneven exposures and a CAR field (rho 0.95, scale 0.6) on a 20 by 25 lattice."""
    rng, A = np.random.default_rng(seed), gs.adjacency_matrix(20, 25).toarray()
    root = np.linalg.cholesky(np.diag(A.sum(axis=1)) - 0.95 * A)
    phi, x = 0.6 * np.linalg.solve(root.T, rng.normal(size=500)), rng.normal(size=500)
    exposure, risk = rng.lognormal(0, 0.5, 500), np.exp(phi + 0.2 * x)
    exposure *= mean_count / np.mean(exposure * risk)
    return pd.DataFrame({"y": rng.poisson(exposure * risk), "x": x, "exposure": exposure})


def main(quick: bool = False) -> None:
    A = gs.adjacency_matrix(20, 25)
    models = {
        "car": functools.partial(gs.stan_car, C=A),
        "sar": functools.partial(gs.stan_sar, C=gs.row_standardize(A)),
        "bym2": functools.partial(gs.stan_icar, C=A, type="bym2"),
    }
    for mean_count in (500,) if quick else (0.5, 5, 500):
        for seed in (1,) if quick else (1, 2):
            data = simulate(mean_count, seed)
            for name, model in models.items():
                call = functools.partial(model, "y ~ x + offset(log(exposure))", data, family="poisson")
                show(f"{name}, mean {mean_count}, data set {seed}", measure(call, seed=seed)[0])


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)

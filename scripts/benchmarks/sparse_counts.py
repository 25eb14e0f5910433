"""Convergence at default settings on 500 areas, with a mean count of 0.5, 5 and 500."""

import functools
import sys

import numpy as np
import pandas as pd
from _measure import measure, show

import geostanpy as gs

MODELS, MEANS = ("car", "sar", "bym2"), (0.5, 5, 500)


def simulate(mean_count: float, seed: int) -> pd.DataFrame:
    """Return counts with uneven exposures and a CAR field (rho 0.95, scale 0.6) on a 20 by 25 lattice."""
    rng, A = np.random.default_rng(seed), gs.adjacency_matrix(20, 25).toarray()
    root = np.linalg.cholesky(np.diag(A.sum(axis=1)) - 0.95 * A)
    phi, x = 0.6 * np.linalg.solve(root.T, rng.normal(size=500)), rng.normal(size=500)
    exposure, risk = rng.lognormal(0, 0.5, 500), np.exp(phi + 0.2 * x)
    exposure *= mean_count / np.mean(exposure * risk)
    return pd.DataFrame({"y": rng.poisson(exposure * risk), "x": x, "exposure": exposure})


def model_call(model: str, mean_count: float, seed: int) -> functools.partial:
    """Return the fit of one of the `MODELS` to a simulated data set."""
    A = gs.adjacency_matrix(20, 25)
    function, options = {
        "car": (gs.stan_car, {"C": A}),
        "sar": (gs.stan_sar, {"C": gs.row_standardize(A)}),
        "bym2": (gs.stan_icar, {"C": A, "type": "bym2"}),
    }[model]
    data = simulate(mean_count, seed)
    return functools.partial(function, "y ~ x + offset(log(exposure))", data, family="poisson", **options)


def main(quick: bool = False) -> None:
    for mean_count in MEANS[-1:] if quick else MEANS:
        for model in MODELS:
            show(f"{model}, mean {mean_count}", measure(model_call(model, mean_count, 1), seed=1)[0])


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)

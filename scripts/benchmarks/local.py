"""Nearest-neighbour fits against exact ones, and against GPBoost, in CPU seconds on one thread.

    python scripts/benchmarks/local.py [accuracy] [gpboost] [growth] [kriging]

The comparison with GPBoost needs ``pip install gpboost``, and takes some minutes.
"""

import os
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from _measure import cpu_seconds, in_new_process, peak_gigabytes, show
from scipy import ndimage, special

import geostanpy as gs

HELD_OUT, RANGE, NUGGET = 2000, 0.1, 0.25


def survey(family: str, n: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return data and held-out rows on the unit square, with an exponential field of unit variance."""
    rng, cells = np.random.default_rng(1), 2048
    lag = np.minimum(np.arange(cells), cells - np.arange(cells)) * 2 / cells
    spectrum = np.fft.rfft2(np.exp(-np.hypot(lag[:, None], lag) / RANGE)).real.clip(0)
    field = np.fft.irfft2(np.sqrt(spectrum) * np.fft.rfft2(rng.normal(size=(cells, cells))))
    xy, x = rng.random((2, n + HELD_OUT)), rng.normal(size=n + HELD_OUT)
    eta = 0.5 + 0.5 * x + ndimage.map_coordinates(field, xy * cells / 2, order=1)
    if family == "gaussian":
        y = rng.normal(eta, np.sqrt(NUGGET))
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    data = pd.DataFrame({"east": xy[0], "north": xy[1], "x": x, "eta": eta, "y": y})
    return data[:n], data[n:]


def fit(family: str, data: pd.DataFrame, local: Any) -> Any:
    """Fit the model with its defaults."""
    options = {"xcoord": "east", "ycoord": "north", "local": local, "quiet": True}
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        if family == "gaussian":
            return gs.splm("y ~ x", data, **options)
        return gs.spglm("y ~ x", data, family=family, **options)


def measure(package: str, family: str, n: int, neighbors: int = 20) -> dict[str, float]:
    """Fit, and predict the held-out rows with variances. The error is that of the linear predictor."""
    data, new = survey(family, n)
    if package == "gpboost":
        import gpboost

        start = cpu_seconds()
        model = gpboost.GPModel(
            gp_coords=data[["east", "north"]].to_numpy(),
            cov_function="exponential",
            likelihood=family,
            gp_approx="vecchia",
            num_neighbors=neighbors,
            num_parallel_threads=1,
            matrix_inversion_method="cholesky",  # for these counts, several times faster than its default
        )
        model.fit(y=data.y.to_numpy(float), X=np.c_[np.ones(n), data.x])
        fitted, converged = cpu_seconds(), {}
        predicted = model.predict(
            gp_coords_pred=new[["east", "north"]].to_numpy(),
            X_pred=np.c_[np.ones(len(new)), new.x],
            predict_var=True,
            predict_response=False,
        )["mu"]
    else:
        start = cpu_seconds()
        model = fit(family, data, {"neighbors": neighbors})
        fitted, converged = cpu_seconds(), {"converged": model.converged}
        predicted = model.predict(new, se_fit=True)["fit"]
    figures = {"fit": fitted - start, "predict": cpu_seconds() - fitted, "GB": peak_gigabytes()}
    return figures | {"rmse": np.sqrt(np.mean((predicted - new.eta) ** 2))} | converged


def _accuracy() -> None:
    for family in ("gaussian", "poisson", "binomial"):
        data, new = survey(family, 2000)
        local, exact = (fit(family, data, local) for local in (True, False))
        ours, theirs = (model.predict(new, se_fit=True) for model in (local, exact))
        figures = {
            "coefficients": (abs(local.coef - exact.coef) / exact.summary().se).max(),
            "predictions": (abs(ours.fit - theirs.fit) / theirs.se).max(),
            "relative se": abs(ours.se / theirs.se - 1).max(),
        }
        show(f"{family} 2,000", figures)


def accuracy() -> None:
    """Print the largest differences from the exact fit on 2,000 points, in its standard errors."""
    in_new_process(_accuracy)


def against_gpboost() -> None:
    """Print both packages' figures, and the ratio of their times to fit."""
    for family, n in (("gaussian", 100_000), ("poisson", 10_000)):
        show(f"{family} {n:,} geostanpy", ours := in_new_process(measure, "geostanpy", family, n))
        theirs = in_new_process(measure, "gpboost", family, n)
        show(f"{family} {n:,} GPBoost", theirs | {"times as slow": theirs["fit"] / ours["fit"]})


def growth() -> None:
    """Print time and memory from 10,000 to 100,000 points."""
    for family in ("gaussian", "poisson"):
        for n in (10_000, 100_000):
            show(f"{family} {n:,}", in_new_process(measure, "geostanpy", family, n))


def _million_cells() -> dict[str, float]:
    model = fit("gaussian", survey("gaussian", 100_000)[0], True)
    east, north = np.mgrid[0:1:1000j, 0:1:1000j].reshape(2, -1)
    start = cpu_seconds()
    model.predict(pd.DataFrame({"east": east, "north": north, "x": 0.0}), se_fit=True)
    return {"predict": cpu_seconds() - start, "GB": peak_gigabytes()}


def kriging() -> None:
    """Print the cost of kriging a million cells, with standard errors, from 100,000 points."""
    show("1,000,000 cells", in_new_process(_million_cells))


if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the processes that measure
    parts = {"accuracy": accuracy, "gpboost": against_gpboost, "growth": growth, "kriging": kriging}
    for name in sys.argv[1:] or parts:
        parts[name]()

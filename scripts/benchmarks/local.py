"""Nearest-neighbour fits against exact ones, and against GPBoost, in CPU seconds on one thread.

    python scripts/benchmarks/local.py [accuracy] [gpboost] [prediction] [growth] [kriging] [--points 100000]

Both packages use 30 neighbours. `gpboost` and `prediction` need ``pip install gpboost``.
"""

import argparse
import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
from _measure import cpu_seconds, in_new_process, peak_gigabytes, show
from scipy import ndimage, special

import geostanpy as gs

HELD_OUT, RANGE, NUGGET, NEIGHBORS = 2000, 0.1, 0.25, 30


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


def fit(family: str, data: pd.DataFrame, local: Any, known: bool = False) -> Any:
    """Fit the model with its defaults, or with the true covariance as `known`."""
    options = {"xcoord": "east", "ycoord": "north", "local": local, "quiet": True}
    if known:
        options["spcov_initial"] = gs.spcov_params("exponential", de=1, ie=NUGGET, range=RANGE)
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        if family == "gaussian":
            return gs.splm("y ~ x", data, **options)
        return gs.spglm("y ~ x", data, family=family, **options)


def measure(package: str, family: str, n: int, known: bool = False) -> dict[str, float]:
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
            num_neighbors=NEIGHBORS,
            num_parallel_threads=1,
            matrix_inversion_method="cholesky",  # for these counts, several times faster than its default
        )
        truth = {"init_cov_pars": np.array([NUGGET, 1, RANGE]), "estimate_cov_par_index": [0, 0, 0]}
        model.fit(y=data.y.to_numpy(float), X=np.c_[np.ones(n), data.x], params=truth if known else None)
        fitted, converged = cpu_seconds(), {}
        predicted = model.predict(
            gp_coords_pred=new[["east", "north"]].to_numpy(),
            X_pred=np.c_[np.ones(len(new)), new.x],
            predict_var=True,
            predict_response=False,
        )["mu"]
    else:
        start = cpu_seconds()
        model = fit(family, data, True, known)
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


def accuracy(_: int) -> None:
    """Print the largest differences from the exact fit on 2,000 points, in its standard errors."""
    in_new_process(_accuracy)


def _beside_gpboost(family: str, n: int, known: bool) -> None:
    show(f"{family} {n:,} geostanpy", ours := in_new_process(measure, "geostanpy", family, n, known))
    theirs = in_new_process(measure, "gpboost", family, n, known)
    ratios = {f"{step} ratio": theirs[step] / ours[step] for step in ("fit", "predict")}
    show(f"{family} {n:,} GPBoost", theirs | ratios)


def against_gpboost(points: int) -> None:
    """Print both packages' figures, and GPBoost's times over ours. Counts have a tenth of the points."""
    _beside_gpboost("gaussian", points, False)
    _beside_gpboost("poisson", points // 10, False)


def prediction(points: int) -> None:
    """Do the same for Gaussian data with the true covariance, which spares the search."""
    _beside_gpboost("gaussian", points, True)


def growth(points: int) -> None:
    """Print time and memory for a tenth of the points, and for all."""
    for family in ("gaussian", "poisson"):
        for n in (points // 10, points):
            show(f"{family} {n:,}", in_new_process(measure, "geostanpy", family, n))


def _million_cells(points: int) -> dict[str, float]:
    model = fit("gaussian", survey("gaussian", points)[0], True, known=True)
    east, north = np.mgrid[0:1:1000j, 0:1:1000j].reshape(2, -1)
    start = cpu_seconds()
    model.predict(pd.DataFrame({"east": east, "north": north, "x": 0.0}), se_fit=True)
    return {"predict": cpu_seconds() - start, "GB": peak_gigabytes()}


def kriging(points: int) -> None:
    """Print the cost of kriging a million cells, with standard errors."""
    show("1,000,000 cells", in_new_process(_million_cells, points))


if __name__ == "__main__":
    # For the processes that measure.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", GEOSTANPY_CORES="1")
    parts = {
        part.__name__.removeprefix("against_"): part
        for part in (accuracy, against_gpboost, prediction, growth, kriging)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--points", type=int, default=100_000, help="the size of the data")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.points)

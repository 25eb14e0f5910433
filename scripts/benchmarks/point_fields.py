"""``gp()`` by EP against GPBoost, and its growth with the data, in CPU seconds on one thread.

    python scripts/benchmarks/point_fields.py [gpboost] [growth]

The comparison needs ``pip install gpboost``, and ``../shared/data/pcod.csv``.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import cpu_seconds, in_new_process, peak_gigabytes, show
from scipy import ndimage

import geostanpy as gs

PCOD = Path(__file__).resolve().parents[3] / "shared" / "data" / "pcod.csv"
OPTIONS = {"method": "ep", "seed": 1, "quiet": True, "cores": 1, "iter": 500}  # 1,000 draws
RANGE, HELD_OUT = 0.2, 2000


def tows(neighbors: int | None) -> dict[str, float]:
    """Fit four fifths of the tows and score the rest: by GPBoost with so many `neighbors`, or by gp()."""
    data = pd.read_csv(PCOD)
    held = np.random.default_rng(1).random(len(data)) < 0.2
    train, new = data[~held], data[held]
    if neighbors is None:
        fit_model, start = gs.stan_glm, cpu_seconds()
        fit = fit_model(
            "present ~ depth_scaled + depth_scaled2 + gp(X, Y)", train, family="binomial", **OPTIONS
        )
        seconds, p = cpu_seconds() - start, fit.predict(new, type="response", seed=1)["mean"]
    else:
        import gpboost

        X, places = (
            np.c_[np.ones(len(data)), data.depth_scaled, data.depth_scaled2],
            data[["X", "Y"]].to_numpy(),
        )
        start = cpu_seconds()
        model = gpboost.GPModel(
            gp_coords=places[~held],
            cov_function="matern",
            cov_fct_shape=1.0,
            likelihood="bernoulli_logit",
            gp_approx="vecchia",
            num_neighbors=neighbors,
            num_parallel_threads=1,
            matrix_inversion_method="cholesky",  # here faster than its iterative methods, and than "fitc"
        )
        model.fit(y=train.present.to_numpy(float), X=X[~held])
        seconds, p = cpu_seconds() - start, model.predict(gp_coords_pred=places[held], X_pred=X[held])["mu"]
    return {"fit": seconds, "log score": np.log(np.where(new.present, p, 1 - p)).mean()}


def against_gpboost() -> None:
    """Print both packages' figures, and the ratio of their times to fit."""
    show("geostanpy", ours := in_new_process(tows, None))
    for neighbors in (10, 20):
        theirs = in_new_process(tows, neighbors)
        show(f"GPBoost, {neighbors} neighbours", theirs | {"times as slow": theirs["fit"] / ours["fit"]})


def survey(n: int) -> dict[str, float]:
    """Fit normal outcomes on the unit square, with a field and noise of variance one, and score new rows."""
    rng, cells = np.random.default_rng(1), 1024
    frequencies = np.pi * np.fft.fftfreq(cells, 1 / cells)  # on a torus twice as wide as the square
    root = 1 / (8 / RANGE**2 + frequencies[:, None] ** 2 + frequencies**2)
    field = np.fft.ifft2(root / np.sqrt(np.mean(root**2)) * np.fft.fft2(rng.normal(size=root.shape))).real
    places, x = rng.random((2, n + HELD_OUT)), rng.normal(size=n + HELD_OUT)
    eta = 0.5 * x + ndimage.map_coordinates(field, places * cells / 2, order=1)
    data = pd.DataFrame({"east": places[0], "north": places[1], "x": x, "y": rng.normal(eta)})
    with warnings.catch_warnings(record=True) as caught:
        fit_model, start = gs.stan_glm, cpu_seconds()
        fit = fit_model("y ~ x + gp(east, north)", data[:n], **OPTIONS)
    figures = {"fit": cpu_seconds() - start, "GB": peak_gigabytes(), "warnings": len(caught)}
    for warning in caught:
        print(warning.message)
    new = fit.predict(data[n:], seed=1)
    covered = (new["2.5%"] < eta[n:]) & (eta[n:] < new["97.5%"])
    return figures | {"range": fit.summary().loc["gp_range", "50%"], "95% coverage": covered.mean()}


def growth() -> None:
    """Print time and memory from 10,000 to 100,000 points."""
    for n in (10_000, 100_000):
        show(f"{n:,} points", in_new_process(survey, n))


if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the processes that measure
    parts = {"gpboost": against_gpboost, "growth": growth}
    for name in sys.argv[1:] or parts:
        parts[name]()

"""Gaussian SAR and CAR models up to a million cells, against one LU factorisation; a large Poisson CAR.

Name gaussian or poisson, and any sides of the Gaussian rasters, as arguments to run only those.
"""

import contextlib
import functools
import io
import sys
import warnings

import numpy as np
import pandas as pd
from _measure import cpu_seconds, in_new_process, measure, peak_gigabytes, show
from scipy import sparse
from scipy.sparse.linalg import splu

import geostanpy as gs

RHO = 0.7


def simulate(side: int) -> tuple[pd.DataFrame, sparse.csr_array, sparse.csr_array]:
    """Return data from a spatial error model on a square raster, with its adjacency and weights."""
    rng, A = np.random.default_rng(side), gs.adjacency_matrix(side, side)
    W, (x, noise) = gs.row_standardize(A), rng.normal(size=(2, side**2))
    error = noise
    for _ in range(60):
        error = noise + RHO * (W @ error)
    return (
        pd.DataFrame({"x": x, "y": 1 + 0.5 * x + error, "count": rng.poisson(20 * np.exp(error / 4))}),
        A,
        W,
    )


def one_lu(side: int) -> float:
    W, start = simulate(side)[2], cpu_seconds()
    splu(sparse.csc_array(sparse.eye_array(side**2) - RHO * W))
    return cpu_seconds() - start


def gaussian(model: str, side: int) -> dict[str, float]:
    def call(size: int) -> functools.partial:
        data, A, W = simulate(size)
        if model == "CAR":
            return functools.partial(gs.stan_car, "y ~ x", data, C=A)
        return functools.partial(gs.stan_sar, "y ~ x", data, C=W, type=model)

    measure(call(10), iter=100)  # imports, and stanc
    figures, fit = measure(call(side), seed=1)
    if model == "SLM":
        for name in ("fitted", "impacts"):
            start = cpu_seconds()
            getattr(fit, name)()
            figures[f"{name} seconds"] = cpu_seconds() - start
    return figures | {"GB": peak_gigabytes()}


def spreg_point_estimate(side: int) -> float:
    import spreg
    from libpysal.weights import WSP

    data, _, W = simulate(side)
    weights, start = WSP(sparse.csr_matrix(W)).to_W(), cpu_seconds()
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        spreg.ML_Error(data[["y"]].to_numpy(), data[["x"]].to_numpy(), weights, method="LU")
    return cpu_seconds() - start


def poisson(side: int) -> dict[str, float]:
    """Keep the default 4,000 draws, which decide the memory, after a short warm-up."""
    data, A, _ = simulate(side)
    figures, fit = measure(
        functools.partial(gs.stan_car, "count ~ x", data, C=A, family="poisson"),
        seed=1,
        iter=1150,
        warmup=150,
    )
    fit.fitted()
    return figures | {"GB": peak_gigabytes()}


def main(quick: bool = False, only: tuple[str, ...] = ()) -> None:
    if "poisson" not in only:
        for side in [int(word) for word in only if word.isdigit()] or ((40,) if quick else (100, 317, 1000)):
            lu = in_new_process(one_lu, side)
            for model in ("SEM", "SLM", "CAR"):
                figures = in_new_process(gaussian, model, side)
                show(f"{model}, {side**2:,} cells", figures | {"times one LU": figures["seconds"] / lu})
        side = 40 if quick else 100
        show(f"spreg ML_Error, {side**2:,} cells", {"seconds": in_new_process(spreg_point_estimate, side)})
    if "gaussian" not in only:
        side = 20 if quick else 174
        show(f"Poisson CAR, {side**2:,} areas", in_new_process(poisson, side))


if __name__ == "__main__":
    main("--quick" in sys.argv, tuple(sys.argv[1:]))

"""Throughput of `fit_many` on two local workers against one, in wall time. It needs an idle machine."""

import sys
import tempfile
import time
import warnings

import joblib
import numpy as np
import pandas as pd

import geostanpy as gs

SIDE = 12
GRAPH = gs.adjacency_matrix(SIDE, SIDE)


def timed(fits: int, cores: int) -> tuple[float, pd.DataFrame]:
    """Fit and save a Poisson CAR model for each of some simulated years."""
    rng = np.random.default_rng(1)
    row, column = np.divmod(np.tile(np.arange(SIDE**2), fits), SIDE)
    x = rng.normal(size=len(row))
    y = rng.poisson(np.exp(3 + 0.3 * x + 0.4 * np.sin(row / 2) * np.cos(column / 3)))
    data = pd.DataFrame({"year": np.repeat(np.arange(fits), SIDE**2), "x": x, "y": y})
    model = {"C": GRAPH, "family": "poisson", "chains": 2, "iter": 400}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.ConvergenceWarning)
        start = time.perf_counter()
        table = gs.fit_many(
            gs.stan_car, "y ~ x", data, by="year", output=folder, cores=cores, quiet=True, **model
        )
        seconds = time.perf_counter() - start
    assert (table["status"] == "done").all(), table["error"].dropna().iloc[0]
    return seconds, table


def main(quick: bool = False) -> None:
    timed(1, 1)  # imports, and compiles the program if it is not in the cache
    fits = 4 if quick else 2 * max(4, round(7 / (timed(2, 1)[0] / 2)))  # about 14 s on one worker
    runs = {
        "one worker": timed(fits, 1),
        "two workers, with their start-up": timed(fits, 2),
        "two workers, already started": timed(fits, 2),
    }
    serial, expected = runs["one worker"]
    print(f"{fits} Poisson CAR fits of {SIDE**2} areas, on a machine with {joblib.cpu_count()} cores")
    for name, (seconds, table) in runs.items():
        pd.testing.assert_frame_equal(table, expected, check_exact=True)
        print(f"{name:<34}{seconds:7.1f} s{fits / seconds:7.2f} fits/s{serial / seconds:7.2f} times")


if __name__ == "__main__":
    main("--quick" in sys.argv)

"""The size of hglm's likelihood-ratio test of a variance component, on data with no random effects."""

import argparse
import warnings

import numpy as np
import pandas as pd

import geostanpy as gs

SIDE, GROUPS = 8, 16
CASES = ["gaussian IID", "poisson IID", "gaussian CAR", "poisson CAR"]


def size(datasets: int, seed: int, only: str = "") -> pd.DataFrame:
    """Return the share of data sets on which the test rejects at 5%."""
    A, n, records = gs.adjacency_matrix(SIDE, SIDE), SIDE**2, []
    for case in (case for case in CASES if only in case):
        (family, kind), rng, rejected = case.split(), np.random.default_rng(seed), 0
        options = {"family": family, "fix_disp": None if family == "gaussian" else 1, "quiet": True}
        for _ in range(datasets):
            x = rng.normal(size=n)
            y = rng.normal(x) if family == "gaussian" else rng.poisson(np.exp(1.5 + 0.3 * x))
            data = pd.DataFrame({"y": y, "x": x, "g": np.arange(n) % GROUPS})
            with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
                fit = gs.hglm("y ~ x", data, random=gs.CAR(A) if kind == "CAR" else "g", conv=1e-5, **options)
                rejected += fit.lrt()["p_value"] <= 0.05
        records.append((f"hglm lrt {case}", datasets, rejected / datasets))
    return pd.DataFrame(records, columns=["test", "datasets", "size"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    print(size(**vars(parser.parse_args())).round(3).to_string(index=False))

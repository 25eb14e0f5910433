"""Check the models on simulated data: rank calibration of Bayesian fits, and interval coverage of the rest.

The exit status is 1 if a Stan model is miscalibrated or a deliberately wrong one is not caught. Coverage is
only reported, as those intervals are approximate. GEOSTANPY_ENGINE chooses the Stan engine.
"""

import argparse
import fnmatch
import importlib
import sys
from typing import Any

import joblib
import pandas as pd
from calibration import stan_models
from tqdm import tqdm

STAN = [*stan_models.CASES, *stan_models.WRONG]
COVERAGE = ["hglm", "spmodel", "autologistic", "copcar"]


def run(name: str, datasets: int, seed: int) -> Any:
    if name in COVERAGE:
        return importlib.import_module(f"calibration.{name}").coverage(datasets, seed)
    return stan_models.calibrate(name, datasets, seed)


def main() -> int:
    names = [*STAN, *COVERAGE]
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The cases are {', '.join(names)}.")
    parser.add_argument("--datasets", type=int, default=200, help="data sets for each case (default 200)")
    parser.add_argument("--cases", nargs="+", default=["*"], help="names, patterns such as 'car-*', or stan")
    parser.add_argument("--cores", type=int, default=1, help="cases to run at once (default 1)")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if min(options.datasets, options.cores) < 1 or options.seed < 0:
        parser.error("--datasets and --cores must be at least 1, and --seed at least 0")
    chosen: dict[str, None] = {}
    for pattern in options.cases:
        matches = STAN if pattern == "stan" else fnmatch.filter(names, pattern)
        if not matches:
            parser.error(f"no case matches {pattern!r}; --help lists them")
        chosen |= dict.fromkeys(matches)

    jobs = (joblib.delayed(run)(name, options.datasets, options.seed) for name in chosen)
    finished = joblib.Parallel(options.cores, return_as="generator")(jobs)
    results = dict(zip(chosen, tqdm(finished, total=len(chosen), unit="case"), strict=True))
    ranks = {name: result for name, result in results.items() if name in STAN}
    passed = not ranks or stan_models.report(ranks)
    if tables := [result for name, result in results.items() if name in COVERAGE]:
        print("\nCoverage of 95% intervals")
        print(pd.concat(tables).to_string(index=False, float_format="{:.3f}".format))
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())

"""Check the models on simulated data.

The Stan models get rank calibration, and the exit status is 1 if one is miscalibrated or a deliberately wrong
one is not caught. The other studies are only reported: bias and coverage under the default priors, coverage
of the other models' intervals, the size of tests, optima against dense fits, and the approximate methods
against NUTS. GEOSTANPY_ENGINE chooses the Stan engine.
"""

import argparse
import fnmatch
import importlib
import sys
from typing import Any

import joblib
import pandas as pd
from calibration import default_priors, stan_models
from tqdm import tqdm

STAN = [*stan_models.CASES, *stan_models.WRONG]
DEFAULTS = "Bias, in posterior sds, and coverage of 95% intervals under the default priors"
COVERAGE, SIZE, OPTIMA = "Coverage of 95% intervals", "Size of tests at 5%", "Optima against dense fits"
#: Each further study: its title, its module and function, and any arguments after `datasets` and `seed`.
STUDIES = {
    **{f"defaults-{case}": (DEFAULTS, "default_priors", "study", case) for case in default_priors.CASES},
    **{name: (COVERAGE, name, "coverage") for name in ("hglm", "spmodel", "autologistic", "copcar")},
    "size-spmodel": (f"{SIZE}: spmodel", "spmodel", "sizes"),
    "size-hglm": (f"{SIZE}: hglm", "hglm_size", "size"),
    "optima-spmodel": (f"{OPTIMA}: spmodel", "spmodel", "optima"),
    "optima-hglm-copcar": (f"{OPTIMA}: hglm and copCAR", "hglm_copcar_optima", "optima"),
}
APPROXIMATE = "approximate"  # it has its own maps, and prints as it goes


def run(name: str, datasets: int, seed: int) -> Any:
    if name in STAN:
        return stan_models.calibrate(name, datasets, seed)
    if name == APPROXIMATE:
        return importlib.import_module("calibration.approximate").main(None, "")
    _, module, function, *more = STUDIES[name]
    return getattr(importlib.import_module(f"calibration.{module}"), function)(datasets, seed, *more)


def main() -> int:
    names = [*STAN, *STUDIES, APPROXIMATE]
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
    tables: dict[str, list[pd.DataFrame]] = {}
    for name in filter(STUDIES.__contains__, results):
        tables.setdefault(STUDIES[name][0], []).append(results[name])
    for title, own in tables.items():
        print(f"\n{title}\n{pd.concat(own).to_string(index=False, float_format='{:.3f}'.format)}")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())

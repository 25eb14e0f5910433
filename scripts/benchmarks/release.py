"""NUTS at default settings, beside a built checkout of an earlier release, in the same run.

    python scripts/benchmarks/release.py FOLDER [--chains N] [--seeds N] [WORD ...]

Words choose among the groups and cases: small, large, sparse, raster; or counties, bym2, censored and so on.
The counties are censored at 9 where marked.
"""

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import Any

import rasters
import sparse_counts
from _measure import baselines, measure, model_call, take_turns, version

import geostanpy as gs

GROUPS = {
    "small": [
        "sem georgia",
        *(f"{model} {place}" for place in ("georgia", "florida") for model in ("car", "bym2")),
        *(f"{model} counties" for model in ("sem", "slm", "sdlm", "gaussian_car")),
    ],
    "large": [f"{model} counties {kind}" for kind in ("whole", "censored") for model in ("car", "bym2")],
    "sparse": [f"{model} lattice {mean}" for mean in sparse_counts.MEANS for model in sparse_counts.MODELS],
    "raster": ["slm raster 1000", "car raster 174"],
}


def case_call(model: str, place: str, kind: str = "") -> Any:
    """Return the fit that a case's name describes."""
    if place == "lattice":
        return sparse_counts.model_call(model, float(kind), 1)
    if place == "raster":
        data, A, W = rasters.simulate(int(kind))
        if model == "slm":
            return functools.partial(gs.stan_sar, "y ~ x", data, C=W, type="SLM")
        return functools.partial(gs.stan_car, "count ~ x", data, C=A, family="poisson", iter=650, warmup=150)
    case = baselines().case(place)
    if kind != "censored":
        return model_call(model, case)
    case = dataclasses.replace(case, table=case.table.assign(y=case.table.y.where(case.table.y > 9)))
    return functools.partial(model_call(model, case), censor_point=9)


@functools.cache
def warm_up(model: str, place: str) -> None:
    """Import what a model needs, and have stanc translate it."""
    small = {"lattice": ("lattice", "500"), "raster": ("raster", "10")}.get(place, ("florida",))
    measure(case_call(model, *small), iter=20, warmup=10, chains=1)


def figures(name: str, chains: int, seed: int) -> dict[str, float]:
    """Return a case's figures, by whichever version is imported."""
    warm_up(*name.split()[:2])
    return measure(case_call(*name.split()), chains=chains, seed=seed)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seeds", type=int, help="the least number; 3 for the small cases, else 1")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if arguments.folder is None:
        print("This benchmark needs the folder of a release; see --help.")
        return
    cases = [(group, name) for group, names in GROUPS.items() for name in names]
    with version() as now, version(arguments.folder) as then:
        for group, name in cases[:2] if arguments.quick else cases:
            if set(arguments.words) <= {*name.split(), group}:
                turns = arguments.seeds or (3 if group == "small" else 1)
                take_turns(
                    name, [now, then], "release.figures", name, arguments.chains, turns=turns, seconds=12
                )


if __name__ == "__main__":
    main()

"""NUTS at default settings, beside a built checkout of an earlier release, in the same run.

    python scripts/benchmarks/release.py FOLDER [--chains N] [--seeds N] [WORD ...]

The counties are censored at 9 where marked. Words such as counties, bym2 or censored choose among the cases.
"""

import argparse
import dataclasses
import functools
from pathlib import Path

import pandas as pd
from _measure import apart, baselines, measure, model_call, show

SMALL = ["sem georgia", "car georgia", "bym2 georgia", "car florida", "bym2 florida", "sem counties"]
LARGE = [f"{model} counties {kind}" for kind in ("whole", "censored") for model in ("car", "bym2")]


def figures(name: str, chains: int, seeds: int) -> dict[str, float]:
    """Return a case's median figures, by whichever version is imported."""
    model, place, *kind = name.split()
    case, options = baselines().case(place), {"chains": chains}
    if kind == ["censored"]:
        case = dataclasses.replace(case, table=case.table.assign(y=case.table.y.where(case.table.y > 9)))
        options["censor_point"] = 9
    measure(model_call(model, baselines().case("florida")), iter=20, chains=1)  # imports, and stanc
    run = functools.partial(measure, model_call(model, case), **options)
    return pd.DataFrame([run(seed=seed + 1)[0] for seed in range(seeds)]).median().to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=3, help="for all but the counts of the counties")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if arguments.folder is None:
        print("This benchmark needs the folder of a release; see --help.")
        return
    for name in SMALL[:2] if arguments.quick else SMALL + LARGE:
        if set(arguments.words) <= {*name.split(), "small" if name in SMALL else "large"}:
            call = "release.figures", name, arguments.chains, arguments.seeds if name in SMALL else 1
            now, then = apart(*call), apart(*call, folder=arguments.folder)
            show(f"{name}: now", now)
            show(f"{name}: release", then)
            show(f"{name}: ratio", {key: now[key] / then[key] for key in ("seconds", "ess/s")})


if __name__ == "__main__":
    main()

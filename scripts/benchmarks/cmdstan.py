"""CmdStan's compilation and sampling, beside a built checkout of an earlier release, in the same run.

    python scripts/benchmarks/cmdstan.py FOLDER [car] [bym2]

Each version compiles into an empty cache, which takes some minutes and 3 GB. Times are CPU seconds.
"""

import os
import sys
import tempfile
from pathlib import Path

from _measure import baselines, measure, model_call, show, take_turns, version

from geostanpy.bayes.engines import engine_versions


def figures(model: str, seed: int) -> dict[str, float]:
    """Return the figures of a fit on Georgia, by whichever version is imported."""
    return measure(model_call(model, baselines().case("georgia")), engine="cmdstan", seed=seed)[0]


def first_use(model: str) -> float:
    """Return how much longer the first fit takes than the second."""
    return figures(model, 1)["seconds"] - figures(model, 1)["seconds"]


def main() -> None:
    arguments = [word for word in sys.argv[1:] if word != "--quick"]
    if not arguments or engine_versions()["cmdstan"] is None:
        print("This benchmark needs CmdStan, and the folder of a release as its argument.")
        return
    with tempfile.TemporaryDirectory() as cache:
        os.environ["GEOSTANPY_CACHE"] = cache
        with version() as now, version(Path(arguments[0])) as then:
            for model in arguments[1:] or ("car", "bym2"):
                ours, theirs = now("cmdstan.first_use", model), then("cmdstan.first_use", model)
                show(f"{model}: compilation", {"now": ours, "release": theirs, "ratio": ours / theirs})
                take_turns(model, [now, then], "cmdstan.figures", model, turns=5, seconds=0)


if __name__ == "__main__":
    main()

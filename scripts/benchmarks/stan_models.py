"""The Stan models against textbook programs on the same engine: least bulk ESS per CPU second.

Each figure is the median of three seeds; R-hat and divergences are the worst, and ESS the least. Name maps
(georgia, florida, counties) or models (sem, car, bym2) as arguments to run only those. The textbook count
models mix too slowly on the counties for their ESS to be measured, so release.py times ours there.
"""

import sys

import numpy as np
import pandas as pd
from _measure import baselines, measure, model_call, show

CASES = [
    ("sem", "georgia"),
    ("car", "georgia"),
    ("bym2", "georgia"),
    ("bym2", "florida"),
    ("sem", "counties"),
]
WORST = {"seconds": "median", "ess": "min", "ess/s": "median", "r_hat": "max", "divergences": "max"}


def main(quick: bool = False, only: tuple[str, ...] = ()) -> None:
    reference, seeds = baselines(), (1,) if quick else (1, 2, 3)
    for model, place in CASES[:2] if quick else CASES:
        if not set(only) <= {model, place}:
            continue
        case = reference.case(place)
        measure(model_call(model, reference.case("florida")), iter=100)  # imports, and stanc
        baseline = np.median([reference.ess_per_cpu_second(model, case, seed=seed) for seed in seeds])
        for ours in (
            ("sem", "slm", "sdlm", "gaussian_car") if (model, place) == ("sem", "counties") else (model,)
        ):
            runs = [measure(model_call(ours, case), seed=seed, engine="embedded")[0] for seed in seeds]
            figures = dict(pd.DataFrame(runs).agg(WORST))
            show(f"{ours}, {place}", figures | {"baseline": baseline, "ratio": figures["ess/s"] / baseline})


if __name__ == "__main__":
    main("--quick" in sys.argv, tuple(word for word in sys.argv[1:] if word != "--quick"))

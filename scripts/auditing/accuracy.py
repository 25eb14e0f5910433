"""The error of EP against long runs of NUTS, and whether its warning tells the truth.

The error of a fit is the largest difference, in posterior sds, in the median or a 95% limit of any fitted
value, effect, coefficient or hyperparameter. With Monte Carlo error taken off, a fit is *off* if that is over
0.3, and *good* if it is under 0.2.
"""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd

from .gaps import PROBS, Quantiles, effective_size, gaps, quantiles
from .model import Model
from .trial import Broken, Trial, has_missed

OFF, GOOD = 0.3, 0.2
FALSE_ALARM = 0.05  # for each fit, at an error of exactly `OFF`
LONG_RUN = {"method": "'nuts'", "iter": "4500", "warmup": "500", "control": "{'adapt_delta': 0.9}"}
MANY_DRAWS = {"method": "'ep'", "iter": "4500", "warmup": "500"}
#: A reference is set aside if its chains are worse than this, or warn that they have missed some values.
MOST_R_HAT, MOST_DIVERGENCES, LEAST_ESS = 1.02, 20, 400
JUDGED = np.isin(PROBS, [0.025, 0.5, 0.975])


def summarise(fit: object) -> tuple[list[str], Quantiles]:
    parameters = fit.as_data_frame(list(fit.summary().index))
    blocks = {"fitted": fit.fitted(summary=False)} | {
        term: fit.effect(term, summary=False) for term in fit.terms
    }
    names = [*parameters, *(f"{name}[{k}]" for name, draws in blocks.items() for k in range(draws.shape[1]))]
    return names, quantiles(np.hstack([parameters, *blocks.values()]), effective_size(fit), FALSE_ALARM)


def reference(trial: Trial, priors: str, cache: Path | None) -> dict[str, np.ndarray]:
    """Run NUTS, or read its summary. A file is named by the seed, and by a hash of data, call and priors."""
    model = trial.model
    inputs = [model.graph.to_csv(), model.data.to_csv(), model.call(**LONG_RUN), priors]
    key = hashlib.sha256(repr(inputs).encode()).hexdigest()[:10]
    path = cache and cache / f"{model.seed}-{key}.npz"
    if path and path.exists():
        return dict(np.load(path))
    has_gaps = any(map(has_missed, trial.run(f"other = {model.call(**LONG_RUN)}")))
    found = trial["other"].diagnostic
    mixed = found["max_r_hat"] <= MOST_R_HAT and effective_size(trial["other"]) >= LEAST_ESS
    summary = summarise(trial["other"])[1]._asdict()
    summary["sound"] = np.array(mixed and not has_gaps and found["divergences"] <= MOST_DIVERGENCES)
    if path:
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **summary)
    return summary


def measure(model: Model, cache: Path | None, route: str) -> dict:
    """Return a model's record. `route` is from `routes.forcing`, for the EP fit."""
    trial = Trial(model)
    try:
        warnings = trial.run(f"{route}fit = {model.call(**MANY_DRAWS)}")
        fit = trial["fit"]
        exact = reference(trial, repr(fit.priors), cache)
    except Broken as failure:
        return {"verdict": "error", "warned": False, "scripts": {"fit": failure.args[1]}}
    if not exact.pop("sound"):
        return {"verdict": "no reference", "warned": not fit.converged}
    names, ours = summarise(fit)
    seen, beyond_error = (table[JUDGED] for table in gaps(ours, Quantiles(**exact)))
    at, k = np.unravel_index(np.argmax(beyond_error), beyond_error.shape)
    error = beyond_error[at, k]
    return {
        "verdict": "off" if error > OFF else "good" if error <= GOOD else "between",
        "warned": not fit.converged,
        "error": round(float(seen[at, k]), 2),
        "beyond_noise": round(float(error), 2),
        "where": f"{PROBS[JUDGED][at]:.1%} of {names[k]}",
        "warning": " ".join(warnings),
    }


def report(records: pd.DataFrame) -> bool:
    """Print the counts, and tell whether no fit is off in silence and at most one good fit in ten warns."""
    print(pd.crosstab(records["verdict"], records["warned"].map({True: "warned", False: "silent"})))
    silent = records[records["verdict"].isin(["off", "error"]) & ~records["warned"]]
    good = records[records["verdict"] == "good"]
    print(f"\nOff by {OFF} sd without a warning: {len(silent)}, seeds {silent['seed'].tolist()}")
    alarms = good[good["warned"]]
    print(f"Good fits that warn: {len(alarms)} of {len(good)}, seeds {alarms['seed'].tolist()}")
    return silent.empty and len(alarms) <= len(good) / 10

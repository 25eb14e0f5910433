"""Hold one model to the laws, and sum up the records of many."""

from collections.abc import Collection

import pandas as pd
from scipy import stats

from .laws import LAWS, coverage
from .model import Model
from .steps import stream
from .trial import Broken, Excused, Trial

#: True values are realistic, not drawn from the priors, so 95% intervals need not cover exactly 95%.
LEAST_COVERAGE = 0.92
DEAR_SHARE = 0.4  # of the laws, for a model that is dear to fit
MOST_WARNINGS = 0.1  # among ordinary fits
FALSE_ALARM = 0.001  # for each of the laws that bind many models together


def chosen_laws(model: Model, names: Collection[str] = ()) -> list[str]:
    """Return those of the named laws that bind a model; without names, the ones whose turn it is."""
    binding = [name for name, law in LAWS.items() if law.when(model)]
    if names:
        return [name for name in binding if name in names]
    if model.has("gp", "gp_in_time"):  # a mesh makes every fit dear
        return [name for name in binding if stream(model.seed, name).random() < DEAR_SHARE]
    if not model.bayesian or (model.approximate and model.layout != "panel"):  # it is quick to fit
        return binding
    return [name for name in binding if stream(model.seed, name).random() < LAWS[name].share]


def examine(model: Model, names: Collection[str] = ()) -> dict:
    """Return a model's record: the laws that `held`, and those `excused` or `broken`, with the reasons."""
    ordinary = model.given("method", "ep") and not model.has("sparse")
    record = {"ordinary": ordinary, "held": [], "excused": {}, "broken": {}, "scripts": {}, "coverage": {}}
    trial = Trial(model)

    def fit_it(_: Trial) -> None:
        trial.fit("fit", model.call())
        record["coverage"] = coverage(trial.branch())

    for name, check in {
        "fit": fit_it,
        **{name: LAWS[name].check for name in chosen_laws(model, names)},
    }.items():
        try:
            check(trial.branch())
            record["held"].append(name)
        except Excused as warning:
            record["excused"][name] = str(warning)
        except Broken as failure:
            record["broken"][name], record["scripts"][name] = failure.args
        if "fit" not in record["held"]:
            break
    return record


def report(records: pd.DataFrame) -> bool:
    """Print the summary of a run, and tell whether every law held."""
    outcomes = {
        kind: records[kind].map(list).explode().value_counts() for kind in ("held", "excused", "broken")
    }
    print(pd.DataFrame(outcomes, index=["fit", *LAWS]).fillna(0).astype(int), end="\n\n")
    passed = True
    for seed, broken in zip(records["seed"], records["broken"], strict=True):
        for name, reason in broken.items():
            print(f"Broken: {name}, by model {seed}: {reason}")
            passed = False

    # A model's rows are not independent, so the standard error comes from the spread between models.
    for name, shares in pd.DataFrame(records["coverage"].tolist()).items():
        mean, error, count = shares.mean(), shares.sem(), shares.count()
        too_low = mean + stats.t.isf(FALSE_ALARM, count - 1) * error < LEAST_COVERAGE
        found = f"95% intervals cover {mean:.1%} of {name} (se {error:.1%}, {count} models)"
        print(f"Broken: {found}" if too_low else found)
        passed &= not too_low

    warned = records.loc[records["ordinary"], "excused"].map(lambda excused: "fit" in excused)
    too_many = warned.sum() > stats.binom.isf(FALSE_ALARM, len(warned), MOST_WARNINGS)
    print(f"{'Broken: ' if too_many else ''}{warned.sum()} of {len(warned)} ordinary EP fits warn")
    return passed and not too_many

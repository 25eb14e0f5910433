"""Wall time on one core and on two: larger fits by EP, and small ones by EP against NUTS at its defaults.

    python scripts/benchmarks/cores.py [larger] [small] [--quick]

The settings take turns, and the medians count.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _measure import baselines, forget_graphs, model_call, show
from approximate import panel

import geostanpy as gs

Calls = dict[str, Callable[..., Any]]


def larger() -> Calls:
    """Return one period of the US counties, and Spain's provinces by year."""
    table, A = panel("spain_breast")
    formula = "y ~ offset(log(exposure)) + rw1(year) + st(year, type=4)"
    return {
        "BYM2, counties": model_call("bym2", baselines().case("counties")),
        "Type IV, Spain": partial(gs.stan_icar, formula, table, area="area", C=A, type="bym2"),
    }


def small() -> Calls:
    """Return models of 25 areas by 8 years, and of 50 rows with Student-t errors."""
    rng, (area, year) = np.random.default_rng(1), np.divmod(np.arange(200), 8)
    data = pd.DataFrame({"area": area, "year": year, "x": rng.normal(size=200)})
    eta = 2 + 0.3 * data.x + 0.3 * np.sin(area // 5) + 0.2 * rng.normal(size=25)[area] + 0.2 * np.sin(year)
    data["y"] = rng.poisson(np.exp(eta + 0.15 * rng.normal(size=200)))
    bym2 = partial(gs.stan_icar, data=data, area="area", C=gs.adjacency_matrix(5), type="bym2")
    rows = pd.DataFrame({"x": rng.normal(size=50), "year": range(50)})
    rows["y"] = 0.5 * rows.x + np.sin(rows.year / 10) + 0.5 * rng.standard_t(4, 50)
    student = partial(gs.stan_glm, data=rows, family="student_t")
    return {
        "4 hyperparameters": partial(bym2, "y ~ x + rw1(year) + st(year, type=4)"),
        "5 hyperparameters": partial(bym2, "y ~ x + ar1(year) + st(year, type=1)"),
        "6 hyperparameters": partial(
            bym2, "y ~ x + ar1(year) + st(year, type=4)", family="negative_binomial"
        ),
        "Student-t": partial(student, "y ~ x"),
        "Student-t with a walk": partial(student, "y ~ x + rw1(year)"),
    }


def seconds(call: Callable[..., Any], **options: Any) -> float:
    """Return the wall time of a whole call."""
    forget_graphs()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        call(quiet=True, **options)
    return time.perf_counter() - start


def compare(calls: Calls, methods: list[str], turns: int) -> None:
    """Show each method's time on one core and on two."""
    for name, call in calls.items():
        seconds(call, method=methods[-1], iter=20)  # imports, and stanc
        runs = [
            {
                f"{m} on {cores}": seconds(call, method=m, cores=cores, seed=turn)
                for m in methods
                for cores in (1, 2)
            }
            for turn in range(turns)
        ]
        medians = pd.DataFrame(runs).median()
        show(name, medians.to_dict() | {"ep's gain": medians["ep on 1"] / medians["ep on 2"]})


if __name__ == "__main__":
    chosen, quick = {"larger", "small"}.intersection(sys.argv) or {"larger", "small"}, "--quick" in sys.argv
    if "larger" in chosen and not quick:
        compare(larger(), ["ep"], 5)
    if "small" in chosen:
        compare(small(), ["ep", "nuts"], 1 if quick else 3)

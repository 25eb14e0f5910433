"""Whole fits by the approximate methods, in CPU seconds, beside release 0.1.0 and pylgm.

    python scripts/benchmarks/approximate.py [--release FOLDER] [--quick]

FOLDER is a built checkout of the release. pylgm is timed if it is installed.
"""

import argparse
import dataclasses
import functools
import importlib.util
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _measure import apart, baselines, cpu_seconds, measure, model_call, show

import geostanpy as gs

MODELS = ("car", "bym2")
PATIENCE = 120  # CPU seconds for a peer


def best_seconds(call: Any, repeats: int, **options: Any) -> float:
    """Return the shortest time of some fits."""
    return min(measure(call, seed=seed, **options)[0]["seconds"] for seed in range(1, repeats + 1))


def laplace_seconds(place: str) -> dict[str, float]:
    """Time the Laplace method, by whichever version is imported."""
    measure(model_call("car", baselines().case("florida")), method="laplace")  # imports
    case, repeats = baselines().case(place), 5 if place == "georgia" else 2
    return {model: best_seconds(model_call(model, case), repeats, method="laplace") for model in MODELS}


def panel(name: str) -> tuple[pd.DataFrame, Any]:
    """Return the table and graph of a case, with the columns area, y and exposure."""
    if name != "spain_breast":
        case = baselines().case(name)
        return case.table.assign(area=np.arange(len(case.table))), case.adjacency
    table = pd.read_csv(baselines().DATA / "spain_breast.csv")
    table["area"], ids = pd.factorize(table.province, sort=True)
    A = np.zeros((len(ids), len(ids)))
    A[
        tuple(
            ids.get_indexer(end)
            for _, end in pd.read_csv(baselines().DATA / "spain_breast_edges.csv").items()
        )
    ] = 1
    return table.assign(y=table.observed, exposure=table.expected), np.maximum(A, A.T)


def pylgm_seconds(name: str) -> float | str:
    """Time pylgm's integration of a BYM2 model, with RW1 and Type IV for a panel; or say how it failed."""
    import resource

    import pylgm
    from pylgm.priors import PCPrecision
    from scipy import sparse

    resource.setrlimit(resource.RLIMIT_CPU, (PATIENCE, PATIENCE))
    table, A = panel(name)
    graph = {str(i): [str(j) for j in row] for i, row in enumerate(sparse.lil_array(A).rows)}
    table = table.assign(area=table.area.astype(str), offset=np.log(table.exposure))

    def precision(term: str) -> Any:
        return pylgm.Hyperparameter(term, initial=25.0, prior=PCPrecision(1.0, 0.01))

    share = pylgm.Hyperparameter("share", initial=0.5, transform="logit")
    covariates = [] if name == "spain_breast" else baselines().case(name).covariates
    table[covariates] = (table[covariates] - table[covariates].mean()) / table[covariates].std()
    terms = pylgm.Fixed(" + ".join(["1", *covariates])) + pylgm.BYM2(
        "space", "area", graph, precision("a"), share
    )
    if name == "spain_breast":
        terms += pylgm.RW1("time", "year", precision("b"))
        terms += pylgm.SpaceTime("both", "area", "year", graph, precision=precision("c"))
    time = "year" if name == "spain_breast" else None
    model, start = pylgm.LGM("y", pylgm.Poisson(), terms, ("area",), time, "offset"), cpu_seconds()
    try:
        with warnings.catch_warnings(action="ignore"):
            model.fit(table, engine="laplace", hyperparameters="integrate")
    except Exception as error:  # noqa: BLE001 - any failure of the peer is a result
        return f"failed after {cpu_seconds() - start:.0f} s with {type(error).__name__}: {str(error)[:150]}"
    return cpu_seconds() - start


def main(quick: bool = False, release: Path | None = None) -> None:
    places = ["georgia"] if quick else ["georgia", "counties"]
    for place in places:
        then = (
            apart("approximate.laplace_seconds", place, folder=release)
            if release
            else dict.fromkeys(MODELS, np.nan)
        )
        now, case = laplace_seconds(place), baselines().case(place)
        suppressed = dataclasses.replace(
            case, table=case.table.assign(y=case.table.y.where(case.table.y > 9))
        )
        for model in MODELS:
            figures = {"laplace": now[model], "laplace / release": now[model] / then[model]}
            figures["ep"] = best_seconds(model_call(model, case), 1, method="ep")
            censored, fit = measure(model_call(model, suppressed), seed=1, method="ep", censor_point=9)
            figures |= {"ep censored": censored["seconds"], "converged": fit.converged}
            show(f"{model}, {place}", figures | {"ep censored / release": censored["seconds"] / then[model]})
    if not quick:
        table, A = panel("spain_breast")
        formula = "y ~ offset(log(exposure)) + rw1(year) + st(year, type=4)"
        call = functools.partial(gs.stan_icar, formula, table, area="area", C=A, type="bym2")
        show(
            "type 4, spain_breast",
            {method: best_seconds(call, 1, method=method) for method in ("laplace", "ep")},
        )
    if importlib.util.find_spec("pylgm"):
        for name in places + ["spain_breast"] * (not quick):
            seconds = apart("approximate.pylgm_seconds", name) or f"did not finish in {PATIENCE} s"
            print(f"pylgm, {name}: {seconds}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--quick", action="store_true")
    main(**vars(parser.parse_args()))

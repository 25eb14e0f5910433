"""The approximate methods and their self-checks, against long NUTS runs on simulated maps.

    python scripts/calibration/approximate.py [--cache FOLDER] [--only TEXT] [--space-time]

An error is the largest over the coefficients and all fitted values, in posterior sds, less 2.5 Monte Carlo
standard errors. A fit is good if its means are within 0.1, and its 95% limits and its hyperparameters'
medians within 0.2. It is off if any of these is 0.3 or more.
"""

import argparse
import functools
import pickle
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, spatial, special
from scipy.sparse.linalg import spsolve

import geostanpy as gs

BATCHES = 20


@dataclass(frozen=True)
class Scenario:
    """A model, and the data to simulate for it. `mean` is the mean count, or the share of successes."""

    model: str
    areas: int
    mean: float
    family: str = "poisson"
    censored: float = 0.0
    islands: int = 0
    spread: float = 0.4
    trials: int = 1
    years: int = 1
    terms: str = ""

    def __str__(self) -> str:
        given = (field.name for field in fields(self)[3:] if getattr(self, field.name) != field.default)
        return " ".join(
            [self.model, f"n={self.areas}", f"mean={self.mean}", *(f"{k}={getattr(self, k)}" for k in given)]
        )


SCENARIOS = [
    *(
        Scenario(model, n, mean)
        for model, n in (("car", 100), ("bym2", 120))
        for mean in (0.2, 0.5, 1, 3, 10, 50)
    ),
    *(Scenario("car", 100, 10, censored=share) for share in (0.2, 0.5, 0.8)),
    *(Scenario("bym2", 100, 10, censored=share) for share in (0.3, 0.65, 0.8)),
    Scenario("leroux", 200, 10, censored=0.8, spread=0.8),
    Scenario("icar", 50, 10, censored=0.6),
    Scenario("car", 80, 10, "negative_binomial", censored=0.4),
    Scenario("bym2", 60, 0.1, "binomial", censored=0.5, trials=100),
    *(Scenario(model, 200, 0.5, "binomial", spread=1.5) for model in ("car", "bym2", "icar")),
    Scenario("leroux", 150, 0.15, "binomial", spread=1),
    Scenario("car", 50, 0.4, "binomial", spread=1),
    Scenario("car", 100, 0.3, "binomial", spread=0.8, trials=5),
    Scenario("sar", 100, 0.2, "binomial", trials=40),
    *(Scenario("bym2", 80, mean, islands=4) for mean in (0.5, 3, 30)),
    Scenario("bym2", 100, 10, censored=0.6, islands=5),
    Scenario("icar", 100, 1, islands=3),
    Scenario("leroux", 60, 2, islands=3, spread=1),
    Scenario("sar", 50, 5),
    Scenario("bym", 70, 20),
    Scenario("icar", 300, 0.3, spread=0.8),
    Scenario("car", 100, 8, "negative_binomial"),
    Scenario("leroux", 100, 6, "zero_inflated_poisson"),
    Scenario("icar", 100, 0, "gaussian"),
    Scenario("glm", 50, 0, "student_t", years=3, terms="(1 | area)"),
    Scenario("glm", 50, 0.2),
    Scenario("glm", 50, 0.25, "binomial"),
    Scenario("glm", 100, 10, censored=0.8),
    Scenario("glm", 50, 0, "student_t"),
    Scenario("glm", 50, 0.4, years=4, terms="(1 | area)", spread=0.8),
    Scenario("bym2", 50, 0.3, years=6, terms="rw1(year)"),
    Scenario("bym2", 50, 10, censored=0.5, years=5, terms="rw1(year) + st(year, type=4)"),
    Scenario("bym2", 50, 8, years=5, terms="ar1(year) + st(year, type=1) + svc(x) + (1 | group)"),
    Scenario("car", 3000, 10, censored=0.5),
    Scenario("bym2", 1000, 2, islands=5),
]


def random_map(size: int, islands: int, rng: np.random.Generator) -> sparse.csr_array:
    """Return the adjacency of the cells around random points, followed by some islands."""
    starts, neighbours = spatial.Delaunay(rng.random((size - islands, 2))).vertex_neighbor_vertices
    return sparse.csr_array(
        (np.ones(len(neighbours)), neighbours, np.pad(starts, (0, islands), "edge")), (size, size)
    )


def simulate(scenario: Scenario) -> Callable[..., Any]:
    """Return the call that fits a scenario's model to its data."""
    s, rng = scenario, np.random.default_rng(zlib.crc32(str(scenario).encode()))
    A = random_map(s.areas, s.islands, rng)
    field = spsolve(sparse.csc_array(sparse.diags_array(A.sum(axis=1) + 1) - A), rng.normal(size=s.areas))
    year, area = np.divmod(np.arange(s.areas * s.years), s.areas)
    n = len(area)
    data = pd.DataFrame(
        {"area": area, "year": year, "group": rng.integers(6, size=n), "x": rng.normal(size=n)}
    )
    eta = s.spread * (field - field.mean())[area] / field.std() + 0.3 * data.x + 0.2 * np.sin(year)
    eta += 0.2 * rng.normal(size=n) * ("st(" in s.terms)
    size = np.exp(rng.normal(size=s.areas))[area]
    if s.family == "binomial":
        data["n"] = np.ceil(s.trials * size) if s.trials > 1 else 1
        data["y"] = rng.binomial(data.n.astype(int), special.expit(special.logit(s.mean) + eta))
        formula = "cbind(y, n - y) ~ x"
    elif s.family in ("gaussian", "student_t"):
        data["y"] = eta + 0.3 * rng.standard_t(3 if s.family == "student_t" else 1e6, size=n)
        formula = "y ~ x"
    else:
        data["E"] = s.mean * size / np.mean(size * np.exp(eta))
        if s.censored:  # the size at which this share of the counts is expected below 10
            data["E"] *= 9.5 / np.quantile(data.E * np.exp(eta), s.censored)
        noise = rng.gamma(5, 0.2, n) if s.family == "negative_binomial" else 1
        data["y"] = rng.poisson(data.E * np.exp(eta) * noise) * (rng.random(n) >= 0.25 * ("zero" in s.family))
        formula = "y ~ offset(log(E)) + x"
    options: dict[str, Any] = {"family": s.family, "C": A, "quiet": True, "seed": 1}
    if s.censored:
        data["y"], options["censor_point"] = data.y.where(data.y > 9), 9
    options |= {"area": "area"} if s.years > 1 else {}
    options |= {"type": s.model} if s.model in ("bym", "bym2", "leroux") else {}
    function = {"glm": gs.stan_glm, "sar": gs.stan_sar, "car": gs.stan_car, "leroux": gs.stan_car}
    options |= {"C": gs.row_standardize(A)} if s.model == "sar" else {}
    formula += f" + {s.terms}" if s.terms else ""
    return functools.partial(function.get(s.model, gs.stan_icar), formula, data, **options)


def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return each column's mean, limits and median, their Monte Carlo errors by batch means, and its sd."""

    def figures(x: np.ndarray) -> np.ndarray:
        return np.vstack([x.mean(axis=0), np.quantile(x, [0.025, 0.975, 0.5], axis=0)])

    batches = np.array([figures(x) for x in np.array_split(draws, BATCHES)])
    return {
        "value": figures(draws),
        "se": batches.std(axis=0, ddof=1) / BATCHES**0.5,
        "sd": draws.std(axis=0),
    }


def run(call: Callable[..., Any], method: str, draws: int) -> dict[str, Any]:
    """Fit, and describe the coefficients, the fitted values and the hyperparameters."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fit = call(method=method, iter=300 + draws // 4, warmup=300)
    seconds, table = time.process_time() - start, fit.as_data_frame()
    names = list(fit.coef.index)
    hyper = [name for name in fit.summary().index if name not in names]
    return {
        "coef": describe(table[names].to_numpy()),
        "fitted": describe(np.asarray(fit.fitted(summary=False))),
        "hyper": describe(table[hyper].to_numpy()),
        "converged": fit.converged,
        "seconds": seconds,
    }


def errors(found: dict[str, Any], exact: dict[str, Any]) -> dict[str, float]:
    """Return the largest errors beyond Monte Carlo error."""
    gaps = {}
    for part in ("coef", "fitted", "hyper"):
        own, other = found[part], exact[part]
        gap = np.abs(own["value"] - other["value"]) - 2.5 * np.hypot(own["se"], other["se"])
        gaps[part] = (gap / other["sd"]).max(axis=1, initial=0)
    both = np.maximum(gaps["coef"], gaps["fitted"])
    return {"mean": both[0], "limits": both[1:3].max(), "hyper": gaps["hyper"][3]}


def reference(scenario: Scenario, cache: Path | None) -> dict[str, Any]:
    """Return the description of a long NUTS run, from the cache if it is there."""
    path = None if cache is None else cache / f"{zlib.crc32(str(scenario).encode())}.pickle"
    if path is not None and path.exists():
        return pickle.loads(path.read_bytes())
    exact = run(simulate(scenario), "nuts", draws_for(scenario))
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(exact))
    return exact


def draws_for(scenario: Scenario) -> int:
    """Return the length of a scenario's runs."""
    return 20_000 if scenario.areas < 1000 else 4000


def space_time() -> None:
    """Compare expectation propagation with the reference answers for space-time models."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests" / "helpers"))
    import spacetime_cases

    for name in spacetime_cases.NAMES:
        call, data = spacetime_cases.call(name)
        fit = call(method="ep", seed=1)
        mean, sd = (spacetime_cases.errors(name, fit, data) - [0, 1]).abs().max()
        print(
            f"{name:25} means within {mean:.2f} sd, sds within {sd:.0%}, converged {fit.converged}",
            flush=True,
        )


def main(cache: Path | None, only: str) -> None:
    rows = []
    for scenario in (scenario for scenario in SCENARIOS if only in str(scenario)):
        exact, line = reference(scenario, cache), ""
        for method in ("ep", "laplace"):
            found = run(simulate(scenario), method, draws_for(scenario))
            own = errors(found, exact)
            rows.append(own | {"method": method, "warned": not found["converged"]})
            line += f"{method} {' '.join(f'{x:.2f}' for x in own.values())} {'warns' * rows[-1]['warned']:7}"
        print(f"{line}{scenario}{'' if exact['converged'] else ' (NUTS warned)'}", flush=True)
    for method, table in pd.DataFrame(rows).groupby("method"):
        largest = table[["mean", "limits", "hyper"]]
        good, off = (largest <= [0.1, 0.2, 0.2]).all(axis=1), (largest >= 0.3).any(axis=1)
        print(
            f"{method}: {good.sum()} of {len(table)} good, of which {table.warned[good].sum()} warn; "
            f"{off.sum()} off, of which {table.warned[off].sum()} warn; "
            f"largest errors {largest.max().round(2).to_dict()}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the answers of NUTS")
    parser.add_argument("--only", default="", help="run the scenarios whose description holds this text")
    parser.add_argument(
        "--space-time", action="store_true", help="run the reference cases of ../shared instead"
    )
    arguments = parser.parse_args()
    space_time() if arguments.space_time else main(arguments.cache, arguments.only)

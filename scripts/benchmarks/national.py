"""County deaths by age and year, most of them suppressed: wall time, memory and coverage.

    python scripts/benchmarks/national.py [--release FOLDER] [--cores N] [--years 10] [--ages 6] [--quick]

The time runs from the call, BYM2 + RW1 + Type IV by EP, to age-standardised rates by county and year, and
`fitted`. FOLDER is a built checkout of an earlier release, which is then timed on the same table.
"""

import argparse
import time
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import apart, baselines, cpu_seconds, peak_gigabytes, show
from approximate_large import simulate
from scipy import optimize, stats

import geostanpy as gs

FORMULA = "deaths ~ offset(log(population)) + age + rw1(year) + st(year, type=4)"
FIRST_AGES = {6: [0, 45, 55, 65, 75, 85], 11: [0, 1, 5, 15, 25, 35, 45, 55, 65, 75, 85]}
SUPPRESSED, HIGHEST = 0.7, 9


def deaths(years: int, ages: int) -> tuple[pd.DataFrame, object]:
    """Return the table, with each row's true `rate`, and the graph of the counties."""
    case, first = baselines().case("counties"), FIRST_AGES[ages]
    cells = pd.MultiIndex.from_product([range(len(case.table)), range(years)], names=["area", "year"])
    cells = cells.to_frame(index=False).assign(expected=1.0)
    cells["risk"] = simulate(cells, case.adjacency)
    labels = [f"{low}-{high - 1} years" for low, high in pairwise(first)] + ["85+ years"]
    groups = pd.DataFrame(
        {"age": labels, "share": np.linspace(2, 0.2, ages), "mortality": np.geomspace(1, 40, ages)}
    )
    table = cells[["area", "year", "risk"]].merge(groups, how="cross")
    table["population"] = np.ceil(case.table.exposure.to_numpy()[table.area] * table.share)
    mean = table.population * table.mortality * table.risk
    level = optimize.brentq(
        lambda level: stats.poisson.cdf(HIGHEST, level * mean).mean() - SUPPRESSED, 1e-9, 1
    )
    count = np.random.default_rng(2).poisson(level * mean)
    table = table.assign(
        deaths=np.where(count > HIGHEST, count, np.nan), rate=level * mean / table.population
    )
    return table[["area", "year", "age", "population", "deaths", "rate"]], case.adjacency


def figures(years: int, ages: int, cores: int) -> dict[str, float]:
    """Fit and summarise, by whichever version is imported."""
    table, A = deaths(years, ages)
    truth, options = table.pop("rate"), {"censor_point": HIGHEST, "method": "ep", "seed": 1, "quiet": True}
    start, cpu = time.perf_counter(), cpu_seconds()
    with warnings.catch_warnings(action="default"):
        fit = gs.stan_icar(FORMULA, table, area="area", C=A, type="bym2", cores=cores, **options)
    fitting = time.perf_counter() - start
    fit.aggregate(["area", "year"], age="age", standard="us2000", per=100_000)
    fitted = fit.fitted()
    found = {"rows": len(table), "fit": fitting, "seconds": time.perf_counter() - start}
    found |= {"CPU": cpu_seconds() - cpu, "GB": peak_gigabytes(), "converged": bool(fit.converged)}
    return found | {"coverage": float(np.mean((fitted["2.5%"] <= truth) & (truth <= fitted["97.5%"])))}


def main(release: Path | None, cores: int, years: int, ages: int, quick: bool) -> None:
    request = "national.figures", 3 if quick else years, ages, cores
    show("now", now := apart(*request))
    if release:
        show("release", then := apart(*request, folder=release))
        show("ratio", {name: now[name] / then[name] for name in ("seconds", "GB")})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--ages", type=int, default=6, choices=FIRST_AGES)
    parser.add_argument("--quick", action="store_true")
    main(**vars(parser.parse_args()))

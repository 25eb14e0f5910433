"""Time and memory of `read_table` and `read_wonder`, as multiples of those of `pandas.read_csv`.

Usage: reading.py [ROWS [CASE ...]]. Each reader runs three times, each in a new process, and the best counts.
Memory is the rise in that process's peak. pandas is told the separator and the number format, which our
readers must find.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _measure import in_new_process, peak_gigabytes, show

import geostanpy as gs

WONDER_MARKS = ["Suppressed", "Unreliable"]
#: What pandas needs to read each case.
CASES: dict[str, dict[str, Any]] = {
    "panel": {"dtype": {"FIPS": str}},
    "european": {"dtype": {"FIPS": str}, "sep": ";", "decimal": ",", "thousands": "."},
    "counts": {},
    "points": {},
    "wonder": {"dtype": {"Notes": str, "County Code": str}, "sep": "\t", "na_values": WONDER_MARKS},
}


def write(case: str, rows: int, path: Path) -> None:
    rng = np.random.default_rng(1)
    county, year = np.sort(rng.integers(1001, 4200, rows)), rng.integers(1999, 2021, rows)
    people = rng.lognormal(10, 1, rows).astype(int) + 1
    deaths = rng.poisson(people / 1000)
    table = pd.DataFrame({"FIPS": [f"{k:05d}" for k in county], "name": [f"Doña {k}, NM" for k in county]})
    table = table.assign(year=year, deaths=deaths, population=people, rate=(1e5 * deaths / people).round(1))
    if case == "panel":
        table.assign(income=rng.normal(size=rows).round(4)).to_csv(path, index=False)
    elif case == "european":
        grouped = [f"{k:,}".replace(",", ".") for k in people]
        table.assign(population=grouped).to_csv(path, index=False, sep=";", decimal=",")
    elif case == "counts":
        pd.DataFrame(rng.poisson(20, (rows, 8))).add_prefix("y").to_csv(path, index=False)
    elif case == "points":  # no cell repeats, and numbers have all 17 digits
        points = pd.DataFrame(rng.normal(size=(rows, 4)), [f"site{k}" for k in range(rows)], [*"xyzw"])
        points.to_csv(path, index_label="site")
    else:
        with path.open("w", encoding="utf-8", newline="\r\n") as file:
            file.write(
                '"Notes"\t"County"\t"County Code"\t"Year"\t"Year Code"\tDeaths\tPopulation\tCrude Rate\n'
            )
            for code, name, when, count, size, rate in table.itertuples(index=False):
                shown = ("Suppressed",) * 2 if count < 10 else (count, "Unreliable" if count < 20 else rate)
                file.write(f'\t"{name}"\t"{code}"\t"{when}"\t"{when}"\t{shown[0]}\t{size}\t{shown[1]}\n')
            file.write('"---"\n"Dataset: made up"\n"Show Suppressed: True"\n"---"\n')


def cost(case: str, path: Path, ours: bool) -> tuple[float, float]:
    reader = (gs.read_wonder if case == "wonder" else gs.read_table) if ours else pd.read_csv
    pd.Series(["loads the library behind text columns"])
    memory, start = peak_gigabytes(), time.process_time()
    with warnings.catch_warnings(action="error"):
        reader(path, **({} if ours else CASES[case]))
    return time.process_time() - start, 1000 * (peak_gigabytes() - memory)


def main() -> None:
    rows = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        for case in sys.argv[2:] or CASES:
            path = Path(folder, f"{case}.txt")
            in_new_process(write, case, rows, path)
            runs = [[in_new_process(cost, case, path, ours) for ours in (True, False)] for _ in range(3)]
            (seconds, megabytes), peer = np.min(runs, axis=0)
            ratios = {"time ratio": seconds / peer[0], "memory ratio": megabytes / max(peer[1], 1)}
            show(case, {"seconds": seconds, "MB": megabytes} | {k: round(x, 2) for k, x in ratios.items()})


if __name__ == "__main__":
    main()

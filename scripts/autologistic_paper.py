"""Rerun the autologistic examples of Hughes (2014), and print our results beside the paper's."""

import json
import sys
from pathlib import Path

import pandas as pd

import geostanpy as gs

SHARED = Path(__file__).resolve().parents[2] / "shared"
EXAMPLES = {
    "autologistic_50_sandwich": (50, {"confint": "sandwich"}),
    "autologistic_50_bootstrap": (50, {"confint": "bootstrap"}),
    "autologistic_20_bayes": (20, {"method": "Bayes"}),
}


def main() -> None:
    if not SHARED.exists():
        sys.exit("This script needs the paper's data sets, in the folder ../shared beside the checkout.")
    cases = json.loads((SHARED / "reference/ngspatial.json").read_text())["cases"]
    for name, (side, options) in EXAMPLES.items():
        data, A = pd.read_csv(SHARED / f"data/autologistic_{side}.csv"), gs.adjacency_matrix(side, side)
        fit = gs.autologistic("Z ~ x + y - 1", data, C=A, seed=1, **options)
        paper = cases["autologistic_50_pl"]["paper"] | cases[name]["paper"]
        table = fit.summary()[["estimate", "lower", "upper"]].assign(
            paper_estimate=paper["coef"], paper_lower=paper["lower"], paper_upper=paper["upper"]
        )
        print(f"{name}: {fit.iterations:,} draws\n{table.round(3).to_string()}\n")


if __name__ == "__main__":
    main()

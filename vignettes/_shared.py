"""What the vignettes on Stan models share: the length of their chains, and a plot of intervals."""

import argparse
import warnings
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

import geostanpy as gs


def sampling(chosen: argparse.Namespace) -> dict[str, Any]:
    """Return the sampler's options. A quick run is too short to converge, and is not warned of it."""
    if not chosen.quick:
        return {"seed": 1, "quiet": True}
    warnings.simplefilter("ignore", gs.ConvergenceWarning)
    return {"seed": 1, "quiet": True, "chains": 1, "iter": 300}


def plot_intervals(ax: Axes, rows: dict[str, pd.Series], reference: float, label: str) -> None:
    """Print and draw one row from each of several summaries, with a dashed line at `reference`."""
    names = {"mean": "estimate", "2.5%": "lower", "97.5%": "upper"}
    table = pd.DataFrame({model: row.rename(names) for model, row in rows.items()}).T[list(names.values())]
    print(f"{label}\n{table.round(2)}")
    ax.hlines(table.index, table["lower"], table["upper"])
    ax.plot(table["estimate"], table.index, "o")
    ax.axvline(reference, color="0.4", linestyle="--", linewidth=0.8)
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))

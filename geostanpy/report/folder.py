"""Read what a batch has left in its folder, and draw its jobs' estimates side by side."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..io import archive
from ..plots.canvas import ACCENT, GUIDE, INK, literal, panel

_MOST_LABELS, _MOST_PARAMETERS = 40, 12


@dataclass
class Job:
    """A job's name and record, and its saved fit or else why it has none."""

    name: str
    record: dict[str, Any]
    file: Path | None = None
    error: str | None = None

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates by parameter."""
        return pd.DataFrame(self.record.get("estimates", {"parameter": []})).set_index("parameter")


def read_jobs(folder: Path) -> list[Job]:
    """Return the jobs in a folder, in the order of its table. An unfinished batch gives those done so far."""
    jobs = []
    for file in sorted((folder / "fits").glob(f"[!.]*{archive.SUFFIX}")):
        try:
            record = archive.read_note(file) or {}
            jobs.append(Job(record.get("job", file.stem), record, file))
        except ValueError:
            jobs.append(Job(file.stem, {}, error="Its saved fit cannot be read. Run the batch again."))
    for file in sorted((folder / "failed").glob("[!.]*.txt")):
        name, error, *_ = [*file.read_text(encoding="utf-8", errors="replace").split("\n"), ""]
        jobs.append(Job(name, {}, error=error))
    if not jobs:
        raise ValueError(
            f"{str(folder)!r} holds no saved fit. Give a fit's file, or the `output` of a batch."
        )
    if not (folder / "estimates.csv").is_file():
        return jobs
    listed = pd.read_csv(folder / "estimates.csv", usecols=["job"], dtype=str, keep_default_na=False)["job"]
    # The table puts an apostrophe before text that a spreadsheet would take for a formula.
    rank = {name.removeprefix("'"): k for k, name in enumerate(listed.unique())}
    return sorted(jobs, key=lambda job: rank.get(job.name.removeprefix("'"), len(rank)))


def comparisons(jobs: list[Job]) -> list[tuple[str, Figure]]:
    """Draw each parameter that several jobs have, with its 95% intervals."""
    tables = [
        job.estimates.assign(job=job.name, good=job.record.get("converged") is not False) for job in jobs
    ]
    shared = [(name, rows) for name, rows in pd.concat(tables).groupby(level=0, sort=False) if len(rows) > 1]
    figures = []
    for name, rows in shared[:_MOST_PARAMETERS]:
        rank, named = np.arange(len(rows)), len(rows) <= _MOST_LABELS
        figure, ax = panel(size=(5.0, 1.0 + 0.22 * len(rows) if named else 4.5))
        colours = np.where(rows["good"], INK, ACCENT).tolist()
        estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy(float).T
        ax.hlines(rank, lower, upper, colors=colours, linewidth=1.2 if named else 0.5)
        ax.scatter(estimate, rank, s=16 if named else 3, c=colours, linewidths=0)
        if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
            ax.axvline(0, color=GUIDE, linewidth=0.8, linestyle="--")
        labels = [literal(job if len(job) <= 32 else f"{job[:10]}\u2026{job[-21:]}") for job in rows["job"]]
        ax.set_yticks(*((rank, labels) if named else ([],)))
        ax.set(xlabel=literal(name), ylim=(len(rows) - 0.5, -0.5))
        ax.locator_params(axis="x", nbins=4)
        figures.append((f"{name}, by job", figure))
    return figures

"""What a page opens with: the overall level, its trend, and the areas that stand out from it."""

import textwrap

import numpy as np
import pandas as pd

from ..bayes.results.predictor import NotStored
from ..plots.canvas import caption, draw_band, literal, panel
from .blocks import Picture, Section, Table, picture, with_interval
from .subject import CONTRAST, INTERVAL, Subject

_MOST_LISTED = 10


def findings(subject: Subject) -> Section | None:
    """Describe each outcome at its last time."""
    try:
        areas = subject.areas
    except NotStored:
        return None
    cells, section = subject.cells, Section("Findings", before_maps=True)
    for k, outcome in enumerate([None] if cells.outcomes is None else cells.outcomes):
        times = subject.whole.loc[k].index
        sentences = [_level(subject, k, times[-1])]
        own = (cells.at[0] == k) & (cells.at[1] == times[-1])
        latest = areas[own].set_axis(np.array(subject.names, dtype=object)[cells.at[2][own]])
        prefix = "" if outcome is None else f"{caption(outcome)}: "
        if subject.has_places and latest["2.5%"].notna().any():
            sentences.append(_counts(subject, latest))
            when = "" if cells.times is None else f", {caption(cells.times[times[-1]])}"
            if not subject.points:
                section.tables += _extremes(subject, latest, prefix, when)
            section.note = _rule(subject)
        if len(times) > 1:
            sentences.append(_change(subject, k, times[0], times[-1]))
        section.paragraphs.append(prefix + " ".join(sentences))
    if cells.times is not None and subject.has_pictures:
        section.pictures.append(_trend(subject))
    return section


def _level(subject: Subject, outcome: int, time: int) -> str:
    estimate, interval = with_interval(subject.whole.loc[(outcome, time)])
    times, unit = subject.cells.times, subject.unit
    opening = "Overall" if times is None else f"Overall, for {times.name} {caption(times[time])}"
    what = f"mean fitted {unit.phrase}" if unit.kind in ("value", "count") else unit.phrase
    return f"{opening}, the {what} was {estimate}" + (f" (95% interval {interval})." if interval else ".")


def _change(subject: Subject, outcome: int, first: int, last: int) -> str:
    """Describe the change of the whole map between two times."""
    assert subject.cells.times is not None
    since = f"{subject.cells.times.name} {caption(subject.cells.times[first])}"
    start, end = subject.whole_draws[subject.whole.index.get_indexer([(outcome, first), (outcome, last)])]
    contrast = subject.contrast(end, start)
    change, unit = (100 * (contrast - 1), "%") if subject.relative else (contrast, "")
    lower, upper = np.quantile(change, [0.025, 0.975])
    if np.isnan(lower):
        return ""
    sign = -1 if upper < 0 else 1
    estimate, interval = with_interval([sign * change.mean(), *sorted([sign * lower, sign * upper])])
    size = f"{estimate}{unit} (95% interval {interval.replace(' to', unit + ' to')}{unit})"
    if lower <= 0 <= upper:
        return f"The overall level shows no clear change from {since}: it changed by {size}."
    return f"From {since}, the overall level {'fell' if sign < 0 else 'rose'} by {size}."


def _surely(subject: Subject) -> str:
    return "credibly" if subject.is_bayesian else "significantly"


def _counts(subject: Subject, latest: pd.DataFrame) -> str:
    def are(count: int) -> str:
        return {0: "none is", 1: "one is"}.get(count, f"{count:,} are")

    higher, lower = (int((latest["side"] == side).sum()) for side in (1, -1))
    places = f"{len(latest):,} {'places' if subject.points else 'areas'}"
    text = f"Of the {places}, {are(higher)} {_surely(subject)} higher than that, and {are(lower)} lower."
    if doubtful := int(latest["unreliable"].sum()):
        text += f" The estimate is unreliable for {doubtful:,} of the {places}."
    if blank := int(latest["mean"].isna().sum()):
        why = "" if subject.measure.ages is None else ", for lack of some age group"
        text += f" There is no estimate for {blank:,} of the {places}{why}."
    return text


def _extremes(subject: Subject, latest: pd.DataFrame, prefix: str, when: str) -> list[Table]:
    """List the areas that are surely above the whole, the highest first, and those below it."""
    tables = []
    for side, word, most in ((1, "higher", "highest"), (-1, "lower", "lowest")):
        found = latest[latest["side"] == side].sort_values("mean", ascending=side < 0, kind="stable")
        rows = [
            [
                str(name),
                *with_interval(area[INTERVAL], subject.decimals),
                with_interval(area[CONTRAST], subject.contrast_decimals)[0],
            ]
            for name, area in found.head(_MOST_LISTED).iterrows()
        ]
        for row, doubtful in zip(rows, found["unreliable"], strict=False):
            row[1] += " (unreliable)" if doubtful else ""
        some = f": the {len(rows)} {most} of {len(found):,}" if len(found) > len(rows) else ""
        columns = ["Area", "Estimate", "95% interval", "Ratio" if subject.relative else "Difference"]
        if rows:
            tables.append(Table(columns, rows, f"{prefix}{_surely(subject).capitalize()} {word}{when}{some}"))
    return tables


def _rule(subject: Subject) -> str:
    contrast = "ratio to the whole excludes 1" if subject.relative else "difference from the whole excludes 0"
    return (
        f"A place is {_surely(subject)} higher or lower if the 95% interval of its {contrast}. Among many "
        "places, a few may be so by chance. Every figure is what the model expects, not what was observed."
    )


def _trend(subject: Subject) -> Picture:
    cells = subject.cells
    assert cells.times is not None
    figure, ax = panel(size=(5.6, 3.2))
    for k, outcome in enumerate([None] if cells.outcomes is None else cells.outcomes):
        own = subject.whole.loc[k]
        draw_band(ax, own.set_axis(cells.times[own.index]), cells.times, caption(outcome))
    ax.set_ylabel(literal(textwrap.fill(subject.label, 34)))
    if cells.outcomes is not None:
        ax.legend(frameon=False, fontsize="small")
    return picture(f"The whole map by {cells.times.name}, with its 95% band.", figure)

"""What a table's totals show: which rows are totals, and whether a dash is zero."""

import re

import numpy as np
import pandas as pd

from .._errors import listing, warn
from .._types import Array

TOTAL = re.compile(r"(?:grand |column )?(?:totals?|sum):?", re.IGNORECASE)
DASHES = ("-", "\u2013", "\u2014")
_LEAST_SHARE = 0.1  # of the columns of numbers, that must add up to a row of totals
_IF_MISSING = "If it means missing, list it in `na_values`."


def read_dashes(frame: pd.DataFrame, dashes: dict[str, Array], totals: dict[str, float | None]) -> None:
    """Put 0 for the dashes among counts, where a row of `totals` or a column of totals adds up only so.

    A column that writes some zeros as 0 means something else by a dash.
    """
    counts = [name for name in dashes if _positive_counts(frame[name])]
    summed = _summed_across(frame) if counts else set()
    zeros = [name for name in counts if name in summed or frame[name].sum() == totals.get(name)]
    for name in zeros:
        values = frame[name].mask(dashes[name], 0)
        frame[name] = values if values.hasnans else values.astype(np.int64)
    if zeros:
        warn(f"A dash in column {listing(zeros, 5)} was read as 0, as the totals add up so. {_IF_MISSING}")
    if doubtful := [name for name in counts if name not in zeros and frame[name].notna().any()]:
        warn(
            f"A dash in column {listing(doubtful, 5)} was read as missing, but no count there is 0, and some "
            f"offices write zero so. If yours does, replace the dashes with 0. {_IF_MISSING}"
        )


def _positive_counts(values: pd.Series) -> bool:
    known = values.dropna()
    return bool(((known > 0) & (known % 1 == 0)).all())


def _summed_across(frame: pd.DataFrame) -> set[str]:
    """Name a column of totals and those next to it, on one side, that add up to it in every row."""
    numbers = frame.select_dtypes("number").fillna(0)
    for at in (k for k, name in enumerate(numbers.columns) if TOTAL.fullmatch(name)):
        total = numbers.iloc[:, at]
        for side in (numbers.iloc[:, :at].iloc[:, ::-1], numbers.iloc[:, at + 1 :]):
            adds_up = side.cumsum(axis=1).eq(total, axis=0).all()
            if adds_up.any():
                return {str(total.name), *side.columns[adds_up[::-1].cummax()[::-1]]}
    return set()


def unlabelled_totals(frame: pd.DataFrame) -> Array:
    """Tell which rows lack a label and add up all the others, or those just above or below them.

    One column that adds up is proof where a row has no label at all; otherwise it takes two. A wide
    table needs more, since a few of its columns add up by chance.
    """
    numeric = [name for name, dtype in frame.dtypes.items() if dtype.kind in "if"]
    labels = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"] or numeric[:1]
    blanks = [blank for name in labels if 0 < 2 * (blank := frame[name].isna().to_numpy()).sum() < len(frame)]
    found = np.zeros(len(frame), bool)
    if not blanks:
        return found
    suspect = np.any(blanks, axis=0)
    at, groups = np.flatnonzero(suspect), np.cumsum(suspect)[~suspect]
    sizes, proofs = np.bincount(groups, minlength=len(at) + 1), np.zeros((3, len(at)), int)
    for values in (frame[name].to_numpy(float) for name in numeric):
        parts = values[~suspect]
        sums, gaps = (np.bincount(groups, x, len(sizes)) for x in (np.nan_to_num(parts), np.isnan(parts)))
        runs = np.stack([sums, gaps, sizes])
        for k, (total, unknown, size) in enumerate((runs.sum(axis=1), runs[:, :-1], runs[:, 1:])):
            excess, total = values[at] - total, np.abs(total)
            # Rounded parts miss their total a little, and suppressed ones leave room under it.
            room = np.minimum(10 * unknown, total / 2)
            proofs[k] += (size > 1) & (total > 0) & (np.abs(excess - room / 2) <= room / 2 + 1e-4 * total)
    bare = frame[labels].iloc[at].isna().all(axis=1).to_numpy()
    found[at] = proofs.max(axis=0) >= np.maximum(np.where(bare, 1, 2), _LEAST_SHARE * len(numeric))
    return found

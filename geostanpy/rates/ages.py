"""Read the labels of age groups, and weight the groups by a standard population."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_choice, listing, warn
from .._types import Array

Span = tuple[float, float]  # the first age in a group, and the first after it

# Each standard's people, by the first age of each group. The last group has no end.
# fmt: off
STANDARDS: dict[str, dict[int, int]] = {
    "us2000": dict(zip([0, 1, *range(5, 90, 5)], [
        3794901, 15191619, 19919840, 20056779, 19819518, 18257225, 17722067, 19511370, 22179956, 22479229,
        19805793, 17224359, 13307234, 10654272, 9409940, 8725574, 7414559, 4900234, 4259173,
    ], strict=True)),
    "europe2013": dict(zip([0, 1, *range(5, 100, 5)], [
        1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000, 4000,
        2500, 1500, 800, 200,
    ], strict=True)),
    "who2000": dict(zip(range(0, 105, 5), [
        88569, 86870, 85970, 84670, 82171, 79272, 76073, 71475, 65877, 60379, 53681, 45484, 37187, 29590,
        22092, 15195, 9097, 4398, 1500, 400, 50,
    ], strict=True)),
}
# fmt: on

_FILLER = re.compile(r"^y(?![a-z])|years?|yrs?|\bold\b|\bof age\b|\baged?s?(?![a-z])|\bfrom\b")
_FORMS: list[tuple[str, Callable[..., Span]]] = [
    (r"(\d+)(?:-|\u2013|\u2014|to|and|through|\.)(\d+)", lambda a, b: (a, b + 1)),
    (r"(?:<|lt|under|lessthan)\.?(\d+)", lambda b: (0, b)),
    (r"(?:<=|\u2264|le)(\d+)", lambda b: (0, b + 1)),
    (r"(\d+)(?:and|or)(?:under|younger|less)", lambda b: (0, b + 1)),
    (r"(\d+)(?:\+|plus|(?:and|or|&)(?:over|older|above|more))", lambda a: (a, np.inf)),
    (r"(?:>=|\u2265|ge)(\d+)", lambda a: (a, np.inf)),
    (r"(?:>|gt|over)(\d+)", lambda a: (a + 1, np.inf)),
    (r"(\d+)", lambda a: (a, a + 1)),
]
_OPEN = ("y_open", "open-ended age class")


@dataclass
class AgeWeights:
    """The class of each row, and each class's share of the standard population.

    A class is the smallest range of ages that is made of whole groups of both the data and the standard.
    """

    codes: Array
    weights: Array
    #: The ages that the data cover, as in "ages 45-84".
    covered: str


def age_weights(ages: pd.Series, standard: Any) -> AgeWeights:
    """Match the age group of each row to a standard population: a name, or people by age group."""
    codes, labels = pd.factorize(ages)
    if (codes < 0).any():
        raise ValueError(f"The age group {ages.name!r} is missing in some rows. Leave those rows out.")
    if isinstance(standard, str):
        people = STANDARDS[check_choice(standard, STANDARDS, "standard")]
        theirs, sizes = list(pairwise([*people, np.inf])), np.array(list(people.values()), float)
    else:
        given = _own_standard(standard)
        sizes = given.to_numpy(float)
        if ((at := given.index.get_indexer(list(labels))) >= 0).all():
            return _shares(codes, sizes[at], sizes.sum(), f"the ages {listing(labels)}")
        theirs = read_ages(list(given.index), "`standard`")
        if len(set(theirs)) < len(theirs):
            raise ValueError("`standard` has an age group twice. Give each once.")
    ours = read_ages(list(labels), f"The column {ages.name!r}")
    cuts = _common_cuts(dict(zip(ours, labels, strict=True)), theirs)
    totals = [
        sizes[[low <= start and end <= high for start, end in theirs]].sum() for low, high in pairwise(cuts)
    ]
    classes = np.searchsorted(cuts, [start for start, _ in ours], side="right") - 1
    return _shares(classes[codes], np.array(totals), sizes.sum(), f"ages {_name((cuts[0], cuts[-1]))}")


def age_range(ages: pd.Series) -> str | None:
    """Return the ages that a column covers, as in "ages 45-84"; None if it does not hold age groups."""
    try:
        starts, ends = zip(*read_ages(list(ages.unique()), "It"), strict=True)
    except ValueError:
        return None
    return f"ages {_name((min(starts), max(ends)))}"


def read_ages(labels: list[Any], owner: str) -> list[Span]:
    """Return the span of each label. Together they must cover one range of ages, each age once."""
    if all(isinstance(label, Real) and not isinstance(label, bool) for label in labels):
        return _from_numbers(labels, owner)
    found = {label: _read(label) for label in labels if str(label).lower() not in _OPEN}
    spans = {label: span for label, span in found.items() if span is not None}
    if unread := [label for label in found if label not in spans]:
        raise ValueError(
            f"{owner} has labels that are not age groups: {listing(unread)}. Leave out totals and unknown "
            "ages, and write groups as in '0-4', '85+', '< 1 year' or 'Y_GE85'."
        )
    if "1" in spans and any(start == 1 and end > 2 for start, end in spans.values()):
        spans["1"] = (0, 1)  # WONDER's code for infants
    last = max((end for _, end in spans.values()), default=0)
    spans |= {label: (last, np.inf) for label in labels if label not in spans}
    names = {span: label for label, span in spans.items()}
    for one, other in pairwise(sorted(names)):
        if one[1] != other[0]:
            fault, remedy = "overlap", "Keep one set of groups, without subtotals."
            if one[1] < other[0]:
                fault, remedy = "leave a gap", "Add the groups between them, even with no cases."
            pair = listing([names[one], names[other]])
            raise ValueError(f"{owner} has age groups that {fault}: {pair}. {remedy}")
    return [spans[label] for label in labels]


def _read(label: Any) -> Span | None:
    if isinstance(label, pd.Interval):
        return label.left + (not label.closed_left), label.right + label.closed_right
    text = re.sub(r"[\s_]", "", _FILLER.sub("", re.sub(r"(?<=\d)_(?=\d)", "-", str(label).lower().strip())))
    for pattern, span in _FORMS:
        if match := re.fullmatch(pattern, text):
            start, end = span(*map(int, match.groups()))
            return (start, end) if start < end else None
    return None


def _from_numbers(labels: list[Any], owner: str) -> list[Span]:
    """Read numbers as the first ages of groups. Unless they start at zero they could be codes."""
    starts = sorted(labels)
    if starts[0] != 0 or starts[-1] < 50 or any(start % 1 for start in starts):
        raise ValueError(
            f"{owner} has the numbers {listing(starts)}, which do not say where each age group starts and "
            "ends. Write the groups as text, as in '0-4' and '85+'."
        )
    ends = dict(pairwise([*starts, np.inf]))
    return [(label, ends[label]) for label in labels]


def _common_cuts(ours: dict[Span, Any], theirs: list[Span]) -> list[float]:
    """Return the ages at which both sets of groups divide, once each of ours is known to nest."""
    cuts, own = {age for span in theirs for age in span}, {age for span in ours for age in span}
    ends = {min(own), max(own)}

    def nests(span: Span) -> bool:
        within = any(start <= span[0] and span[1] <= end for start, end in theirs)
        return set(span) <= cuts or (within and ends & set(span) <= cuts)

    if wrong := [label for span, label in sorted(ours.items()) if not nests(span)]:
        raise ValueError(
            f"The age groups {listing(wrong)} do not nest in those of the standard population "
            f"({', '.join(map(_name, sorted(theirs)))}). Merge groups until they do, or give `standard` as a "
            "Series of people by your own groups."
        )
    return sorted(cuts & own)


def _own_standard(standard: Any) -> pd.Series:
    given = pd.Series(standard) if isinstance(standard, Mapping | pd.Series) else None
    if given is None or not pd.api.types.is_numeric_dtype(given) or not given.index.is_unique:
        raise ValueError(
            f"`standard` must be one of {listing(STANDARDS)}, or a Series of people with one entry for each "
            "age group."
        )
    sizes = given.to_numpy(float, na_value=np.nan)
    if not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise ValueError("`standard` has missing or negative numbers of people. Correct them.")
    return given.set_axis(pd.Index(list(given.index), dtype=object))


def _shares(codes: Array, sizes: Array, whole: float, covered: str) -> AgeWeights:
    if sizes.sum() == 0:
        raise ValueError(f"`standard` has no people of {covered}. Use one that covers the data.")
    if sizes.sum() < whole * (1 - 1e-9):
        warn(
            f"The data cover only {covered}, {sizes.sum() / whole:.0%} of the standard population. The rates "
            "are standardised within these ages, and cannot be compared with rates for all ages."
        )
    return AgeWeights(codes, sizes / sizes.sum(), covered)


def _name(span: Span) -> str:
    start, end = span
    return f"{start:g}+" if end == np.inf else f"{start:g}" if end == start + 1 else f"{start:g}-{end - 1:g}"

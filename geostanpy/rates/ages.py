"""Read the labels of age groups, and weight the groups by a standard population."""

import re
from collections.abc import Callable, Iterable, Mapping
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
_INTERVAL = re.compile(r"([\[(])([^,]+),([^,]+)([\])])")  # as pandas and R print the result of `cut`
_USUALLY_OPEN = 85  # a last group that starts at this age or later is taken to have no end
_AS_GOOD_AS_OPEN = 100  # so is one that ends at this age or later
_OLDEST = 130  # no age group starts later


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
    ours, theirs = _open_ended(ours, theirs), _open_ended(theirs, ours)
    last = max(ours)[0]
    if _are_starts(list(labels)) and last < min(_USUALLY_OPEN, max(theirs)[0]):
        warn(
            f"The last age group in {ages.name!r}, {last:g}, is read as {last:g}+ and gets the weight of all "
            f"those ages. Write the groups as text to say where it ends, as in '70-74' or '70+'."
        )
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


def first_ages(labels: Iterable[Any]) -> list[float] | None:
    """Return the first age of each label if they name age groups that do not overlap, and otherwise None.

    There may be gaps between the groups. Bare numbers could be anything, so they alone give None.
    """
    labels = list(labels)
    spans = _read_all(labels)
    if all(_is_number(label) for label in labels) or len(spans) < len(set(labels)):
        return None
    ordered = sorted(spans.values())
    if ordered[-1][0] > _OLDEST or any(one[1] > other[0] for one, other in pairwise(ordered)):
        return None
    return [float(spans[label][0]) for label in labels]


def read_ages(labels: list[Any], owner: str) -> list[Span]:
    """Return the span of each label. Together they must cover one range of ages, each age once."""
    if _are_starts(labels):
        return _from_numbers(labels, owner)
    spans = _read_all(labels)
    if unread := [label for label in labels if label not in spans]:
        raise ValueError(
            f"{owner} has labels that are not age groups: {listing(unread)}. Leave out totals and unknown "
            "ages, and write groups as in '0-4', '85+', '< 1 year' or 'Y_GE85'."
        )
    names = {span: label for label, span in spans.items()}
    for one, other in pairwise(sorted(names)):
        if one[1] != other[0]:
            fault, remedy = "overlap", "Keep one set of groups, without subtotals."
            if one[1] < other[0]:
                fault, remedy = "leave a gap", "Add the groups between them, even with no cases."
            pair = listing([names[one], names[other]])
            raise ValueError(f"{owner} has age groups that {fault}: {pair}. {remedy}")
    return [spans[label] for label in labels]


def _is_number(label: Any) -> bool:
    return label.strip().isdecimal() if isinstance(label, str) else isinstance(label, Real)


def _are_starts(labels: list[Any]) -> bool:
    """Tell whether labels are the first ages of groups: numbers, or digits that are not single years."""
    if not all(_is_number(label) and not isinstance(label, bool) for label in labels):
        return False
    steps = np.diff(sorted(map(float, labels)))
    return not any(isinstance(label, str) for label in labels) or (steps > 1).sum() > (steps == 1).sum()


def _read_all(labels: list[Any]) -> dict[Any, Span]:
    """Return the span of each label that can be read."""
    spans = {label: span for label in labels if (span := _read(label)) is not None}
    if "1" in spans and any(start == 1 and end > 2 for start, end in spans.values()):
        spans["1"] = (0, 1)  # WONDER's code for infants
    last = max((end for _, end in spans.values()), default=0)
    return spans | {label: (last, np.inf) for label in labels if str(label).lower() in _OPEN}


def _read_interval(opening: str, left: str, right: str, closing: str) -> Span | None:
    """Return the whole ages in an interval such as ``(-0.001, 4]``."""
    try:
        low, high = float(left), float(right)
    except ValueError:
        return None
    start = max(np.ceil(low) if opening == "[" else np.floor(low) + 1, 0)
    end = np.floor(high) + 1 if closing == "]" else np.ceil(high)
    return (start, end) if start < end else None


def _read(label: Any) -> Span | None:
    if isinstance(label, str | pd.Interval) and (interval := _INTERVAL.fullmatch(str(label).strip())):
        return _read_interval(*interval.groups())
    text = re.sub(r"[\s_]", "", _FILLER.sub("", re.sub(r"(?<=\d)_(?=\d)", "-", str(label).lower().strip())))
    for pattern, span in _FORMS:
        if match := re.fullmatch(pattern, text):
            start, end = span(*map(int, match.groups()))
            return (start, end) if start < end else None
    return None


def _from_numbers(labels: list[Any], owner: str) -> list[Span]:
    """Read numbers as the first ages of groups. Unless they start at zero they could be codes."""
    starts = sorted(map(float, labels))
    if starts[0] != 0 or starts[-1] < 50 or any(start % 1 for start in starts):
        raise ValueError(
            f"{owner} has the numbers {listing(sorted(labels, key=float))}, which do not say where each age "
            "group starts and ends. Write the groups as text, as in '0-4' and '85+'."
        )
    ends = dict(pairwise([*dict.fromkeys(starts), np.inf]))
    return [(float(label), ends[float(label)]) for label in labels]


def _open_ended(spans: list[Span], others: list[Span]) -> list[Span]:
    """Take away the end of a last group such as 85-119, unless the other set of groups divides there."""
    last = max(end for _, end in spans)
    if last < _AS_GOOD_AS_OPEN or any(last in span for span in others):
        return spans
    return [(start, np.inf if end == last else end) for start, end in spans]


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
            "Series of people by your own groups. With `pandas.cut` at 0, 5, 10 and so on, pass right=False."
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

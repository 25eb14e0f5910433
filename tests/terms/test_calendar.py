"""A column of times is read alike however it is held, or is refused with a conversion that works."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geostanpy as gs
from geostanpy.terms.calendar import read_calendar

MONTHS = pd.period_range("2020-10", "2022-02", freq="M")
WEEKS = pd.date_range("2020-11-02", periods=14, freq="7D")
QUARTERS = pd.period_range("2019Q2", periods=7, freq="Q")
DAYS = pd.date_range("2020-02-25", periods=9)
AGES = ["0-4", "5-9", "10-14", "15-49", "50+"]


def steps_of(values):
    data = pd.DataFrame({"t": values})
    return list(read_calendar(data, "t").locate(data))


@settings(max_examples=5)
@given(st.sets(st.integers(0, 30), min_size=1, max_size=8), st.randoms())
def test_years_keep_their_gaps_however_they_are_held(later, random):
    steps = sorted({0, 1} | later)
    random.shuffle(steps)
    years, text = 2000 + np.array(steps), [str(2000 + step) for step in steps]
    dates = pd.to_datetime(text)
    for values in (years, text, dates, dates.to_period("Y"), dates.strftime("%Y-%m-%d")):
        for held in (values, pd.Categorical(values), pd.Categorical(values, ordered=True)):
            assert steps_of(held) == steps


def test_times_held_as_text_keep_text_as_their_labels_and_can_be_forecast():
    calendar = read_calendar(
        pd.DataFrame({"t": pd.Categorical(["2021-11", "2021-12", "2022-02"], ordered=True)}), "t"
    )
    assert list(calendar.levels) == ["2021-11", "2021-12", "2022-01", "2022-02"]
    assert list(calendar.locate(pd.DataFrame({"t": ["2022-04"]}))) == [5]


def test_categories_are_the_steps_where_their_labels_tell_no_more():
    assert steps_of(pd.Categorical([0.1, 3, 1000 * np.pi], ordered=True)) == [0, 1, 2]
    assert steps_of(pd.Categorical([202011, 202012, 202101], ordered=True)) == [0, 1, 2]
    assert steps_of(pd.Categorical([1, 2, 10], [10, 1, 2], ordered=True)) == [1, 2, 0]
    assert steps_of(pd.Categorical(["low", "high"], ["low", "middle", "high"], ordered=True)) == [0, 2]


@pytest.mark.parametrize("hold", [list, pd.Categorical, lambda ages: pd.Categorical(ages, ordered=True)])
def test_age_groups_are_ordered_by_age(hold):
    assert steps_of(hold(AGES[::-1])) == [4, 3, 2, 1, 0]


def test_a_gap_between_age_groups_is_announced():
    with pytest.warns(gs.GeostanpyWarning, match="leave a gap.*one step apart"):
        assert steps_of(["0-4", "5-9", "50+"]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("months", MONTHS.year * 100 + MONTHS.month),
        ("months", MONTHS.year + MONTHS.month / 100),
        ("ISO weeks", WEEKS.strftime("%G%V").astype(int)),
        ("quarters", QUARTERS.year * 10 + QUARTERS.quarter),
        ("quarters", QUARTERS.year + QUARTERS.quarter / 10),
        ("days", DAYS.strftime("%Y%m%d").astype(int)),
    ],
)
def test_codes_are_refused_with_a_conversion_that_works(kind, codes):
    data = pd.DataFrame({"t": codes})
    with pytest.raises(ValueError, match="look like codes") as refusal:
        read_calendar(data, "t")
    exec(re.search(f"for {kind}, (.*?)(; or |\\. If)", str(refusal.value))[1], {"pd": pd, "data": data})
    assert steps_of(data["t"]) == list(range(len(data)))


def test_codes_that_are_right_as_numbers_are_kept_until_a_forecast_turns_the_year():
    assert steps_of([201907, 202007, 202207]) == [0, 1, 3]
    assert steps_of([2020.0, 2020.25, 2020.5, 2021.25]) == [0, 1, 2, 5]
    calendar = read_calendar(pd.DataFrame({"t": [202110, 202111, 202112]}), "t")
    with pytest.raises(ValueError, match="look like codes"):
        calendar.locate(pd.DataFrame({"t": [202201]}))

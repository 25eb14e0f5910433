"""Age labels, standard populations, expected counts and directly standardised rates."""

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from geostanpy import GeostanpyWarning
from geostanpy.rates import direct_rates, expected_counts
from geostanpy.rates.ages import STANDARDS, age_weights, first_ages

AGES = ["0-39", "40-64", "65+"]
STANDARD = pd.Series([5.0, 3, 2], AGES)


def strata(seed=0):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([list("abc"), AGES, ["f", "m"]], names=["area", "age", "sex"])
    table = index.to_frame(index=False).assign(
        cases=rng.poisson(5, 18), population=rng.integers(500, 5000, 18)
    )
    return table.sample(frac=1, random_state=seed)


def weights(labels, standard="us2000"):
    found = age_weights(pd.Series(labels, name="age"), standard)
    return found.weights[found.codes]


def test_pennsylvania_agrees_with_r():
    answers, data = support.reference("spacetime")["standardisation"], support.table("pennsylvania")
    found = expected_counts(data, strata=["race", "gender", "age"], by="county")
    assert_allclose(found, pd.Series(answers["indirect"]["expected"])[found.index], rtol=1e-8)
    for name in STANDARDS:
        people = answers["standard_populations"][name]
        assert_allclose(weights(people["ages"], name) * people["total"], people["population"])
        rates = direct_rates(data, by="county", standard=name)
        for county, known in answers["direct"][name]["counties"].items():
            ours = rates.loc[county, ["crude", "rate", "se", "lower", "upper"]].astype(float)
            assert_allclose(ours, [known["crude"], known["rate"], known["se"], *known["gamma"]], rtol=1e-8)


@pytest.mark.parametrize(
    "labels",
    [
        ["< 1 year", "1-4 years", "5-84 years", "85+ years"],
        ["1", "1-4", "5-84", "85+"],
        ["00 years", "01-04 years", "05-84 years", "85+ years"],
        ["Y_LT1", "Y1-4", "Y5-84", "Y_GE85"],
        ["Y0", "Y1-4", "Y5-84", "Y_OPEN"],
        ["Less than 1 year", "From 1 to 4 years", "From 5 to 84 years", "85 years or over"],
        ["Under 1 year", "1 to 4 years", "5 to 84 years", "85 years and over"],
        ["age_0", "age_1_4", "age_5_84", "age_85_plus"],
        [0, 1, 5, 85],
        pd.cut([0, 2, 50, 90], [0, 1, 5, 85, np.inf], right=False),
        pd.cut([0, 2, 50, 90], [-1, 0, 4, 84, np.inf]),
        pd.cut([0, 2, 50, 90], [0, 1, 5, 85, 120], right=False),
        pd.cut([0, 2, 50, 90], [0, 1, 5, 85, 100], right=False).astype(str),
        pd.cut([0, 2, 50, 90], [0, 0.5, 4, 84, np.inf], include_lowest=True),
        pd.cut([0, 2, 50, 90], [-np.inf, 0, 4, 84, np.inf]).astype(str),
        ["[0,1)", "[1,5)", "[5,85)", "[85,Inf]"],
        ["0", "1-4", "5-84", "85-110"],
        ["0", "1", "5", "85"],
    ],
)
def test_labels_as_sources_write_them(labels):
    # The weights that the NCHS publishes for the year 2000 standard.
    assert_allclose(weights(labels), [0.013818, 0.055317, 0.915357, 0.015508], atol=1.5e-6)


def test_a_last_group_that_is_only_a_number_is_not_silently_open():
    starts = range(0, 75, 5)
    with pytest.warns(GeostanpyWarning, match=r"70, is read as 70\+"):
        assert_allclose(weights(starts, "europe2013")[-1], 0.14)
    with pytest.warns(GeostanpyWarning, match="only ages 0-74"):
        assert_allclose(weights([f"{k}-{k + 4}" for k in starts], "europe2013")[-1], 5000 / 91000)
    assert_allclose(weights([0, 40, 65], STANDARD), [0.5, 0.3, 0.2])


def test_first_ages_tells_age_groups_from_other_labels():
    assert first_ages(["45-49", "5-9", "85+", "< 1 year", "5-9"]) == [45, 5, 85, 0, 5]
    assert first_ages(["Y_OPEN", "Y_LT5", "Y5-9"]) == [10, 0, 5]
    assert first_ages(pd.cut([7, 1], [0, 5, 10], right=False)) == [5, 0]
    others = [
        [],
        [1, 2],
        ["1", "10"],
        ["a", "0-4"],
        ["0-4", None],
        ["0-9", "5-14"],
        ["2001-2005", "2006-2010"],
    ]
    for labels in [*others, ["2020-01", "2020-02"], ["(a, b)"], [(1, "a")], pd.date_range("2020", periods=2)]:
        assert first_ages(labels) is None


def test_groups_finer_than_the_standard_are_pooled():
    years = [*(f"{k} year{'s' * (k != 1)}" for k in range(1, 100)), "< 1 year", "100+ years"]
    rng = np.random.default_rng(0)
    single = pd.DataFrame(
        {"age": years, "cases": rng.poisson(3, 101), "population": rng.integers(50, 900, 101)}
    )
    start = np.r_[1:100, 0, 100] // 5 * 5
    grouped = single.assign(age=[f"{k}-{k + 4}" if k < 100 else "100+" for k in start])
    pd.testing.assert_frame_equal(*(direct_rates(x, standard="who2000") for x in (single, grouped)))


@pytest.mark.parametrize(
    ("labels", "standard", "message"),
    [
        (["0-17", "18-64", "65+"], "us2000", "'0-17', '18-64' do not nest"),
        (["0-89", "90+"], "us2000", "'0-89' do not nest"),
        (["0-84", "85-89"], "us2000", "'85-89' do not nest"),
        (["Y_LT5", "Y_LT15", "Y_GE15"], "europe2013", "overlap"),
        (["0-4", "10+"], "us2000", "gap"),
        (["0-84", "85+", "Not Stated", "TOTAL"], "us2000", "'Not Stated', 'TOTAL'"),
        (["0-84", None], "us2000", "missing"),
        ([1, 2, 3], "us2000", "as text"),
        (AGES, "us200", "Did you mean 'us2000'"),
        (AGES, [1, 2, 3], "Series"),
        (AGES, -STANDARD, "negative"),
        (["0-49", "50+"], STANDARD, "do not nest"),
    ],
)
def test_bad_age_groups(labels, standard, message):
    with pytest.raises(ValueError, match=message):
        weights(labels, standard)


def test_own_standards_and_part_of_the_ages():
    assert_allclose(weights(["old", "young"], {"young": 3, "old": 1}), [0.25, 0.75])
    assert_allclose(weights(["Y_GE40", "Y_LT40"], STANDARD), [0.5, 0.5])
    with pytest.warns(GeostanpyWarning, match=r"only ages 40\+, 50%"):
        assert_allclose(weights(["40-64 years", "65+ years"], STANDARD), [0.6, 0.4])


@given(st.integers(0, 10**6))
def test_direct_rates_by_hand(seed):
    data = strata(seed)
    found = direct_rates(data, by="area", standard=STANDARD[::-1], per=1000, level=0.9).loc["b"]
    own = data[data.area == "b"].groupby("age")[["cases", "population"]].sum()
    w = 1000 * STANDARD / 10 / own.population
    y, v, m = w @ own.cases, w**2 @ own.cases, w.max()
    lower = v / (2 * y) * stats.chi2.ppf(0.05, 2 * y**2 / v)
    upper = (v + m**2) / (2 * (y + m)) * stats.chi2.ppf(0.95, 2 * (y + m) ** 2 / (v + m**2))
    assert_allclose(found[["rate", "lower", "upper"]].astype(float), [y, lower, upper])
    assert found["unreliable"] == (own.cases.sum() < 20)


def test_no_cases_no_people_and_suppressed_counts():
    one = pd.DataFrame({"age": ["0+"], "cases": [0], "population": [1000]})
    assert_allclose(direct_rates(one, per=1000)[["rate", "lower", "upper"]], [[0, 0, -np.log(0.025)]])
    data = strata().astype({"cases": "Float64"})
    data.loc[(data.area == "a") & (data.age == "65+"), ["cases", "population"]] = 0
    data.loc[data.index[data.area == "b"][0], "cases"] = None
    with pytest.warns(GeostanpyWarning, match="'a' have no people"), pytest.warns(match="'b' have a missing"):
        found = direct_rates(data, by="area", standard=STANDARD)
    assert found[["rate", "lower", "upper"]].isna().sum(axis=1).tolist() == [3, 3, 0]
    assert found["unreliable"][:2].all()
    with pytest.warns(GeostanpyWarning, match="1 counts are missing or suppressed"):
        assert expected_counts(data, strata="age").notna().all()


def test_expected_counts_by_hand():
    data = strata()
    totals = data.groupby(["age", "sex"])[["cases", "population"]]
    expected = data.population * totals.transform("sum").eval("cases / population")
    pd.testing.assert_series_equal(expected_counts(data, strata=["age", "sex"]), expected, check_names=False)
    by_area = expected_counts(data.set_index("area"), strata=["age", "sex"], by="area")
    assert_allclose(by_area, expected.groupby(data.area).sum())
    rates = totals.sum().eval("cases / population")[::-1]
    assert_allclose(expected_counts(data, None, strata=["sex", "age"], rates=rates / 2), expected / 2)
    for changed, options, message in [
        (data, {"rates": rates[1:], "strata": ["age", "sex"]}, "no rate"),
        (data, {"strata": "agee"}, "Did you mean 'age'"),
        (data.assign(population=0), {}, "cases but no population"),
        (data.assign(cases=-1), {}, "negative"),
        (data.assign(cases="Suppressed"), {}, "must hold numbers"),
        (data.assign(sex=None), {"strata": "sex"}, "no value of 'sex'"),
    ]:
        with pytest.raises(ValueError, match=message):
            expected_counts(changed, **options)

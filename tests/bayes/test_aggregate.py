"""Rates of groups of rows, against pandas on the whole matrix of draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_cases import AGES, QUICK, causes, counties, long_table, panel, pooled

import geostanpy as gs
from geostanpy.bayes.results import aggregate as module


@pytest.mark.parametrize("by", [["fips"], ["state", "year"], ["age", "year", "fips"]])
@pytest.mark.parametrize("rows_at_once", [3, 1000])
def test_rates_counts_and_exceedance_come_from_joint_draws(by, rows_at_once, monkeypatch):
    table, fit = panel()
    draws = 1e5 * pooled(table, fit, by)
    monkeypatch.setattr(module, "_BLOCK", rows_at_once * draws.shape[1])
    found = fit.aggregate(by, per=1e5, threshold=560, max_width=0.3)
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=1)
    assert found.index.tolist() == draws.index.tolist() and list(found.index.names) == by
    assert_allclose(
        found[["mean", "sd", "2.5%", "97.5%"]].T, [draws.mean(axis=1), draws.std(axis=1), lower, upper]
    )
    assert_allclose(found["exceedance"], (draws > 560).mean(axis=1))
    assert (found["unreliable"] == (upper - lower > 0.3 * median)).all()
    assert_allclose(found["exposure"], table.groupby(by)["population"].sum())
    assert_allclose(found["count"], fit.aggregate(by, rates=False)["mean"])
    assert_allclose(fit.aggregate(by, per=1e5, summary=False), draws.T)


def test_groups_may_be_a_series_or_everything():
    table, fit = panel()
    late = (table["year"] > 2011).sort_index()
    assert_allclose(fit.aggregate(late)["mean"], pooled(table.assign(late=late), fit, ["late"]).mean(axis=1))
    whole = fit.aggregate(rates=False, probs=[0.1])
    assert list(whole) == ["mean", "sd", "10%", "unreliable"]
    assert_allclose(whole["mean"], fit.fitted(rates=False)["mean"].sum())


def test_standardised_rates_weight_each_draw():
    table, fit = panel()
    strata, old = pooled(table, fit, ["age", "state", "year"]), 34_709_480 / 274_633_642
    draws = (1 - old) * strata.loc["0-64"] + old * strata.loc["65+"]
    found = fit.aggregate(["state", "year"], age="age", standard="us2000", summary=False)
    assert_allclose(found, draws.T)
    absent = (table["fips"] == "c00") & (table["age"] == "65+")
    with pytest.warns(gs.GeostanpyWarning, match="True have no rows"):
        found = fit.aggregate(absent, age="age", standard=pd.Series([1, 1], AGES), threshold=0)
    assert found["mean"].isna().tolist() == found["unreliable"].tolist() == [False, True]
    assert found["exceedance"].isna().tolist() == [False, True]


def test_an_age_group_with_no_people_takes_its_modelled_rate():
    table = pd.DataFrame({"county": np.repeat(range(3), 2), "age": AGES * 3, "y": [2, 0, 6, 30, 4, 40]})
    table["people"] = [1000, 0, 1000, 1000, 2000, 1000]
    table["expected"] = gs.expected_counts(table, "y", "people", strata="age")
    fit = gs.stan_glm("y ~ offset(log(expected)) + county", table, **QUICK)
    options = {"age": "age", "standard": pd.Series([3, 1], AGES), "population": "people"}
    risk = fit.fitted()["mean"][::2]
    assert_allclose(fit.aggregate("county", **options)["mean"], risk * (0.75 * 12 / 4000 + 0.25 * 70 / 2000))
    with pytest.warns(gs.GeostanpyWarning, match="groups 0 have no people of some age.*average"):
        fit.aggregate("county", **options | {"population": table["people"] * (1 + table["county"])})
    with pytest.warns(gs.GeostanpyWarning, match=r"\(0, '65\+'\) have no people"):
        assert fit.aggregate(["county", "age"], population="people")["mean"].isna().sum() == 1


def test_relative_risks_become_rates_with_a_population():
    table, fit = causes()
    counts = fit.fitted(rates=False)["mean"].groupby(table["cause"]).sum()
    totals = table.groupby("cause")[["E", "population"]].sum()
    assert_allclose(fit.aggregate("cause")["mean"], counts / totals["E"])
    assert_allclose(fit.aggregate("cause", population="population")["mean"], counts / totals["population"])
    with pytest.warns(gs.GeostanpyWarning, match="several outcomes"):
        fit.aggregate("state", population="population")
    with pytest.warns(gs.GeostanpyWarning, match="expected counts"):
        fit.aggregate(age="cause", standard={"lung": 1, "oral": 1})


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("deaths ~ offset(log(population)) + age", "poisson"),
        ("cbind(deaths, population - deaths) ~ age", "binomial"),
    ],
)
def test_an_unpopulated_stratum_keeps_its_modelled_rate(formula, family):
    table = long_table(age=AGES)
    table.loc[(table["fips"] == "c00") & (table["age"] == "65+"), ["deaths", "population"]] = 0
    fit = gs.stan_car(formula, table, area="fips", **QUICK | {"family": family})
    rates = fit.fitted()["mean"]
    crude = (rates * table["population"]).groupby(table["fips"]).sum() / table.groupby("fips")[
        "population"
    ].sum()
    assert_allclose(fit.aggregate("fips")["mean"], crude)
    found = fit.aggregate("fips", age="age", standard=pd.Series([1, 1], AGES))
    assert_allclose(found["mean"], rates.groupby(table["fips"]).mean())


def test_a_continuous_outcome_is_averaged():
    table = counties().assign(y=np.random.default_rng(0).normal(size=12), people=np.arange(1, 13))
    fit = gs.stan_glm("y ~ people", table, chains=1, iter=200, seed=1, quiet=True)
    means, by_state = fit.fitted()["mean"], table["state"]
    assert_allclose(fit.aggregate("state")["mean"], means.groupby(by_state).mean())
    weighted = (means * table["people"]).groupby(by_state).sum() / table["people"].groupby(by_state).sum()
    assert_allclose(fit.aggregate("state", population="people")["mean"], weighted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "stat"}, "Did you mean 'state'"),
        ({"by": pd.Series([1, 2])}, "the data's index"),
        ({"standard": "us2000"}, "both `age` and `standard`"),
        ({"age": "state", "standard": "us2000"}, "not age groups"),
        ({"rates": False, "per": 1000}, "apply to rates"),
        ({"per": 0}, "`per`"),
        ({"threshold": "high"}, "`threshold`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        panel()[1].aggregate(**options)

"""Maps, trends, tables and pages agree on what a rate is, and on the unit of a threshold."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pages import data_of, words_of
from panel_cases import AGES, QUICK, causes, long_table, panel, pooled

import geostanpy as gs

STANDARD = {"age": "age", "standard": {"0-64": 7, "65+": 3}}


def standardised(table, fit, by):
    draws = pooled(table, fit, ["age", *by])
    return 0.7 * draws.loc["0-64"] + 0.3 * draws.loc["65+"]


def colours(figure):
    return figure.axes[0].collections[0].get_array()


def test_every_output_gives_the_standardised_rate_and_says_so(tmp_path, no_pictures):
    table, fit = panel()
    draws, label = standardised(table, fit, ["fips", "year"]), "Age-standardised rate per 100,000"
    latest = draws.xs(2014, level="year").mean(axis=1)
    figure = fit.plot_map(time=2014, **STANDARD)
    assert_allclose(colours(figure), latest)
    assert figure.axes[1].get_ylabel() == label and "For all ages, weighted to" in figure.get_supxlabel()
    for areas, rates in [(None, standardised(table, fit, ["year"])), ("c01", draws.loc["c01"])]:
        (ax,) = fit.plot_trend(areas, **STANDARD).axes
        assert_allclose(ax.lines[0].get_ydata(), 1e5 * rates.mean(axis=1))
        assert ax.get_ylabel() == label
    found = fit.to_geodataframe(per=1e5, threshold=550, **STANDARD).loc[draws.index]
    assert_allclose(
        found[["fitted_lower", "fitted_upper"]].T, 1e5 * np.quantile(draws, [0.025, 0.975], axis=1)
    )
    assert_allclose(found["exceedance"], (draws > 0.0055).mean(axis=1))
    raw = table.assign(rate=table.deaths / table.population).pivot(index=["fips", "year"], columns="age")[
        "rate"
    ]
    assert_allclose(found["observed"], 1e5 * (0.7 * raw["0-64"] + 0.3 * raw["65+"]))
    assert found.attrs["unit"] == label
    path = fit.report(tmp_path / "page.html", age="age", standard="us2000", source="Made <up>")
    (layer,), expected = (
        data_of(path)["layers"],
        fit.aggregate(["year", "fips"], age="age", standard="us2000"),
    )
    assert_allclose(
        np.array(layer["mean"][-12:]) / 10 ** layer["digits"], 1e5 * expected["mean"][2014], atol=0.5
    )
    assert (
        f"{label}. For all ages, weighted to the US 2000 standard population. Source: Made <up>"
        in words_of(path)
    )


def test_a_crude_map_says_what_it_pools():
    figure = panel()[1].plot_map(time=2014)
    note = figure.get_supxlabel().replace("\n", " ")
    assert figure.axes[1].get_ylabel().startswith("Crude") and "not standardised" in note
    assert note.endswith("Pooled over age.")


def test_a_relative_risk_is_not_called_crude():
    table = long_table(age=AGES)
    table["E"] = gs.expected_counts(table, "deaths", "population", "age")
    found = gs.stan_glm("deaths ~ offset(log(E))", table, area="fips", **QUICK).to_geodataframe()
    assert found.attrs == {"unit": "Relative risk", "note": "For all ages. Pooled over age."}


def test_a_trend_over_age_is_standardised_away_and_unused_strata_are_kept():
    table = long_table(age=["0-44", "45-64", "65+"], sex=["f", "m"])
    fit = gs.stan_glm("deaths ~ offset(log(population)) + rw1(age)", table, area="fips", **QUICK)
    assert fit.to_geodataframe().attrs["unit"].startswith("Age-specific")
    options = {"age": "age", "standard": "who2000"}
    found = fit.to_geodataframe(**options)
    assert_allclose(found["fitted"], fit.aggregate("fips", **options)["mean"])
    assert found.attrs["note"].endswith("Pooled over sex.")
    keys = ["fips", "age", "sex"]
    assert (fit.to_geodataframe(by="row")[keys] == table[keys]).all(axis=None)


def test_a_likelihood_fit_is_standardised_too(tmp_path, no_pictures):
    table = long_table(age=AGES)
    fit = gs.spgautor(
        "deaths ~ offset(log(population)) + age", table, area="fips", family="poisson", spcov_type="car"
    )
    rates = fit.to_geodataframe(by="row").pivot(index="fips", columns="age", values="fitted")
    assert_allclose(fit.to_geodataframe(**STANDARD)["fitted"], rates @ [0.7, 0.3])
    assert "the age-standardised rate per 100,000 was" in words_of(
        fit.report(tmp_path / "a.html", **STANDARD)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot_map(age="age"), "both `age` and `standard`"),
        (lambda fit: fit.plot_trend(age="aeg", standard="us2000"), "Did you mean 'age'"),
        (lambda fit: fit.to_geodataframe(by="row", **STANDARD), "one age"),
        (lambda fit: fit.to_geodataframe(rates=False, **STANDARD), "apply to rates"),
        (lambda fit: causes()[1].plot_map(**STANDARD), "relative risk, which cannot"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(panel()[1])


@pytest.fixture
def routes(tmp_path, no_pictures):
    """Ways to the exceedance of each area in 2014."""
    fit = panel()[1]
    return [
        lambda **x: colours(fit.plot_map("exceedance", time=2014, **x)),
        lambda **x: fit.to_geodataframe(**x)["exceedance"].xs(2014, level="year"),
        lambda **x: (
            np.array(data_of(fit.report(tmp_path / "a.html", **x))["layers"][0]["chance"][-12:]) / 100
        ),
    ]


def test_a_threshold_follows_per(routes):
    expected = panel()[1].aggregate(["year", "fips"], per=1000, threshold=5.5)["exceedance"][2014]
    for route in routes:
        with warnings.catch_warnings(action="error", category=gs.GeostanpyWarning):
            assert_allclose(route(per=1000, threshold=5.5), expected, atol=0.0051)
        with pytest.warns(gs.GeostanpyWarning, match="taken as 5.5 per 1,000"):
            assert_allclose(route(per=1000, threshold=0.0055), expected, atol=0.0051)
    figure = panel()[1].plot_map(time=2014, per=1000, limits=(3, 9))
    assert_allclose(figure.axes[0].collections[0].get_clim(), [0.003, 0.009])


def test_a_threshold_far_from_every_draw_warns(routes):
    fit = panel()[1]
    for route in [*routes, fit.exceedance, fit.aggregate]:
        with pytest.warns(gs.GeostanpyWarning, match="550 is far outside"):
            route(threshold=550)
    with pytest.warns(gs.GeostanpyWarning, match="far outside"):
        fit.aggregate(per=1e5, threshold=0.0055)

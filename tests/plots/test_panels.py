"""Figures of fits with several rows an area."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_cases import YEARS, causes, counties, panel, pooled

import geostanpy as gs
from geostanpy.plots.canvas import panel as one_panel


def colours(ax):
    return ax.collections[0].get_array()


def test_maps_by_time_share_one_scale():
    table, fit = panel()
    draws = pooled(table, fit, ["year", "fips"])
    *maps, bar = fit.plot_map().axes
    assert [ax.get_title() for ax in maps] == list(map(str, YEARS))
    for ax, year in zip(maps, YEARS, strict=True):
        assert_allclose(colours(ax), draws.loc[year].mean(axis=1))
        assert_allclose(ax.collections[0].get_clim(), draws.mean(axis=1).agg(["min", "max"]))
    assert bar.get_ylabel() == "Crude rate per 100,000"
    assert_allclose(
        [float(x.get_text().replace(",", "")) for x in bar.get_yticklabels()], 1e5 * bar.get_yticks()
    )
    shuffled = counties().reset_index().sample(frac=1, random_state=1)
    ax = fit.plot_map("exceedance", shuffled, threshold=0.0055, time=2014).axes[0]
    assert_allclose(colours(ax), (draws.loc[2014] > 0.0055).mean(axis=1))
    assert_allclose(
        [path.vertices.min(axis=0) for path in ax.collections[0].get_paths()], counties().bounds.iloc[:, :2]
    )
    assert_allclose(colours(fit.plot_map("spatial").axes[0]), fit.spatial()["mean"])


def test_maps_by_outcome_diverge_about_one():
    table, fit = causes()
    *maps, bar = fit.plot_map().axes
    assert [ax.get_title() for ax in maps] == ["lung", "oral"] and bar.get_ylabel() == "Relative risk"
    assert_allclose(colours(maps[1]), fit.fitted()["mean"].groupby([table.cause, table.fips]).sum()["oral"])
    assert np.prod(maps[0].collections[0].get_clim()) == pytest.approx(1)
    trend = fit.spatial()["mean"].xs("oral", level="cause")
    assert_allclose(colours(fit.plot_map("spatial", outcome="oral").axes[0]), trend)


def test_trends_have_the_bands_of_pooled_draws():
    table, fit = panel()
    (ax,) = fit.plot_trend(["c05", "c01"], per=1000).axes
    draws = 1000 * pooled(table, fit, ["fips", "year"]).loc["c05"]
    assert_allclose(ax.lines[0].get_xydata(), np.c_[[2010, 2012, 2014], draws.mean(axis=1)])
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 2012, 1]), np.quantile(draws.loc[2012], [0.025, 0.975]))
    assert [text.get_text() for text in ax.get_legend().texts] == ["c05", "c01"]
    assert_allclose(
        fit.plot_trend().axes[0].lines[0].get_ydata(), 1e5 * pooled(table, fit, ["year"]).mean(axis=1)
    )
    assert len(fit.plot_trend(counties().index[:6]).axes) == 6


def test_every_term_has_a_figure():
    fit = panel()[1]
    figures = {name: fit.plot_effect(name) for name in fit.terms}
    assert_allclose(figures["rw1_year"].axes[0].lines[-1].get_ydata(), fit.effect("rw1_year")["mean"])
    last = figures["st"].axes[-2]
    assert last.get_title() == "2014"
    assert_allclose(colours(last), fit.effect("st")["mean"].xs(2014, level="year"))


def test_sp_diag_pools_the_known_rows_by_area_and_period():
    table, fit = panel()
    known = table.assign(gap=fit.residuals(rates=False)["mean"]).dropna()
    totals = known.groupby("fips")[["gap", "population"]].sum()
    parts = gs.sp_diag(fit, plot=False)
    assert_allclose(colours(parts["map"].axes[0]), totals.gap / totals.population)

    gaps = pd.DataFrame(fit.residuals(summary=False, rates=False).T, table.index).dropna()
    keys = [known.year, known.fips]
    cells = gaps.groupby(keys).sum().div(known.population.groupby(keys).sum(), axis=0)
    graph, own = pd.DataFrame(fit.C.toarray(), fit.areas.ids, fit.areas.ids), cells.loc[2011]
    coefficients = [gs.mc(own[k].reindex(graph.index), graph, na_rm=True, warn=False) for k in own]
    assert parts["mc_by_time"].loc[2011, "mean"] == pytest.approx(np.mean(coefficients))
    people = known.population.groupby(keys).sum()
    centred = (cells - people @ cells / people.sum()).mul(np.sqrt(people), axis=0)
    before, after = centred.rename(lambda year: year + 2, level=0).align(centred, join="inner", axis=0)
    expected = (before * after).sum() / np.sqrt((before**2).sum() * (after**2).sum())
    assert parts["acf"].loc[2, "mean"] == pytest.approx(expected.mean())
    assert len(gs.sp_diag(fit, type="pearson").axes) == 6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot_map(time=2013), "no time 2013"),
        (lambda fit: fit.plot_map(outcome="lung"), "not by outcome"),
        (lambda fit: fit.plot_map(ax=one_panel()[1]), "needs 4 maps"),
        (lambda fit: fit.plot_map(shape=counties()[1:]), "lacks the areas 'c00'"),
        (lambda fit: fit.plot_trend("c99"), "no area 'c99'"),
        (lambda fit: causes()[1].plot_trend(), "has no time"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(panel()[1])

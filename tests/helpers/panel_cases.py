"""Small fits with several rows an area, which the tests of aggregates, figures and reports share."""

from functools import cache

import geopandas
import numpy as np
import pandas as pd
import shapely

import geostanpy as gs

AGES, YEARS = ["0-64", "65+"], [2010, 2011, 2012, 2014]
HOSTILE = '</script><img src="x" onerror="document.title=1">$\\x{{7*7}}'
QUICK = {"family": "poisson", "method": "laplace", "chains": 1, "iter": 200, "seed": 1, "quiet": True}


@cache
def counties():
    """Twelve squares, four across, in two states."""
    squares = [shapely.box(k % 4, k // 4, k % 4 + 1, k // 4 + 1) for k in range(12)]
    columns = {
        "name": [*(f"Town {k}" for k in range(11)), HOSTILE],
        "state": ["west", "west", "east", "east"] * 3,
    }
    return geopandas.GeoDataFrame(
        columns, pd.Index([f"c{k:02}" for k in range(12)], name="fips"), geometry=squares
    )


def long_table(**levels):
    """Counts for each county and combination of levels, in shuffled order."""
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([counties().index, *levels.values()], names=["fips", *levels])
    table = counties().reset_index().merge(rows.to_frame(index=False))
    table["population"] = rng.integers(1000, 9000, len(table))
    risk = np.exp(0.2 * table.bounds["minx"] + rng.normal(0, 0.1, len(table)))
    table["deaths"] = rng.poisson(0.004 * table["population"] * risk) * 1.0
    return table.sample(frac=1, random_state=0)


@cache
def panel():
    """Return counts by county, year and age, with those below 10 censored and a row absent; and their fit."""
    table = long_table(year=YEARS, age=AGES)
    table["hidden"] = table["deaths"] < 10
    table["deaths"] = table["deaths"].mask(table["hidden"])
    table = table[(table["fips"] != "c05") | (table["year"] != 2011)]
    formula = "deaths ~ offset(log(population)) + age + rw1(year) + st(year, type=1)"
    return table, gs.stan_icar(
        formula,
        table,
        area="fips",
        censored="hidden",
        censor_point=9,
        **QUICK | {"method": "nuts", "engine": "embedded"},
    )


@cache
def causes():
    """Return counts of two causes against expected counts, and their fit."""
    table = long_table(cause=["lung", "oral"])
    table["E"] = table["population"] * table["deaths"].sum() / table["population"].sum()
    return table, gs.stan_car("deaths ~ offset(log(E)) + cause", table, area="fips", outcome="cause", **QUICK)


def pooled(table, fit, by):
    """Return each group's rate in each draw, by pandas: groups by draws."""
    counts = pd.DataFrame(fit.fitted(summary=False, rates=False).T, table.index)
    keys = [table[name] for name in by]
    return counts.groupby(keys).sum().div(table["population"].groupby(keys).sum(), axis=0)

import io
import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import geostanpy as gs
from geostanpy.formula.suppressed import SUPPRESSED, suppressed_rows

pytestmark = pytest.mark.filterwarnings("error")

IDS = ["02063", "02066", "46102", "51019", "51021"]
SHAPES = geopandas.GeoDataFrame(
    {"GEOID": IDS, "state": [id[:2] for id in IDS]},
    geometry=[shapely.box(k, 0, k + 1, 1) for k in range(5)],
    crs=5070,
).set_index("GEOID")


def table(ids, name="fips", **columns):
    return pd.DataFrame(columns, pd.Index(ids, name=name))


@settings(max_examples=10)
@given(st.permutations(range(10)), st.permutations(range(15)))
def test_long_tables_join_as_pandas_merges_them(first, second):
    deaths = table(IDS * 2, year=[2020] * 5 + [2021] * 5, deaths=range(10)).iloc[first]
    people = table(IDS * 3, year=np.repeat([2019, 2020, 2021], 5), people=range(15)).iloc[second]
    income = table(IDS, income=np.arange(5.0), year=2018)
    expected = (
        deaths.merge(people, on=["fips", "year"])
        .merge(income, on="fips", suffixes=("", "_3"))
        .sort_index(kind="stable")
    )
    spelt = [deaths, people.rename(int).astype({"year": str}), income.rename("0500000US{}".format)]
    joined = gs.join_map(spelt, SHAPES)
    pd.testing.assert_frame_equal(pd.DataFrame(joined[expected.columns]), expected)
    assert joined.geometry.geom_equals(SHAPES.geometry[joined.index], align=False).all()


def test_nothing_is_dropped_unasked():
    national, state = table([*IDS, "72001"], y=range(6)), table(IDS[1:], "id", x=range(4))
    with pytest.raises(
        ValueError, match=r"'72001' of table 1 are not in the map.* covers more.*`drop_outside`"
    ):
        gs.join_map([national, state], SHAPES, subset=True)
    with pytest.raises(ValueError, match=r"Table 2 has no row for the map's areas '02063'.*`subset`"):
        gs.join_map([national, state], SHAPES, drop_outside=True)
    joined = gs.join_map([national, state], SHAPES, drop_outside=True, subset=True)
    assert joined[["y", "x"]].to_numpy().tolist() == [[1, 0], [2, 1], [3, 2], [4, 3]]
    with pytest.raises(ValueError, match="same kind of id"):
        gs.join_map(table(["Bland"], y=[1]), SHAPES, drop_outside=True, subset=True)
    with pytest.raises(ValueError, match="several rows for '46102'"):
        gs.join_map([table(IDS, y=0), table([*IDS, "46102"], x=range(6))], SHAPES)


@pytest.mark.parametrize("where", ["y %in% 3:4", "state == '51' & y < 5", "as.numeric(fips) %/% 1000 == 51"])
def test_a_filter_settles_which_areas_must_match(where):
    assert gs.join_map(table([*IDS, "72001"], y=range(6)), SHAPES, where=where).index.tolist() == IDS[3:]


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("y", "true or false"),
        ("z > 1", "no column 'z'"),
        ("y > 9", "No row meets"),
        ("open('a')", "cannot call"),
    ],
)
def test_a_bad_filter_names_the_cause(where, cause):
    with pytest.raises(ValueError, match=cause):
        gs.join_map(table(IDS, y=range(5)), SHAPES, where=where)


def test_a_filter_reports_areas_that_it_loses_by_accident():
    panel = table(IDS + IDS[1:], year=[2020] * 5 + [2021] * 4, x=[np.nan, *range(8)])
    with pytest.warns(gs.GeostanpyWarning, match="areas '02063' have no row that meets"):
        assert len(gs.join_map(panel, SHAPES, where="year == 2021")) == 4
    with pytest.warns(gs.GeostanpyWarning, match="missing values in '02063'"):
        assert len(gs.join_map(panel[:5], SHAPES, where="x >= 0")) == 4


def test_retired_counties_are_named_and_recoded():
    old = table(["02261", "46113", "51515", "51019", "51021"], deaths=[1, 2, np.nan, 4, 5])
    with pytest.raises(
        ValueError, match=r"Oglala Lakota.*46113 to 46102.*Bedford city.*Valdez-Cordova.*`recode`"
    ):
        gs.join_map(old, SHAPES)
    with pytest.warns(gs.GeostanpyWarning, match="under another id.*Oglala Lakota"):
        gs.join_map(old, SHAPES, drop_outside=True, subset=True)
    with pytest.warns(gs.GeostanpyWarning, match="shapes of '02261' were merged"):
        joined = gs.join_map(old, SHAPES, recode=["us_counties", {2063: "02261", "02066": "02261"}])
    assert joined.deaths.to_dict() == {"02261": 1, "46102": 2, "51019": 4, "51021": 5}
    assert joined.area.tolist() == [2, 1, 1, 1]
    with pytest.warns(gs.GeostanpyWarning, match="51019 has the rows of several old areas"):
        joined = gs.join_map(old[1:].fillna(3).rename(int), SHAPES[2:], recode="us_counties")
    assert joined.deaths["51019"].tolist() == [3, 4]


def test_an_old_map_takes_new_ids():
    joined = gs.join_map(table(IDS, y=range(5)), SHAPES.rename({"46102": "46113"}), recode="us_counties")
    assert joined.bounds.minx.to_dict() == dict(zip(IDS, range(5), strict=True))


def test_areas_with_no_shape_or_population_are_listed():
    shapes = SHAPES.set_geometry([None, *SHAPES.geometry[1:]])
    people = table(IDS, Population=[5, 0, np.nan, 5, 5])
    with pytest.warns(gs.GeostanpyWarning) as caught:
        assert len(gs.join_map(people, shapes)) == 5
    assert [str(x.message).removesuffix(" `drop_empty` leaves them out.") for x in caught] == [
        "The areas '02063' have no shape.",
        "The areas '02066', '46102' have no population ('Population').",
    ]
    assert gs.join_map(people, shapes, drop_empty=True).index.tolist() == IDS[3:]


COUNTS = table(IDS, deaths=[12, SUPPRESSED, np.nan, 20, 31], suppressed=[False, True, False, False, False])
JOURNEYS = {
    "join": lambda t: gs.join_map([t[["deaths"]], table(IDS, x=0)], SHAPES, where="x == 0"),
    "merge": lambda t: t.merge(t, on="fips", suffixes=("", "_y")).drop(
        columns=["suppressed", "suppressed_y"]
    ),
    "split": lambda t: pickle.loads(pickle.dumps(pd.concat([t, t])[["deaths"]].iloc[5:])),
    "csv": lambda t: pd.read_csv(io.StringIO(t.to_csv())).rename(columns={"suppressed": "suppressed_x"}),
    "nullable": lambda t: t.convert_dtypes(),
}


@pytest.mark.parametrize("journey", JOURNEYS)
def test_the_mark_of_a_suppressed_count_survives(journey):
    assert suppressed_rows(JOURNEYS[journey](COUNTS), ["deaths"]).tolist() == COUNTS.suppressed.tolist()

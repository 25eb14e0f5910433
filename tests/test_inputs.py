"""Tables, column types, outcomes and offsets as people hold them."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose, assert_array_equal

import geostanpy as gs
from geostanpy.families import FAMILIES
from geostanpy.formula import as_table, build_design
from geostanpy.formula.suppressed import SUPPRESSED

pytestmark = pytest.mark.filterwarnings("error::geostanpy.GeostanpyWarning")
POISSON = FAMILIES["poisson"]
FORMULA = "y ~ day + stamp + span + money + flag + group + grade + offset(log(pop))"


@pytest.fixture
def table():
    rng, n = np.random.default_rng(0), 24
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(int(k)) for k in rng.integers(900, size=n)]
    return pd.DataFrame(
        {
            "y": np.r_[np.nan, 0, rng.poisson(9, n - 2)],
            "pop": rng.integers(100, 9000, n),
            "day": days,
            "stamp": pd.to_datetime(rng.integers(10**9, size=n), unit="s", utc=True),
            "span": pd.to_timedelta(rng.integers(10**6, size=n), unit="s"),
            "money": [Decimal(int(k)) / 100 for k in rng.integers(10**6, size=n)],
            "flag": np.arange(n) % 5 == 0,
            "group": np.resize(["z", "b", "m"], n),
            "grade": pd.Categorical(np.resize(["high", "low"], n), ["low", "high"], ordered=True),
        }
    )


def held_as(kind, table):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    arrow = pa.Table.from_pandas(table)
    arrow = arrow.set_column(7, "group", arrow["group"].dictionary_encode())
    polars = pl.from_arrow(arrow).cast({"y": pl.Int32, "grade": pl.Enum(["low", "high"])})
    return {
        "arrow": arrow,
        "arrow columns": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "converted": table.convert_dtypes(dtype_backend="pyarrow"),
        "nullable": table.convert_dtypes(),
        "polars": polars,
        "lazy": polars.lazy(),
    }[kind]


@pytest.mark.parametrize("kind", ["arrow", "arrow columns", "converted", "nullable", "polars", "lazy"])
def test_any_data_frame_gives_the_same_design(table, kind):
    held = held_as(kind, table)
    expected, found = build_design(FORMULA, table, POISSON), build_design(FORMULA, held, POISSON)
    assert found.names == expected.names
    assert_allclose(found.X[:, 1], [day.toordinal() - 719163 for day in table.day])
    assert_allclose(found.row_keys, expected.row_keys)
    assert_allclose(expected.new_matrix(held), expected.X)
    assert_allclose(found.new_offset(held), expected.offset)


def test_the_users_table_is_left_as_it_was(table):
    held = held_as("arrow columns", table)
    as_table(held)
    assert all(isinstance(dtype, pd.ArrowDtype) for dtype in held.dtypes)


@pytest.mark.parametrize("kind", ["arrow", "arrow columns", "nullable", "polars"])
def test_autocorrelation_takes_any_column(table, kind):
    held, A = held_as(kind, table), support.lattice(4, 6)
    for name in ("y", "money", "flag"):
        expected = gs.mc(table[name].to_numpy(float), A, na_rm=True, warn=False)
        assert gs.mc(held[name], A, na_rm=True, warn=False) == pytest.approx(expected)
    X = held.select(["pop", "money"]) if kind == "arrow" else held[["pop", "money"]]
    assert gs.expected_mc(X, A) == pytest.approx(gs.expected_mc(table[["pop", "money"]].to_numpy(float), A))


def test_counts_off_by_rounding_are_whole(table):
    off = table.assign(y=table.y * 0.1 * 3 / 0.3 - 1e-15, pop=table["pop"] * (1 + 1e-15))
    assert_array_equal(build_design("y ~ 1", off, POISSON).y, table.y)
    design = build_design("cbind(y, pop - y) ~ 1", off, FAMILIES["binomial"])
    assert_array_equal(design.trials[1:], table["pop"][1:])
    for gap in (1e-4, 1e9 + 0.5):
        with pytest.raises(ValueError, match="not a whole number"):
            build_design("y ~ 1", table.assign(y=table.y + gap), POISSON)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_an_unpopulated_area_stays_and_adds_no_likelihood(table, family):
    table.loc[[0, 1], "pop"] = 0
    design = build_design("y ~ offset(log(pop))", table, FAMILIES[family])
    for rows in (design.populated, design.observed):
        assert_array_equal(rows, np.arange(24) > 1)
    assert np.isfinite(design.offset).all()
    assert_allclose(design.exposure, table["pop"])
    assert_allclose(np.exp(design.new_offset(table)), table["pop"])
    with pytest.raises(ValueError, match="has cases, but the exposure is zero, in area 1"):
        build_design("y ~ offset(log(pop))", table.assign(y=table.y + 1), FAMILIES[family])
    with pytest.raises(ValueError, match="missing or infinite in areas 0, 1"):
        build_design("y ~ offset(log(pop))", table, FAMILIES["gaussian"])


def test_an_offset_without_its_log_is_caught():
    counties = gs.datasets.nc_sids()
    counties = counties.assign(E=counties.BIR74 / 500, size=np.log(counties.BIR74))
    for family in ("poisson", "negative_binomial"):
        for offset in ("BIR74", "E", "BIR74 / 100"):
            with pytest.raises(ValueError, match=rf"write offset\(log\({offset}\)\)"):
                build_design(f"SID74 ~ offset({offset})", counties, FAMILIES[family])
    with pytest.warns(gs.GeostanpyWarning, match=r"offset\(log\(E / 4\)\)"):
        build_design("SID74 ~ offset(E / 4)", counties, POISSON)
    for offset in ("size", "size + 100", "log(E)", "log(BIR74) - 30"):
        build_design(f"SID74 ~ offset({offset})", counties, POISSON)
    build_design("SID74 ~ offset(BIR74)", counties, FAMILIES["gaussian"])


@pytest.mark.parametrize("stray", ["250,000+", "<5", "12*", "(12)", "[c]", "", "NA"])
@pytest.mark.parametrize("dtype", [object, "string"])
def test_numbers_with_stray_text_are_refused(table, stray, dtype):
    table["income"] = pd.array([stray, *np.resize([41000, 52000.5, 9], 23).tolist()], dtype=object).astype(
        dtype
    )
    for term in ("income", "I(income)", "flag:income", ". - day"):
        with pytest.raises(ValueError, match=r"among its numbers, in area 0\..*factor\(income\)"):
            build_design(f"y ~ {term}", table, POISSON)
    assert build_design("y ~ factor(income)", table, POISSON).X.shape[1] == 4


def test_text_that_is_all_numbers_is_refused_unless_it_looks_like_codes(table):
    with pytest.raises(ValueError, match=r"numbers as text.*24 categories"):
        build_design("y ~ 0 + text", table.assign(text=[f"{k},500" for k in range(1, 25)]), POISSON)
    for levels in (["01001", "01003"], ["2010", "2011"], ["<18", "18-64", "65+"], ["0", "1-2", "3+"]):
        assert len(build_design("y ~ g", table.assign(g=np.resize(levels, 24)), POISSON).names) == len(levels)
    build_design("y ~ g", table.assign(g=pd.Categorical(np.resize(["1", "2", "3+"], 24))), POISSON)


def test_suppressed_counts_are_announced_unless_censored(table):
    table["y"] = np.where(np.arange(24) == 5, SUPPRESSED, table.y)
    with pytest.warns(gs.GeostanpyWarning, match="1 suppressed counts are treated as missing"):
        build_design("y ~ 1", table[2:], POISSON)
    build_design("y ~ 1", table, POISSON, censored=True)


def test_suppressed_counts_that_were_filled_in_are_announced(table):
    table = table.assign(y=np.arange(24.0), suppressed=np.arange(24) > 20)
    build_design("y ~ 1", table, POISSON)  # the flag may be another column's
    with pytest.warns(gs.GeostanpyWarning, match="All 3 rows flagged as suppressed have 5.0 in 'y'"):
        build_design("y ~ 1", table.assign(y=table.y.mask(table.suppressed, 5)), POISSON)


@pytest.mark.parametrize(
    "term", ["(1 | group)", "(0 + pop | group)", "rw1(day)", "st(day, type=4)", "svc(pop)"]
)
def test_random_terms_are_pointed_to_the_models_that_take_them(table, term):
    with pytest.raises(ValueError, match=r"only the stan_\* models.*`random=`"):
        build_design(f"y ~ pop + {term}", table, POISSON)

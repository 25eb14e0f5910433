import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate

from geostanpy.families import FAMILIES
from geostanpy.formula import FUNCTIONS, build_design, grouping
from geostanpy.formula.terms import Terms

N = 48


def make_data():
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=N) for name in "yabcd"}
    columns |= {
        "pop.at.risk": rng.integers(50, 99, N),
        "cases": rng.integers(0, 9, N),
        "f": np.resize(["p", "q", "r"], N),
        "g": np.resize(["u", "u", "v", "v"], N),
        "k": np.resize([1, 2, 10, 2, 1], N),
        "flag": rng.random(N) < 0.5,
        "my col": rng.random(N),
    }
    return pd.DataFrame(columns, index=[f"area{i}" for i in range(N)])


@pytest.fixture
def data():
    return make_data()


def design(formula, data, family="gaussian"):
    return build_design(formula, data, FAMILIES[family])


def value(expression, data):
    return design(f"as.numeric({expression}) ~ 1", data).y


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("1", "intercept"),
        ("b + a + b", "intercept b a"),
        ("a - 1", "a"),
        ("-1 + a", "a"),
        ("0 + a", "a"),
        ("a - 0", "intercept a"),
        ("0 + a + 1", "intercept a"),
        ("a + (b - 1)", "a b"),
        ("a:b + c + b:a", "intercept c a:b"),
        ("b + a:b", "intercept b b:a"),
        ("a * b * c", "intercept a b c a:b a:c b:c a:b:c"),
        ("a * b - a", "intercept b a:b"),
        ("(a + b + c)^2", "intercept a b c a:b a:c b:c"),
        ("(a + b + c)**2 - a:c", "intercept a b c a:b b:c"),
        ("(a + b)^1000000000", "intercept a b a:b"),
        ("a^2", "intercept a"),
        ("(a + b):(c + d)", "intercept a:c a:d b:c b:d"),
        ("a / b / c", "intercept a a:b a:b:c"),
        ("(a + b) / c", "intercept a b a:b:c"),
        ("a + b %in% a", "intercept a a:b"),
        ("a * b %in% c", "intercept a b:c a:b:c"),
        ("f", "intercept fq fr"),
        ("0 + f + g", "fp fq fr gv"),
        ("0 + a + f", "a fp fq fr"),
        ("f * g", "intercept fq fr gv fq:gv fr:gv"),
        ("f / a", "intercept fq fr fp:a fq:a fr:a"),
        ("a * f", "intercept a fq fr a:fq a:fr"),
        ("a:f", "intercept a:fp a:fq a:fr"),
        ("g / f", "intercept gv gu:fq gv:fq gu:fr gv:fr"),
        ("flag", "intercept flagTRUE"),
        ("factor(k)", "intercept factor(k)2 factor(k)10"),
        ("factor(k,levels=c(10,1:2))", "intercept factor(k,levels=c(10,1:2))1 factor(k,levels=c(10,1:2))2"),
        ("relevel(f,'r')", "intercept relevel(f,'r')p relevel(f,'r')q"),
        ("poly(a,2)", "intercept poly(a,2)1 poly(a,2)2"),
        ("poly(a,1)", "intercept poly(a,1)"),
        ("log(pop.at.risk) + log( `pop.at.risk` )", "intercept log(pop.at.risk)"),
    ],
)
def test_terms_expand_as_in_r(data, right, names):
    assert design(f"y ~ {right}", data).names == names.split()


def test_columns_hold_what_their_names_say(data):
    made = design("y ~ a * f + `my col` + flag:b", data)
    X = pd.DataFrame(made.X, data.index, made.names)
    assert_array_equal(X["a:fr"], data.a * (data.f == "r"))
    assert_array_equal(X["flagFALSE:b"], data.b * ~data.flag)
    assert_array_equal(X["my col"], data["my col"])
    assert made.terms[made.names.index("a:fq")] == "a:f"
    assert made.index.equals(data.index)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-k^2", lambda d: -(d.k**2)),
        ("2^-k", lambda d: 0.5**d.k),
        ("2^k^0.5", lambda d: 2 ** (d.k**0.5)),
        ("a - b - c / 2 * d", lambda d: d.a - d.b - d.c / 2 * d.d),
        ("2 * k %% 3", lambda d: 2 * (d.k % 3)),
        ("3 * k %/% 2", lambda d: 3 * (d.k // 2)),
        ("-k %% 3", lambda d: -d.k % 3),
        ("5 * k %in% 1:2", lambda d: 5 * (d.k < 3)),
        ("!k %in% c(1, 10)", lambda d: d.k == 2),
        ("a > 0 | b > 0 & !flag", lambda d: (d.a > 0) | ((d.b > 0) & ~d.flag)),
        ("010 + 1e1 + .5 + 2L + a", lambda d: 22.5 + d.a),
        ("f == 'q'", lambda d: d.f == "q"),
        ('f %in% c("p", "r")', lambda d: d.f != "q"),
        ("factor(k) == '10'", lambda d: d.k == 10),
        ("factor(k) != 2", lambda d: d.k != 2),
        ("ifelse(a > 0, 'x~y', f) == 'x~y'", lambda d: d.a > 0),
        ("ifelse(a > 0, NA, b)", lambda d: d.b.where(d.a <= 0)),
        ("log(k, 2) + log(k, base = 10)", lambda d: np.log2(d.k) + np.log10(d.k)),
        ("np.log(k)", lambda d: np.log(d.k)),
        ("pmin(a, b, 0) + pmax(a, 1)", lambda d: d[["a", "b"]].min(axis=1).clip(upper=0) + d.a.clip(1)),
        ("scale(a)", lambda d: (d.a - d.a.mean()) / d.a.std()),
        ("scale(a, scale = F)", lambda d: d.a - d.a.mean()),
        ("scale(a, FALSE)", lambda d: d.a / np.sqrt((d.a**2).sum() / (N - 1))),
        ("(a - median(a)) / sd(a, na.rm = TRUE)", lambda d: (d.a - d.a.median()) / d.a.std()),
        ("round(a, 1) + ceiling(b)", lambda d: d.a.round(1) + np.ceil(d.b)),
        ("qlogis(plogis(a))", lambda d: d.a),
    ],
)
def test_expressions_follow_r(data, expression, expected):
    assert_allclose(value(expression, data), expected(data).astype(float), atol=1e-12)


def test_logic_has_three_values():
    table = pd.DataFrame({"x": [np.nan, 1, -1]})
    assert_array_equal(value("x > 0", table), [np.nan, 1, 0])
    assert_array_equal(value("!is.na(x) & x > 0", table), [0, 1, 0])
    assert_array_equal(value("is.na(x) | x > 0", table), [1, 1, 0])
    assert_array_equal(value("TRUE & x > 0", table), [np.nan, 1, 0])
    assert_array_equal(value("ifelse(is.na(x), 0, x)", table), [0, 1, -1])


def test_ordered_factors_compare_by_level_and_text_does_not():
    size = pd.Categorical(["low", "high", "mid", None], ["low", "mid", "high"], ordered=True)
    table = pd.DataFrame({"size": size, "text": list("abcd")})
    assert_array_equal(value("size >= 'mid'", table), [0, 1, 1, np.nan])
    for expression in ("size > 'huge'", "text > 'b'"):
        with pytest.raises(ValueError, match="Cannot compute"):
            value(expression, table)


def test_column_types():
    table = pd.DataFrame(
        {
            "nullable": pd.array([1, None, 3], "Int64"),
            "boxed": pd.Series([1.5, None, 2], dtype=object),
            "day": pd.to_datetime(["1970-01-02", None, "1970-01-11"]),
            "T": [4, 5, 6],
        }
    )
    table["date"] = table.day.dt.date.where(table.day.notna(), None)
    assert_array_equal(value("nullable + boxed + day + date + T", table), [8.5, np.nan, 31])


def test_offsets_add_up(data):
    made = design("cases ~ offset(log(pop.at.risk)) + a + offset(b)", data, "poisson")
    assert made.names == ["intercept", "a"]
    assert_allclose(made.offset, np.log(data["pop.at.risk"]) + data.b)
    assert_allclose(made.new_offset(data.iloc[3:5]), made.offset[3:5])


def test_binomial_outcomes(data):
    data.loc["area2", "cases"] = np.nan
    made = design("cbind(cases, pop.at.risk - cases) ~ a", data, "binomial")
    assert_array_equal(made.y, data.cases)
    assert_array_equal(made.trials[made.observed], data["pop.at.risk"].drop("area2"))
    assert_array_equal(design("g ~ a", data, "binomial").y, data.g == "v")
    assert_array_equal(design("b > 0 ~ a", data, "binomial").y, data.b > 0)


def test_orthogonal_polynomials_are_those_of_a_qr_decomposition(data):
    Q, R = np.linalg.qr(np.vander(data.a - data.a.mean(), 4, increasing=True))
    assert_allclose(design("y ~ poly(a, 3)", data).X[:, 1:], (Q * np.sign(np.diag(R)))[:, 1:], atol=1e-10)
    assert_allclose(design("y ~ poly(a, 2, raw = TRUE)", data).X[:, 2], data.a**2)


def outside_span(X, v):
    return np.abs(v - X @ np.linalg.lstsq(X, v)[0]).max()


def test_splines_span_the_right_spaces(data):
    x = data.a.to_numpy()
    X = design("y ~ bs(a, df = 5)", data).X
    assert X.shape[1] == 6
    for v in (x, x**2, x**3, *(np.maximum(x - knot, 0) ** 3 for knot in np.quantile(x, [1 / 3, 2 / 3]))):
        assert outside_span(X, v) < 1e-10
    natural = design("y ~ ns(a, 3)", data)
    curve = interpolate.CubicSpline(np.quantile(x, np.linspace(0, 1, 4)), [1, -2, 0, 3], bc_type="natural")
    assert natural.X.shape[1] == 4
    assert outside_span(natural.X, curve(x)) < 1e-10
    beyond = natural.new_matrix({"a": [10, 11, 12]})
    assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-10)


@pytest.mark.parametrize(
    "right",
    [
        "poly(a, 3) * g",
        "scale(a) + I(b - mean(b))",
        "bs(a, 5) + ns(b, knots = c(-0.5, 0.5))",
        "relevel(f, 'r') + factor(k) + flag",
        "exp(d) + . - cases - `my col`",
    ],
)
def test_new_data_is_coded_with_what_was_learnt(data, right):
    made = pickle.loads(pickle.dumps(design(f"y ~ {right}", data)))
    for rows in ([0], [7, 3, 4]):
        assert_allclose(made.new_matrix(data.iloc[rows].drop(columns="y")), made.X[rows], atol=1e-12)


def test_an_unseen_level_is_refused(data):
    with pytest.raises(ValueError, match="levels that the fitted data did not: 'z'"):
        design("y ~ f", data).new_matrix({"f": ["p", "z"]})


def test_dot_leaves_out_the_outcome_and_the_shapes(data):
    import geopandas

    table = geopandas.GeoDataFrame(data[["y", "a", "b"]], geometry=geopandas.points_from_xy(data.a, data.b))
    assert design("exp(y) ~ .", table.rename(columns={"b": 7})).names == ["intercept", "a", "7"]


def test_a_subtracted_column_is_not_a_variable(data):
    made = design("y ~ . - b", data[["y", "a", "b"]])
    assert [variable.text for variable in Terms(made.formula, made.data).variables] == ["a"]


def test_a_long_sum_is_read():
    table = pd.DataFrame(np.ones((2, 1500))).add_prefix("x")
    assert build_design("~ " + " + ".join(table), table).X.shape == (2, 1501)
    assert_array_equal(value(" + ".join(table), table), [1500, 1500])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ pop.at.rsk", "Did you mean 'pop.at.risk'"),
        ("y ~ . - caess", "Did you mean 'cases'"),
        ("y ~ T", "no column 'T'"),
        ("y ~ logg(a)", "Did you mean 'log'"),
        ("y + a", "one '~'"),
        ("y ~ a ~ b", "one '~'"),
        ("~ a", "needs an outcome"),
        ("y ~ log(a", "ends too soon"),
        ("y ~ a +", "ends too soon"),
        ("y ~ my col", "backticks"),
        ("y ~ I(2a)", "Cannot read"),
        ("y ~ 2 * a", "bare number"),
        ("y ~ a > 0", r"inside I\(\)"),
        ("y ~ a + 1 | f", "not a term"),
        ("y ~ I(0 < a < 1)", "with &"),
        ("y ~ a^0.5", "whole number"),
        ("y ~ y + a", "also a covariate"),
        ("y ~ a:offset(b)", "interaction"),
        ("y ~ a - offset(b)", "cannot be subtracted"),
        ("y ~ offset(poly(a, 2))", "one number for each row"),
        ("y ~ log(f)", "text or categories"),
        ("y ~ sqrt(k, a)", "1 argument"),
        ("y ~ relevel(f, 'z')", "no row has the level 'z'"),
        ("y ~ poly(k, 3)", "distinct values"),
        ("y ~ poly(a, b)", "Cannot compute"),
        ("y ~ I(0 * a + 3)", "is constant"),
        ("y ~ a + b + c + I(a - 2 * b)", "collinear with 'a', 'b'"),
        ("f ~ a", "text or categories"),
        ("cbind(cases, k) ~ a", "binomial"),
        ("c(cases, k) ~ a", "cbind"),
        (None, "must be text"),
    ],
)
def test_mistakes_are_explained(data, formula, message):
    with pytest.raises(ValueError, match=message):
        design(formula, data)


@pytest.mark.parametrize(
    ("formula", "column", "bad", "message"),
    [
        ("cases ~ a", "a", np.nan, "'a' is missing or infinite"),
        ("cases ~ poly(a, 2)", "a", np.nan, "is missing or infinite"),
        ("cases ~ ns(a, 2)", "a", np.inf, "is missing or infinite"),
        ("cases ~ f", "f", None, "'f' is missing"),
        ("cases ~ offset(log(k))", "k", -1, r"offset\(log\(k\)\) is missing or infinite"),
        ("cases ~ a", "cases", -1, "negative"),
    ],
)
def test_bad_values_are_refused_by_area(data, formula, column, bad, message):
    data.loc["area5", column] = bad
    with pytest.raises(ValueError, match=f"{message}.* in area 'area5'"):
        design(formula, data, "poisson")


@pytest.mark.parametrize(
    "right",
    [
        "open('{path}', 'w')",
        "np.save('{path}', a)",
        "a.to_csv('{path}')",
        "I(a[0])",
        "I(lambda x: 1)",
        "{{a}}",
    ],
)
def test_a_formula_cannot_run_code(data, tmp_path, right):
    with pytest.raises(ValueError, match=r"cannot call|Cannot read"):
        design("y ~ " + right.format(path=tmp_path / "made"), data)
    assert not list(tmp_path.iterdir())


def test_names_and_levels_are_never_evaluated():
    table = pd.DataFrame({"y": [1.0, 3, 2, 5], "v(0) + 1/0": ["1/0", "v(1)", "1/0", "v(1)"]})
    assert design("y ~ .", table).names == ["intercept", "v(0) + 1/0v(1)"]


@pytest.mark.parametrize(
    "right",
    [
        "*".join(f"I(a + {k})" for k in range(40)),
        "(" + "+".join(f"I(a + {k})" for k in range(40)) + ")^40",
        ":".join(f"I(a > {k / 99})" for k in range(12)),
        ":".join(f"factor(a + {k})" for k in range(8)),
        "(" * 5000 + "a" + ")" * 5000,
        "I(" + "-" * 5000 + "a)",
        "I(9^9^9^9^9)",
        "poly(a, 1e9, raw = TRUE)",
        "bs(a, df = 1e9)",
        "I(k %in% 1:1e12)",
    ],
    ids=lambda right: right[:20],
)
def test_huge_requests_are_refused(data, right):
    with pytest.raises(ValueError, match=r"too many|at most|memory|too deeply|infinite|short run"):
        design(f"y ~ {right}", data)


ATOMS = st.sampled_from(["a", "k", "f", "flag", "2", "0", "'p'", "NA", "TRUE", "c(1, 2)", "."])
OPERATORS = st.sampled_from(["+", "-", "*", "/", ":", "^", "%in%", "%%", "==", "<", "&", "~"])
PIECES = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, OPERATORS, inner)
        | st.builds("{}({})".format, st.sampled_from(FUNCTIONS), st.lists(inner, max_size=3).map(", ".join))
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(PIECES)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_formula_gives_a_finite_design_or_a_value_error(right):
    with contextlib.suppress(ValueError):
        made = build_design(f"~ {right}", make_data())
        assert made.X.shape == (N, len(made.names))
        assert np.isfinite(made.X).all()


def test_grouping(data):
    for formula in ("~ f", "f", "~ `f`", "~ factor(f)"):
        assert list(grouping(formula, data, "re")) == list(data.f)
    assert list(grouping("~ id", data.rename_axis("id"), "re")) == list(data.index)
    with pytest.raises(ValueError, match="`re` must name one grouping column"):
        grouping("~ f + g", data, "re")
    data.loc["area1", "f"] = None
    with pytest.raises(ValueError, match="missing in area 'area1'"):
        grouping("~ f", data, "re")


def test_every_function_is_documented():
    page = (support.ROOT / "docs" / "formulas.md").read_text()
    assert [name for name in FUNCTIONS if f"`{name}`" not in page and f"`{name}(" not in page] == []

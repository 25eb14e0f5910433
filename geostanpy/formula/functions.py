"""Every operator and function that a formula may use.

A value is a number, a text, a list from ``c()``, a Categorical, or an array of floats or booleans. A logical
vector with missing values is held as floats.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import check_integer
from .._types import Array

State = dict[str, Any]

_MOST_COLUMNS = 200
_MOST_DEGREE = 20
_LONGEST_RANGE = 100_000


def level_name(level: Any) -> str:
    """Write a factor level as R does."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _is_text(x: Any) -> bool:
    return isinstance(x, pd.Categorical | str) or (isinstance(x, list) and any(map(_is_text, x)))


def _numbers(x: Any) -> Array:
    if _is_text(x):
        raise TypeError("it holds text or categories, where numbers are needed")
    return np.asarray(x, dtype=float)


def _names(x: Any) -> Array:
    """Return values as text, which is how R matches a text or a level against a number."""
    if isinstance(x, pd.Categorical):
        return np.array([*map(level_name, x.categories), ""])[x.codes]
    return np.vectorize(level_name, otypes=[object])(np.asarray(x, dtype=object)).astype(str)


def _whole(value: Any, argument: str, minimum: int, maximum: int) -> int:
    number = check_integer(float(value), argument, minimum)
    if number > maximum:
        raise ValueError(f"`{argument}` can be at most {maximum}")
    return number


def _numeric(function: Callable[..., Any], count: int = 1) -> Callable[..., Any]:
    def apply(*x: Any) -> Any:
        if len(x) != count:
            raise TypeError(f"it takes {count} argument, not {len(x)}")
        return function(*map(_numbers, x))

    return apply


def _logical(result: Any, missing: Any) -> Array:
    return np.where(missing, np.nan, result) if np.any(missing) else np.asarray(result, dtype=bool)


def _connective(decisive: bool) -> Callable[[Any, Any], Array]:
    """Return "or" if `decisive`, else "and": one decisive side settles it, even if the other is missing."""

    def join(a: Array, b: Array) -> Array:
        settled = (~np.isnan(a) & ((a != 0) == decisive)) | (~np.isnan(b) & ((b != 0) == decisive))
        return _logical(settled == decisive, ~settled & (np.isnan(a) | np.isnan(b)))

    return _numeric(join, 2)


def _equality(equal: bool) -> Callable[[Any, Any], Array]:
    def compare(a: Any, b: Any) -> Array:
        form = _names if _is_text(a) or _is_text(b) else _numbers
        return _logical((form(a) == form(b)) == equal, pd.isna(a) | pd.isna(b))

    return compare


def _ordering(test: Callable[..., Any]) -> Callable[[Any, Any], Array]:
    def compare(a: Any, b: Any) -> Array:
        ranked = [x for x in (a, b) if isinstance(x, pd.Categorical) and x.ordered]
        if ranked:
            levels = pd.Index(map(level_name, ranked[0].categories))
            a, b = (
                np.where(pd.isna(x), np.nan, levels.get_indexer(np.atleast_1d(_names(x)))) for x in (a, b)
            )
            if (a < 0).any() or (b < 0).any():
                raise ValueError(f"an ordered factor can be compared only with its levels, {list(levels)}")
        a, b = _numbers(a), _numbers(b)
        return _logical(test(a, b), np.isnan(a) | np.isnan(b))

    return compare


def _among(x: Any, table: Any) -> Array:
    form = _names if _is_text(x) or _is_text(table) else _numbers
    return _logical(np.isin(form(x), form(table)), pd.isna(x))


def _range(first: Array, last: Array) -> list[float]:
    if first.ndim or last.ndim or not abs(last - first) < _LONGEST_RANGE:
        raise ValueError("inside a function, a:b is a short run of numbers; multiply columns with *")
    return (first + np.sign(last - first) * np.arange(np.floor(abs(last - first)) + 1)).tolist()


def _join(*pieces: Any) -> list[Any]:
    if any(np.ndim(piece) > 0 and not isinstance(piece, list) for piece in pieces):
        raise TypeError("c() joins numbers and texts, not columns; for a binomial outcome use cbind()")
    return [item for piece in pieces for item in (piece if isinstance(piece, list) else [piece])]


def _factor(x: Any, levels: Any = None) -> pd.Categorical:
    values = pd.Categorical(x)
    if levels is None:
        return values
    return pd.Categorical(_names(values)).set_categories(np.atleast_1d(_names(levels)))


def _relevel(state: State, x: Any, ref: Any) -> pd.Categorical:
    values = pd.Categorical(x).remove_unused_categories()
    first = values.categories[_names(list(values.categories)) == _names(ref)]
    if not state.setdefault("found", len(first) > 0):  # new data need not hold the reference level
        raise ValueError(f"no row has the level {level_name(ref)!r}")
    return values.reorder_categories(first.append(values.categories.drop(first)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = _numbers(test)
    if not (_is_text(yes) or _is_text(no)):
        return np.where(np.isnan(test), np.nan, np.where(test != 0, _numbers(yes), _numbers(no)))
    chosen = np.where(test != 0, _names(yes), _names(no)).astype(object)
    chosen[np.isnan(test) | np.where(test != 0, pd.isna(yes), pd.isna(no))] = None
    return pd.Categorical(chosen)


def _as_numeric(x: Any) -> Array:
    return np.asarray(np.asarray(x, dtype=object) if isinstance(x, pd.Categorical) else x, dtype=float)


def _remembered(function: Callable[[Array], Any]) -> Callable[..., Any]:
    def summarise(state: State, x: Any, *, na_rm: Any = True) -> Any:
        if "value" not in state:
            x = np.atleast_1d(_numbers(x))
            x = x[~np.isnan(x)] if na_rm else x
            state["value"] = function(x) if len(x) else np.nan
        return state["value"]

    return summarise


def _scale(state: State, x: Any, center: Any = True, scale: Any = True) -> Array:
    x = _numbers(x)
    if x.ndim != 1:
        raise ValueError("it takes one column")
    if "center" not in state:
        state["center"] = np.nanmean(x) if center is True else float(center)
        spread = np.sqrt(np.nansum((x - state["center"]) ** 2) / (np.isfinite(x).sum() - 1))
        state["scale"] = spread if scale is True else float(scale) or 1.0
    return (x - state["center"]) / state["scale"]


def _basis(function: Callable[..., Array]) -> Callable[..., Array]:
    """Apply a basis to one column. If any value is not finite, pass the column on, to be refused by area."""

    def expand(state: State, x: Any, *arguments: Any, **options: Any) -> Array:
        x = _numbers(x)
        if x.ndim != 1:
            raise ValueError("it takes one column")
        return function(state, x, *arguments, **options) if np.isfinite(x).all() else x

    return expand


def _poly(state: State, x: Array, degree: Any = 1, *, raw: Any = False) -> Array:
    from formulaic.transforms import poly

    degree = _whole(degree, "degree", 1, _MOST_DEGREE)
    if not raw and not state and degree >= len(np.unique(x)):
        raise ValueError("`degree` must be less than the number of distinct values")
    return np.asarray(poly(x, degree=degree, raw=bool(raw), _state=state))


def _knots(state: State, x: Array, order: int, fixed: int, df: Any, knots: Any) -> Array:
    """Return the knots of a spline that has `fixed` columns and one more for each inner knot."""
    if "knots" not in state:
        count = 0 if df is None else _whole(df, "df", fixed, _MOST_COLUMNS) - fixed
        inner = np.quantile(x, np.linspace(0, 1, count + 2)[1:-1]) if knots is None else _numbers(knots)
        if inner.size > _MOST_COLUMNS or not np.all((x.min() < inner) & (inner < x.max())):
            raise ValueError("the knots must be few and strictly inside the data; lower `df` or give `knots`")
        state["knots"] = np.r_[[x.min()] * order, np.sort(inner, axis=None), [x.max()] * order]
    return state["knots"]


def _bs(state: State, x: Array, df: Any = None, knots: Any = None, degree: Any = 3) -> Array:
    from scipy.interpolate import BSpline

    degree = _whole(degree, "degree", 1, _MOST_DEGREE)
    grid = _knots(state, x, degree + 1, degree, df, knots)
    return BSpline(grid, np.eye(len(grid) - degree - 1), degree)(x)[:, 1:]


def _ns(state: State, x: Array, df: Any = None, knots: Any = None) -> Array:
    from scipy.interpolate import BSpline

    grid = _knots(state, x, 4, 1, df, knots)
    spline = BSpline(grid, np.eye(len(grid) - 4)[:, 1:], 3)
    inside = np.clip(x, grid[0], grid[-1])
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)
    no_curvature_at_ends = np.linalg.qr(spline(grid[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return basis @ no_curvature_at_ends


_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "%%": np.mod}
_ORDERINGS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
BINARY: dict[str, Callable[..., Any]] = {
    **{symbol: _numeric(function, 2) for symbol, function in _ARITHMETIC.items()},
    **{symbol: _ordering(test) for symbol, test in _ORDERINGS.items()},
    "%/%": _numeric(np.floor_divide, 2),
    ":": _numeric(_range, 2),
    "==": _equality(True),
    "!=": _equality(False),
    "%in%": _among,
    "&": _connective(False),
    "|": _connective(True),
    "||": _connective(True),
}
PREFIX: dict[str, Callable[..., Any]] = {
    "+": _numeric(np.positive),
    "-": _numeric(np.negative),
    "!": _numeric(lambda x: _logical(x == 0, np.isnan(x))),
}
_ELEMENTWISE = ("abs", "exp", "expm1", "log10", "log1p", "log2", "sqrt", "sin", "cos", "tan", "floor", "sign")
PLAIN: dict[str, Callable[..., Any]] = {
    **{name: _numeric(getattr(np, name)) for name in _ELEMENTWISE},
    "log": lambda x, base=np.e: np.log(_numbers(x)) / np.log(_numbers(base)),
    "ceiling": _numeric(np.ceil),
    "round": lambda x, digits=0: np.round(_numbers(x), _whole(digits, "digits", -20, 20)),
    "qlogis": _numeric(special.logit),
    "plogis": _numeric(special.expit),
    "pmin": lambda *x: reduce(np.minimum, map(_numbers, x)),
    "pmax": lambda *x: reduce(np.maximum, map(_numbers, x)),
    "I": lambda x: x,
    "offset": _numeric(np.positive),
    "c": _join,
    "cbind": lambda *x: np.column_stack(np.broadcast_arrays(*map(_numbers, x))),
    "ifelse": _ifelse,
    "is.na": lambda x: np.asarray(pd.isna(x)),
    "as.numeric": _as_numeric,
    "factor": _factor,
    "as.factor": _factor,
    "C": _factor,
}
#: These learn something from the fitted data, and reuse it on new data.
STATEFUL: dict[str, Callable[..., Any]] = {
    **{name: _remembered(getattr(np, name)) for name in ("mean", "median", "sum", "min", "max")},
    "sd": _remembered(lambda x: x.std(ddof=1)),
    "relevel": _relevel,
    "scale": _scale,
    "poly": _basis(_poly),
    "bs": _basis(_bs),
    "ns": _basis(_ns),
}
FUNCTIONS = tuple(sorted(PLAIN | STATEFUL))

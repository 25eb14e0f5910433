"""Evaluate one variable of a formula, such as ``log(pop.at.risk)``, without running any code."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import suggestion
from .._types import Array

NAME = r"`[^`]+`|(?:[^\W\d]|\.(?!\d))[\w.]*"
STRING = r"\"[^\"]*\"|'[^']*'"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TOKEN = re.compile(
    rf"(?P<text>{STRING})|(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<op>%in%|%%|%/%|!=|[\^&|!])"
)
_R_OPERATORS = {"%in%": " in ", "%%": "%", "%/%": "//", "^": "**", "&": " and ", "|": " or ", "!": " not "}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "pi": np.pi}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.In: lambda x, values: pd.Series(x).isin(np.atleast_1d(values)).to_numpy(),
}


def _numbers(x: Any) -> Array:
    if isinstance(x, pd.Categorical):
        raise TypeError("it holds text or categories, where numbers are needed")
    return np.asarray(x, dtype=float)


def _logical(result: Any, *inputs: Any) -> Any:
    """Return a logical result; where an input is missing, so is the result."""
    missing = reduce(np.logical_or, [pd.isna(x) for x in inputs])
    return np.where(missing, np.nan, result) if np.any(missing) else np.asarray(result, dtype=bool)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(_numbers(x))


def _factor(x: Any, levels: Any = None) -> pd.Categorical:
    values = pd.Categorical(x)
    return values if levels is None else values.set_categories(list(levels))


def _relevel(x: Any, ref: Any) -> pd.Categorical:
    values = pd.Categorical(x)
    if ref not in values.categories:  # new data need not hold the reference level
        return values
    return values.reorder_categories([ref, *(level for level in values.categories if level != ref)])


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = _numbers(test)
    chosen = np.where(test != 0, yes, no)
    if chosen.dtype.kind in "OU":
        return pd.Categorical(np.where(np.isnan(test), np.array(None), chosen.astype(object)))
    return np.where(np.isnan(test), np.nan, chosen)


def _as_numeric(x: Any) -> Array:
    return np.asarray(np.asarray(x, dtype=object) if isinstance(x, pd.Categorical) else x, dtype=float)


def _remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda state, x: state.setdefault("value", function(_numbers(x)))


def _scale(state: dict[str, Any], x: Any, center: Any = True, scale: Any = True) -> Array:
    x = _numbers(x)
    x = x - state.setdefault("center", np.nanmean(x) if center is True else float(center))
    if "scale" not in state:
        spread = np.sqrt(np.nansum(x**2) / (np.isfinite(x).sum() - 1))
        state["scale"] = spread if scale is True else float(scale) or 1.0
    return x / state["scale"]


def _poly(state: dict[str, Any], x: Any, degree: float = 1, raw: bool = False) -> Array:
    from formulaic.transforms import poly

    return np.asarray(poly(_numbers(x), degree=int(degree), raw=raw, _state=state))


def _spline_knots(state: dict[str, Any], x: Array, inner: int, knots: Any) -> tuple[Array, float, float]:
    if "knots" not in state:
        if inner < 0:
            raise ValueError("`df` is too small for this spline")
        at = np.linspace(0, 1, inner + 2)[1:-1]
        state["knots"] = np.nanquantile(x, at) if knots is None else np.sort(np.atleast_1d(knots))
        state["ends"] = (np.nanmin(x), np.nanmax(x))
    return state["knots"], *state["ends"]


def _bs(
    state: dict[str, Any], x: Any, df: float | None = None, knots: Any = None, degree: float = 3
) -> Array:
    from scipy.interpolate import BSpline

    x, order = _numbers(x), int(degree) + 1
    inner, low, high = _spline_knots(state, x, 0 if df is None else int(df - degree), knots)
    grid = np.r_[[low] * order, inner, [high] * order]
    return BSpline(grid, np.eye(len(grid) - order), order - 1)(x)[:, 1:]


def _ns(state: dict[str, Any], x: Any, df: float = 1, knots: Any = None) -> Array:
    from scipy.interpolate import BSpline

    x = _numbers(x)
    inner, low, high = _spline_knots(state, x, int(df) - 1, knots)
    grid = np.r_[[low] * 4, inner, [high] * 4]
    spline = BSpline(grid, np.eye(len(grid) - 4)[:, 1:], 3)
    inside = np.clip(x, low, high)
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)
    no_curvature_at_ends = np.linalg.qr(spline([low, high], nu=2).T, mode="complete")[0][:, 2:]
    return basis @ no_curvature_at_ends


_ELEMENTWISE = ("abs", "exp", "expm1", "log10", "log1p", "log2", "sqrt", "sin", "cos", "tan", "floor", "sign")
_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(getattr(np, name)) for name in _ELEMENTWISE},
    "log": lambda x, base=np.e: np.log(_numbers(x)) / np.log(base),
    "ceiling": _elementwise(np.ceil),
    "round": lambda x, digits=0: np.round(_numbers(x), int(digits)),
    "qlogis": _elementwise(special.logit),
    "plogis": _elementwise(special.expit),
    "pmin": lambda *x: reduce(np.minimum, map(_numbers, x)),
    "pmax": lambda *x: reduce(np.maximum, map(_numbers, x)),
    "I": lambda x: x,
    "offset": _numbers,
    "c": lambda *x: list(x),
    "cbind": lambda *x: np.column_stack(np.broadcast_arrays(*map(_numbers, x))),
    "ifelse": _ifelse,
    "as.numeric": _as_numeric,
    "factor": _factor,
    "as.factor": _factor,
    "C": _factor,
    "relevel": _relevel,
}
# These learn something from the fitted data, and reuse it on new data.
_STATEFUL: dict[str, Callable[..., Any]] = {
    "mean": _remembered(np.nanmean),
    "median": _remembered(np.nanmedian),
    "sd": _remembered(lambda x: np.nanstd(x, ddof=1)),
    "sum": _remembered(np.nansum),
    "min": _remembered(np.nanmin),
    "max": _remembered(np.nanmax),
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}
FUNCTIONS = tuple(sorted(_PLAIN | _STATEFUL))


def column(data: pd.DataFrame, name: str) -> Any:
    """Return a column as floats, booleans or a Categorical."""
    if name not in data.columns:
        raise ValueError(f"The data has no column {name!r}. {suggestion(name, data.columns)}")
    values = data[name]
    if values.ndim > 1:
        raise ValueError(f"The data has more than one column named {name!r}. Rename or drop the extra ones.")
    if values.dtype == object:
        values = values.infer_objects()
    if values.dtype == object and pd.api.types.infer_dtype(values) in _NUMBERS_AS_OBJECTS:
        values = pd.to_numeric(values.where(values.notna(), np.nan))
    if pd.api.types.is_bool_dtype(values) and not values.isna().any():
        return values.to_numpy(bool)
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan)
    if values.dtype.name == "geometry":
        raise ValueError(f"Column {name!r} holds shapes, which cannot be used in a formula.")
    return pd.Categorical(values)


_NUMBERS_AS_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass
class Expression:
    """A parsed variable. Its first evaluation fixes what ``scale``, ``poly`` and the like learn."""

    text: str

    def __post_init__(self) -> None:
        self._names: list[str] = []
        self._states: dict[ast.AST, dict[str, Any]] = {}
        self.columns: list[str] = []
        try:
            self._tree = ast.parse(_TOKEN.sub(self._translate, self.text).strip(), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise ValueError(f"Cannot read {self.text!r} in the formula. Check its syntax.") from error

    def _translate(self, token: re.Match[str]) -> str:
        if token["name"]:
            self._names.append(token["name"].strip("`"))
            return f"_{len(self._names) - 1}"
        return repr(token["text"][1:-1]) if token["text"] else _R_OPERATORS.get(token[0], token[0])

    def __call__(self, data: pd.DataFrame) -> Any:
        """Evaluate on a table, giving an array or a Categorical."""
        with np.errstate(all="ignore"):
            value = self._evaluate(self._tree, data)
        if isinstance(value, pd.Categorical):
            return value
        value = np.asarray(value)
        if value.dtype.kind not in "fiub" or (value.ndim > 0 and len(value) != len(data)):
            raise ValueError(f"{self.text!r} in the formula does not give one number for each row.")
        return np.full(len(data), value) if value.ndim == 0 else value

    def _evaluate(self, node: ast.AST, data: pd.DataFrame) -> Any:
        match node:
            case ast.Constant(value=str() as text):
                return text
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=alias):
                name = self._names[int(alias[1:])]
                if name in _CONSTANTS and name not in data.columns:
                    return _CONSTANTS[name]
                if name not in self.columns:
                    self.columns.append(name)
                return column(data, name)
        function, operands, named = self._operation(node)
        values = [self._evaluate(operand, data) for operand in operands]
        options = {key: self._evaluate(operand, data) for key, operand in named.items()}
        try:
            return function(*values, **options)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"Cannot compute {self.text!r} in the formula: {error}.") from error

    def _operation(self, node: ast.AST) -> tuple[Callable[..., Any], list[ast.expr], dict[str, ast.expr]]:
        match node:
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return lambda *x: _ARITHMETIC[type(op)](*map(_numbers, x)), [left, right], {}
            case ast.UnaryOp(ast.Not(), operand):
                return lambda x: _logical(_numbers(x) == 0, x), [operand], {}
            case ast.UnaryOp(sign, operand) if type(sign) in _ARITHMETIC:
                return _elementwise(_ARITHMETIC[type(sign)]), [operand], {}
            case ast.BoolOp(joiner, operands):
                join = np.logical_and if isinstance(joiner, ast.And) else np.logical_or
                return lambda *x: _logical(reduce(join, map(_numbers, x)), *x), operands, {}
            case ast.Compare(left, [test], [right]) if type(test) in _COMPARISONS:
                return lambda a, b: _compare(test, a, b), [left, right], {}
            case ast.Call(ast.Name(id=alias), arguments, keywords) if all(k.arg for k in keywords):
                name = self._names[int(alias[1:])].removeprefix("np.")
                named = {self._names[int(str(k.arg)[1:])]: k.value for k in keywords}
                if name in _STATEFUL:
                    state = self._states.setdefault(node, {})
                    return lambda *x, **k: _STATEFUL[name](state, *x, **k), arguments, named
                if name in _PLAIN:
                    return _PLAIN[name], arguments, named
                raise ValueError(
                    f"A formula cannot call {name!r}. {suggestion(name, FUNCTIONS)} "
                    "For anything else, add a column to the data."
                )
        raise ValueError(
            f"{self.text!r} is not allowed in a formula, which may hold only columns, numbers, "
            "arithmetic, comparisons and the documented functions."
        )


def _compare(test: ast.cmpop, a: Any, b: Any) -> Any:
    a, b = (np.asarray(x, dtype=object) if isinstance(x, pd.Categorical) else x for x in (a, b))
    inputs = [a] if isinstance(test, ast.In) else [a, b]
    return _logical(_COMPARISONS[type(test)](a, b), *inputs)

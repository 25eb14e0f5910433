"""Evaluate one variable of a formula, such as ``log(pop.at.risk)``, without running any code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import suggestion
from .functions import BINARY, FUNCTIONS, PLAIN, PREFIX, STATEFUL, State
from .syntax import Node
from .tables import without_arrow

_CONSTANTS = {"NA": np.nan, "Inf": np.inf, "pi": np.pi}
_CONSTANTS |= dict.fromkeys(["TRUE", "True", "T"], True) | dict.fromkeys(["FALSE", "False", "F"], False)
_NUMBERS_AS_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def require_column(data: pd.DataFrame, name: Any) -> None:
    """Refuse a name that is not a column, and suggest the nearest."""
    if name not in data.columns:
        raise ValueError(f"The data has no column {name!r}. {suggestion(name, data.columns)}")


def column(data: pd.DataFrame, name: Any) -> Any:
    """Return a column as floats, booleans or a Categorical."""
    require_column(data, name)
    values = data[name]
    if values.ndim > 1:
        raise ValueError(f"The data has more than one column named {name!r}. Rename or drop the extra ones.")
    values = without_arrow(values)
    if values.dtype == object:
        values = values.infer_objects()
    if values.dtype == object and pd.api.types.infer_dtype(values) == "date":
        values = pd.to_datetime(values)
    if values.dtype == object and pd.api.types.infer_dtype(values) in _NUMBERS_AS_OBJECTS:
        values = pd.to_numeric(values.where(values.notna(), np.nan))
    if pd.api.types.is_bool_dtype(values) and not values.isna().any():
        return values.to_numpy(bool)
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan)
    if values.dtype.kind in "mM":  # in days, as R counts dates
        origin = pd.Timestamp(0, tz=values.dt.tz) if values.dtype.kind == "M" else pd.Timedelta(0)
        return ((values - origin) / pd.Timedelta(days=1)).to_numpy(float)
    if values.dtype.name == "geometry":
        raise ValueError(f"Column {name!r} holds shapes, which cannot be used in a formula.")
    return pd.Categorical(values)


class Expression:
    """A variable. Its first evaluation fixes what ``scale``, ``poly`` and the like learn."""

    def __init__(self, node: Node) -> None:
        self.node, self.text = node, node.text
        #: The columns of the data that it has read.
        self.columns: list[Any] = []
        self._states: dict[Node, State] = {}

    def __call__(self, data: pd.DataFrame) -> Any:
        """Evaluate on a table, giving an array or a Categorical."""
        if self.node.kind == "name":
            require_column(data, self.node.value)
        with np.errstate(all="ignore"):
            value = self._evaluate(self.node, data)
        if isinstance(value, pd.Categorical) and len(value) == len(data):
            return value
        value = np.asarray(value)
        if value.dtype.kind not in "fiub" or (value.ndim > 0 and len(value) != len(data)):
            raise ValueError(f"{self.text!r} in the formula does not give one number for each row.")
        if value.shape[1:] == (1,):
            return value[:, 0]
        return np.full(len(data), value) if value.ndim == 0 else value

    def _evaluate(self, node: Node, data: pd.DataFrame) -> Any:
        if node.kind in ("number", "text"):
            return node.value
        if node.kind == "name":
            if node.value in _CONSTANTS and node.value not in data.columns and node.value not in self.columns:
                return _CONSTANTS[node.value]
            if node.value not in self.columns:
                self.columns.append(node.value)
            return column(data, node.value)
        function = self._function(node)
        values = [self._evaluate(operand, data) for operand in node.operands]
        options = {
            name.replace(".", "_"): self._evaluate(value, data) for name, value in node.options.items()
        }
        try:
            return function(*values, **options)
        except (TypeError, ValueError, OverflowError, IndexError) as error:
            raise ValueError(
                f"Cannot compute {node.text!r} in the formula: {str(error).rstrip('.')}."
            ) from error

    def _function(self, node: Node) -> Callable[..., Any]:
        if node.kind == "brackets":
            return PLAIN["I"]
        if node.kind != "call" and node.value[0] == "~":
            raise ValueError(f"A formula must have one '~', but there is another in {node.text!r}.")
        if node.kind == "prefix":
            return PREFIX[node.value]
        if node.kind == "chain":
            return partial(_fold, node.value)
        name = node.value.removeprefix("np.")
        if name in STATEFUL:
            return partial(STATEFUL[name], self._states.setdefault(node, {}))
        if name in PLAIN:
            return PLAIN[name]
        raise ValueError(
            f"A formula cannot call {name!r}. {suggestion(name, FUNCTIONS)} "
            "For anything else, add a column to the data."
        )


def _fold(symbols: tuple[str, ...], result: Any, *rest: Any) -> Any:
    for symbol, operand in zip(symbols, rest, strict=True):
        if {np.ndim(result), np.ndim(operand)} == {1, 2}:  # a column applies to each column of a matrix
            result, operand = (np.reshape(x, (len(x), -1)) for x in (result, operand))
        result = BINARY[symbol](result, operand)
    return result

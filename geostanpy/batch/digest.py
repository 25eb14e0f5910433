"""Digests that stay the same from run to run, and change when a job's data or specification does."""

import dataclasses
import functools
import hashlib
import json
import pickle
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

from ..formula.suppressed import is_suppressed
from ..graph.core import split_labels
from ..io.codec import Encoder

# Digests are kept in batch folders, so they must outlast upgrades. These classes had so many fields at first.
_FIRST_FIELDS = {"Prior": 2, "MeasurementError": 6}


def digest(value: Any, parents: tuple[int, ...] = ()) -> str:
    """Digest a value by its content. `parents` are the ids of the values that hold it."""
    if id(value) in parents:
        return "cycle"
    parts = _parts(value)
    if parts is None:
        return _leaf(value)
    digests = [digest(part, (*parents, id(value))) for part in parts]
    return _leaf(
        [type(value).__name__, *(sorted(digests) if isinstance(value, set | frozenset) else digests)]
    )


def _parts(value: Any) -> list[Any] | None:
    """Return what determines a compound value, or None for any other."""
    if isinstance(value, dict):
        return [list(item) for item in value.items()]  # the order of some, as of `se`, has a meaning
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, ModuleType | type):
        return [value.__name__]
    if dataclasses.is_dataclass(value):
        return _fields(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return _function(value)
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_consts, value.co_names]
    if type(value).__module__.startswith("libpysal"):  # its graphs carry caches, which come and go
        return list(split_labels(value))
    return None


def _fields(value: Any) -> list[Any]:
    """Return a dataclass's values, less any that the package has added since and that have their default."""
    fields = list(dataclasses.fields(value))
    if type(value).__module__.startswith("geostanpy."):
        first = _FIRST_FIELDS.get(type(value).__name__, 0)
        while len(fields) > first and _is_default(getattr(value, fields[-1].name), fields[-1].default):
            fields.pop()
    return [getattr(value, field.name) for field in fields]


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and bool(value == default)


def _unmarked(table: pd.DataFrame) -> pd.DataFrame:
    """Make plain the NaNs of suppressed counts, where the column of flags says as much.

    A WONDER export then has the digest that it had before its NaNs were marked.
    """
    if not table.columns.is_unique or "suppressed" not in table or table["suppressed"].dtype != bool:
        return table
    table = table.copy()
    for name in table.select_dtypes("float64"):
        values = table[name].to_numpy()
        if (marked := is_suppressed(values) & table["suppressed"].to_numpy()).any():
            table[name] = np.where(marked, np.nan, values)
    return table


def _function(function: FunctionType) -> list[Any]:
    """Identify one of the package's functions by name, and a user's by its code and the values it reads."""
    if function.__module__.startswith("geostanpy."):
        return [function.__name__]
    read = {}
    for name in sorted(_names(function.__code__) & function.__globals__.keys()):
        value = function.__globals__[name]
        foreign = isinstance(value, FunctionType) and value.__module__ != function.__module__
        read[name] = value.__qualname__ if foreign else value
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, read]


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(x) for x in code.co_consts if isinstance(x, CodeType)))


def _leaf(value: Any) -> str:
    encode = Encoder()
    try:
        content = hashlib.sha256(
            json.dumps(encode(_unmarked(value) if isinstance(value, pd.DataFrame) else value)).encode()
        )
    except TypeError:
        try:
            return str(joblib.hash(value, "sha1"))
        except (pickle.PicklingError, TypeError):  # a lock or an open file is no part of a specification
            return type(value).__name__
    for array in encode.arrays:
        content.update(f"{array.dtype.str}{array.shape}".encode())
        content.update(np.ascontiguousarray(array).tobytes())
    return content.hexdigest()

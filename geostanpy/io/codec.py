"""Translate between Python values and JSON with a list of plain arrays.

A value that JSON lacks becomes ``{"kind": ..., ...}``. The kinds and their keys are the file format.
"""

import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._saveable import REGISTER, schema
from .._types import Array
from . import format1, format2

_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "NA": (type(pd.NA), lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
}
_SPARSE = {
    cls.__name__: cls
    for cls in (sparse.csr_array, sparse.csc_array, sparse.coo_array, sparse.csr_matrix, sparse.csc_matrix)
}


class Encoder:
    """Call it on a value to get JSON; the arrays to which that refers gather in `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._positions: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        """Encode a value, or raise a TypeError."""
        if isinstance(value, np.generic):
            return self._node("scalar", array=np.asarray(value))
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple):
            return self._node("tuple", items=list(value))
        if isinstance(value, dict):
            return self._node("dict", keys=list(value), values=list(value.values()))
        if isinstance(value, np.ndarray):
            return self._array(value)
        if sparse.issparse(value):
            name = type(value).__name__ if type(value).__name__ in _SPARSE else "csr_array"
            rows = value.tocsr()
            parts = {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr}
            return self._node("sparse", layout=name, shape=[int(size) for size in rows.shape], **parts)
        for kind, (cls, _) in _FROM_TEXT.items():
            if isinstance(value, cls):
                return {"kind": kind, "text": str(value)}
        for tag, cls in REGISTER.items():
            if type(value) is cls:
                fields = {key: self(getattr(value, name)) for name, key in schema(cls).items()}
                return {"kind": "object", "tag": tag, "fields": fields}
        return self._pandas(value)

    def _node(self, kind: str, /, **parts: Any) -> dict[str, Any]:
        return {"kind": kind} | {key: self(part) for key, part in parts.items()}

    def _array(self, value: Array) -> dict[str, Any]:
        if value.dtype.hasobject:
            return self._node("objects", shape=list(value.shape), items=list(value.ravel()))
        if id(value) not in self._positions:  # an array held twice is stored once
            self._positions[id(value)] = len(self.arrays)
            self.arrays.append(value)
        return {"kind": "array", "number": self._positions[id(value)]}

    def _pandas(self, value: Any) -> dict[str, Any]:
        if isinstance(value, pd.DataFrame):
            columns = [_values(value.iloc[:, k]) for k in range(value.shape[1])]
            geometry = getattr(value, "active_geometry_name", None)
            geometry = geometry if isinstance(geometry, str) else None
            return self._node("frame", index=value.index, names=value.columns, data=columns, shapes=geometry)
        if isinstance(value, pd.Series):
            return self._node("series", index=value.index, name=value.name, values=_values(value))
        if isinstance(value, pd.RangeIndex):
            return self._node("range", bounds=[value.start, value.stop, value.step], name=value.name)
        if isinstance(value, pd.MultiIndex):
            parts = {"levels": list(value.levels), "codes": [np.asarray(codes) for codes in value.codes]}
            return self._node("multi_index", names=list(value.names), **parts)
        if isinstance(value, pd.Index):
            return self._node("index", values=_values(value), name=value.name)
        if isinstance(value, pd.Categorical):
            parts = {"codes": value.codes, "categories": value.categories}
            return self._node("categorical", ordered=bool(value.ordered), **parts)
        if isinstance(value, pd.arrays.IntervalArray):
            return self._node("intervals", left=value.left, right=value.right, closed=value.closed)
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return self._extension(value)
        raise TypeError(f"it holds a {type(value).__name__}, which cannot be stored")

    def _extension(self, value: Any) -> dict[str, Any]:
        if value.dtype.name == "geometry":
            import shapely

            crs = None if value.crs is None else value.crs.to_wkt()
            wkb = [shape or b"" for shape in shapely.to_wkb(np.asarray(value))]
            ends = np.cumsum([len(shape) for shape in wkb], dtype=np.int64)
            return self._node("shapes", wkb=np.frombuffer(b"".join(wkb), np.uint8), ends=ends, crs=crs)
        items = list(value.astype(str) if isinstance(value.dtype, pd.PeriodDtype) else value)
        items = [item.item() if isinstance(item, np.generic) else item for item in items]
        items = [None if missing else item for item, missing in zip(items, value.isna(), strict=True)]
        return self._node("extension", dtype=str(value.dtype), items=items)


def _values(labelled: pd.Series | pd.Index) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


@dataclasses.dataclass
class Decoder:
    """The inverse of `Encoder`, given ways to fetch an array by number and a class by tag."""

    array: Callable[[int], Array]
    saveable: Callable[[str], Any]

    def __call__(self, node: Any) -> Any:
        """Rebuild a value."""
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind = node["kind"]
        if kind == "array":
            return self.array(node["number"])
        if kind == "object":
            return _instance(self.saveable(node["tag"]), {k: self(v) for k, v in node["fields"].items()})
        if kind in _FROM_TEXT:
            return _FROM_TEXT[kind][1](node["text"])
        return _BUILDERS[kind](**{key: self(part) for key, part in node.items() if key != "kind"})


def _instance(cls: Any, fields: dict[str, Any]) -> Any:
    """Build a dataclass. A field that the file lacks takes its default."""
    names = {key: name for name, key in schema(cls).items()}
    fields = {names[key]: value for key, value in fields.items()}
    later = {f.name: fields.pop(f.name) for f in dataclasses.fields(cls) if not f.init and f.name in fields}
    instance = cls(**fields)
    for name, value in later.items():
        object.__setattr__(instance, name, value)
    return instance


def _sparse(layout: str, shape: list[int], data: Array, indices: Array, indptr: Array) -> Any:
    rows = sparse.csr_array((data, indices, indptr), shape=tuple(shape))
    rows.check_format(full_check=True)  # compiled code trusts the indices
    return _SPARSE[layout](rows)


def _series(index: pd.Index, name: Any, values: Any) -> pd.Series:
    if values.dtype.name == "geometry":
        from geopandas import GeoSeries

        return GeoSeries(values, index=index, name=name)
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(index: pd.Index, names: pd.Index, data: list[Any], shapes: str | None) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({k: _series(rows, None, values) for k, values in enumerate(data)}, index=rows)
    frame.index, frame.columns = index, names
    if shapes is None or shapes not in names:
        return frame
    from geopandas import GeoDataFrame

    return GeoDataFrame(frame, geometry=shapes)


def _shapes(wkb: Array, ends: Array, crs: str | None) -> Any:
    from geopandas.array import from_wkb
    from pyproj import CRS

    shapes = np.array([part.tobytes() or None for part in np.split(wkb, ends)[:-1]], dtype=object)
    return from_wkb(shapes, crs=None if crs is None else CRS.from_wkt(crs))


def _extension(dtype: str, items: list[Any]) -> Any:
    if isinstance(pd.api.types.pandas_dtype(dtype), np.dtype):  # pandas 2 takes "str" for NumPy's text
        return np.array([np.nan if item is None else item for item in items], dtype=object)
    return pd.array(items, dtype=dtype)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "scalar": lambda array: array[()],
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": lambda shape, items: np.fromiter(items, dtype=object, count=len(items)).reshape(shape),
    "sparse": _sparse,
    "frame": _frame,
    "series": _series,
    "range": lambda bounds, name: pd.RangeIndex(*bounds, name=name),
    "multi_index": pd.MultiIndex,
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "shapes": _shapes,
    "format_1_stan_fit": format1.stan_fit,
    **format2.BUILDERS,
    "extension": _extension,
}

"""Turn the tables that users hold into pandas, and catch columns of numbers that have become text."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, warn

_NUMBER = re.compile(r"[-+$\u20ac\u00a3\u2212 ]*(\d[\d,.' \u00a0]*|[.,]\d+)([eE][-+]?\d+)? ?[%\u20ac]?")
_MARKS = "()<>=*- \u2264\u2265"  # around a number, as in (12), <5 and 12*
_MANY_LEVELS = 20


def as_table(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return any data frame that narwhals reads, or a dict of columns, as a pandas table with some rows."""
    table = pd.DataFrame(data) if isinstance(data, dict) else to_pandas(data)
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"`{argument}` must be a DataFrame (pandas, GeoPandas, Polars, Arrow or the like), "
            f"not {type(data).__name__}."
        )
    if len(table) == 0:
        raise ValueError(f"`{argument}` has no rows.")
    arrow = [k for k, dtype in enumerate(table.dtypes) if isinstance(dtype, pd.ArrowDtype)]
    table = table.copy(deep=False) if arrow else table
    for k in arrow:
        table.isetitem(k, without_arrow(table.iloc[:, k]).array)
    return table


def to_pandas(data: Any) -> Any:
    """Return another library's data frame, eager or lazy, as a pandas one, and anything else as it is."""
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray | list):
        return data
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if not isinstance(frame, nw.DataFrame):
        return data
    table = frame.to_pandas()
    if frame.implementation.is_pandas_like():
        return table
    for name, dtype in frame.schema.items():
        if isinstance(dtype, nw.Enum):
            table[name] = pd.Categorical(np.asarray(table[name]), dtype.categories, ordered=True)
        elif isinstance(dtype, nw.Categorical):
            table[name] = _sorted_levels(table[name].astype("category"))
    return table


def without_arrow(values: pd.Series) -> pd.Series:
    """Return a column of an Arrow type in the type that pandas would give it."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    if values.dtype.kind == "b":
        return values.astype("boolean")
    plain = values.array.__arrow_array__().to_pandas(date_as_object=False).set_axis(values.index)
    return _sorted_levels(plain) if isinstance(plain.dtype, pd.CategoricalDtype) else plain


def _sorted_levels(values: pd.Series) -> pd.Series:
    # Arrow and Polars list levels as they first appear, so the reference level would depend on row order.
    return (
        values if values.cat.ordered else values.cat.reorder_categories(values.cat.categories.sort_values())
    )


def check_text(values: pd.Series) -> None:
    """Refuse a covariate that would be fitted as categories though it holds mostly numbers."""
    if not (values.dtype == object or pd.api.types.is_string_dtype(values.dtype)):
        return
    found = values.dropna().unique()
    if not any(isinstance(level, str) for level in found):
        return
    levels = [str(level) for level in found]
    text = [level for level in levels if not _NUMBER.fullmatch(level.strip())]
    words = [level for level in text if not _NUMBER.fullmatch(level.strip(_MARKS))]
    name = str(values.name)
    factor = f"write factor({name if name.replace('.', '_').isidentifier() else f'`{name}`'}) for categories."
    if text and len(text) < len(levels) and 2 * len(words) < len(levels):
        raise ValueError(
            f"Column {name!r} has {listing(text, 3)} among its numbers, in area "
            f"{listing(values.index[values.astype(str).isin(text)], 3)}. Correct it, list it in `na_values` "
            f"when you read the file, or {factor}"
        )
    if not text:
        message = (
            f"Column {name!r} holds numbers as text, such as {listing(levels[:2])}, which makes "
            f"{len(levels)} categories. Convert it with `pd.to_numeric`, or {factor}"
        )
        if len(levels) > max(len(values) / 2, 4):
            raise ValueError(message)
        if len(levels) > _MANY_LEVELS and not (
            all(map(str.isdigit, levels)) and len({*map(len, levels)}) == 1
        ):
            warn(message)  # codes, such as FIPS, have one width

"""Pair a variable with its graph, and leave out the areas that a statistic cannot use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_integer, listing, refuse_areas, warn
from .._types import Array, GraphLike
from ..formula.tables import to_pandas, without_arrow
from ..graph.core import as_graph, graph_ids


@dataclass
class Mapped:
    """Values and weights in one order. `labels` are the areas' ids, if the input had any."""

    x: Array
    w: sparse.csr_array
    labels: pd.Index | None

    @property
    def index(self) -> pd.Index:
        """The ids of the areas, or else their positions."""
        return pd.RangeIndex(len(self.x)) if self.labels is None else self.labels

    def subset(self, keep: Array) -> "Mapped":
        """Return the areas where `keep` is true."""
        return self if keep.all() else Mapped(self.x[keep], self.w[keep][:, keep], self.index[keep])

    def centred(self, scale: bool = False) -> Array:
        """Return the values less their mean; if `scale`, over their standard deviation (with n - 1)."""
        if len(self.x) < 2 or np.ptp(self.x) == 0:
            raise ValueError(
                "`x` does not vary over the areas used, so it has no autocorrelation to measure."
            )
        z = self.x - self.x.mean()
        return z / z.std(ddof=1) if scale else z

    def labelled(self, values: Array, name: str) -> Array | pd.Series:
        """Return one result for each area: a Series if the input had labels."""
        return values if self.labels is None else pd.Series(values, index=self.labels, name=name)


def numbers(x: Any, argument: str) -> Array:
    """Return `x` as an array of floats, with NaN for every kind of missing value."""
    try:
        x = to_pandas(x)
        if isinstance(x, pd.DataFrame):
            return np.column_stack([numbers(values, argument) for _, values in x.items()])
        if isinstance(x, pd.Series):
            return without_arrow(x).to_numpy(float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(x, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{argument}` must hold numbers only, with NaN where a value is missing."
        ) from error


def pair(x: Any, w: GraphLike, argument: str = "x") -> Mapped:
    """Pair a vector with a graph: by id if both have labels, and otherwise by position."""
    labels = x.index if isinstance(x, pd.Series | pd.DataFrame) else None
    values = numbers(x, argument)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    graph = as_graph(w, None if labels is None else pd.DataFrame(index=labels), argument="w")
    if values.shape != graph.shape[:1]:
        raise ValueError(
            f"`{argument}` must have one value for each of the {graph.shape[0]} areas of `w`, "
            f"but has shape {values.shape}."
        )
    mapped = Mapped(values, graph, graph_ids(w) if labels is None else labels)
    refuse_areas(np.isinf(values), mapped.index, f"`{argument}` is infinite", "Correct these values.")
    return mapped


def complete(mapped: Mapped, argument: str = "x") -> Mapped:
    """Refuse missing values, for a function that cannot leave them out."""
    remedy = "Fill in these values, or leave the areas out of the graph too."
    refuse_areas(np.isnan(mapped.x), mapped.index, f"`{argument}` is missing", remedy)
    return mapped


def without_missing(mapped: Mapped, na_rm: bool, announce: bool) -> Mapped:
    """Leave out the areas with no value if `na_rm`, and otherwise refuse them."""
    missing = np.isnan(mapped.x)
    if not na_rm:
        refuse_areas(missing, mapped.index, "`x` is missing", "Pass na_rm=True to leave such areas out.")
    return _without(mapped, missing, "no value", announce)


def without_islands(mapped: Mapped, announce: bool) -> Mapped:
    """Leave out the areas with no neighbours, since a spatial lag of zero is not neutral."""
    kept = _without(mapped, np.diff(mapped.w.indptr) == 0, "no neighbours", announce and mapped.w.nnz > 0)
    if kept.w.nnz == 0:
        raise ValueError("`w` links none of the areas that have values. Check how the graph was built.")
    return kept


def _without(mapped: Mapped, unwanted: Array, reason: str, announce: bool) -> Mapped:
    if announce and unwanted.any():
        warn(f"Areas with {reason} are left out: {listing(mapped.index[unwanted])}.")
    return mapped.subset(~unwanted)


def rounded(value: Any, digits: int | None) -> Any:
    """Round to `digits` places, unless that is None."""
    return value if digits is None else np.round(value, check_integer(digits, "digits", 0))

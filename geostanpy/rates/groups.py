"""Pool the rows of a table into groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import check_column, listing, warn
from .._types import Array
from .ages import AgeWeights


@dataclass
class Groups:
    """The label of each group, and the position in `index` of each row's group."""

    index: pd.Index
    codes: Array

    def total(self, values: Any) -> Array:
        """Add up a value by group."""
        return np.bincount(self.codes, np.broadcast_to(values, self.codes.shape), len(self.index))

    def shares(self, weights: Array) -> Array:
        """Scale weights to add up to one in each group. Where none is positive, rows count alike."""
        weights = np.nan_to_num(weights)
        weights = np.where(self.total(weights)[self.codes] > 0, weights, 1.0)
        return weights / self.total(weights)[self.codes]

    def matrix(self, weights: Any) -> sparse.csr_array:
        """Return the groups-by-rows matrix that adds up weighted rows. It holds no entry for a zero."""
        rows = np.arange(len(self.codes))
        entries = np.broadcast_to(np.asarray(weights, dtype=float), rows.shape), (self.codes, rows)
        matrix = sparse.csr_array(entries, shape=(len(self.index), len(rows)))
        matrix.eliminate_zeros()
        return matrix

    def by_age(self, ages: AgeWeights) -> "Groups":
        """Split every group into all the classes of age, whether or not it has rows of each."""
        count = len(ages.weights)
        return Groups(pd.RangeIndex(len(self.index) * count), self.codes * count + ages.codes)

    def standardised(self, people: Array, ages: AgeWeights) -> Array:
        """Return each row's weight in its group's age-standardised rate; NaN if the group lacks an age."""
        strata = self.by_age(ages)
        weights = ages.weights[ages.codes] * strata.shares(people)
        return np.where(self.lacking(strata.total(1), ages, "rows")[self.codes], np.nan, weights)

    def lacking(self, sizes: Array, ages: AgeWeights, what: str) -> Array:
        """Tell which groups have nothing in some class of age, given `sizes` for `by_age`, and warn."""
        lacks = ((sizes.reshape(len(self.index), -1) == 0) & (ages.weights > 0)).any(axis=1)
        if lacks.any():
            warn(
                f"The groups {listing(self.index[lacks])} have no {what} in some age group, so they have no "
                "standardised rate. Use wider age groups, or larger groups."
            )
        return lacks


def group_rows(data: pd.DataFrame, by: Any, argument: str = "by") -> Groups:
    """Group by columns or levels of the index, or by Series with the data's index. None is one group."""
    given = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not given:
        return Groups(pd.Index(["all"]), np.zeros(len(data), dtype=int))
    keys = [key_of(data, each, argument) for each in given]
    for key in keys:
        if key.isna().any():
            raise ValueError(
                f"`{argument}` has no value of {key.name!r} in the rows {listing(data.index[key.isna()])}. "
                "Give every row a group."
            )
    codes, levels = zip(*(pd.factorize(key, sort=True) for key in keys), strict=True)
    found, inverse = distinct(list(codes))
    labels = [level.take(at).rename(key.name) for level, at, key in zip(levels, found, keys, strict=True)]
    return Groups(labels[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(labels), inverse)


def distinct(codes: list[Array]) -> tuple[list[Array], Array]:
    """Return the sorted combinations of several codes, and the combination of each row."""
    inverse = np.zeros(len(codes[0]), dtype=np.int64)
    for code in codes:
        _, first, inverse = np.unique(
            inverse * (code.max() + 1) + code, return_index=True, return_inverse=True
        )
    return [code[first] for code in codes], inverse


def key_of(data: pd.DataFrame, key: Any, argument: str) -> pd.Series:
    """Return a column, a level of the index, or a Series matched to the rows by the index."""
    if isinstance(key, pd.Series):
        if key.index.equals(data.index):
            return key
        if not key.index.is_unique or not data.index.isin(key.index).all():
            raise ValueError(f"A Series given as `{argument}` must have the data's index.")
        return key.reindex(data.index)
    if np.ndim(key):
        raise ValueError(f"`{argument}` must name columns, or be a Series with the data's index.")
    if key is not None and key not in list(data.columns) and key in data.index.names:
        return pd.Series(data.index.get_level_values(key), data.index, name=key)
    return check_column(data, key, argument)


def amounts(data: pd.DataFrame, name: Any, argument: str, *, complete: bool) -> Array:
    """Return a column of counts or people. Unless it must be `complete`, it may have NaN."""
    column = key_of(data, name, argument)
    if not pd.api.types.is_numeric_dtype(column):
        raise ValueError(f"The column {column.name!r} must hold numbers, with NaN for a suppressed count.")
    values = column.to_numpy(float, na_value=np.nan)
    if (bad := np.isinf(values) | (values < 0) | (np.isnan(values) & complete)).any():
        kinds = "missing, negative or infinite" if complete else "negative or infinite"
        raise ValueError(
            f"The column {column.name!r} is {kinds} in the rows {listing(data.index[bad])}. Correct them."
        )
    return values

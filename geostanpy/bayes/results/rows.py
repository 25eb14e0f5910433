"""What the linear predictor needs to know of some rows: the fitted ones, or new ones."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import listing, refuse_areas, warn
from ..._types import Array
from ...formula.rows import Table
from ...graph.core import align_rows, match_ids
from ...latent.terms import incidence
from ..model import Model, first_rows


@dataclass
class TrueValues:
    """In a `column` of X, ``M @ x_true`` takes the place of M times the estimates of a `covariate`.

    `center` holds the weight of each area's true value in what is subtracted from the column.
    """

    column: int
    covariate: int
    M: sparse.csr_array
    center: Array | None


@dataclass
class RowDesign:
    """The matrices of ``eta = offset + X b + Z_1 u_1 + ... + Z_k u_k``. A part that is left out is absent.

    Attributes
    ----------
    X : ndarray
        The intercept, lagged covariates and covariates, centred.
    offset : ndarray
    true_values : list of TrueValues
    patterns : ndarray or None
        The map patterns at each row's area.
    Z : dict
        By the names of the terms. Any columns after a term's own are levels that it has not seen.
    """

    X: Array
    offset: Array
    true_values: list[TrueValues] = field(default_factory=list)
    patterns: Array | None = None
    Z: dict[str, sparse.csr_array] = field(default_factory=dict)


def fitted_rows(model: Model) -> RowDesign:
    """Return the design of the rows that a model was fitted to."""
    regression, codes = model.regression, model.areas.codes
    rows = RowDesign(regression.X, regression.design.offset, Z={term.name: term.Z for term in model.terms})
    rows.patterns = None if model.patterns is None else model.patterns[codes]
    for k, name in enumerate(regression.uncertain):
        for column, is_lag in _columns(model, name):
            M = _to_rows(model, codes, is_lag)
            rows.true_values.append(TrueValues(column, k, M, M.mean(axis=0) if regression.centered else None))
    return rows


def _columns(model: Model, covariate: str) -> list[tuple[int, bool]]:
    """Return each column of X that holds a covariate, and whether it is its lag."""
    own, lagged = model.regression.columns_of(covariate)
    return [(column, is_lag) for column, is_lag in ((own, False), (lagged, True)) if column is not None]


def _to_rows(model: Model, codes: Array, is_lag: bool) -> sparse.csr_array:
    """Return the matrix that gives each row the value of its area, or the lag of that."""
    own = incidence(codes, len(model.areas.ids))
    return sparse.csr_array(own @ model.graph) if is_lag else own


def new_rows(model: Model, data: pd.DataFrame, center: Any, *, lags: bool, terms: bool) -> RowDesign:
    """Return the design of new rows, with or without lagged covariates, and terms with true values."""
    regression, table = model.regression, model.rows(data)
    head, lags = int(regression.design.intercept), lags and regression.slx is not None
    own = regression.design.new_matrix(data)
    rows = RowDesign(own, regression.design.new_offset(data))
    try:
        if terms:
            rows.patterns = None if model.patterns is None else model.patterns[table.area_codes]
            rows.Z = {term.name: term.design(table) for term in model.terms}
        by_area = None
        if lags:
            codes = table.area_codes if terms and len(data) != len(model.areas.ids) else lag_codes(table)
            by_area = _lagged_by_area(model, data, codes)
    except ValueError as error:
        remedy = " To leave the latent terms out, pass terms=False." if terms else ""
        raise ValueError(f"{error}{remedy}") from None
    lagged = np.zeros((len(data), regression.n_lagged))
    if by_area is not None:
        lagged = _to_rows(model, codes, True) @ by_area.to_numpy()
    rows.X = np.column_stack([own[:, :head], lagged, own[:, head:]])
    if terms and regression.uncertain.shape[1]:
        rows.true_values = _true_values(model, table, rows.X, by_area, keep_center=center is None)
    rows.X[:, head:] -= _center(model, center, rows.X[:, head:])
    if not lags:
        rows.X[:, head : head + regression.n_lagged] = 0
    return rows


def lag_codes(table: Table) -> Array:
    """Return each row's area for lags. Without `area` these need a row for each, by index or in order."""
    ids, index = table.areas.ids, table.data.index
    if table.areas.column is not None:
        return table.area_codes
    if len(index) != len(ids):
        raise ValueError(
            f"Spatial lags need `newdata` to have one row for each of the {len(ids)} areas, but it has "
            f"{len(index)}. Change the covariates in a copy of the data."
        )
    if index.is_unique and index.isin(ids).all():
        return match_ids(ids, index, "newdata")
    return np.argsort(align_rows(pd.Series(np.arange(len(index)), index), ids, "newdata").to_numpy())


def _lagged_by_area(model: Model, data: pd.DataFrame, codes: Array) -> pd.DataFrame:
    """Return the covariates to lag, by area: as the new rows give them, and elsewhere as they were fitted."""
    design, count = model.regression.slx, len(model.areas.ids)
    assert design is not None
    skip = int(design.intercept)
    values = first_rows(model.areas) @ design.X[:, skip:]
    if design.data.columns.isin(data.columns).any():
        new = design.new_matrix(data)[:, skip:]
        values[codes] = new
        differs = ~np.isclose(new, values[codes], rtol=1e-12, atol=0).all(axis=1)
        is_used = _to_rows(model, codes, True).sum(axis=0) != 0
        refuse_areas(
            (np.bincount(codes, differs, count) > 0) & is_used,
            model.areas.ids,
            "A lagged covariate differs between the rows",
            "Give each area one value of it, or pass add_slx=False.",
        )
    return pd.DataFrame(values, columns=design.names[skip:])


def _true_values(
    model: Model, table: Table, X: Array, by_area: pd.DataFrame | None, keep_center: bool
) -> list[TrueValues]:
    """Give new rows the true values of their areas, wherever they hold the fitted survey estimates."""
    try:
        codes = table.area_codes
    except ValueError:
        codes = None
    found, exact, estimates = [], [], model.regression.uncertain
    for fitted in fitted_rows(model).true_values:
        name = estimates.columns[fitted.covariate]
        is_lag, estimate = model.regression.columns_of(name)[1] == fitted.column, estimates[name].to_numpy()
        if is_lag and by_area is None:
            continue
        if codes is None:
            same, M = np.zeros(len(X), dtype=bool), sparse.csr_array((len(X), len(estimate)))
        elif by_area is not None and is_lag:
            same = np.isclose(by_area[name], estimate, rtol=1e-9, atol=0)
            M = _to_rows(model, codes, True) @ sparse.diags_array(1.0 * same)
        else:
            same = np.isclose(X[:, fitted.column], estimate[codes], rtol=1e-9, atol=0)
            M = incidence(codes, len(estimate), same)
        if not same.all():
            exact.append(name)
        center = fitted.center if keep_center else None
        found.append(TrueValues(fitted.column, fitted.covariate, sparse.csr_array(M), center))
    if exact:
        warn(
            f"Some values of {listing(dict.fromkeys(exact))} in `newdata` are not their areas' fitted survey "
            "estimates, so they are taken as true values, with no error."
        )
    return found


def _center(model: Model, center: Any, X: Array) -> Array:
    regression = model.regression
    head = int(regression.design.intercept)
    names = regression.names[head:]
    if center is None:
        return regression.center[head:]
    if isinstance(center, bool | np.bool_):
        return X.mean(axis=0) * center
    values = finite(pd.Series(center).reindex(names) if isinstance(center, pd.Series | dict) else center)
    if values is None or np.atleast_1d(values).shape != (len(names),):
        raise ValueError(
            f"`center` must be True, False, or a finite number for each of {listing(names, 25)}."
        )
    return values


def finite(value: Any) -> Array | None:
    """Return a user's value as an array, or None unless it is all finite numbers."""
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() else None

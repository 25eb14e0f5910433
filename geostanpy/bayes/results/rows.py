"""What the linear predictor needs to know of some rows: the fitted ones, or new ones."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import listing, warn
from ..._types import Array
from ...formula import Design
from ...formula.rows import ModelRows
from ...graph.core import align_rows, match_ids
from ...latent.terms import incidence
from ...terms.levels import find_levels
from ..model import Model
from ..panels import LagCells, Periods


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

    def part(self, rows: slice) -> "RowDesign":
        """Return the design of some of the rows."""
        true_values = [replace(own, M=own.M[rows]) for own in self.true_values]
        patterns = None if self.patterns is None else self.patterns[rows]
        Z = {name: own[rows] for name, own in self.Z.items()}
        return RowDesign(self.X[rows], self.offset[rows], true_values, patterns, Z)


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
    """Return the design of new rows, with or without lagged covariates, and terms with true values.

    A gap in an imputed covariate takes its area's value, whatever else is asked for.
    """
    regression, table = model.regression, model.rows(data)
    head, lags = int(regression.design.intercept), lags and regression.slx is not None
    own = _matrix(model, regression.design, table)
    rows = RowDesign(own, regression.design.new_offset(data))
    lagged, by_cell = np.zeros((len(data), regression.n_lagged)), None
    try:
        if terms:
            rows.patterns = None if model.patterns is None else model.patterns[table.area_codes]
            rows.Z = {term.name: term.design(table) for term in model.terms}
        if lags:
            codes = table.area_codes if terms and len(data) != len(model.areas.ids) else lag_codes(table)
            cells = _cells(model, data, codes)
            by_cell = cells, _lagged_by_cell(model, table, cells)
            lagged = cells.lag_of_cells(model.graph) @ np.nan_to_num(by_cell[1].to_numpy())
    except ValueError as error:
        remedy = " To leave the latent terms out, pass terms=False." if terms else ""
        raise ValueError(f"{error}{remedy}") from None
    rows.X = np.column_stack([own[:, :head], lagged, own[:, head:]])
    if terms and regression.uncertain.shape[1]:
        rows.true_values = _true_values(model, table, rows.X, by_cell, keep_center=center is None)
    elif regression.design.incomplete:
        rows.true_values = _true_values(model, table, rows.X, by_cell, center is None, only_gaps=True)
    rows.X[:, head:] -= _center(model, center, rows.X[:, head:])
    if not lags:
        rows.X[:, head : head + regression.n_lagged] = 0
    return rows


def _matrix(model: Model, design: Design, table: ModelRows) -> Array:
    """Code new rows, with what the fitted design holds for their areas in any gaps."""
    X = design.new_matrix(table.data)
    if (gaps := np.isnan(X)).any():
        fitted = LagCells(model.areas.ids, model.areas.codes).first_rows @ design.X
        X = np.where(gaps, fitted[table.area_codes], X)
    return X


def _cells(model: Model, data: pd.DataFrame, codes: Array) -> LagCells:
    """Place new rows in their periods. Rows that name none are taken as one period."""
    fitted = model.regression.periods
    named = fitted is not None and fitted.column in [*data.columns, *data.index.names]
    return LagCells(model.areas.ids, codes, Periods.read(data, fitted.column) if fitted and named else None)


def outcome_lag(model: Model, data: pd.DataFrame) -> sparse.csr_array:
    """Return the weights between the new rows of a lag model, which must be whole maps."""
    cells = _cells(model, data, lag_codes(model.rows(data)))
    problem = (
        "A lag model needs `newdata` to have one row for each area in each of its periods, but not so for"
    )
    cells.refuse(cells.counts != 1, problem, "Change the covariates in a copy of whole periods of the data.")
    return cells.lag(model.graph)


def lag_codes(table: ModelRows) -> Array:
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


def _lagged_by_cell(model: Model, table: ModelRows, cells: LagCells) -> pd.DataFrame:
    """Return the covariates to lag, by cell: as the new rows give them, and elsewhere as they were fitted."""
    design = model.regression.slx
    assert design is not None
    skip, values = int(design.intercept), _fitted_by_cell(model, design.X, cells)
    is_used = abs(cells.lag_of_cells(model.graph)).sum(axis=0) != 0
    if design.data.columns.isin(table.data.columns).any():
        values[cells.codes] = new = _matrix(model, design, table)
        cells.refuse(
            cells.differing(new).any(axis=1) & is_used,
            "A lagged covariate differs between the rows in",
            "Give each area one value of it, or pass add_slx=False.",
        )
    cells.refuse(
        np.isnan(values).any(axis=1) & is_used,
        "A lagged covariate changes over time, and neither `newdata` nor the fitted data gives it for",
        "Add those rows, with the column of periods, or pass add_slx=False.",
    )
    return pd.DataFrame(values[:, skip:], columns=design.names[skip:])


def _fitted_by_cell(model: Model, X: Array, cells: LagCells) -> Array:
    """Return fitted covariates in the cells of new rows; NaN in new periods, if they change over time."""
    areas, periods = LagCells(model.areas.ids, model.areas.codes), model.regression.periods
    changes = areas.differing(X).any(axis=0)
    values = np.tile(np.where(changes, np.nan, areas.first_rows @ X), (cells.n_periods, 1, 1))
    if changes.any() and periods is not None and cells.periods is not None:
        fitted = replace(areas, periods=periods).first_rows @ X
        known = find_levels(periods.levels, cells.periods.levels)
        values[known >= 0] = fitted.reshape(-1, *values.shape[1:])[known[known >= 0]]
    return values.reshape(cells.size, -1)


def _true_values(
    model: Model,
    table: ModelRows,
    X: Array,
    by_cell: tuple[LagCells, pd.DataFrame] | None,
    keep_center: bool,
    only_gaps: bool = False,
) -> list[TrueValues]:
    """Give new rows the true values of their areas, wherever they hold the fitted estimates or a gap."""
    try:
        codes = table.area_codes
    except ValueError:
        codes = None
    found, exact, estimates, uncertainty = [], [], model.regression.uncertain, model.uncertainty
    for fitted in fitted_rows(model).true_values:
        name = estimates.columns[fitted.covariate]
        is_lag, estimate = model.regression.columns_of(name)[1] == fitted.column, estimates[name].to_numpy()
        if is_lag and by_cell is None:
            continue
        if codes is None:
            same, M = np.zeros(len(X), dtype=bool), sparse.csr_array((len(X), len(estimate)))
        elif by_cell is not None and is_lag:
            cells, values = by_cell
            areas = np.arange(cells.size) % len(estimate)
            same = np.isclose(values[name], estimate[areas], rtol=1e-9, atol=0)
            M = cells.lag_of_cells(model.graph) @ incidence(areas, len(estimate), same)
        else:
            same = np.isclose(X[:, fitted.column], estimate[codes], rtol=1e-9, atol=0)
            M = incidence(codes, len(estimate), same)
        if only_gaps and uncertainty is not None:
            M = M @ sparse.diags_array(1.0 * np.isinf(uncertainty.se[name].to_numpy()))
        elif not same.all() and (uncertainty is None or name in uncertainty.surveyed):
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

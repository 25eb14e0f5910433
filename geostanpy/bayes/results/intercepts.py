"""Put the draws of `alpha` that a user gives to `predict` in the order of the new rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._types import Array
from ...graph.core import match_ids
from .linear import Linear
from .predictor import Predictor
from .rows import finite


def given_intercept(alpha: Any, draws: int, n: int) -> Linear:
    """Return `alpha` as a part of the linear predictor of `n` rows."""
    values = finite(alpha)
    if values is None or values.shape not in ((), (draws,), (draws, 1), (draws, n)):
        raise ValueError(
            f"`alpha` must be a finite number, one for each of the {draws} draws, or a matrix of shape "
            f"({draws}, {n}): draws by rows of `newdata`."
        )
    if values.size <= draws:
        return Linear(np.ones((n, 1)), np.broadcast_to(values.ravel(), (1, draws)))
    return Linear(np.ones((n, 0)), np.ones((0, draws))).plus(sparse.eye_array(n), values)


def aligned_alpha(parts: Predictor, alpha: Any, newdata: pd.DataFrame) -> Any:
    """Order intercepts, draws by rows, like new data."""
    design, index = parts.regression.design, newdata.index
    labelled = isinstance(alpha, pd.DataFrame) and not alpha.columns.equals(pd.RangeIndex(alpha.shape[1]))
    if labelled and index.isin(alpha.columns).all() and alpha.columns.is_unique:
        return alpha.loc[:, index].to_numpy()
    if isinstance(alpha, pd.Series) and len(alpha) == len(index) > 1 and alpha.index.isin(index).all():
        raise ValueError(
            "`alpha` must hold draws: give a matrix of draws by rows, not one value for each row."
        )
    if np.ndim(alpha) != 2 or np.shape(alpha) != (parts.draws, parts.n) or len(index) != parts.n:
        return alpha
    fitted = np.column_stack([design.X, design.log_exposure])
    rows = np.column_stack([design.new_matrix(newdata), design.new_offset(newdata)])
    if not index.equals(design.index) and index.is_unique and index.isin(design.index).all():
        order = match_ids(design.index, index, "newdata")
    else:  # the index may have been reset, and then only the values tell
        shuffled = (np.sort(fitted, axis=0) == np.sort(rows, axis=0)).all(axis=0) & (fitted != rows).any(
            axis=0
        )
        distinct = [j for j in np.flatnonzero(shuffled) if len(np.unique(rows[:, j])) > parts.n / 2]
        if not distinct:
            return alpha
        keys = [table[:, shuffled].T for table in (fitted, rows)]
        order = np.lexsort(keys[0])[np.argsort(np.lexsort(keys[1]))]
    return _in_order(parts, np.asarray(alpha, dtype=float), order)


def _in_order(parts: Predictor, alpha: Array, order: Array) -> Array:
    """Tell whether a matrix is in the fitted order or the new, from how it follows the fit's effects."""
    few = Predictor(parts.fit, slice(50))

    def varying(draws: Array) -> Array:
        draws = draws - draws.mean(axis=0)
        draws = draws - draws.mean(axis=1, keepdims=True)
        return draws / (np.linalg.norm(draws) or 1)

    if np.ptp(alpha, axis=1).max() == 0:
        return alpha
    sources = [few.get(term.name) @ term.Z.T for term in parts.model.terms if term.name in parts.fit._draws]
    sources.append(
        (few.location() - few.covariates()).block(slice(0, parts.n)).T
        if not parts.fit._dropped
        else 0 * alpha[:50]
    )
    given = varying(alpha[:50])
    as_fitted, as_new = (
        max(np.sum(given * varying(own)[:, at]) for own in sources) for at in (slice(None), order)
    )
    if max(as_fitted, as_new) < 0.5:
        raise ValueError(
            "`newdata` holds the fitted rows in another order, so the columns of `alpha` could be in either. "
            "Give it as a DataFrame whose columns are the ids of `newdata`'s rows."
        )
    return alpha[:, order] if as_fitted > as_new else alpha

"""Contrasts of the coefficients, and marginal means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import as_list, check_choice, check_memory, listing
from ..._types import Array
from ...formula.expressions import column
from ...formula.functions import level_name
from ...formula.terms import Terms
from .prediction import on_scale
from .stored import Estimates


def contrast_matrix(L: Any, names: list[str]) -> pd.DataFrame:
    """Read contrasts into a table with one column for each coefficient."""
    if isinstance(L, Mapping | pd.Series):
        nested = len(L) > 0 and all(isinstance(row, Mapping) for _, row in L.items())
        L = pd.DataFrame(list(L.values()), index=list(L)) if nested else pd.DataFrame([dict(L)])  # type: ignore[operator]
    if isinstance(L, pd.DataFrame):
        for name in L.columns:
            check_choice(name, names, "coefficient")
        L = L.reindex(columns=names).fillna(0.0)
    try:
        matrix = np.atleast_2d(np.asarray(L, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError("`L` must hold numbers: a weight for each coefficient.") from error
    if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
        raise ValueError(f"Each row of `L` needs finite weights, not all zero, for {listing(names, 25)}.")
    return pd.DataFrame(matrix, index=L.index if isinstance(L, pd.DataFrame) else None, columns=names)


def contrast(fit: Estimates, L: pd.DataFrame, level: float, uncertainty: str = "plugin") -> pd.DataFrame:
    """Estimate and test linear combinations of the coefficients."""
    return fit._linear(L.to_numpy(), level, uncertainty).set_axis(L.index)


def mean_rows(fit: Estimates, specs: list[str], at: Mapping[str, Any] | None) -> pd.DataFrame:
    """Return the weights on the coefficients of each marginal mean, indexed by the levels of `specs`."""
    data = fit._design.data
    terms, seen = Terms(fit._design.formula, data), data[fit._design.observed]
    levels: dict[str, Any] = {}
    for variable in terms.variables:
        is_factor = isinstance(variable(data), pd.Categorical)
        for name in [] if variable in terms.offsets else variable.columns:
            values = column(seen, name)
            if is_factor or values.dtype != float:
                levels[name] = pd.Categorical(seen[name]).remove_unused_categories().categories
            else:
                levels.setdefault(name, [values.mean()])
    if not specs:
        raise ValueError(f"`specs` must name at least one covariate: {listing(levels)}.")
    for name in [*specs, *(at or {})]:
        check_choice(name, levels, "covariate")
    levels |= {
        name: list(dict.fromkeys(np.atleast_1d(values).tolist())) for name, values in (at or {}).items()
    }
    cells = float(np.prod([float(len(values)) for values in levels.values()]))
    check_memory(
        4 * cells * len(fit._design.names), "The grid of factor levels", "Fix some factors with `at`."
    )
    grid = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    X = pd.DataFrame(fit._design.new_matrix(grid), columns=fit._design.names)
    return X.groupby([grid[name] for name in specs], sort=False, observed=True).mean()


def emmeans(fit: Estimates, specs: Any, at: Any, scale: str, level: float, uncertainty: str) -> pd.DataFrame:
    """Tabulate marginal means."""
    L = mean_rows(fit, as_list(specs), at)
    table = on_scale(fit, fit._linear(L.to_numpy(), level, uncertainty), scale)
    return table.rename(columns={"fit": "estimate"}).set_axis(L.index)


def _label(levels: Any) -> str:
    return " ".join(map(level_name, levels if isinstance(levels, tuple) else [levels]))


def pairs(fit: Estimates, specs: Any, by: Any, at: Any, adjust: str, level: float) -> pd.DataFrame:
    """Compare marginal means in pairs, within each level of `by`."""
    check_choice(adjust, ["tukey", "bonferroni", "none"], "adjust")
    by = as_list(by)
    L = mean_rows(fit, [*by, *(name for name in as_list(specs) if name not in by)], at)
    if L.index.nlevels == len(by):
        raise ValueError("`specs` must name a covariate that is not in `by`.")
    tables = {}
    for key, means in L.groupby(level=by if len(by) > 1 else by[0], sort=False) if by else [(None, L)]:
        labels = [_label(levels) for levels in means.index.droplevel(by)]
        if len(labels) < 2:
            raise ValueError("There is only one mean to compare. Give two values of the covariate in `at`.")
        first, second = np.triu_indices(len(labels), 1)
        names = pd.Index(
            [f"{labels[i]} - {labels[j]}" for i, j in zip(first, second, strict=True)], name="contrast"
        )
        table = contrast(fit, pd.DataFrame(means.to_numpy()[first] - means.to_numpy()[second], names), level)
        tables[key] = _adjusted(table, len(labels), adjust, level)
    return pd.concat(tables, names=[*by, "contrast"]) if by else tables[None]


def _adjusted(table: pd.DataFrame, means: int, adjust: str, level: float) -> pd.DataFrame:
    """Widen the intervals and raise the p-values to allow for all the comparisons."""
    from scipy import stats

    if adjust == "none" or means == 2:
        return table
    p_value: Array = np.minimum(table.p_value.to_numpy() * len(table), 1)
    quantile = stats.norm.isf((1 - level) / 2 / len(table))
    if adjust == "tukey":
        spread = stats.studentized_range(means, np.inf)
        # The integral loses its accuracy far in the tail, where the two bounds meet it.
        p_value = np.clip(spread.sf(np.sqrt(2) * table.statistic.abs()), table.p_value, p_value)
        quantile = spread.ppf(level) / np.sqrt(2)
    half = quantile * table.se
    return table.assign(lower=table.estimate - half, upper=table.estimate + half, p_value=p_value)

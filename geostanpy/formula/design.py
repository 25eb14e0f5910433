"""The design of a model: its outcome, covariates and offset as checked arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from .._errors import listing, refuse_areas
from .._saveable import saveable
from .._types import Array
from ..families import Family
from .expressions import Expression, require_column
from .outcome import check_logged, read_outcome
from .suppressed import warn_of_suppressed
from .syntax import NAME, Node, parse
from .tables import as_table, check_text
from .terms import Terms


@saveable("design")
@dataclass(eq=False)
class Design:
    """A formula evaluated on a table.

    Attributes
    ----------
    formula : str
    data : DataFrame
        The columns that the formula reads, with the data's index.
    y : ndarray
        The outcome (successes, for binomial data); NaN where missing, or if the formula is one-sided.
    trials : ndarray or None
        Binomial trials; NaN where they cannot be known because the outcome is missing.
    X : ndarray
        The design matrix, with a leading column of ones if the formula has an intercept.
    names, terms : list of str
        For each column of `X`, its name and the name of the term it belongs to.
    offset : ndarray
        Zero if the formula has none.
    unpopulated : ndarray or None
        For counts with a log link, the rows whose exposure is zero. They say nothing about the rate, so `y`
        is NaN there and `offset` is zero.
    incomplete : list of str
        The covariates, or their columns, that may have gaps. `X` holds a guess there, and `new_matrix` NaN.
    """

    formula: str
    data: pd.DataFrame
    y: Array
    trials: Array | None
    X: Array
    names: list[str]
    terms: list[str]
    offset: Array
    unpopulated: Array | None = None
    incomplete: list[str] = field(default_factory=list)

    # All of the user's table, for `kfold` to find a column in. It is no field, and is never saved or pickled.
    _source = cast(pd.DataFrame | None, None)

    @property
    def index(self) -> pd.Index:
        """The areas."""
        return self.data.index

    @property
    def intercept(self) -> bool:
        """Whether the first column of `X` is the intercept."""
        return self.names[:1] == ["intercept"]

    @property
    def observed(self) -> Array:
        """Which rows have an outcome."""
        return ~np.isnan(self.y)

    @property
    def informative(self) -> Array:
        """Which rows have an outcome and, for binomial data, at least one trial."""
        return self.observed if self.trials is None else self.observed & (self.trials > 0)

    @property
    def populated(self) -> Array:
        """Which rows have an exposure above zero; all, if the outcome has no exposure."""
        return np.ones(len(self.y), bool) if self.unpopulated is None else ~self.unpopulated

    @property
    def log_exposure(self) -> Array:
        """The offset as the formula gives it: minus infinity where the exposure is zero."""
        return np.where(self.populated, self.offset, -np.inf)

    @property
    def exposure(self) -> Array:
        """For counts with a log link, what multiplies a rate to give the expected count."""
        return np.exp(self.log_exposure)

    @property
    def row_keys(self) -> Array:
        """Values that tell the rows apart, for choices that must not depend on their order.

        The covariates are made orthogonal, so that no unit or origin changes their ranks.
        """
        Q, R = np.linalg.qr(self.X)
        X = (Q * np.sqrt(len(Q)) * np.sign(R.diagonal())).round(5)
        # However an outcome is absent, whether missing or unpopulated, its row has the same keys.
        y, offset = np.where(self.observed, [self.y, self.offset], np.nan)
        return np.column_stack([y, offset, X, *([] if self.trials is None else [self.trials])])

    @cached_property
    def _learnt(self) -> Terms:
        terms = Terms(self.formula, self.data, self.incomplete)
        terms.matrix(self.data)
        terms.offset(self.data, self.unpopulated is not None)
        return terms

    @property
    def all_columns(self) -> pd.DataFrame:
        """The table as the user gave it; after saving or pickling, only the columns of `data`."""
        return self.data if self._source is None else self._source

    def new_matrix(self, newdata: pd.DataFrame) -> Array:
        """Code new data with the levels and transformations of the fitted data."""
        X, names, _ = self._learnt.matrix(as_table(newdata, "newdata"))
        return X if len(names) == len(self.names) else X[:, np.isin(names, self.names)]

    def terms_reading(self, column: str) -> list[str]:
        """Return the terms that read a column of the data."""
        read = (term for term in self.terms if column in {*re.findall(NAME, term), *term.split(":")})
        return list(dict.fromkeys(read)) if column in self.data else []

    def new_offset(self, newdata: pd.DataFrame) -> Array:
        """Evaluate the offset on new data; it is minus infinity where a count's exposure is zero."""
        return self._learnt.offset(as_table(newdata, "newdata"), self.unpopulated is not None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_learnt", "_source")}


def build_design(
    formula: str,
    data: pd.DataFrame,
    family: Family | None = None,
    *,
    censored: bool = False,
    incomplete: Sequence[str] = (),
) -> Design:
    """Evaluate and check a formula. No row is dropped; only the outcome and the `incomplete` may be missing.

    With a `family` the formula needs an outcome, and the columns must have full rank. Without one it must
    be one-sided. `censored` says that the model sees to suppressed counts; otherwise they get a warning.
    """
    data = as_table(data)
    terms = Terms(formula, data, incomplete)
    if family is None and terms.response is not None:
        raise ValueError(f"The formula {formula!r} must be one-sided, as in '~ x'.")
    if family is not None and terms.response is None:
        raise ValueError(f"The formula {formula!r} needs an outcome on the left of '~'.")
    for variable in terms.mentioned:
        if variable.node.kind == "name":  # even one that is only subtracted, as in ". - name"
            require_column(data, variable.node.value)
    for variable in terms.variables:
        node = variable.node
        while node.kind == "brackets" or (node.kind == "call" and node.value == "I" and node.operands):
            node = node.operands[0]
        if node.kind == "name" and node.value in data.columns and data[node.value].ndim == 1:
            check_text(data[node.value])
    X, names, owners = terms.matrix(data)
    if incomplete:
        gaps = np.isnan(X)
        if len(empty := np.array(names)[gaps.all(axis=0)]):
            raise ValueError(f"The covariate {listing(empty)} is missing everywhere. Remove it.")
        X = np.where(gaps, np.nanmean(X, axis=0), X)
    if len(set(names)) < len(names) or "intercept" in names[terms.intercept :]:
        clash = [name for name in dict.fromkeys(names) if names.count(name) > 1] or ["intercept"]
        raise ValueError(f"The coefficient name {listing(clash)} is ambiguous. Rename the column.")
    has_exposure = family is not None and family.is_count and family.link == "log"
    offset = terms.offset(data, has_exposure)
    y, trials, unpopulated = np.full(len(data), np.nan), None, np.isneginf(offset)
    if family is not None and terms.response is not None:
        y, trials = read_outcome(terms.outcome, terms.response.text, family, data.index)
        problem = f"The outcome {terms.response.text!r} has cases, but the exposure is zero,"
        refuse_areas(unpopulated & (y > 0), data.index, problem, "Correct the count or the exposure.")
        y[unpopulated], offset[unpopulated] = np.nan, 0.0
        for variable in terms.offsets:
            check_logged(variable, data, y, family)
        check_rank(X, names)
        if not censored:
            warn_of_suppressed(data, terms.response.columns, unpopulated)
    # The data's own order of columns, so that "." expands alike when the formula is evaluated again.
    read = pd.DataFrame(data).loc[:, data.columns.isin(terms.columns)].copy()
    design = Design(formula, read, y, trials, X, names, owners, offset, unpopulated if has_exposure else None)
    design.incomplete, design._source = list(incomplete), data.copy(deep=False)
    return design


def check_rank(X: Array, names: list[str], where: str = "") -> None:
    """Refuse constant and collinear columns by name. `where` says which rows `X` holds, if not all."""
    n, p = X.shape
    if p > n:
        raise ValueError(f"The model has {p} coefficients but only {n} rows{where}. Use fewer covariates.")
    if names[:1] == ["intercept"]:
        constant = np.ptp(X, axis=0) <= 1e-13 * np.abs(X).max(axis=0)
        X = X - np.r_[0.0, X[:, 1:].mean(axis=0)]
        constant[0] = False
    else:
        constant = ~X.any(axis=0)
    if constant.any():
        culprits = listing(np.array(names)[constant])
        raise ValueError(f"The covariate {culprits} is constant{where}. Remove it from the formula.")
    R: Any = np.linalg.qr(X / np.linalg.norm(X, axis=0), mode="r")
    for j in np.flatnonzero(np.abs(np.diag(R)) < 1e-7)[:1]:
        partners = np.array(names[:j])[np.abs(np.linalg.solve(R[:j, :j], R[:j, j])) > 1e-6]
        raise ValueError(
            f"The covariate {names[j]!r} is collinear with {listing(partners)}{where}. Remove one of them."
        )


def grouping(formula: str, data: pd.DataFrame, argument: str) -> pd.Categorical:
    """Read the one grouping variable of a formula such as ``"~ id"``, or of a bare column name."""
    bare = isinstance(formula, str) and "~" not in formula
    left, node = (None, Node("name", formula, formula)) if bare else parse(formula)
    if left is not None or node.kind not in ("name", "call"):
        raise ValueError(f"`{argument}` must name one grouping column, as in '~ id'; got {formula!r}.")
    name = node.value if node.kind == "name" else node.text
    if name not in data.columns and name in data.index.names:
        values: Any = data.index.get_level_values(name)
    else:
        values = Expression(node)(data)
        values = data[name] if node.kind == "name" else values
    if values.ndim > 1:
        raise ValueError(f"`{argument}` must give one group for each row; got {formula!r}.")
    groups = pd.Categorical(values).remove_unused_categories()
    problem = f"The grouping variable {name!r} of `{argument}` is missing"
    refuse_areas(groups.isna(), data.index, problem, "Give every row a group.")
    return groups

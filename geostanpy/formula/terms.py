"""The variables and terms of a formula, coded as a design matrix by formulaic."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_memory, listing, refuse_areas
from .._types import Array
from .algebra import Expansion
from .expressions import Expression
from .functions import level_name
from .syntax import parse

_CODED = re.compile(r"v\((\d+)\)(?:\[(?:T\.)?(\d+)\])?")
_MOST_FACTORS = 8  # in one interaction; coding them takes time exponential in their number


class Terms:
    """The two sides of a formula, with the factor levels and transformations learnt from `data`.

    Numeric covariates that are `incomplete`, or that read such a column, may hold NaN.
    """

    def __init__(self, formula: str, data: pd.DataFrame, incomplete: Sequence[str] = ()) -> None:
        self._incomplete = set(incomplete)
        left, right = parse(formula)
        self.response = Expression(left) if left else None
        self.outcome = self.response(data) if self.response else None
        taken = self.response.columns if self.response else []
        shapes = [name for name, dtype in data.dtypes.items() if dtype.name == "geometry"]
        expansion = Expansion(right, [name for name in data.columns if name not in taken + shapes])
        self.mentioned = [Expression(node) for node in expansion.variables]
        used = {k for term in expansion.terms for k in term} | set(expansion.offsets)
        #: The variables of the right side, less those that are only subtracted.
        self.variables = [self.mentioned[k] for k in sorted(used)]
        self.intercept, self._terms = expansion.intercept, expansion.terms
        self.offsets = [self.mentioned[k] for k in expansion.offsets]
        if left and any(
            self.mentioned[term[0]].node.key == left.key for term in self._terms if len(term) == 1
        ):
            raise ValueError(
                f"The outcome {left.text!r} is also a covariate in {formula!r}. Remove it there."
            )
        self._levels: dict[int, pd.Index | None] = {}
        self._spec: Any = None

    @property
    def columns(self) -> list[str]:
        """The columns of the data that have been read."""
        used = [*([self.response] if self.response else []), *self.variables]
        return list(dict.fromkeys(name for variable in used for name in variable.columns))

    def offset(self, data: pd.DataFrame, exposure: bool = False) -> Array:
        """Return the sum of the offsets. The log of an `exposure` may be minus infinity."""
        total = np.zeros(len(data))
        for variable in self.offsets:
            value = variable(data)
            if value.ndim > 1:
                raise ValueError(f"{variable.text} must give one number for each row.")
            bad = ~np.isfinite(value) & ~(exposure & np.isneginf(value))
            least = "zero or more" if exposure else "above zero"
            remedy = f"An exposure under log() must be {least}: correct these areas or leave them out."
            refuse_areas(bad, data.index, f"{variable.text} is missing or infinite", remedy)
            total += value
        return total

    def matrix(self, data: pd.DataFrame) -> tuple[Array, list[str], list[str]]:
        """Return the design matrix, the name of each column, and the term each belongs to."""
        head = ["intercept"] * self.intercept
        values = {k: self._value(k, data) for k in sorted({k for term in self._terms for k in term})}
        if all(len(term) == 1 for term in self._terms) and all(_is_vector(v) for v in values.values()):
            names = head + [self._label(term[0]) for term in self._terms]
            columns = [np.ones(len(data))] * self.intercept + [values[term[0]] for term in self._terms]
            return np.column_stack(columns) if columns else np.empty((len(data), 0)), names, names
        self._check_size(values, len(data))
        if self._spec is None:
            from formulaic import Formula

            terms = [":".join(f"v({k})" for k in term) for term in self._terms]
            self._spec = Formula(["1"] * self.intercept + terms)  # type: ignore[abstract]
        rows = pd.DataFrame(index=pd.RangeIndex(len(data)))
        coded = self._spec.get_model_matrix(rows, context={"v": values.__getitem__}, na_action="ignore")
        self._spec = coded.model_spec
        names = head + [_CODED.sub(self._column_name, name) for name in coded.columns[len(head) :]]
        owners = [str(term) for term, at in self._spec.term_indices.items() for _ in at][len(head) :]
        return coded.to_numpy(float), names, head + [_CODED.sub(self._column_name, term) for term in owners]

    def _check_size(self, values: dict[int, Any], rows: int) -> None:
        levels = {k: len(found) for k, found in self._levels.items() if found is not None}
        widths = {k: levels.get(k, value.size // rows) for k, value in values.items()}
        sizes = [math.prod(float(widths[k]) for k in term) for term in self._terms]
        widest = ":".join(self._label(k) for k in self._terms[int(np.argmax(sizes))])
        remedy = f"Simplify the term {widest!r}; if it should be numeric, convert the column to numbers."
        check_memory(4.0 * rows * sum(sizes), f"A design matrix of {sum(sizes):,.0f} columns", remedy)
        if max(sum(k in levels for k in term) for term in self._terms) > _MOST_FACTORS:
            raise ValueError(f"An interaction may hold at most {_MOST_FACTORS} factors. Use fewer.")

    def _label(self, k: int) -> str:
        return self.mentioned[k].text.replace("`", "")

    def _column_name(self, coded: re.Match[str]) -> str:
        k = int(coded[1])
        if coded[2] is None:
            return self._label(k)
        levels = self._levels[k]
        return self._label(k) + (
            str(int(coded[2]) + 1) if levels is None else level_name(levels[int(coded[2])])
        )

    def _value(self, k: int, data: pd.DataFrame) -> Any:
        value, label = self.mentioned[k](data), self._label(k)
        if not isinstance(value, pd.Categorical) and value.dtype == bool:
            value = pd.Categorical(value, categories=[False, True])
        is_factor = isinstance(value, pd.Categorical)
        bad = value.isna() if is_factor else ~np.isfinite(value).reshape(len(data), -1).all(axis=1)
        remedy = "Fill in these values, or leave the areas out and build the graph again without them."
        if not is_factor and np.isneginf(value).any():
            remedy = (
                "If that is the log of zero, use sqrt() or log1p(); leaving these areas out may bias the fit."
            )
        elif _is_vector(value) and bad.any():
            columns = self.mentioned[k].columns
            gaps = np.isnan(value) & data[columns].isna().any(axis=1).to_numpy()
            if self._incomplete & {label, *columns}:
                bad &= ~gaps
            elif gaps.any() and k not in self._levels:
                remedy += f" If it describes areas, the stan_* models can estimate them: impute=[{label!r}]."
        refuse_areas(bad, data.index, f"The covariate {label!r} is missing or infinite", remedy)
        if k not in self._levels:
            self._levels[k] = value.remove_unused_categories().categories if is_factor else None
            if is_factor and value.remove_unused_categories().categories.size < 2:
                raise ValueError(f"The covariate {label!r} is constant. Remove it from the formula.")
        levels = self._levels[k]
        if levels is None:
            if is_factor:
                raise ValueError(f"{label!r} was numeric in the fitted data, but is not in the new data.")
            return value.astype(float)
        codes = levels.get_indexer(pd.Index(np.asarray(value)))
        if (codes < 0).any():
            raise ValueError(
                f"{label!r} has levels that the fitted data did not: "
                f"{listing(pd.unique(np.asarray(value)[codes < 0]))}. Use only {listing(levels)}."
            )
        return pd.Series(pd.Categorical(codes, categories=range(len(levels))))


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1

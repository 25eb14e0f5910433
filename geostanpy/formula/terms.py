"""Split a formula into variables, and let formulaic expand and code its terms."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, refuse_areas
from .._types import Array
from .expressions import NAME, NUMBER, STRING, Expression

_NEXT = re.compile(rf"\s*(?:(?P<plain>%in%|\*\*|{NUMBER}|[-+*/:^()~])|(?P<name>{NAME})(?P<call>\s*\()?)")
_BRACKET = re.compile(rf"{STRING}|`[^`]+`|[()]")
_CODED = re.compile(r"v\((\d+)\)(?:\[(?:T\.)?(\d+)\])?")


def tokenize(formula: str) -> list[str | Expression]:
    """Split a formula into operators and numbers (as text) and variables (parsed)."""
    if not isinstance(formula, str):
        raise ValueError(f"A formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    tokens: list[str | Expression] = []
    at, text = 0, formula.strip()
    while at < len(text):
        found = _NEXT.match(text, at)
        if found is None:
            raise ValueError(
                f"Cannot read the formula {formula!r} at {text[at:].strip()!r}. "
                "Put a name with spaces or symbols in `backticks`, and arithmetic in I()."
            )
        end = _closing(text, found.end()) if found["call"] else found.end()
        piece, at = text[at:end].strip(), end
        tokens.append(piece if found["plain"] or piece == "." else Expression(piece))
    return tokens


def _closing(text: str, start: int) -> int:
    depth = 1
    for bracket in _BRACKET.finditer(text, start):
        depth += {"(": 1, ")": -1}.get(bracket[0], 0)
        if depth == 0:
            return bracket.end()
    raise ValueError(f"The formula {text!r} has a bracket that is never closed.")


class Terms:
    """The two sides of a formula, with the factor levels and transformations learnt from `data`."""

    def __init__(self, formula: str, data: pd.DataFrame) -> None:
        tokens = tokenize(formula)
        if tokens.count("~") != 1:
            raise ValueError(f"The formula {formula!r} must have one '~', as in 'y ~ x'.")
        left, right = (part.strip() for part in _sides(formula))
        self.response = Expression(left) if left else None
        self.outcome = self.response(data) if self.response else None
        self.variables: list[Expression] = []
        self._expand(" ".join(self._alias(token, data) for token in tokenize(right)), formula)
        self._levels: dict[int, pd.Index | None] = {}
        self._spec: Any = None

    def _alias(self, token: str | Expression, data: pd.DataFrame) -> str:
        if token == ".":
            taken = self.response.columns if self.response else []
            rest = [
                name for name in data.columns if name not in taken and data[name].dtype.name != "geometry"
            ]
            return f"({' + '.join(self._alias(_named(name), data) for name in rest) or '1'})"
        if isinstance(token, str):
            return token
        known = [_squeezed(variable.text) for variable in self.variables]
        if _squeezed(token.text) not in known:
            self.variables.append(token)
            known.append(_squeezed(token.text))
        return f"v({known.index(_squeezed(token.text))})"

    def _expand(self, aliased: str, formula: str) -> None:
        from formulaic import Formula
        from formulaic.errors import FormulaicError

        try:
            terms = list(Formula(aliased or "~"))  # type: ignore[abstract]
        except (FormulaicError, TypeError) as error:
            raise ValueError(f"Cannot read the right side of the formula {formula!r}.") from error
        self.intercept = False
        self.offsets: list[Expression] = []
        self._terms: list[list[int]] = []
        for term in terms:
            factors = [_CODED.fullmatch(factor.expr) for factor in term.factors]
            members = [int(factor[1]) for factor in factors if factor]
            if str(term) == "1":
                self.intercept = True
            elif len(members) < len(factors):
                raise ValueError(f"The formula {formula!r} has a bare number. Put arithmetic inside I().")
            elif not any(re.match(r"offset\s*\(", self.variables[k].text) for k in members):
                self._terms.append(sorted(members))
            elif len(members) == 1:
                self.offsets.append(self.variables[members[0]])
            else:
                raise ValueError(f"An offset cannot be part of an interaction, as it is in {formula!r}.")

    @property
    def columns(self) -> list[str]:
        """The columns of the data that have been read."""
        used = [*([self.response] if self.response else []), *self.variables]
        return list(dict.fromkeys(name for variable in used for name in variable.columns))

    def offset(self, data: pd.DataFrame) -> Array:
        """Return the sum of the offsets."""
        total = np.zeros(len(data))
        for variable in self.offsets:
            value = variable(data)
            remedy = "An exposure under log() must be above zero: correct these areas or leave them out."
            refuse_areas(~np.isfinite(value), data.index, f"{variable.text} is missing or infinite", remedy)
            total += value
        return total

    def matrix(self, data: pd.DataFrame) -> tuple[Array, list[str], list[str]]:
        """Return the design matrix, the name of each column, and the term each belongs to."""
        from formulaic import Formula

        head = ["intercept"] * self.intercept
        values = {k: self._value(k, data) for k in sorted({k for term in self._terms for k in term})}
        if all(len(term) == 1 for term in self._terms) and all(_is_vector(v) for v in values.values()):
            names = head + [self._label(term[0]) for term in self._terms]
            columns = [np.ones(len(data))] * self.intercept + [values[term[0]] for term in self._terms]
            return np.column_stack(columns) if columns else np.empty((len(data), 0)), names, names
        if self._spec is None:
            terms = [":".join(f"v({k})" for k in term) for term in self._terms]
            self._spec = Formula(["1"] * self.intercept + terms)  # type: ignore[abstract]
        rows = pd.DataFrame(index=pd.RangeIndex(len(data)))
        coded = self._spec.get_model_matrix(rows, context={"v": values.__getitem__}, na_action="ignore")
        self._spec = coded.model_spec
        names = head + [_CODED.sub(self._column_name, name) for name in coded.columns[len(head) :]]
        owners = [str(term) for term, at in self._spec.term_indices.items() for _ in at][len(head) :]
        return coded.to_numpy(float), names, head + [_CODED.sub(self._column_name, term) for term in owners]

    def _label(self, k: int) -> str:
        return self.variables[k].text.replace("`", "")

    def _column_name(self, coded: re.Match[str]) -> str:
        k = int(coded[1])
        if coded[2] is None:
            return self._label(k)
        levels = self._levels[k]
        return self._label(k) + (
            str(int(coded[2]) + 1) if levels is None else level_name(levels[int(coded[2])])
        )

    def _value(self, k: int, data: pd.DataFrame) -> Any:
        value, label = self.variables[k](data), self._label(k)
        if not isinstance(value, pd.Categorical) and value.dtype == bool:
            value = pd.Categorical(value, categories=[False, True])
        is_factor = isinstance(value, pd.Categorical)
        bad = value.isna() if is_factor else ~np.isfinite(value).reshape(len(data), -1).all(axis=1)
        remedy = "Fill in these values, or leave the areas out of both the data and the graph."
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


def level_name(level: Any) -> str:
    """Write a factor level as R does."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _sides(formula: str) -> tuple[str, str]:
    at = next(found.start() for found in re.finditer(rf"{STRING}|`[^`]+`|~", formula) if found[0] == "~")
    return formula[:at], formula[at + 1 :]


def _named(name: Any) -> Expression:
    return Expression(f"`{name}`")


def _squeezed(text: str) -> str:
    """Drop the spaces and backticks that make no difference to a variable."""
    return re.sub(rf"({STRING})|`([^`]+)`|\s+", lambda found: found[1] or found[2] or "", text)


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1

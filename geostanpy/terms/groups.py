"""Intercepts and slopes that vary by group: ``re="~ g"``, and ``(... | g)`` in lme4's spellings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import warn
from .._saveable import saveable
from .._types import Array
from ..formula import Design, build_design, grouping
from ..formula.rows import ModelRows, label_of
from ..formula.syntax import Node, parse
from ..latent.priors import Prior
from ..latent.structures import Independent, Values
from ..latent.terms import OutcomeScale, Term, incidence
from .building import Context, formula_term
from .correlated import MOST_COEFFICIENTS, CorrelatedTerm
from .levels import describe_groups, group_columns, groups_of, locate_groups


@saveable("group_term")
@dataclass(eq=False)
class GroupTerm(Term):
    """An independent effect for each group.

    Attributes
    ----------
    variables : list of str
        The grouping variables, each as ``"~ g"`` or a column's name. A group is a combination of them.
    covariate : str or None
        What multiplies the effects.
    """

    variables: list[str]
    covariate: str | None = None

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Give each row the effect of its group, times any covariate."""
        codes, new = locate_groups(self.levels, table, self.variables, self.text)
        slope = None if self.covariate is None else table.numbers(self.covariate)
        return incidence(codes, self.size + len(new), slope)

    @property
    def grouping(self) -> list[str]:
        """The columns that name the groups."""
        return group_columns(self.variables)

    def group_variance(self, table: ModelRows, values: Values) -> tuple[Array, Array]:
        """Return the square of any covariate, and the variance of the effects."""
        slope = np.ones(len(table.data)) if self.covariate is None else table.numbers(self.covariate)
        return slope[:, None] ** 2, self.sd(values)[None] ** 2

    def slopes(self, table: ModelRows) -> dict[str, sparse.csr_array]:
        """Return the derivative of Z by the covariate, if there is one."""
        if self.covariate is None:
            return {}
        codes = locate_groups(self.levels, table, self.variables, self.text)[0]
        return {label_of(self.covariate): incidence(codes, self.size)}

    def scale_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return geostan's prior for varying intercepts; for a slope, in the covariate's unit."""
        return outcome.half_t(self.size) if self.covariate is None else outcome.slope_half_t(self.unit)

    def describe(self) -> str:
        """Say what varies, and by what."""
        what = (
            "effects that vary"
            if self.covariate is None
            else f"a slope of {label_of(self.covariate)} that varies"
        )
        return f"{what} independently by {describe_groups(self.variables)}"


def varying_intercepts(groups: pd.Categorical, re: str | None) -> GroupTerm:
    """Return the term that the argument `re` asks for."""
    levels = groups.categories
    Z = incidence(groups.codes.astype(int), len(levels))
    return GroupTerm("alpha_re", levels, Independent(len(levels)), {"alpha_tau": -2}, [re] if re else [], Z=Z)


@formula_term("|")
def _build(node: Node, context: Context) -> list[Term]:
    bar = node.operands[0]
    if len(bar.operands) > 2:
        raise ValueError(f"Cannot fit {node.text!r}: it has two bars. For nested groups, write (1 | a/b).")
    left, right = bar.operands
    covariates = build_design(f"~ {left.text}", context.table.data)
    if not covariates.names or covariates.offset.any():
        raise ValueError(
            f"{node.text} must have an intercept or covariates before its bar, as in (1 + x | g)."
        )
    terms: list[Term] = []
    for parts in _groupings(right, node):
        variables, labels = [f"~ {part.text}" for part in parts], [label_of(part.text) for part in parts]
        name, levels = "iid_" + ":".join(labels), _levels(variables, node, context).set_names(labels)
        if bar.value == ("||",) or len(covariates.names) == 1:
            terms += [_independent(name, levels, variables, column) for column in _columns(covariates, node)]
        elif len(covariates.names) <= MOST_COEFFICIENTS:
            terms.append(CorrelatedTerm.build(name, levels, variables, covariates, context.informative))
        else:
            raise ValueError(
                f"{node.text} has {len(covariates.names)} correlated coefficients, and at most "
                f"{MOST_COEFFICIENTS} can be fitted. For independent ones, write || in place of |."
            )
    return terms


def _groupings(right: Node, node: Node) -> list[tuple[Node, ...]]:
    """Return the variables of each grouping: ``a:b`` is one, and ``a/b`` is ``a`` and ``a:b``."""
    if right.kind != "chain":
        return [(right,)]
    if set(right.value) == {":"} and all(part.kind != "chain" for part in right.operands):
        return [right.operands]
    if set(right.value) == {"/"}:
        steps = [_groupings(part, node)[-1] for part in right.operands]
        return [sum(steps[: k + 1], ()) for k in range(len(steps))]
    raise ValueError(f"Cannot read the groups of {node.text!r}. Write them as g, a:b or a/b.")


def _levels(variables: list[str], node: Node, context: Context) -> pd.Index:
    if len(variables) == 1:  # in the order of a categorical column's own levels
        levels = grouping(variables[0], context.table.data, "formula").categories
    else:
        levels = groups_of(context.table, variables).factorize(sort=True)[1]
    if len(levels) < 2:
        raise ValueError(f"{node.text} has only one group. Leave it out.")
    return levels


def _columns(covariates: Design, node: Node) -> list[str | None]:
    """Return each column as the formula would write it; None for the intercept."""
    columns: list[str | None] = []
    for name, term in zip(covariates.names, covariates.terms, strict=True):
        if name != term:
            raise ValueError(
                f"In {node.text}, an independent slope needs one numeric covariate, which {term!r} is not. "
                "Add a column of 0 and 1 for each level, or write (1 + x | g)."
            )
        columns.append(None if name == "intercept" else _as_written(name, covariates))
    return columns


def _as_written(name: str, covariates: Design) -> str:
    if name in covariates.data.columns:
        return name if name.isidentifier() else f"`{name}`"
    product = parse(f"~ {name}")[1]
    return f"I({' * '.join(part.text for part in product.operands)})" if product.kind == "chain" else name


def _independent(name: str, levels: pd.Index, variables: list[str], covariate: str | None) -> Term:
    if covariate is not None:
        name = f"{name}_{label_of(covariate)}"
    return GroupTerm(name, levels, Independent(len(levels)), {f"{name}_scale": -2}, variables, covariate)


def warn_of_origin(terms: list[Term]) -> None:
    """Warn of a slope that is independent of its group's intercept at an origin far from the data."""
    grouped = [term for term in terms if isinstance(term, GroupTerm)]
    for term in grouped:
        x = term.Z.data
        if term.covariate is None or max(x.min(), -x.max()) <= x.std():
            continue
        if any(other.covariate is None and np.array_equal(other.codes, term.codes) for other in grouped):
            groups = describe_groups(term.variables).replace(" and ", ":")
            warn(
                f"{term.text} makes the slopes independent of the intercepts where {term.covariate} is 0, "
                f"far from its values, {x.min():.6g} to {x.max():.6g}. That can shrink the slopes away. "
                f"Write (1 + {term.covariate} | {groups}), or centre {term.covariate}."
            )

"""Intercepts and slopes that vary independently by group: ``(1 | g)``, ``(0 + x | g)`` and ``re="~ g"``."""

from dataclasses import dataclass

import pandas as pd
from scipy import sparse

from .._saveable import saveable
from .._types import Array
from ..formula import grouping
from ..formula.rows import Table, label_of
from ..formula.syntax import Node
from ..latent.priors import Prior, student_t
from ..latent.structures import Independent
from ..latent.terms import OutcomeScale, Term, incidence
from .building import Context, formula_term
from .levels import match_levels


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

    def _codes(self, table: Table) -> tuple[Array, pd.Index]:
        if not self.variables:
            raise ValueError("This fit was saved without the name of its grouping column.")
        groups = _groups(table, self.variables)
        fate = "effects drawn from the distribution of the fitted ones"
        return match_levels(self.levels, groups, self.text or "`re`", fate)

    def design(self, table: Table) -> sparse.csr_array:
        """Give each row the effect of its group, times any covariate."""
        codes, new = self._codes(table)
        slope = None if self.covariate is None else table.numbers(self.covariate)
        return incidence(codes, self.size + len(new), slope)

    def slopes(self, table: Table) -> dict[str, sparse.csr_array]:
        """Return the derivative of Z by the covariate, if there is one."""
        if self.covariate is None:
            return {}
        return {label_of(self.covariate): incidence(self._codes(table)[0], self.size)}

    def scale_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return geostan's prior for varying intercepts; for a slope, in the covariate's unit."""
        if self.covariate is None:
            return outcome.half_t(self.size)
        spread = max(2 * outcome.sd, 3) if outcome.counts else 2 * outcome.sd
        return student_t(10, 0, self.unit * spread)

    def describe(self) -> str:
        """Say what varies, and by what."""
        names = [label_of(text.removeprefix("~").strip()) for text in self.variables]
        what = (
            "effects that vary"
            if self.covariate is None
            else f"a slope of {label_of(self.covariate)} that varies"
        )
        return f"{what} independently by {' and '.join(names) or 'group'}"


def _groups(table: Table, variables: list[str]) -> pd.Index:
    columns = [table.groups(variable) for variable in variables]
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def varying_intercepts(groups: pd.Categorical, re: str | None) -> GroupTerm:
    """Return the term that the argument `re` asks for."""
    levels = groups.categories
    Z = incidence(groups.codes.astype(int), len(levels))
    return GroupTerm("alpha_re", levels, Independent(len(levels)), {"alpha_tau": -2}, [re] if re else [], Z=Z)


@formula_term("|")
def _build(node: Node, context: Context) -> GroupTerm:
    left, right, *rest = node.operands[0].operands
    parts = right.operands if right.kind == "chain" and set(right.value) == {":"} else (right,)
    is_intercept = left.kind == "number" and left.value == 1
    is_slope = left.kind == "chain" and left.value == ("+",) and left.operands[0].value == 0
    if rest or not (is_intercept or is_slope) or any(part.kind == "chain" for part in parts):
        raise ValueError(
            f"Cannot fit {node.text!r}. Write (1 | g) for varying intercepts and (0 + x | g) for a varying "
            "slope, which are independent; for nested groups, (1 | a) + (1 | a:b)."
        )
    variables = [f"~ {part.text}" for part in parts]
    labels = [label_of(part.text) for part in parts]
    if len(variables) == 1:  # in the order of a categorical column's own levels
        levels = grouping(variables[0], context.table.data, "formula").categories
    else:
        levels = _groups(context.table, variables).factorize(sort=True)[1]
    if len(levels) < 2:
        raise ValueError(f"{node.text} has only one group. Leave it out.")
    covariate = left.operands[1].text if is_slope else None
    name = "iid_" + ":".join(labels) + (f"_{label_of(covariate)}" if covariate else "")
    structure = Independent(len(levels))
    return GroupTerm(name, levels.set_names(labels), structure, {f"{name}_scale": -2}, variables, covariate)

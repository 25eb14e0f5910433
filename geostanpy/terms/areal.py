"""Terms with an effect for each area: a model's own spatial field, and ``svc(x)``."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import listing
from .._saveable import saveable
from ..formula.rows import Table, label_of
from ..formula.syntax import Node
from ..latent.priors import Prior, normal
from ..latent.products import Correlated, Product
from ..latent.structures import Leroux
from ..latent.terms import OutcomeScale, Term, incidence
from .building import Context, arguments, formula_term, has_term, table_levels
from .levels import find_levels


@saveable("area_term")
@dataclass(eq=False)
class AreaTerm(Term):
    """An effect for each area: a CAR, SAR or Leroux field."""

    is_areal = True

    def design(self, table: Table) -> sparse.csr_array:
        """Give each row the effect of its area."""
        return incidence(table.area_codes, self.size)

    def scale_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return geostan's prior."""
        return outcome.half_t(self.size, self.unit)

    def describe(self) -> str:
        """Say whether neighbours are alike."""
        if self.structure.independent:
            return "an independent effect for each area"
        return "a spatial field, in which neighbouring areas are more alike than distant ones"


@saveable("bym_term")
@dataclass(eq=False)
class BymTerm(AreaTerm):
    """The intrinsic field of an ICAR, BYM or BYM2 model, or its independent noise."""

    def scale_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return geostan's half-normal prior, widened if the field must be rougher than that allows."""
        needed = outcome.residual * np.sqrt(self.structure.parts[0][0].diagonal().mean())
        if outcome.counts:
            return normal(0, 1 if needed < 1 else 2 * needed)
        return normal(0, 2 * max(outcome.sd, needed))


@saveable("outcomes_term")
@dataclass(eq=False)
class OutcomesTerm(AreaTerm):
    """A field for each of several outcomes, which `column` tells apart. The fields are correlated."""

    column: str

    @classmethod
    def from_field(cls, field: Term, outcomes: pd.Index) -> "OutcomesTerm":
        """Repeat a field for each of the `outcomes`, whose name is that of their column."""
        scales = [f"car_scale[{name}]" for name in outcomes]
        partials = [f"cor[{first},{second}]" for first, second in itertools.combinations(outcomes, 2)]
        structure = Product(Correlated(scales, partials), field.structure)
        return cls(field.name, table_levels(field.levels, outcomes), structure, {}, outcomes.name)

    @property
    def outcome(self) -> str:
        """The column of outcomes."""
        return self.column

    def design(self, table: Table) -> sparse.csr_array:
        """Give each row the effect of its area in the field of its outcome."""
        outcomes = table.groups(self.column, "outcome")
        fields = find_levels(self.levels.unique(1), outcomes)
        if (fields < 0).any():
            raise ValueError(f"The outcomes {listing(outcomes[fields < 0].unique())} were not fitted.")
        return incidence(fields * len(table.areas.ids) + table.area_codes, self.size)

    def describe(self) -> str:
        """Name the column of outcomes."""
        return f"a spatial field for each {self.column}, correlated with the others"


@saveable("slope_term")
@dataclass(eq=False)
class SlopeTerm(Term):
    """Each area's departure from the overall slope of a `covariate`, less its `center`.

    Centred, the slope's field neither competes with the spatial intercept nor depends on the origin.
    """

    covariate: str
    center: float
    is_areal = True

    def design(self, table: Table) -> sparse.csr_array:
        """Give each row its area's slope times the covariate."""
        return incidence(table.area_codes, self.size, table.numbers(self.covariate) - self.center)

    def slopes(self, table: Table) -> dict[str, sparse.csr_array]:
        """Return the derivative of Z by the covariate."""
        return {label_of(self.covariate): incidence(table.area_codes, self.size)}

    def describe(self) -> str:
        """Name the covariate."""
        return f"a slope of {label_of(self.covariate)} that varies smoothly over the map"


def _overall_slope(node: Node, nodes: list[Node]) -> list[str]:
    """Return the covariate itself, unless a walk of order 2 holds its slope."""
    variable = arguments(node)[0]
    return [] if has_term(nodes, "rw2", variable) else [variable.text]


@formula_term("svc", needs_graph=True, covariates=_overall_slope)
def _build(node: Node, context: Context) -> SlopeTerm:
    covariate = arguments(node)[0].text
    name = f"svc_{label_of(covariate)}"
    center = float(context.table.numbers(covariate)[context.informative].mean())
    structure = Leroux(f"{name}_rho", context.adjacency(node))
    return SlopeTerm(name, context.table.areas.ids, structure, {f"{name}_scale": -2}, covariate, center)

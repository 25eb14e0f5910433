"""Terms with an effect for each area: a model's own spatial field, and ``svc(x)``."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import listing
from .._saveable import saveable
from .._types import Array
from ..formula.rows import ModelRows, label_of
from ..formula.syntax import Node
from ..latent.densities import Density, density
from ..latent.priors import Prior, element, normal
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

    def design(self, table: ModelRows) -> sparse.csr_array:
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

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Give each row the effect of its area in the field of its outcome."""
        outcomes = table.groups(self.column, "outcome")
        fields = find_levels(self.levels.unique(1), outcomes)
        if (fields < 0).any():
            raise ValueError(f"The outcomes {listing(outcomes[fields < 0].unique())} were not fitted.")
        return incidence(fields * len(table.areas.ids) + table.area_codes, self.size)

    @property
    def between(self) -> Correlated:
        """The covariance between the outcomes."""
        between = self.structure.factors[0]
        assert isinstance(between, Correlated)
        return between

    def prior_key(self, name: str) -> str:
        """Return "car_scale" or "cor" for all outcomes."""
        return name.partition("[")[0]

    def density(self, name: str, priors: Mapping[str, Prior]) -> Density:
        """Return an outcome's element of the prior of the scales, or a part of the LKJ prior."""
        if name in self.between.partials:
            return self.between.lkj_density(name, priors["cor"].eta)
        if name in self.between.scales:
            return density(
                element(priors["car_scale"], self.between.scales.index(name)), self.parameter(name)
            )
        return super().density(name, priors)

    def guesses(self, typical: float) -> dict[str, float]:
        """Start from uncorrelated fields."""
        return super().guesses(typical) | dict.fromkeys(self.between.partials, 0.0)

    def summarised(self, values: dict[str, Array]) -> dict[str, Array]:
        """Gather the scales in "car_scale", and the correlations in "cor"."""
        others = {name: own for name, own in values.items() if name not in self.between.limits}
        scales = np.stack([values[name] for name in self.between.scales], axis=-1)
        return others | {"car_scale": scales, "cor": self.between.correlations(values)}

    @property
    def reported_together(self) -> list[str]:
        """The partial correlations."""
        return self.between.partials

    def hyperparameters(self, stored: Callable[[str], Array]) -> dict[str, Array]:
        """Invert `summarised`."""
        scales = dict(zip(self.between.scales, stored("car_scale").T, strict=True))
        return scales | self.between.from_correlations(stored("cor")) | {"car_rho": stored("car_rho")}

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

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Give each row its area's slope times the covariate."""
        return incidence(table.area_codes, self.size, table.numbers(self.covariate) - self.center)

    def slopes(self, table: ModelRows) -> dict[str, sparse.csr_array]:
        """Return the derivative of Z by the covariate."""
        return {label_of(self.covariate): incidence(table.area_codes, self.size)}

    def describe(self) -> str:
        """Name the covariate."""
        return f"a slope of {label_of(self.covariate)} that varies smoothly over the map"


def _overall_slope(node: Node, nodes: list[Node]) -> list[str]:
    """Return the covariate itself, unless a walk of order 2 holds its slope."""
    variable = arguments(node)[0]
    return [] if has_term(nodes, "rw2", variable) else [variable.text]


@formula_term("svc", needs_graph=True, structured=True, covariates=_overall_slope)
def _build(node: Node, context: Context) -> SlopeTerm:
    covariate = arguments(node)[0].text
    name = f"svc_{label_of(covariate)}"
    center = float(context.table.numbers(covariate)[context.informative].mean())
    structure = Leroux(f"{name}_rho", context.adjacency(node))
    return SlopeTerm(name, context.table.areas.ids, structure, {f"{name}_scale": -2}, covariate, center)

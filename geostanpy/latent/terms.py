"""The terms of a linear predictor: ``eta = offset + X b + Z_1 u_1 + ... + Z_k u_k``.

A `Term` answers for itself: its Z for any table, its effects at levels that it has not seen, its precision,
its default priors and its description. The kinds of term are in ``geostanpy/terms``.
See "Terms" and "Default priors" in docs/methods.md.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import listing
from .._types import Array
from ..formula.rows import ModelRows
from .densities import Density, Parameter, density
from .priors import Prior, pc, student_t, uniform
from .structures import Powers, Structure, Values, factor_of, multiply, product, product_slope

#: The keys of ``priors`` that are not their parameters' names, as in geostan.
PRIOR_KEYS = {"alpha_tau": "tau"}
_MANY = 30  # rows or levels, from which the prior of their scale is weak whatever its floor


def incidence(codes: Array, size: int, slope: Array | None = None) -> sparse.csr_array:
    """Return the matrix that gives each row the effect of its level, times its `slope`."""
    values = np.ones(len(codes)) if slope is None else np.asarray(slope, dtype=float)
    return sparse.csr_array((values, codes, np.arange(len(codes) + 1)), shape=(len(codes), size))


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return adjoining slices of the given sizes."""
    return [slice(int(end - size), int(end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def time_column(terms: Sequence["Term"]) -> str | None:
    """Return the column of times: that of an interaction, or else of a trend that is not over ages."""
    timed = [term for term in terms if term.time is not None]
    timed.sort(key=lambda term: (not term.is_areal, term.time.is_age_or_category))
    return timed[0].time.column if timed else None


@dataclass(frozen=True)
class OutcomeScale:
    """How much the outcome varies on the link scale, which sets the default priors of standard deviations.

    Attributes
    ----------
    sd : float
        That of the observed outcomes, less the offset.
    residual : float
        That of what the covariates leave, beyond the noise of counts; zero if `as_geostan`.
    counts : bool
        Whether the link is a log or a logit, and so has no unit.
    as_geostan : bool
        Whether to keep geostan's floors even where they are not weak.
    known_noise : bool
        Whether the outcomes come with standard errors. No prior then has a floor in the outcome's unit.
    """

    sd: float
    residual: float
    counts: bool
    as_geostan: bool
    known_noise: bool = False

    def pc(self, unit: float = 1.0) -> Prior:
        """Return the penalised-complexity prior of a scale that is measured in a `unit`."""
        implausible = max(1, 3 * self.residual) if self.counts else 3 * self.sd
        return pc(unit * implausible, 0.01)

    def half_t(self, count: int, unit: float = 1.0) -> Prior:
        """Return geostan's prior for the scale of `count` values, widened or unfloored where need be."""
        floored = max(2 * self.sd, 3)
        if self.as_geostan or self.counts:
            return student_t(10, 0, max(floored, 2 * self.residual * unit))
        own = 2 * self.sd * unit
        return student_t(10, 0, max(floored, own) if count >= _MANY and not self.known_noise else own)

    def slope_half_t(self, unit: float) -> Prior:
        """Return the like for slopes, whose `unit` is one over their covariate's standard deviation."""
        return student_t(10, 0, unit * (max(2 * self.sd, 3) if self.counts else 2 * self.sd))


@dataclass(eq=False)
class Term:
    """Normal effects u, one for each level, whose precision is a `structure` times a product of powers.

    A kind of term is a subclass that gives `design` and `describe`, and whichever of `unseen`,
    `default_prior`, `unit` and `slopes` differ from these.

    Attributes
    ----------
    name : str
        The name of its draws, such as "phi" or "rw1_year".
    levels : Index
        The areas, times, groups or basis functions, with or without rows.
    structure : Structure
    multiplier : dict
        The product of powers that multiplies the structure: ``{"car_scale": -2}`` for a standard deviation,
        or ``{"de": -1}`` for a variance. A plain name is a positive parameter, unless it is also found after
        "1-", or is listed in `shares`; then it lies between 0 and 1.
    Z : csr_array
        The map from the effects to the fitted rows. A row may touch any number of levels.
    text : str or None
        The piece of the formula that it stands for, if any.
    shares : tuple of str
    """

    name: str
    levels: pd.Index
    structure: Structure
    multiplier: Powers
    _: KW_ONLY
    Z: sparse.csr_array = field(default_factory=lambda: sparse.csr_array((0, 0)))
    text: str | None = None
    shares: tuple[str, ...] = ()

    #: Whether a row's effect depends on its area.
    is_areal: ClassVar[bool] = False
    #: Whether it stands in for a finer term, so that it must be `refined` before the model is fitted.
    is_approximate: ClassVar[bool] = False

    # Rows

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Return Z for any rows. Columns after the term's own stand for levels that it has not seen."""
        raise ValueError(f"The term {self.name!r} cannot be carried to new rows.")

    def on(self, table: ModelRows) -> Self:
        """Return the term with these as its fitted rows."""
        return replace(self, Z=self.design(table))

    def unseen(self, count: int, effects: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw the `count` further effects that a `design` asks for, given draws of the term's own.

        Draws run along the first axis, as in the hyperparameters' `values`. By default only independent
        levels can be new.
        """
        if not self.structure.independent:
            raise ValueError(f"{self.text or self.name} has no effects for new levels. Use the fitted ones.")
        return self.sd(values)[:, None] * rng.standard_normal((len(effects), count))

    @property
    def grouping(self) -> list[str]:
        """The columns that name its groups, if their effects are independent and can be averaged over."""
        return []

    def group_variance(self, table: ModelRows, values: Values) -> tuple[Array, Array]:
        """Return two matrices whose product is the variance between groups, by rows and draws."""
        raise NotImplementedError

    def slopes(self, table: ModelRows) -> dict[str, sparse.csr_array]:
        """Return the derivative of Z by each covariate whose slope the term varies."""
        return {}

    @cached_property
    def codes(self) -> Any:
        """The position in `levels` of each fitted row; None unless every row touches just one."""
        one_each = (np.diff(self.Z.indptr) == 1).all()
        return self.Z.indices.astype(np.intp) if one_each else None

    @cached_property
    def slope(self) -> Array | None:
        """What multiplies the effect in each row, if there are `codes` and that is not 1."""
        return None if self.codes is None or (self.Z.data == 1).all() else self.Z.data

    # The form in which it is sampled, where that is not the one in which it is reported

    def refined(self, trial: Any) -> tuple["Term", str | None]:
        """Return a finer version of itself if a `Trial` fit calls for one; or else itself, with any doubt."""
        return self, None

    def as_sampled(self, informative: Array) -> "Term":
        """Return the term that is sampled in its place, given which rows are `informative`."""
        return self

    def from_sampled(
        self, sampled: "Term", effects: Array, values: Values, rng: np.random.Generator
    ) -> Array:
        """Return its own effects, given draws of those of the term that was `sampled`."""
        return effects

    def summarised(self, values: dict[str, Array]) -> dict[str, Array]:
        """Return the draws of all sampled hyperparameters, with its own as the summary lists them."""
        return values

    @property
    def reported_together(self) -> list[str]:
        """The hyperparameters that `summarised` combines, so that their joint draws must be fine."""
        return []

    def hyperparameters(self, stored: Callable[[str], Array]) -> dict[str, Array]:
        """Return the draws of its `limits`, given those of the summary by name."""
        return {name: stored(name) for name in self.limits}

    # Results and words

    @property
    def effect_names(self) -> list[str]:
        """The names under which `view` shows it."""
        return [self.name]

    def view(self, name: str, at: Any = None) -> tuple[pd.Index, sparse.csr_array | None]:
        """Return the labels of what ``fit.effect`` shows, and its map from the effects; None for all."""
        if at is None:
            return self.levels, None
        index, places = self.chosen(self.levels, at)
        return index, incidence(places, self.size)

    def chosen(self, levels: pd.Index, at: Any) -> tuple[pd.Index, Array]:
        """Return the levels that `at` names, or else all, with their positions."""
        wanted = levels if at is None else list(at) if pd.api.types.is_list_like(at) else [at]
        places = np.arange(len(levels)) if at is None else levels.get_indexer_for(wanted)
        if (places < 0).any():
            raise ValueError(f"`at` must be levels of {self.name!r}, such as {listing(levels[:3])}.")
        return levels[places], places

    def rug(self, table: ModelRows) -> pd.Series | None:
        """Return where the rows lie along its curve, if it is one."""
        return None

    def describe(self) -> str:
        """Say what the term is, in words that can follow "The model has"."""
        return f"the term {self.text or self.name}"

    @property
    def time(self) -> Any:
        """The `Calendar` of its times, if it has any."""
        return None

    @property
    def sites(self) -> Any:
        """The `Locations` of its rows, if it is a field over points."""
        return None

    @property
    def outcome(self) -> str | None:
        """The column that tells its several outcomes apart, if it has any."""
        return None

    # Hyperparameters and their priors

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The hyperparameters, with the range of each."""
        shares = {*self.shares, *(key[2:] for key in self.multiplier if key.startswith("1-"))}
        names = [factor_of(key)[0] for key in self.multiplier]
        return {name: (0.0, 1.0 if name in shares else np.inf) for name in names} | self.structure.limits

    def parameter(self, name: str) -> Parameter:
        """Say what kind of parameter one of its `limits` is, which decides the priors that it can take."""
        if name in self.structure.limits:
            return self.structure.parameter(name)
        lower, upper = self.limits[name]
        if upper == np.inf:
            return Parameter(name, lower, upper, is_scale=True)
        return Parameter(name, lower, upper, variances=self.structure.share_variances)

    @property
    def unit(self) -> float:
        """The scale at which the term adds a variance near 1 to the predictor."""
        if self.slope is None:
            return self.structure.unit
        return float(self.structure.unit / (self.slope.std() or np.abs(self.slope).max() or 1.0))

    def default_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return the default prior of one of its `limits`."""
        if self.parameter(name).is_scale:
            return self.scale_prior(name, outcome)
        if name in self.structure.limits:
            return self.structure.default_prior(name)
        return uniform(*self.limits[name])

    def scale_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return the default prior of a standard deviation."""
        return outcome.pc(self.unit)

    def prior_key(self, name: str) -> str:
        """Return the key in ``priors`` of one of its `limits`."""
        return PRIOR_KEYS.get(name, name)

    def density(self, name: str, priors: Mapping[str, Prior]) -> Density:
        """Return the prior density of one of its `limits`."""
        return density(priors[self.prior_key(name)], self.parameter(name))

    def guesses(self, typical: float) -> dict[str, float]:
        """Return where to start a search, if the term adds a `typical` sd to the predictor."""
        return {name: typical * self.unit for name in self.limits if self.parameter(name).is_scale}

    # The precision

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.levels)

    @cached_property
    def is_constrained(self) -> bool:
        """Whether any constraint is left for the mode finder to impose."""
        return len(self.structure.constraints) > 0

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The matrices whose weighted sum is the precision, each with its weight."""
        return [(matrix, multiply(self.multiplier, powers)) for matrix, powers in self.structure.parts]

    def sd(self, values: Values) -> Any:
        """Return what turns effects of the structure's unit scale into the term's."""
        return product(self.multiplier, values) ** -0.5

    def weights(self, values: Values) -> Array:
        """Return the weight of each of the `parts`."""
        return product(self.multiplier, values) * self.structure.weights(values)

    def weight_slopes(self, values: Values, name: str) -> Array:
        """Differentiate the `weights` by one hyperparameter."""
        return np.array([product_slope(powers, values, name) for _, powers in self.parts], dtype=float)

    def precision(self, values: Values) -> sparse.csr_array:
        """Return the precision of the effects."""
        return product(self.multiplier, values) * self.structure.precision(values)

    def log_determinant(self, values: Values) -> float:
        """Return the log of the product of the precision's non-zero eigenvalues, up to a constant."""
        own = self.structure.rank * np.log(product(self.multiplier, values))
        return float(own + self.structure.log_determinant(values))

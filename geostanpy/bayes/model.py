"""A Bayesian model: its data, its list of terms and its priors."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._saveable import saveable
from .._types import Array
from ..families import FAMILIES, PARAMETERS
from ..formula.rows import ModelRows
from ..graph.areas import Areas
from ..graph.scaling import scaling_of
from ..latent.densities import Density, Parameter, density
from ..latent.hyper import Hyperparameters
from ..latent.mode import Outcome
from ..latent.outcome import Censored
from ..latent.priors import Prior, fixed
from ..latent.products import Correlated
from ..latent.structures import Car, Intrinsic, Sar, Values
from ..latent.system import Coefficients, System
from ..latent.terms import Term
from .censoring import without_hidden
from .panels import LagCells
from .regression import Regression


@saveable("uncertainty")
@dataclass(eq=False)
class Uncertainty:
    """Covariates' standard errors by area, with the limits and any CAR prior of the true values.

    A gap has an infinite error. The covariates that are `unsurveyed` are exact but for their gaps, and have
    no bounds. Those that are `independent` have a Student-t prior, though others have the CAR.
    """

    se: pd.DataFrame
    logit: Array
    bounds: tuple[float, float]
    structure: Car | None
    unsurveyed: list[str] = field(default_factory=list)
    independent: list[str] = field(default_factory=list)

    @property
    def surveyed(self) -> list[str]:
        """The covariates that are measured with error."""
        return [name for name in self.se if name not in self.unsurveyed]

    @property
    def imputed(self) -> list[str]:
        """The covariates that have gaps."""
        return [name for name in self.se if np.isinf(self.se[name]).any()]

    @property
    def spatial(self) -> list[str]:
        """The covariates whose prior is the CAR."""
        return [] if self.structure is None else [name for name in self.se if name not in self.independent]


@saveable("model")
@dataclass(eq=False)
class Model:
    """All that decides a posterior.

    Attributes
    ----------
    formula : str
        As the user wrote it.
    regression : Regression
    areas : Areas
    graph : csr_array or None
        The weights between areas, for lags and diagnostics.
    table : DataFrame
        The user's columns. Like the designs, it is blank wherever it would give a censored count away.
    terms : list of Term
        The spatial field ``phi`` and its noise ``theta``, if any; then the rest.
    priors : dict
    error : Term or None
        The outcome's own errors, if they are a Gaussian CAR or SAR process.
    lagged_outcome : bool
        Whether it is the outcome that is autoregressive, rather than its errors.
    patterns : ndarray or None
        Map patterns, one row an area, whose coefficients are ``beta_ev``.
    uncertainty : Uncertainty or None
    prior_only : bool
    zmp : bool or None
        How the sampler scales the field, if the user chose.
    complete : bool
        False if a file of format 1 did not hold enough to fit the model again.
    """

    formula: str
    regression: Regression
    areas: Areas
    graph: sparse.csr_array | None
    table: pd.DataFrame
    terms: list[Term] = field(default_factory=list)
    priors: dict[str, Prior] = field(default_factory=dict)
    error: Term | None = None
    lagged_outcome: bool = False
    patterns: Array | None = None
    uncertainty: Uncertainty | None = None
    prior_only: bool = False
    zmp: bool | None = None
    complete: bool = True

    def __post_init__(self) -> None:
        # Every fit holds its data through a model, whether new or read from a file of any format.
        regression = self.regression
        if regression.censored.any():
            design, self.table = without_hidden(regression.design, self.table, regression.censored)
            lagged = regression.slx
            if lagged is not None and lagged.formula == design.formula:  # a Durbin model
                lagged = replace(design, X=lagged.X, names=lagged.names, terms=lagged.terms)
            self.regression = replace(regression, design=design, slx=lagged)

    @property
    def lag_scaling(self) -> str | None:
        """How the weights are scaled, if they lag covariates or make a SAR process."""
        is_sar = any(isinstance(term.structure, Sar) for term in self.all_terms)
        if self.graph is None or not (is_sar or self.regression.slx is not None):
            return None
        return scaling_of(self.graph)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def term(self, name: str) -> Term | None:
        """Return the term of this name, if there is one."""
        return next((term for term in self.terms if term.name == name), None)

    @property
    def all_terms(self) -> list[Term]:
        """The outcome's correlated errors, if any, and then the terms."""
        return self.terms if self.error is None else [self.error, *self.terms]

    def rows(self, data: pd.DataFrame | None = None) -> ModelRows:
        """Return new rows, or else the fitted ones, as the terms read them."""
        return ModelRows(self.table if data is None else data, self.areas, self.table)

    @property
    def further(self) -> list[Term]:
        """The terms other than the spatial field and its noise."""
        return [term for term in self.terms if term.name not in ("phi", "theta")]

    @property
    def sites(self) -> Any:
        """The `Locations` of the rows, if the model has a field over points."""
        return next((term.sites for term in self.terms if term.sites is not None), None)

    @property
    def correlated(self) -> Correlated | None:
        """The covariance between outcomes, if there are several."""
        outer = getattr(getattr(self.term("phi"), "structure", None), "outer", None)
        return outer if isinstance(outer, Correlated) else None

    @property
    def components(self) -> Array:
        """Each area's indicators of an intrinsic field's further components, which have intercepts."""
        structure = getattr(self.term("phi"), "structure", None)
        return (
            structure.constraints[1:].T
            if isinstance(structure, Intrinsic)
            else np.empty((len(self.areas.ids), 0))
        )

    @cached_property
    def lag(self) -> sparse.csr_array | None:
        """The weights between rows: each has the lag of its area, in its period."""
        cells = LagCells(self.areas.ids, self.areas.codes, self.regression.periods)
        return None if self.graph is None else cells.lag(self.graph)

    @cached_property
    def sparse_axes(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the sparse SGLMM's penalty ``M' (D - A) M``."""
        M, A = self.patterns, self.graph
        assert M is not None and A is not None
        roughness, axes = np.linalg.eigh(M.T @ (A.sum(axis=1)[:, None] * M - A @ M))
        return roughness, axes

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The hyperparameters, but for those of uncertain covariates, in the order of the Stan programs."""
        found: dict[str, Parameter] = {
            name: Parameter(name) for name in ("tau_s", "tau_h") if name in self.priors
        }
        for term in self.all_terms:
            for name in term.limits:
                found.setdefault(name, term.parameter(name))
        for name in () if "tau_s" in found else self.regression.family.parameters:
            found[name] = Parameter(name, 0.0, PARAMETERS.get(name, (np.inf,))[0], is_scale=name == "sigma")
        return found

    def _owner(self, name: str) -> Term | None:
        return next((term for term in self.all_terms if name in term.limits), None)

    def prior_key(self, name: str) -> str:
        """Return the key of a hyperparameter's prior."""
        return name if (term := self._owner(name)) is None else term.prior_key(name)

    def density(self, name: str) -> Density:
        """Return the prior of a hyperparameter."""
        if (term := self._owner(name)) is None:
            is_known = name == "sigma" and self.regression.se is not None
            return density(fixed(1) if is_known else self.priors[name], self.parameters[name])
        return term.density(name, self.priors)

    @cached_property
    def hyper(self) -> Hyperparameters:
        """The hyperparameters with their priors."""
        densities, spread = {name: self.density(name) for name in self.parameters}, self.regression.spread
        typical = min(spread / 2, 1.0) if self.regression.family.is_count else spread / 2
        guesses = {
            "sigma": spread * self.regression.noise_unit,
            "tau_s": spread**-2,
            "tau_h": spread**-2,
            "rho": 0.5,
        }
        guesses |= {name: entry[1] for name, entry in PARAMETERS.items()}
        for term in self.all_terms:
            guesses |= term.guesses(2 * typical if term is self.error else typical)
        blend, pair = 0, [(own.lower, own.upper) for own in densities.values()][:2]
        if self.term("theta") is not None and pair[0] == (0, np.inf):
            blend = (1 if pair[1][0] < pair[1][1] else 0) if "rho" in densities else 2 * (pair[1] == pair[0])
        return Hyperparameters(densities, guesses, blend)

    def coefficients(self) -> Coefficients:
        """Return the coefficients with their priors; the intercepts of further components come last."""
        X = np.hstack([self.regression.X, self.components[self.areas.codes]])
        rows = [coefficient_rows(self.priors[name]) for name in ("intercept", "beta") if name in self.priors]
        if count := self.components.shape[1]:
            rows.append(np.broadcast_to(coefficient_rows(self.priors["alpha_phi"]), (count, 3)))
        location, scale, df = np.vstack([np.empty((0, 3)), *rows]).T
        return Coefficients(X, location, scale, np.where(df > 0, df, np.inf))

    def system(self, exact: bool = True) -> System:
        """Return the model as outcomes that are independent given the linear predictor.

        Unless `exact`, normal outcomes stand in for Student-t ones.
        """
        regression, family = self.regression, self.regression.family
        y = np.full(len(regression.y), np.nan) if self.prior_only else regression.y
        censored = np.flatnonzero(regression.censored & (not self.prior_only))
        if not exact and family.link == "identity":
            family = FAMILIES["gaussian"]

        def likelihood(values: Values) -> Any:
            if "tau_h" in values:
                values = {"sigma": values["tau_h"] ** -0.5}
            outcome = Outcome(family, y, regression.trials, family.dispersion(values, regression.weights))
            return (
                Censored(outcome, censored, regression.censor_range or (0, 0)) if len(censored) else outcome
            )

        offset, basis = regression.design.offset, None
        if self.patterns is not None:
            columns = self.patterns @ self.sparse_axes[1] if "tau_s" in self.priors else self.patterns
            basis = columns[self.areas.codes], self.pattern_precision
        return System(
            self.terms, self.coefficients(), offset, self.hyper, likelihood, regression.rough_link(), basis
        )

    def pattern_precision(self, values: Values) -> Array:
        """Return the patterns' prior precision: on the `sparse_axes`, or that of the horseshoe's slab."""
        assert self.patterns is not None
        if "tau_s" not in self.priors:
            return np.full(self.patterns.shape[1], self.priors["beta_ev"].slab_scale ** -2)
        variance = 1 / (values["tau_s"] * self.sparse_axes[0])
        return 1 / (
            variance + 1 / values["tau_h"]
            if "tau_h" in values and self.regression.family.is_count
            else variance
        )


def coefficient_rows(prior: Prior) -> Array:
    """Return the location, scale and degrees of freedom (0 if normal) of coefficients, one a row."""
    df = prior.df if prior.dist == "student_t" else float(prior.dist == "cauchy")
    return np.atleast_2d(np.stack(np.broadcast_arrays(prior.location, prior.scale, df), axis=-1))

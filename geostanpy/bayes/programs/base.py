"""What all programs share: hyperparameters, coefficients, varying intercepts and measurement error."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.search import Peak, find_peak
from ..measurement import MeasurementError
from ..priors import Prior
from ..regression import Regression
from .hyper import Dependence, Features, Positive, Term
from .uncertain import UncertainCovariates

_BLOCK = 2**20  # numbers that are mapped at once
_BROAD = 0.45  # the posterior sd of a hyperparameter above which its skewness matters
#: Large results that take the place of their raw draws.
_IN_PLACE = {"phi": "field_raw", "theta": "noise_raw", "alpha_re": "group_raw", "x_true": "me_raw"}


@dataclass
class Model:
    """A model's data and priors, whatever its spatial term. `spread` is the outcome's link-scale sd."""

    regression: Regression
    priors: dict[str, Prior]
    spread: float
    lag_weights: sparse.csr_array | None = None
    ME: MeasurementError | None = None
    prior_only: bool = False


@dataclass
class Conditional:
    """A normal approximation to the posterior at given hyperparameters.

    Attributes
    ----------
    log_density : float
        The marginal likelihood of the hyperparameters, up to a constant.
    coef, covariance : ndarray
        Of the coefficients, followed by those of any spatial basis.
    latent : ndarray
        The mean of the other unknowns; varying intercepts come last.
    shift : ndarray
        How far `latent` falls for a unit rise in each coefficient.
    weights : ndarray
        The precision that the data gives to each area's linear predictor.
    """

    log_density: float
    coef: Array
    covariance: Array
    latent: Array
    shift: Array
    weights: Array


@dataclass
class Mapped:
    """A block of draws on their way from raw to natural values; rows are draws."""

    raw: dict[str, Array]
    t: Array
    driver: Array
    level_shift: Array
    values: dict[str, Array]
    group_noise: Array = field(init=False)


class Program(ABC):
    """A Stan program with its data. A subclass sets `name` and `terms` and gives `conditional`."""

    name: str
    dependence: Dependence | None = None
    #: The latent fields, each with one value an area, in the order of `Conditional.latent`.
    fields: tuple[str, ...] = ()

    def __init__(self, model: Model, spatial: list[Term]) -> None:
        self.model, self.regression, self.priors = model, model.regression, model.priors
        regression = model.regression
        self.X, self.n, self.has_intercept = regression.X, len(regression.y), regression.design.intercept
        given = [self.priors[name]._rows() for name in ("intercept", "beta") if name in self.priors]
        self.prior_mean, self.prior_sd = np.vstack([np.empty((0, 2)), *given]).T
        self.terms, self.tau_position = list(spatial), 0
        self.group, self.n_group = np.empty(0, dtype=int), 0
        if regression.groups is not None:
            self.group, self.n_group = regression.groups.codes.astype(int), len(regression.groups.categories)
            self.tau_position = sum(len(term.start) for term in spatial) + 1
            self.terms.append(Positive("alpha_tau", self.priors["tau"], model.spread / 2))
        self.uncertain = UncertainCovariates(regression, model.ME, model.lag_weights)
        self.data: dict[str, Any] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}

    @property
    def p(self) -> int:
        """The number of coefficients."""
        return self.X.shape[1]

    @property
    def size(self) -> int:
        """Roughly, the number of parameters."""
        return (len(self.fields) + len(self.uncertain.covariates)) * self.n + self.n_group + self.p

    @property
    def tuning(self) -> dict[str, Any]:
        """The sampler's default settings for this model.

        Where the hyperparameters are well determined the maps are nearly exact, and estimating a metric
        would only add noise. Elsewhere the sampler adapts one, and takes smaller steps.
        """
        widest = self.peak.sd.max(initial=0)
        if widest <= _BROAD and not self.uncertain.covariates and self.regression.family_name != "student_t":
            return {"adapt_metric": False}
        return {"adapt_delta": 0.9 if widest <= 2 * _BROAD else 0.95}

    @abstractmethod
    def conditional(self, t: Array, *, mean: bool = False) -> Conditional:
        """Approximate the posterior given hyperparameters: around its mode, or with `mean` its mean."""

    def log_prior(self, t: Array) -> float:
        """Return the log prior of the hyperparameters."""
        return sum(term.log_prior(part) for term, part in self._by_term(t))

    def hyperparameters(self, t: Array) -> dict[str, Array]:
        """Return the hyperparameters on their own scale, by name."""
        return {name: value for term, part in self._by_term(t) for name, value in term.natural(part).items()}

    def _by_term(self, t: Array) -> list[tuple[Term, Array]]:
        ends = np.cumsum([len(term.start) for term in self.terms], dtype=int)
        return [
            (term, t[..., end - len(term.start) : end]) for term, end in zip(self.terms, ends, strict=True)
        ]

    def explore(self, t: Array, *, mean: bool = False) -> tuple[float, Conditional | None]:
        """Return the log posterior of hyperparameters with `conditional`; -inf and None if that fails."""
        log_prior = self.log_prior(t)
        try:
            found = self.conditional(t, mean=mean) if np.isfinite(log_prior) else None
        except np.linalg.LinAlgError:
            found = None
        if found is None or not np.isfinite(found.log_density):
            return -np.inf, None
        return log_prior + found.log_density, found

    @cached_property
    def peak(self) -> Peak:
        """The normal approximation to the posterior of the hyperparameters."""
        return find_peak(
            lambda t: self.explore(t)[0], np.array([t for term in self.terms for t in term.start])
        )

    def field_level(self, t: Array) -> Array:
        """Return the prior variance of the spatial term's overall level."""
        return np.zeros(t.shape[:-1]) if self.dependence is None else self.dependence.level_variance(t)

    def group_level(self, t: Array) -> Array:
        """Return the prior variance of the mean of the varying intercepts."""
        return self._tau(t) ** 2 / self.n_group if self.n_group else np.zeros(t.shape[:-1])

    def _tau(self, t: Array) -> Array:
        return np.exp(t[..., self.tau_position - 1])

    # Fitting the maps

    def prepare(self) -> None:
        """Fit the maps, and fill in `data` and the `shapes` of the raw parameters."""
        d = len(self.peak.center)
        thorough = self.peak.sd.max(initial=0) > _BROAD and self.n <= 2000
        if thorough:
            self.peak = self.peak.matched(lambda t: self.explore(t)[0])
        if self.dependence is not None:
            self.dependence.focus(self.peak.center[1], self.peak.sd[1])
            self.data |= self.dependence.data()
        self.features = Features(d, 3 if d <= 2 and self.n <= 1000 else 2, 3 if thorough else 1)
        self._survey()
        self.shapes |= {"hyper_raw": (d,), "coef_raw": (self.p,)}
        self.data |= {"n_hyper": d, "hyper_center": self.peak.center, "hyper_root": self.peak.root}
        self.data |= self.features.data() | self._coefficient_data()
        self._prepare_rest()

    def _survey(self) -> None:
        """Approximate the posterior at a spread of hyperparameters, the first being the peak."""
        raws, heights = [], []
        self.survey: list[tuple[Array, Conditional]] = []
        for raw in self.features.points:
            height, found = self.explore(self.peak(raw), mean=True)
            if found is None and not self.survey:
                raise ValueError(
                    "The model cannot be evaluated at its starting values. Look for extreme values in the "
                    "outcome, offset and covariates, and rescale or centre them."
                )
            if found is not None:
                if self.survey:
                    found.shift = found.covariance = np.empty(0)  # needed only at the peak
                self.survey.append((self.peak(raw), found))
                raws.append(raw)
                heights.append(height)
        self.at_peak = self.survey[0][1]
        self._smoother = self.features.smoother(np.array(raws), np.array(heights))

    def smooth(self, function: Callable[[Array, Conditional], Array]) -> Array:
        """Return the coefficients of the features that best reproduce a vector over the survey."""
        return (self._smoother @ np.array([function(*point) for point in self.survey])).T

    def _coefficient_data(self) -> dict[str, Any]:
        p, t, covariance = self.p, self.peak.center, self.at_peak.covariance
        # With an upper triangular root, the first raw parameter moves the intercept alone.
        root = np.linalg.cholesky(covariance[:p, :p][::-1, ::-1])[::-1, ::-1].copy()
        #: How each raw coefficient moves the coefficients (a basis's too), and the `level_shift`.
        self.coef_response = np.linalg.solve(root, covariance[:p]).T
        self.level_response, self._data_level = np.zeros(p), 1.0
        if self.has_intercept:
            from_data = max(root[0, 0] ** -2 - self.prior_sd[0] ** -2, 1e-9 * root[0, 0] ** -2)
            self._data_level = max(float(1 / from_data - self.field_level(t) - self.group_level(t)), 0.0)
            level, level_sd = self._level(t)
            self.coef_response[:, 0] *= level_sd / root[0, 0]
            self.level_response[0], root[0, 0] = level_sd / level, 0
        return {
            "p": p,
            "has_intercept": int(self.has_intercept),
            "coef_prior_mean": self.prior_mean,
            "coef_prior_sd": self.prior_sd,
            "coef_shift": np.hstack([self.smooth(lambda _, found: found.coef[:p]), root]),
            "data_level": self._data_level,
        }

    def _level(self, t: Array) -> tuple[Array, Array]:
        level = self._data_level + self.field_level(t) + self.group_level(t)
        return level, (1 / level + self.prior_sd[0] ** -2) ** -0.5

    def _prepare_rest(self) -> None:
        """Add the linear predictor; a subclass adds its spatial term and outcome."""
        self.data |= self.uncertain.data
        self.shapes |= {"group_raw": (self.n_group,), **self.uncertain.shapes}
        precision = self._group_precision() if self.n_group else np.empty(0)
        self.data |= {"n": self.n, "X": self.X, "eta_offset": self.regression.design.offset}
        self.data |= {"n_group": self.n_group, "group": self.group + 1, "group_precision": precision}
        shift = self._group_shift() if self.n_group else np.empty((0, self._group_drivers()))
        self.data |= {
            "group_shift": shift,
            "n_group_driver": shift.shape[1],
            "tau_position": self.tau_position,
        }
        self.data["tau_prior"] = self.priors["tau"]._rows() if self.n_group else np.ones(3)

    def _group_drivers(self) -> int:
        return self.features.size + self.p

    def _group_precision(self) -> Array:
        return np.bincount(self.group, self.at_peak.weights, self.n_group)

    def _group_sd(self, t: Array) -> Array:
        return (self.data["group_precision"] + self._tau(t)[..., None] ** -2) ** -0.5

    def _group_shift(self) -> Array:
        rows, t = np.s_[-self.n_group :], self.peak.center
        response = self.group_level(t) * self.level_response - self.at_peak.shift[rows] @ self.coef_response
        mean = self.smooth(lambda t, found: found.latent[rows] / self._group_sd(t))
        return np.hstack([mean, response / self._group_sd(t)[:, None]])

    # Applying the maps

    def natural(self, raw: dict[str, Array], *, overwrite: bool = False) -> dict[str, Array]:
        """Map raw draws, each of shape (chains, draws, ...), to the model's parameters.

        With `overwrite`, results with a value for each area are written over their raw draws.
        """
        chains, count = next(iter(raw.values())).shape[:2]
        raw = {name: raw.get(name, np.empty((chains, count, *shape))) for name, shape in self.shapes.items()}
        results: dict[str, Array] = {}
        size = max(1, _BLOCK // sum(int(np.prod(shape)) for shape in self.shapes.values()))
        for chain in range(chains):
            for start in range(0, count, size):
                where = np.s_[chain, start : start + size]
                for name, value in self._map({key: draws[where] for key, draws in raw.items()}).items():
                    if name not in results:
                        reuse = overwrite and name in _IN_PLACE
                        shape = (chains, count, *value.shape[1:])
                        results[name] = raw[_IN_PLACE[name]] if reuse else np.empty(shape)
                    results[name][where] = value
        return results

    def _map(self, raw: dict[str, Array]) -> dict[str, Array]:
        t, features = self.peak(raw["hyper_raw"]), self.features(raw["hyper_raw"])
        driver = np.hstack([features, raw["coef_raw"]])
        coef, level_shift = driver @ self.data["coef_shift"].T, np.zeros(len(t))
        if self.has_intercept:
            level, level_sd = self._level(t)
            coef[:, 0] += level_sd * raw["coef_raw"][:, 0]
            level_shift = level_sd * raw["coef_raw"][:, 0] / level
        draws = Mapped(raw, t, driver, level_shift, {"coef": coef, **self.hyperparameters(t)})
        draws.values |= self.uncertain.natural(raw)
        self._map_rest(draws)
        return draws.values

    def _map_rest(self, draws: Mapped) -> None:
        """Add the varying intercepts; a subclass adds its spatial term."""
        self._map_groups(draws, draws.driver)

    def _map_groups(self, draws: Mapped, driver: Array) -> None:
        if self.n_group:
            sd, level = self._group_sd(draws.t), draws.level_shift * self.group_level(draws.t)
            draws.group_noise = sd * draws.raw["group_raw"]
            mean = sd * (driver @ self.data["group_shift"].T) - level[:, None]
            draws.values["alpha_re"] = mean + draws.group_noise

"""The one table of outcome distributions.

Every method takes the linear predictor ``eta``, offset included. ``dispersion`` is the scale of the
Gaussian and Student-t families, and for the others the parameter f in their variances below.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from ._errors import UnknownArgumentError, check_choice, listing, refuse_areas
from ._types import Array

_Function = TypeVar("_Function", bound=Callable[..., "Family"])
_LINKS: dict[str, tuple[Any, Any]] = {
    "identity": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
}


def _log1p_exp(x: Any) -> Array:
    """Return log(1 + exp(x)) without overflow, several times as fast as NumPy's `logaddexp`."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


@dataclass(frozen=True)
class Family:
    """An outcome distribution with its link. A saved fit stores only its `name`."""

    name: ClassVar[str]
    link: ClassVar[str] = "log"
    is_count: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = True
    #: The names of its own parameters in a Bayesian model, and its branch of ``functions/outcome.stan``.
    parameters: ClassVar[tuple[str, ...]] = ()
    stan_code: ClassVar[int | None] = None
    log_concave: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"{self.name}(link={self.link!r})"

    def dispersion(self, values: Mapping[str, Any], weights: Any = None) -> Any:
        """Return the `dispersion` that the methods take, from the `parameters` and any precision weights."""
        own = [values[name] for name in self.parameters]
        if weights is not None:
            own[0] = own[0] / np.sqrt(weights)
        return tuple(own) if len(own) > 1 else own[0] if own else None

    def mean(self, eta: Any, dispersion: Any = None) -> Array:
        """Return the expected outcome (for one trial, of binomial data)."""
        return self.inverse_link(eta)

    def apply_link(self, mu: Any) -> Array:
        """Map a mean (a probability, for binomial data) to the linear predictor."""
        return _LINKS[self.link][0](mu)

    def inverse_link(self, eta: Any) -> Array:
        """Map the linear predictor to the mean (the probability, for binomial data)."""
        return _LINKS[self.link][1](eta)

    def rough_link(self, y: Array, trials: Any = None) -> Array:
        """Map outcomes to the linear predictor, as a first guess; counts are moved off the boundary."""
        if self.is_count:
            y = (y + 0.5) / (trials + 1 if self.has_trials else 1)
        return self.apply_link(y)

    def exposure(self, offset: Array, trials: Array | None) -> Array:
        """Return what divides an outcome to give a rate: one unless it is a count, and NaN without trials."""
        if trials is not None:
            return np.where(trials > 0, trials, np.nan)
        return np.exp(offset) if self.is_count else np.ones(len(offset))

    def check(self, y: Array, trials: Array | None, label: str, index: pd.Index) -> None:
        """Refuse impossible outcomes by area. NaN is a missing outcome, and passes."""
        for bad, problem, remedy in self._faults(y, trials):
            refuse_areas(bad, index, f"The outcome {label!r} {problem}", remedy)

    def _faults(self, y: Array, trials: Any) -> Iterable[tuple[Array, str, str]]:
        yield np.isinf(y), "is infinite", "Correct these values, or set them to NaN if they are unknown."
        if self.is_count:
            remedy = f"The {self.name} family needs counts; use NaN for unknown ones."
            yield y < 0, "is negative", remedy
            yield np.abs(y - np.round(y)) > 0, "is not a whole number", remedy
        elif self.link == "log":
            yield y <= 0, "is not above zero", f"The {self.name} family needs positive values."

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        """Return the log density of each outcome, with all constants."""
        raise NotImplementedError

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        """Return the variance of each outcome."""
        raise NotImplementedError

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        """Draw one outcome for each element of `eta`."""
        raise NotImplementedError

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        """Return the first three derivatives of the log density with respect to `eta`."""
        raise NotImplementedError


class _Gaussian(Family):
    name, link, parameters, stan_code = "gaussian", "identity", ("sigma",), 1

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return -0.5 * ((y - eta) / dispersion) ** 2 - np.log(dispersion) - 0.5 * np.log(2 * np.pi)

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return np.ones_like(eta) * dispersion**2

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        return rng.normal(eta, dispersion)

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        return (y - eta) / dispersion**2, -np.ones_like(eta) / dispersion**2, np.zeros_like(eta)


class _AutoGaussian(_Gaussian):
    name = "auto_gaussian"
    parameters: ClassVar[Any] = ()
    stan_code: ClassVar[Any] = None


class _StudentT(Family):
    """Its dispersion is the pair (scale, degrees of freedom)."""

    name, link, parameters, stan_code, log_concave = "student_t", "identity", ("sigma", "nu"), 2, False

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        scale, df = dispersion
        kernel = -(df + 1) / 2 * np.log1p(((y - eta) / scale) ** 2 / df)
        return kernel - special.betaln(df / 2, 0.5) - np.log(scale * np.sqrt(df))

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        scale, df = dispersion
        return eta + scale * rng.standard_t(np.broadcast_to(df, eta.shape))

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        scale, df = dispersion
        with np.errstate(divide="ignore"):
            return scale**2 * df / np.maximum(df - 2, 0.0) + 0 * eta

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        (scale, df), gap = dispersion, y - eta
        width = df * scale**2
        total, pull = width + gap**2, df + 1
        return (
            pull * gap / total,
            pull * (gap**2 - width) / total**2,
            2 * pull * gap * (gap**2 - 3 * width) / total**3,
        )


class _Poisson(Family):
    name, is_count, has_dispersion, stan_code = "poisson", True, False, 3

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return np.exp(eta)

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        return rng.poisson(np.exp(np.minimum(eta, 43.0)))  # a larger mean overflows a 64-bit count

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        mu = np.exp(eta)
        return y - mu, -mu, -mu


class _Binomial(Family):
    name, link, is_count, has_trials, has_dispersion = "binomial", "logit", True, True, False
    stan_code = 4

    def _faults(self, y: Array, trials: Any) -> Iterable[tuple[Array, str, str]]:
        yield from super()._faults(y, trials)
        remedy = "Give the outcome as 0 and 1, or as cbind(successes, failures)."
        yield y > trials, "has more successes than trials", remedy
        yield np.isinf(trials), "has infinitely many trials", remedy
        yield np.abs(trials - np.round(trials)) > 0, "has a fractional number of trials", remedy

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        choose = -special.betaln(y + 1, trials - y + 1) - np.log1p(trials)
        return choose + y * eta - trials * _log1p_exp(eta)

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return trials * special.expit(eta) * special.expit(-eta)

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        return rng.binomial(np.asarray(trials).astype(np.int64), special.expit(eta))

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        p, weight = special.expit(eta), self.variance(eta, trials)
        return y - trials * p, -weight, -weight * (1 - 2 * p)


class _Proportion(Family):
    """An estimated proportion, as a share of binomial trials that need not be whole.

    Its dispersion is their number, the effective sample size (Chen, Wakefield and Lumley, 2014).
    """

    name, link, stan_code = "proportion", "logit", _Binomial.stan_code

    def dispersion(self, values: Mapping[str, Any], weights: Any = None) -> Any:
        return weights

    def rough_link(self, y: Array, trials: Any = None) -> Array:
        return special.logit(np.select([y == 0, y == 1], [0.01, 0.99], y))

    def _faults(self, y: Array, trials: Any) -> Iterable[tuple[Array, str, str]]:
        yield (y < 0) | (y > 1), "is not between 0 and 1", "Divide percentages and their errors by 100."

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return _Binomial().log_density(y * dispersion, eta, dispersion) + np.log(dispersion)

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return _Binomial().variance(eta, 1 / dispersion)

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        whole = np.maximum(np.round(dispersion), 1)
        return _Binomial().sample(rng, eta, whole) / whole

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        return _Binomial().derivatives(y * dispersion, eta, dispersion)


class _NegativeBinomial(Family):
    """Variance mu + mu^2 / f."""

    name, is_count, parameters, stan_code = "negative_binomial", True, ("dispersion",), 5

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        odds = eta - np.log(dispersion)
        choose = -special.betaln(dispersion, y + 1) - np.log(y + dispersion)
        return choose + y * odds - (y + dispersion) * _log1p_exp(odds)

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return np.exp(eta) + np.exp(2 * eta) / dispersion

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        return rng.poisson(np.minimum(rng.gamma(dispersion, np.exp(eta) / dispersion), np.exp(43.0)))

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        return _Binomial().derivatives(y, eta - np.log(dispersion), y + dispersion)


class _ZeroInflated(Family):
    """A `base` family of counts, whose outcome is replaced by zero with probability ``zero_prob``."""

    base: ClassVar[Family]
    is_count, log_concave = True, False

    def _split(self, dispersion: Any) -> tuple[Any, Any]:
        return dispersion if isinstance(dispersion, tuple) else (None, dispersion)

    def mean(self, eta: Any, dispersion: Any = None) -> Array:
        return (1 - self._split(dispersion)[1]) * np.exp(eta)

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        own, zero = self._split(dispersion)
        counted = np.log1p(-zero) + self.base.log_density(y, eta, None, own)
        with np.errstate(invalid="ignore"):
            return np.where(y == 0, np.logaddexp(np.log(zero), counted), counted)

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        own, zero = self._split(dispersion)
        return (1 - zero) * (self.base.variance(eta, None, own) + zero * np.exp(2 * eta))

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        own, zero = self._split(dispersion)
        return self.base.sample(rng, eta, None, own) * (rng.random(eta.shape) >= zero)

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        own, zero = self._split(dispersion)
        a, b, c = self.base.derivatives(y, eta, None, own)
        counted = np.where(
            y == 0, special.expit(self.base.log_density(0, eta, None, own) - special.logit(zero)), 1
        )
        both = counted * (1 - counted)
        return (
            counted * a,
            counted * b + both * a**2,
            counted * c + both * a * (3 * b + (1 - 2 * counted) * a**2),
        )


class _ZeroInflatedPoisson(_ZeroInflated):
    name, base, parameters, stan_code = "zero_inflated_poisson", _Poisson(), ("zero_prob",), 6


class _ZeroInflatedNegativeBinomial(_ZeroInflated):
    name, base = "zero_inflated_negative_binomial", _NegativeBinomial()
    parameters, stan_code = ("dispersion", "zero_prob"), 7


class _Gamma(Family):
    """Variance mu^2 / f."""

    name = "Gamma"

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        scaled = dispersion * y * np.exp(-eta)
        return dispersion * np.log(scaled) - scaled - np.log(y) - special.gammaln(dispersion)

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return np.exp(2 * eta) / dispersion

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        return rng.gamma(dispersion, np.exp(eta) / dispersion)

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        scaled = dispersion * y * np.exp(-eta)
        return scaled - dispersion, -scaled, scaled


class _InverseGaussian(_Gamma):
    """Variance mu^2 / f: the shape is f mu, as in spmodel."""

    name = "inverse_gaussian"

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        ratio = y * np.exp(-eta)
        return 0.5 * (np.log(dispersion / (2 * np.pi * y**3)) + eta - dispersion * (ratio - 1) ** 2 / ratio)

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        return rng.wald(np.exp(eta), dispersion * np.exp(eta))

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        gap = np.log(y) - eta
        return 0.5 + dispersion * np.sinh(gap), -dispersion * np.cosh(gap), dispersion * np.sinh(gap)


class _Beta(Family):
    """Shapes f mu and f (1 - mu)."""

    name, link = "beta", "logit"

    def _faults(self, y: Array, trials: Any) -> Iterable[tuple[Array, str, str]]:
        yield (y <= 0) | (y >= 1), "is not strictly between 0 and 1", "The beta family needs proportions."

    def log_density(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        a, b = dispersion * special.expit(eta), dispersion * special.expit(-eta)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)

    def variance(self, eta: Any, trials: Any = None, dispersion: Any = None) -> Array:
        return special.expit(eta) * special.expit(-eta) / (1 + dispersion)

    def sample(
        self, rng: np.random.Generator, eta: Array, trials: Any = None, dispersion: Any = None
    ) -> Array:
        return rng.beta(dispersion * special.expit(eta), dispersion * special.expit(-eta))

    def derivatives(self, y: Any, eta: Any, trials: Any = None, dispersion: Any = None) -> tuple[Array, ...]:
        mu = special.expit(eta)
        a, b = dispersion * mu, dispersion * special.expit(-eta)
        # The chain rule through a(eta): l1..l3 are derivatives by a, and a1..a3 those of a by eta.
        l1 = special.logit(y) - special.digamma(a) + special.digamma(b)
        l2 = -special.polygamma(1, a) - special.polygamma(1, b)
        l3 = special.polygamma(2, b) - special.polygamma(2, a)
        a1 = a * b / dispersion
        a2, a3 = a1 * (1 - 2 * mu), a1 * (1 - 6 * a1 / dispersion)
        return l1 * a1, l2 * a1**2 + l1 * a2, l3 * a1**3 + 3 * l2 * a1 * a2 + l1 * a3


_CLASSES = (_Gaussian, _AutoGaussian, _StudentT, _Poisson, _Binomial, _NegativeBinomial)
_FURTHER = (
    _ZeroInflatedPoisson,
    _ZeroInflatedNegativeBinomial,
    _Gamma,
    _InverseGaussian,
    _Beta,
    _Proportion,
)
FAMILIES: dict[str, Family] = {cls.name: cls() for cls in (*_CLASSES, *_FURTHER)}
#: The parameters of families: the upper limit of each, a typical value, and its default prior. Those of
#: ``sigma`` follow the data.
PARAMETERS: dict[str, tuple[float, float, tuple]] = {
    "nu": (np.inf, 10.0, ("gamma2", {"alpha": 3.0, "beta": 0.2})),
    "dispersion": (np.inf, 5.0, ("gamma2", {"alpha": 1.0, "beta": 0.01})),
    "zero_prob": (1.0, 0.2, ("uniform", {"lower": 0.0, "upper": 1.0})),
}
_ALIASES = {
    "nbinomial": "negative_binomial",
    "negbinomial": "negative_binomial",
    "negbin": "negative_binomial",
    "neg_binomial": "negative_binomial",
    "bernoulli": "binomial",
    "gamma": "Gamma",
    "inverse.gaussian": "inverse_gaussian",
}


def as_family(family: Any, allowed: Iterable[str] | None = None, model: str = "This model") -> Family:
    """Look up a family given by name or object, and check that `model` supports it."""
    if callable(family) and getattr(family, "__name__", None) in FAMILIES:
        family = family.__name__
    # As in geostan, student_t() is both a prior and a family.
    name = family.name if isinstance(family, Family) else getattr(family, "dist", family)
    name = _ALIASES.get(name, name) if isinstance(name, str) else name
    allowed = list(FAMILIES if allowed is None else allowed)
    if isinstance(name, str) and name in FAMILIES and name not in allowed:
        raise ValueError(f"{model} does not support family {name!r}. Choose from {listing(allowed)}.")
    return FAMILIES[check_choice(name, allowed, "family")]


def _with_link(name: str, link: str) -> Family:
    if link != FAMILIES[name].link:
        raise ValueError(f"The {name} family has only the {FAMILIES[name].link!r} link, not {link!r}.")
    return FAMILIES[name]


def _no_prior(prior: str) -> Callable[[_Function], _Function]:
    """Point to `prior` when a family is called with the numbers of the distribution that has its name."""

    def decorate(family: Any) -> Any:
        @functools.wraps(family)
        def checked(*arguments: Any, **named: Any) -> Family:
            if not all(isinstance(value, str) for value in (*arguments, *named.values())):
                raise UnknownArgumentError(
                    f"{family.__name__}() is a family, and takes only a link. The prior is {prior}."
                )
            return family(*arguments, **named)

        return checked

    return decorate


@_no_prior("normal(location, scale)")
def gaussian(link: str = "identity") -> Family:
    """Return the Gaussian family."""
    return _with_link("gaussian", link)


def auto_gaussian(type: str | None = None) -> Family:
    """Return the Gaussian family of CAR and SAR models, whose covariance is spatial.

    Parameters
    ----------
    type : {"CAR", "SAR"}, optional
        Accepted for compatibility with geostan; the model function decides.
    """
    if type is not None:
        check_choice(type, ["CAR", "SAR", "SEM", "SDEM", "SLM", "SDLM"], "type")
    return FAMILIES["auto_gaussian"]


def poisson(link: str = "log") -> Family:
    """Return the Poisson family."""
    return _with_link("poisson", link)


def binomial(link: str = "logit") -> Family:
    """Return the binomial family, for an outcome of 0 and 1 or ``cbind(successes, failures)``."""
    return _with_link("binomial", link)


def negative_binomial(link: str = "log") -> Family:
    """Return the negative binomial family, with variance ``mu + mu**2 / dispersion``."""
    return _with_link("negative_binomial", link)


def zero_inflated_poisson(link: str = "log") -> Family:
    """Return the Poisson family with a further chance, ``zero_prob``, that a count is zero."""
    return _with_link("zero_inflated_poisson", link)


def zero_inflated_negative_binomial(link: str = "log") -> Family:
    """Return the negative binomial family with a further chance, ``zero_prob``, that a count is zero."""
    return _with_link("zero_inflated_negative_binomial", link)


@_no_prior("gamma2(alpha, beta)")
def Gamma(link: str = "log") -> Family:
    """Return the Gamma family, with variance ``mu**2 / dispersion``."""
    return _with_link("Gamma", link)


def inverse_gaussian(link: str = "log") -> Family:
    """Return the inverse Gaussian family, with variance ``mu**2 / dispersion``."""
    return _with_link("inverse_gaussian", link)


@_no_prior("beta2(a, b)")
def beta(link: str = "logit") -> Family:
    """Return the beta family, with variance ``mu * (1 - mu) / (1 + dispersion)``."""
    return _with_link("beta", link)

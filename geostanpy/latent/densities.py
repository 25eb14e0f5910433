"""A prior on a particular parameter: its range and its log density, as ``functions/priors.stan`` has it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, special

from .._types import Array
from .priors import POWERS, Prior

_CUT = 12.0  # R-INLA too cuts the penalised-complexity prior of a share at this logit


def series_at(x: Any, series: Array) -> Any:
    """Evaluate ``[lower, upper, first, last, coefficients...]``: a Chebyshev series in the logit of x."""
    lower, upper, first, last = series[:4]
    at = np.log(x - lower) - np.log(upper - x)
    return chebyshev.chebval((2 * at - first - last) / (last - first), series[4:])


def _towards_zero(x: Any, rate: float) -> Any:
    distance = np.sqrt(-np.log1p(-(x**2)))
    return np.log(np.abs(x) / distance) - rate * distance - np.log1p(-(x**2))


#: Log densities up to a constant. Their positions are their codes in Stan.
KERNELS: dict[str, Callable[..., Any]] = {
    "flat": lambda x: 0 * x,
    "normal": lambda x, location, scale: -0.5 * ((x - location) / scale) ** 2,
    "student_t": lambda x, df, location, scale: -(df + 1) / 2 * np.log1p(((x - location) / scale) ** 2 / df),
    "gamma": lambda x, shape, rate: (shape - 1) * np.log(x) - rate * x,
    "lognormal": lambda x, location, scale: -0.5 * ((np.log(x) - location) / scale) ** 2 - np.log(x),
    "inv_gamma": lambda x, shape, scale: -(shape + 1) * np.log(x) - scale / x,
    "beta": lambda x, a, b, lower, upper: (a - 1) * np.log(x - lower) + (b - 1) * np.log(upper - x),
    "towards_zero": _towards_zero,
    "towards_one": lambda x, rate: -rate * np.sqrt(1 - x) - np.log1p(-x) / 2,
    "series": lambda x, *series: series_at(x, np.array(series)),
}
#: For each prior that needs no more: its kernel, that kernel's arguments, and whether it suits any range.
_PLAIN: dict[str, tuple[str, Callable[..., tuple], bool]] = {
    "normal": ("normal", lambda location, scale: (location, scale), True),
    "student_t": ("student_t", lambda df, location, scale: (df, location, scale), True),
    "cauchy": ("student_t", lambda location, scale: (1, location, scale), True),
    "gamma2": ("gamma", lambda alpha, beta: (alpha, beta), False),
    "exponential": ("gamma", lambda rate: (1, rate), False),
    "lognormal": ("lognormal", lambda location, scale: (location, scale), False),
    "inv_gamma": ("inv_gamma", lambda shape, scale: (shape, scale), False),
}


@dataclass(frozen=True)
class Parameter:
    """What decides the priors that a parameter can take.

    Attributes
    ----------
    name : str
    lower, upper : float
    is_scale : bool
        Whether it is a standard deviation.
    in_time : bool
        Whether it is a correlation between one time and the next.
    variances : callable, optional
        For a share between 0 and 1: the eigenvalues of the covariance that it gives, which are 1 at 0.
    is_range : bool
        Whether it is the range of a field in the plane.
    """

    name: str
    lower: float = 0.0
    upper: float = np.inf
    is_scale: bool = False
    in_time: bool = False
    variances: Callable[[float], Array] | None = None
    is_range: bool = False


@dataclass(frozen=True)
class Density:
    """A kernel for a `power` of a parameter between `lower` and `upper`, which are equal if it is fixed."""

    kernel: str
    arguments: tuple
    lower: float
    upper: float
    power: int = 1

    def __call__(self, x: Any) -> Any:
        """Return the log density of the parameter, up to a constant."""
        if self.power == 1:
            return KERNELS[self.kernel](x, *self.arguments)
        return KERNELS[self.kernel](x**self.power, *self.arguments) + (self.power - 1) * np.log(x)

    def row(self) -> Array:
        """Return the code of the kernel, the power and the arguments, for Stan."""
        return np.array([list(KERNELS).index(self.kernel), self.power, *self.arguments], dtype=float)


def density(prior: Prior, parameter: Parameter) -> Density:
    """Put a prior of one element on a parameter, or say why it does not fit."""
    lower, upper, power = parameter.lower, parameter.upper, POWERS[prior.on]
    positive, subject = lower == 0 and upper == np.inf, f"The prior for {parameter.name!r}, {prior!r},"
    if prior.on and not parameter.is_scale:
        raise ValueError(f"{subject} cannot take `on`, which is for scales. Leave it out.")
    if prior.dist in _PLAIN and (_PLAIN[prior.dist][2] or positive):
        kernel, arguments, _ = _PLAIN[prior.dist]
        return Density(kernel, arguments(**prior.parameters), lower, upper, power)
    if lower == -np.inf:
        raise ValueError(
            f"{subject} must be like normal(0, 1), student_t(3, 0, 1) or cauchy(0, 1). "
            "For a known coefficient use an offset."
        )
    permissible = f"{subject} must lie within the permissible range, from {lower:.4g} to {upper:.4g}."
    if prior.dist == "fixed":
        value = prior.value ** (1 / power) if prior.value > 0 else prior.value
        if not (
            lower < value < upper or (value == 0 and parameter.name.endswith(("_rho", "_space", "_time")))
        ):
            raise ValueError(f"{permissible} At an end of it, fit the simpler model instead.")
        return Density("flat", (), value, value)
    if prior.dist == "uniform" or (prior.dist == "beta2" and not positive):
        ends = (prior.lower, prior.upper) if prior.dist == "uniform" else (0.0, 1.0)
        # Limits are often copied from a rounded printout.
        slack = 0 if positive else (upper - lower) * (1e-3 if prior.dist == "uniform" else 1e-9)
        if ends[0] < lower - slack or ends[1] > upper + slack or ends[0] >= upper or ends[1] <= lower:
            raise ValueError(permissible)
        if prior.dist == "beta2":
            return Density("beta", (prior.a, prior.b, 0.0, 1.0), 0.0, min(upper, 1.0))
        with np.errstate(divide="ignore"):
            low, high = np.sort(np.array(ends) ** (1 / power))
        return Density("flat", (), max(low, lower), min(high, upper), power)
    if prior.dist == "pc" and (parameter.is_scale or parameter.in_time or parameter.variances):
        if not lower < prior.upper < upper:
            raise ValueError(permissible)
        if parameter.is_scale:
            above = prior.prob if power > 0 else 1 - prior.prob
            return Density("gamma", (1, -np.log(above) / prior.upper ** (1 / power)), lower, upper)
        return (_correlation if parameter.in_time else _share)(prior, parameter, subject)
    if prior.dist == "pc_range" and parameter.is_range:
        return Density("inv_gamma", (1, -np.log(prior.prob) * prior.lower), lower, upper)
    examples = "exponential(1) or gamma2(2, 1)" if positive else "uniform(0, 0.9) or beta2(2, 2)"
    if parameter.is_range:
        examples = "pc_range(20, 0.05) or lognormal(4, 1)"
    raise ValueError(
        f"{subject} does not fit a parameter that lies between {lower:.4g} and {upper:.4g}. "
        f"It must be like {examples}."
    )


def _correlation(prior: Prior, parameter: Parameter, subject: str) -> Density:
    """Shrink towards no change in time if a high correlation is held likely, and else towards 0."""
    lower, distance = parameter.lower, np.sqrt(1 - prior.upper)
    farthest, most = np.sqrt(1 - lower), 0.5 if lower < 0 else 1.0
    if prior.prob > distance / farthest:
        rate = optimize.brentq(
            lambda rate: np.expm1(-rate * distance) / np.expm1(-rate * farthest) - prior.prob, 1e-12, 1e9
        )
        return Density("towards_one", (rate,), lower, 1.0)
    if prior.upper <= 0 or prior.prob >= most:
        raise ValueError(f"{subject} does not exist. Raise `prob` above {distance / farthest:.3g}.")
    rate = -np.log(prior.prob / most) / np.sqrt(-np.log1p(-(prior.upper**2)))
    return Density("towards_zero", (rate,), *np.clip([lower, 1], -special.expit(_CUT), special.expit(_CUT)))


def _share(prior: Prior, parameter: Parameter, subject: str) -> Density:
    """Shrink towards independence, and hold the log density as a series."""

    def distance(logit: float) -> float:
        assert parameter.variances is not None
        excess = parameter.variances(special.expit(logit)) - 1
        return np.sqrt(np.sum(excess - np.log1p(excess)))

    rate = -np.log(prior.prob) / distance(special.logit(prior.upper))

    def log_density(x: Array) -> Array:
        logits, step = (_CUT + 1) * x, 1e-3
        below, at, above = (np.array([distance(t + k * step) for t in logits]) for k in (-1, 0, 1))
        jacobian = -special.log_expit(logits) - special.log_expit(-logits)
        return np.log(above - below) - rate * at + jacobian

    series = chebyshev.chebinterpolate(log_density, 128)  # type: ignore[type-var]
    return Density("series", (0, 1, -_CUT - 1, _CUT + 1, *series), special.expit(-_CUT), special.expit(_CUT))

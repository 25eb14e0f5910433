"""Prior distributions, and geostan's defaults for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import check_choice
from .._saveable import saveable
from .._types import Array
from ..families import FAMILIES, Family

_POSITIVE = {"scale", "df", "alpha", "beta", "global_scale", "slab_df", "slab_scale"}


@saveable("prior")
@dataclass(repr=False, eq=False)
class Prior:
    """A prior distribution. Its parameters can be read as attributes or items, as in ``prior.scale``.

    Attributes
    ----------
    dist : str
        The name of the function that made it.
    parameters : dict
        Each value is a number, or an array with one element for each parameter that the prior covers.
    """

    dist: str
    parameters: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["parameters"][name]
        except KeyError:
            raise AttributeError(name) from None

    def __getitem__(self, name: str) -> Any:
        return self.parameters[name]

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"[{', '.join(map(show, value))}]" if np.ndim(value) else f"{value:.4g}"

        return f"{self.dist}({', '.join(f'{name}={show(v)}' for name, v in self.parameters.items())})"

    def _rows(self) -> Array:
        """Return the parameters in order, along the last axis."""
        return np.stack(np.broadcast_arrays(*self.parameters.values()), axis=-1)

    def _log_kernel(self, x: Any) -> Any:
        """Return the log density up to a constant."""
        if self.dist == "gamma2":
            return (self.alpha - 1) * np.log(x) - self.beta * x
        squared = ((x - self.location) / self.scale) ** 2
        return -squared / 2 if self.dist == "normal" else -(self.df + 1) / 2 * np.log1p(squared / self.df)


def _prior(dist: str, **parameters: Any) -> Prior:
    checked = {}
    for name, value in parameters.items():
        try:
            numbers = np.array(value, dtype=float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if numbers.ndim > 1 or not np.isfinite(numbers).all() or (name in _POSITIVE and (numbers <= 0).any()):
            kind = "positive" if name in _POSITIVE else "finite"
            raise ValueError(
                f"`{name}` of {dist}() must be a {kind} number or a list of them, not {value!r}."
            )
        checked[name] = numbers if numbers.ndim else float(numbers)
    if len({np.size(value) for value in checked.values() if np.ndim(value)}) > 1:
        raise ValueError(f"The arguments of {dist}() have different lengths. Give lists of one length.")
    return Prior(dist, checked)


def normal(location: Any = 0, scale: Any = None, variable: str | None = None) -> Prior:
    """Return a normal prior, for the intercept and coefficients.

    Parameters
    ----------
    location, scale : float or sequence of float
        Mean and standard deviation. A single number serves every coefficient.
    variable : str, optional
        Ignored, as in geostan.
    """
    return _prior("normal", location=location, scale=scale)


def student_t(df: Any = 10, location: Any = 0, scale: Any = None, variable: str | None = None) -> Any:
    """Return a Student-t prior for a scale parameter or, without `scale`, the Student-t family.

    Parameters
    ----------
    df, location, scale : float or sequence of float
        Degrees of freedom, location and scale. The prior is truncated to positive values.
    variable : str, optional
        Ignored, as in geostan.
    """
    return (
        FAMILIES["student_t"] if scale is None else _prior("student_t", df=df, location=location, scale=scale)
    )


def gamma2(alpha: Any, beta: Any, variable: str | None = None) -> Prior:
    """Return a gamma prior, for degrees of freedom, dispersions and precisions.

    Parameters
    ----------
    alpha, beta : float or sequence of float
        Shape and rate.
    variable : str, optional
        Ignored, as in geostan.
    """
    return _prior("gamma2", alpha=alpha, beta=beta)


def uniform(lower: Any, upper: Any, variable: str | None = None) -> Prior:
    """Return a uniform prior, for a spatial dependence parameter.

    Parameters
    ----------
    lower, upper : float or sequence of float
        The limits.
    variable : str, optional
        Ignored, as in geostan.
    """
    prior = _prior("uniform", lower=lower, upper=upper)
    if np.any(prior.lower >= prior.upper):
        raise ValueError(f"`lower` of uniform() must be below `upper`; got {lower!r} and {upper!r}.")
    return prior


def hs(
    global_scale: float = 1, slab_df: float = 10, slab_scale: Any = None, variable: str = "beta_ev"
) -> Prior:
    """Return the regularised horseshoe prior of Piironen and Vehtari (2017), for ``stan_esf``.

    Parameters
    ----------
    global_scale : float
        Scale of the half-Cauchy global shrinkage, in units of sigma; smaller is sparser.
    slab_df, slab_scale : float
        Degrees of freedom and scale of the Student-t distribution that large coefficients follow.
    variable : str
        Ignored, as in geostan.
    """
    return _prior("hs", global_scale=global_scale, slab_df=slab_df, slab_scale=slab_scale)


def link_scale(family: Family, y: Array, trials: Array | None, offset: Array) -> tuple[float, float]:
    """Return the mean and sd (at least 0.1) of the observed outcomes on the link scale, less the offset."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if family.has_trials:
            values = family.apply_link(y / trials)
        else:
            values = np.log(np.maximum(y, 1)) if family.is_count else y
    values = (values - offset)[np.isfinite(values)]
    mean = float(values.mean()) if len(values) else 0.0
    return mean, max(float(values.std(ddof=1)) if len(values) > 1 else 0.0, 0.1)


def coefficient_priors(X: Array, intercept: bool, mean: float, sd: float) -> dict[str, Prior]:
    """Return the default priors for the columns of `X`, given the outcome's link-scale mean and sd."""
    priors = {"intercept": normal(mean, max(4 * sd, 5))} if intercept else {}
    spread = []
    for x in X.T[int(intercept) :]:
        two_valued = ((x == x.min()) | (x == x.max())).all()
        spread.append((np.ptp(x) if two_valued else x.std(ddof=1)) or 1.0)
    if spread:
        priors["beta"] = normal(np.zeros(len(spread)), np.maximum(2 * sd / np.array(spread), 5))
    return priors


def scale_prior(sd: float) -> Prior:
    """Return the default prior for a scale parameter, given the outcome's link-scale sd."""
    return student_t(10, 0, max(2 * sd, 3))


def resolve_priors(
    given: Mapping[str, Any] | None, defaults: dict[str, Prior], labels: Mapping[str, list[str]]
) -> dict[str, Prior]:
    """Put a user's priors in place of the defaults, checking name, distribution, length and limits.

    `labels` names the elements of each prior that covers several parameters.
    """
    if given is not None and not isinstance(given, Mapping):
        raise ValueError("`prior` must be a dict, such as {'intercept': normal(0, 1)}.")
    priors = dict(defaults)
    for name, prior in (given or {}).items():
        default = defaults[check_choice(name, defaults, "prior name")]
        if not isinstance(prior, Prior) or prior.dist != default.dist:
            raise ValueError(f"The prior for {name!r} must be like {default!r}, with a scale; got {prior!r}.")
        wanted = labels.get(name, [name])
        for value in prior.parameters.values():
            if np.ndim(value) and len(value) != len(wanted):
                raise ValueError(
                    f"The prior for {name!r} has length {len(value)}, but needs {len(wanted)}: {wanted}. "
                    "Give one value for each, or a single number for all."
                )
        shaped = {key: np.full(len(wanted), value) for key, value in prior.parameters.items()}
        prior = Prior(prior.dist, shaped if name in labels else {k: float(v[0]) for k, v in shaped.items()})
        priors[name] = _within(prior, default, name) if prior.dist == "uniform" else prior
    return priors


def _within(prior: Prior, limits: Prior, name: str) -> Prior:
    slack = 1e-3 * (limits.upper - limits.lower)  # limits are often copied from a rounded printout
    if np.any(prior.lower < limits.lower - slack) or np.any(prior.upper > limits.upper + slack):
        raise ValueError(f"The prior for {name!r}, {prior!r}, must lie within the permissible {limits!r}.")
    return uniform(np.maximum(prior.lower, limits.lower), np.minimum(prior.upper, limits.upper))

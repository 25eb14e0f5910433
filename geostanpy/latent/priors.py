"""Prior distributions, as users declare them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import check_between, check_choice
from .._saveable import saveable
from ..families import FAMILIES

_POSITIVE = {"scale", "df", "alpha", "beta", "global_scale", "slab_df", "slab_scale"}
_POSITIVE |= {"rate", "shape", "a", "b", "eta"}
#: The power of a scale that a prior can be put on.
POWERS = {None: 1, "scale": 1, "variance": 2, "precision": -2}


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
    on : {"variance", "precision"} or None
        What the distribution describes, if not the parameter itself.
    """

    dist: str
    parameters: dict[str, Any]
    on: str | None = None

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

        arguments = [f"{name}={show(value)}" for name, value in self.parameters.items()]
        return f"{self.dist}({', '.join(arguments + [f'on={self.on!r}'] * bool(self.on))})"


def element(prior: Prior, k: int) -> Prior:
    """Return the prior of one of the parameters that `prior` covers."""
    values = {name: float(value[k] if np.ndim(value) else value) for name, value in prior.parameters.items()}
    return Prior(prior.dist, values, prior.on)


def _prior(dist: str, on: str | None = None, **parameters: Any) -> Prior:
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
    if on is not None:
        check_choice(on, filter(None, POWERS), "`on`")
    return Prior(dist, checked, None if on == "scale" else on)


def normal(
    location: Any = 0, scale: Any = None, variable: str | None = None, *, on: str | None = None
) -> Prior:
    """Return a normal prior. It is truncated to the parameter's range.

    Parameters
    ----------
    location, scale : float or sequence of float
        Mean and standard deviation. A single number serves every coefficient.
    variable : str, optional
        Ignored, as in geostan.
    on : {"variance", "precision"}, optional
        For a scale parameter: put the prior on its square, or on one over its square.
    """
    return _prior("normal", on, location=location, scale=scale)


def student_t(
    df: Any = 10, location: Any = 0, scale: Any = None, variable: str | None = None, *, on: str | None = None
) -> Any:
    """Return a Student-t prior or, without `scale`, the Student-t family.

    Parameters
    ----------
    df, location, scale : float or sequence of float
        Degrees of freedom, location and scale. The prior is truncated to the parameter's range.
    variable, on
        As in `normal`.
    """
    if scale is None:
        return FAMILIES["student_t"]
    return _prior("student_t", on, df=df, location=location, scale=scale)


def cauchy(location: Any = 0, scale: Any = 1, *, on: str | None = None) -> Prior:
    """Return a Cauchy prior. It is truncated to the parameter's range.

    Parameters
    ----------
    location, scale : float or sequence of float
    on
        As in `normal`.
    """
    return _prior("cauchy", on, location=location, scale=scale)


def gamma2(alpha: Any, beta: Any, variable: str | None = None, *, on: str | None = None) -> Prior:
    """Return a gamma prior, for a positive parameter.

    Parameters
    ----------
    alpha, beta : float or sequence of float
        Shape and rate.
    variable, on
        As in `normal`.
    """
    return _prior("gamma2", on, alpha=alpha, beta=beta)


def exponential(rate: Any = 1, *, on: str | None = None) -> Prior:
    """Return an exponential prior, for a positive parameter.

    Parameters
    ----------
    rate : float or sequence of float
        One over the mean.
    on
        As in `normal`.
    """
    return _prior("exponential", on, rate=rate)


def lognormal(location: Any = 0, scale: Any = 1, *, on: str | None = None) -> Prior:
    """Return a log-normal prior, for a positive parameter.

    Parameters
    ----------
    location, scale : float or sequence of float
        The mean and standard deviation of the logarithm.
    on
        As in `normal`.
    """
    return _prior("lognormal", on, location=location, scale=scale)


def inv_gamma(shape: Any, scale: Any, *, on: str | None = None) -> Prior:
    """Return an inverse gamma prior, for a positive parameter.

    Parameters
    ----------
    shape, scale : float or sequence of float
        The density is proportional to ``x**-(shape + 1) * exp(-scale / x)``.
    on
        As in `normal`. CARBayes's ``prior.tau2 = c(1, 0.01)`` is ``inv_gamma(1, 0.01, on="variance")``.
    """
    return _prior("inv_gamma", on, shape=shape, scale=scale)


def beta2(a: Any, b: Any) -> Prior:
    """Return a beta prior, for a parameter between 0 and 1.

    Parameters
    ----------
    a, b : float or sequence of float
        The shapes.
    """
    return _prior("beta2", a=a, b=b)


def uniform(lower: Any, upper: Any, variable: str | None = None, *, on: str | None = None) -> Prior:
    """Return a uniform prior, within the parameter's range.

    Parameters
    ----------
    lower, upper : float or sequence of float
        The limits.
    variable, on
        As in `normal`.
    """
    prior = _prior("uniform", on, lower=lower, upper=upper)
    if np.any(prior.lower >= prior.upper):
        raise ValueError(f"`lower` of uniform() must be below `upper`; got {lower!r} and {upper!r}.")
    return prior


def pc(upper: Any, prob: float, *, on: str | None = None) -> Prior:
    """Return the penalised-complexity prior with ``P(parameter > upper) = prob``.

    For a scale it is exponential. It also serves the ``rho`` of BYM2, of Leroux fields and of
    autoregressions in time. As in INLA, such a prior is cut at a logit of 12, which for BYM2 and Leroux
    leaves somewhat less than `prob` above `upper`.

    Parameters
    ----------
    upper : float or sequence of float
    prob : float
    on
        As in `normal`: `upper` is then a variance or a precision.

    References
    ----------
    Simpson, Rue, Riebler, Martins and Sorbye (2017). Penalising model component complexity.
    Statistical Science 32, 1-28.
    """
    return _prior("pc", on, upper=upper, prob=check_between(prob, "prob", 0, 1))


def pc_range(lower: float, prob: float) -> Prior:
    """Return the penalised-complexity prior of a field's range, with ``P(range < lower) = prob``.

    One over the range is exponential, which shrinks the field towards a constant.

    Parameters
    ----------
    lower : float
        In the unit of the coordinates, or in kilometres if they are longitude and latitude.
    prob : float

    References
    ----------
    Fuglstad, Simpson, Lindgren and Rue (2019). Constructing priors that penalize the complexity of Gaussian
    random fields. Journal of the American Statistical Association 114, 445-452.
    """
    return _prior("pc_range", lower=check_between(lower, "lower", 0), prob=check_between(prob, "prob", 0, 1))


def lkj(eta: float = 1) -> Prior:
    """Return the LKJ prior, for the correlations between outcomes.

    Parameters
    ----------
    eta : float
        The density is proportional to the determinant of the correlation matrix to the power ``eta - 1``.
    """
    return _prior("lkj", eta=check_between(eta, "eta", 0))


def fixed(value: Any, *, on: str | None = None) -> Prior:
    """Hold a hyperparameter at a known value.

    Parameters
    ----------
    value : float or sequence of float
    on
        As in `normal`.
    """
    return _prior("fixed", on, value=value)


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

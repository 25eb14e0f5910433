"""Direct, indirect and total impacts of covariates in spatial lag models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_between, check_integer
from ..._types import Array, GraphLike
from ...graph.core import as_graph
from ...graph.scaling import warn_if_binary
from ..posterior import Posterior
from .blocks import Quantity
from .multiplier import Multiplier
from .predictor import Predictor, graph_of, stored

_EFFECTS = ["direct", "indirect", "total"]


@dataclass(repr=False, eq=False)
class Impacts:
    """The posterior distribution of average impacts. Attributes can also be read as items.

    Attributes
    ----------
    summary : DataFrame
        The mean, sd and quantiles, indexed by ``variable`` and ``effect``.
    samples : dict of DataFrame
        For each covariate, the draws of ``direct``, ``indirect`` and ``total``.
    """

    summary: pd.DataFrame
    samples: dict[str, pd.DataFrame]

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        return self.summary.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.summary.to_html(float_format="{:.4g}".format)

    def print(self, digits: int = 2) -> None:
        """Print the summary, rounded to `digits` decimal places."""
        print(self.summary.round(check_integer(digits, "digits", 0)).to_string())


def spill(
    beta: Any,
    gamma: Any = 0,
    rho: float | None = None,
    W: GraphLike = None,
    approx: bool = False,
    K: int = 15,
) -> Any:
    """Compute the average impacts of a covariate in a spatial lag model, at given parameter values.

    A unit change of the covariate moves the outcomes by ``S = inv(I - rho W) (beta I + gamma W)``. The
    direct impact is the mean diagonal of S, the total impact its mean row sum, and the indirect impact
    their difference.

    Parameters
    ----------
    beta, gamma : float or sequence of float
        The coefficients of the covariate and of its spatial lag.
    rho : float
        The spatial dependence parameter.
    W : matrix, DataFrame, or libpysal Graph or W
        The weights, used as given.
    approx : bool
        Whether to replace the inverse by its power series. The exact result is usually quicker.
    K : int
        The highest power in that series.

    Returns
    -------
    Series or DataFrame
        ``direct``, ``indirect`` and ``total``; with a row for each covariate if there are several.

    References
    ----------
    LeSage and Pace (2009). Introduction to Spatial Econometrics. CRC Press.
    """
    if W is None:
        raise ValueError("`spill` needs `rho` and the weights `W`, as in spill(0.5, 0, 0.6, W).")
    try:
        slopes = np.array(np.broadcast_arrays(beta, gamma), dtype=float)
    except (TypeError, ValueError):
        slopes = np.array(np.nan)
    if slopes.ndim > 2 or not np.isfinite(slopes).all():
        raise ValueError("`beta` and `gamma` must be finite numbers, or lists of them with one length.")
    W = as_graph(W, argument="W")
    warn_if_binary(W, "`spill`")
    multiplier = Multiplier(W, np.array([check_between(rho, "rho")]), approx, K)
    check_between(rho, "rho", *multiplier.limits)
    own, lagged = slopes.reshape(2, -1, 1)
    effects = _effects(own, lagged, multiplier)[..., 0]
    if slopes.ndim == 1:
        return pd.Series(effects[0], index=_EFFECTS)
    return pd.DataFrame(effects, index=beta.index if isinstance(beta, pd.Series) else None, columns=_EFFECTS)


def impacts(fit: Posterior, approx: bool = False, K: int = 15) -> Impacts:
    """Return the posterior distribution of each covariate's average impacts, for SLM and SDLM models.

    They are defined as in `spill`, for each column of the design. A covariate that enters only through
    ``slx`` is included. Where a slope varies, each area's own slope takes the place of ``beta``.

    Parameters
    ----------
    approx : bool
        Whether to replace ``inv(I - rho W)`` by its power series. The exact result is usually quicker.
    K : int
        The highest power in that series.

    Returns
    -------
    Impacts
        With the attributes ``summary`` and ``samples``.
    """
    if not fit._specification.lagged_outcome:
        raise ValueError(
            "Impacts apply to spatial lag models: stan_sar with type='SLM' or 'SDLM'. In other models a "
            "coefficient is the direct effect on the linear predictor, and that of its lag the indirect one."
        )
    model, regression, coef = fit._specification, fit._regression, stored(fit, "coef")
    lagged = [] if regression.slx is None else regression.slx.names
    varying = [(name, term, G) for term in model.terms for name, G in term.slopes(model.rows()).items()]
    names = [*regression.design.names, *lagged, *(name for name, _, _ in varying)]
    names = [name for name in dict.fromkeys(names) if name != "intercept"]
    if not names:
        raise ValueError("The model has no covariates, so it has no impacts.")
    absent = np.zeros(len(coef))
    slopes = np.array(
        [[absent if j is None else coef[:, j] for j in regression.columns_of(x)] for x in names]
    )
    multiplier = Multiplier(graph_of(fit), stored(fit, "sar_rho"), approx, K)
    effects = _effects(slopes[:, 0], slopes[:, 1], multiplier)
    for name, term, G in varying:
        between_rows = Multiplier(Predictor(fit).error[0].W, multiplier.rho, approx, K)
        direct, total = between_rows.weighted_averages(G, stored(fit, term.name))
        effects[names.index(name)] += [direct, total - direct, total]
    index = pd.MultiIndex.from_product([names, _EFFECTS], names=["variable", "effect"])
    samples = {
        name: pd.DataFrame(draws.T, columns=_EFFECTS) for name, draws in zip(names, effects, strict=True)
    }
    return Impacts(Quantity.of(index, effects.reshape(len(index), -1).T).summary(), samples)


def _effects(beta: Array, gamma: Array, multiplier: Multiplier) -> Array:
    """Map coefficients, as covariates by draws, to covariates by effects by draws."""
    own, lagged = multiplier.averages()
    direct, total = (beta * own[k] + gamma * lagged[k] for k in (0, 1))
    return np.stack([direct, total - direct, total], axis=1)

"""Expected values at new covariates, and outcomes simulated from the posterior."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import check_between, check_choice, check_integer, listing
from ..._runtime import generator
from ..._types import Array, Seed
from ...formula import as_table
from ...graph.cholesky import Cholesky
from ...graph.core import align_rows, match_ids
from ...latent.structures import Car
from ..model import between_rows
from ..posterior import Posterior
from ..regression import by_area
from .areas import fitted
from .blocks import Quantity, check_draws, progress
from .forecast import aligned_alpha, latent_terms
from .linear import Linear
from .multiplier import Multiplier
from .predictor import Predictor, graph_of, is_auto, stored

_FEWER = "Ask for fewer draws with `S`."


def predict(
    fit: Posterior,
    newdata: Any = None,
    alpha: Any = None,
    center: Any = None,
    summary: bool = True,
    type: str = "link",
    add_slx: bool = False,
    approx: bool = False,
    K: int = 15,
    *,
    terms: bool | None = None,
    seed: Seed = None,
) -> Any:
    """Return the expected outcome at new values of the covariates, or at later times.

    SLM and SDLM models give ``inv(I - rho W) mu``. For outcomes with their noise, see `posterior_predict`.

    Parameters
    ----------
    newdata : DataFrame, optional
        The covariates and any offset column. Without it the result is that of `fitted`. Where spatial lags
        are needed it has one row for each area, matched by index, or by position if it has a default index.
    alpha : float or array, optional
        The intercept on the link scale, in place of the model's: a number, a value for each draw, or a
        matrix of draws by rows of `newdata`. A DataFrame's columns are matched to those rows by id. If
        `newdata` is the fitted data in another order, a plain matrix is taken in whichever order its draws
        show.
    center : bool, sequence or Series, optional
        What to subtract from each covariate, in the order of `coef`. The default is the model's own
        `x_center`; True uses the means in `newdata`, and False nothing.
    summary : bool
        Whether to summarise the draws.
    type : {"link", "response"}
        The scale. For binomial models the response is a probability.
    add_slx : bool
        Whether to include lagged covariates. SLM and SDLM models always do.
    approx : bool
        Whether to replace ``inv(I - rho W)`` by its power series.
    K : int
        The highest power in that series.
    terms : bool, optional
        Whether to add the spatial and other latent terms, at each row's area, time and group. Later times and
        new groups get effects drawn from their terms. By default they are added if the model has `area` or a
        term in its formula, and no `alpha` is given; otherwise they are zero.
    seed : int or Generator, optional
        For those draws.

    Returns
    -------
    DataFrame or ndarray
        `newdata` with the mean, sd and quantiles added, or else draws by rows. A column of `newdata` that
        has one of these names gains the suffix ``_data``.
    """
    check_choice(type, ["link", "response"], "type")
    if newdata is None:
        if alpha is not None or center is not None:
            raise ValueError("`alpha` and `center` need `newdata`. Pass the data to predict for.")
        return fitted(fit, summary)
    regression, lag_model = fit._regression, fit._specification.lagged_outcome
    newdata = as_table(newdata, "newdata")
    X, offset = regression.design.new_matrix(newdata), regression.design.new_offset(newdata)
    alpha = aligned_alpha(Predictor(fit), alpha, newdata.index, np.column_stack([X, offset]))
    head, coef = int(regression.design.intercept), stored(fit, "coef")
    with_lags = regression.slx is not None and (add_slx or lag_model)
    W = _weights_for(fit, newdata) if lag_model or with_lags else None

    lags = np.zeros((len(X), regression.n_lagged))
    if regression.slx is not None and with_lags:
        lags = W @ regression.slx.new_matrix(newdata)[:, int(regression.slx.intercept) :]
    X = np.column_stack([lags, X[:, head:]])
    X -= _center(fit, center, X)
    used = slice(0 if with_lags else regression.n_lagged, None)
    mu = Linear(X[:, used], coef[:, head:].T[used]) + _intercept(alpha, coef[:, :head].sum(axis=1), len(X))
    model = fit._specification
    if terms is None:
        terms = alpha is None and (
            model.areas.column is not None or any("text" in t.source for t in model.terms)
        )
    if terms:
        mu += latent_terms(Predictor(fit), newdata, generator(seed))
    if offset.any():
        mu += Linear(offset[:, None], np.ones((1, len(coef))))

    result = Quantity(newdata.index, len(coef), mu.block)
    if lag_model:
        multiplier = Multiplier(W, stored(fit, "sar_rho"), approx, K)
        if mu.latent:
            check_draws(len(coef), len(X), "Give `alpha` as one value for each draw.", copies=2)
            result = Quantity.of(newdata.index, multiplier.apply(result.matrix().T).T)
        else:
            result = Quantity(newdata.index, len(coef), multiplier.apply_linear(mu).block)
    if type == "response":
        dispersion = Predictor(fit).dispersion()
        result = result.map(lambda eta, rows: regression.family.mean(eta, dispersion))
    if not summary:
        return result.matrix()
    table = result.summary()
    renamed = newdata.rename(columns={name: f"{name}_data" for name in table.columns})
    return renamed.assign(**{name: table[name].to_numpy() for name in table.columns})


def _weights_for(fit: Posterior, newdata: pd.DataFrame) -> sparse.csr_array:
    """Return the weights in the order of the new rows."""
    W, fitted, index = graph_of(fit), fit._specification.areas, newdata.index
    areas = fitted.ids
    if fitted.column is not None:
        new, lagged = replace(fitted, codes=fitted.locate(newdata)), fit._regression.slx
        assert lagged is not None
        by_area(pd.DataFrame(lagged.new_matrix(newdata), columns=lagged.names), new, "is lagged")
        return between_rows(W, new)
    if len(index) != len(areas):
        raise ValueError(
            f"Spatial lags need `newdata` to have one row for each of the {len(areas)} areas, but it has "
            f"{len(index)}. Change the covariates in a copy of the data."
        )
    if index.is_unique and index.isin(areas).all():
        position = match_ids(areas, index, "newdata")
    else:
        position = np.argsort(
            align_rows(pd.Series(np.arange(len(index)), index), areas, "newdata").to_numpy()
        )
    return W if (np.diff(position) == 1).all() else W[position][:, position]


def _center(fit: Posterior, center: Any, X: Array) -> Array:
    regression = fit._regression
    head = int(regression.design.intercept)
    names = regression.names[head:]
    if center is None:
        return regression.center[head:]
    if isinstance(center, bool | np.bool_):
        return X.mean(axis=0) * center
    values = _finite(pd.Series(center).reindex(names) if isinstance(center, pd.Series | dict) else center)
    if values is None or np.atleast_1d(values).shape != (len(names),):
        raise ValueError(
            f"`center` must be True, False, or a finite number for each of {listing(names, 25)}."
        )
    return values


def _intercept(alpha: Any, own: Array, n: int) -> Linear:
    draws = len(own)
    values = own if alpha is None else _finite(alpha)
    if values is None or values.shape not in ((), (draws,), (draws, 1), (draws, n)):
        raise ValueError(
            f"`alpha` must be a finite number, one for each of the {draws} draws, or a matrix of shape "
            f"({draws}, {n}): draws by rows of `newdata`."
        )
    if values.size <= draws:
        return Linear(np.ones((n, 1)), np.broadcast_to(values.ravel(), (1, draws)))
    return Linear(np.ones((n, 0)), np.ones((0, draws))).plus(sparse.eye_array(n), values)


def _finite(value: Any) -> Array | None:
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() else None


def posterior_predict(
    fit: Posterior,
    S: int | None = None,
    summary: bool = False,
    width: float = 0.95,
    approx: bool = False,
    K: int = 20,
    preserve_order: bool = False,
    seed: Seed = None,
) -> Any:
    """Simulate outcomes for the model's areas, one data set for each posterior draw.

    Latent terms keep their drawn values. Gaussian CAR and SAR models draw a new, spatially correlated
    error, without the observed outcomes. Counts are not censored, and are NaN where trials are unknown.

    Parameters
    ----------
    S : int, optional
        The number of data sets. The default, and the most, is the number of draws.
    summary : bool
        Whether to summarise them.
    width : float
        The probability in the summary's central interval.
    approx : bool
        Whether Gaussian SAR models replace ``inv(I - rho W)`` by its power series.
    K : int
        The highest power in that series.
    preserve_order : bool
        Whether to use the first `S` draws in order, rather than a random selection in random order.
    seed : int or Generator, optional

    Returns
    -------
    ndarray or DataFrame
        Draws by areas, or else the mean ``mu`` and the limits ``lwr`` and ``upr`` with the data's index.
    """
    total, width = len(stored(fit, "coef")), check_between(width, "width", 0, 1)
    S = total if S is None else check_integer(S, "S")
    if total < S:
        raise ValueError(f"`S` is {S}, but the fit has only {total} draws. Lower `S`, or raise `iter`.")
    rng = generator(seed)
    parts = Predictor(fit, slice(S) if preserve_order else rng.permutation(total)[:S])
    outcomes = _correlated(parts, rng, approx, K) if is_auto(fit) else _independent(parts, rng)
    if not summary:
        return outcomes.matrix(f"{_FEWER} Or use summary=True.")
    table = outcomes.summary([(1 - width) / 2, (1 + width) / 2])
    return table.drop(columns="sd").set_axis(["mu", "lwr", "upr"], axis=1)


def _independent(parts: Predictor, rng: np.random.Generator) -> Quantity:
    family, populated = parts.regression.family, parts.regression.design.populated

    def simulate(eta: Array, rows: slice) -> Array:
        trials = parts.trials(rows)
        if trials is None:
            return 1.0 * family.sample(rng, eta, None, parts.dispersion(rows)) * populated[rows, None]
        return np.where(np.isnan(trials), np.nan, family.sample(rng, eta, np.nan_to_num(trials)))

    return parts.quantity(parts.eta().block).map(simulate)


def _correlated(parts: Predictor, rng: np.random.Generator, approx: bool, K: int) -> Quantity:
    (structure, scale, rho), C = parts.error, graph_of(parts.fit)
    check_draws(parts.draws, parts.n, _FEWER, copies=4)
    mu = parts.quantity(parts.eta().block).matrix().T
    noise = rng.standard_normal(mu.shape) * scale
    if isinstance(structure, Car):
        diagonal = sparse.diags_array(structure.M_inv, format="csr")
        analysis = Cholesky(diagonal @ C)
        own, shared = analysis.values(diagonal), analysis.values(diagonal @ C)
        for s, value in enumerate(progress(rho.tolist())):
            mu[:, s] += analysis.factor(own - value * shared).sample(noise[:, s])
    elif parts.model.lagged_outcome:
        mu = Multiplier(C, rho, approx, K).apply(mu + noise)
    else:
        mu += Multiplier(C, rho, approx, K).apply(noise)
    return Quantity.of(parts.regression.design.index, mu.T)

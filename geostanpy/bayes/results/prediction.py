"""Expected values at new covariates, and outcomes simulated from the posterior."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import check_between, check_choice, check_integer
from ..._runtime import generator
from ..._types import Array, Seed
from ...formula import as_table
from ...graph.cholesky import Cholesky
from ...latent.structures import Car
from ...surfaces.masks import raster_rows, with_blanks
from ..posterior import Posterior
from .areas import fitted
from .blocks import Quantity, check_draws, progress
from .intercepts import aligned_alpha, given_intercept
from .multiplier import Multiplier
from .predictor import Predictor, is_auto, stored
from .rows import new_rows, outcome_lag

_FEWER = "Ask for fewer draws with `S`."


def predict(
    fit: Posterior,
    newdata: Any = None,
    alpha: Any = None,
    center: Any = None,
    summary: bool = True,
    type: str = "link",
    add_slx: bool | None = None,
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
        The covariates and any offset column. Without it the result is that of `fitted`. A row names its area
        in the column `area`, or else by its index. A lag model needs one row for each area, in each
        period that `newdata` has. With ``gp`` it may be an xarray Dataset, and a row that lacks a covariate
        gives NaN; see also `surface`.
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
        The scale. For binomial models and for proportions the response is a probability.
    add_slx : bool, optional
        Whether to include lagged covariates; by default, if `terms` are. SLM and SDLM models always do. Areas
        that `newdata` does not name keep their fitted covariates.
    approx : bool
        Whether to replace ``inv(I - rho W)`` by its power series.
    K : int
        The highest power in that series.
    terms : bool, optional
        Whether to add the spatial and other latent terms, at each row's area, time and group, and to use the
        true values of covariates measured with error. Later times and new groups get effects drawn from their
        terms. The default is True if the model has `area` or a term in its formula, and no `alpha` is given.
        Otherwise it is geostan's: the intercept, covariates and offset alone.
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
    model, parts = fit._specification, Predictor(fit)
    if model.sites is not None and alpha is None:
        given, known = raster_rows(newdata, model.regression.design)
        newdata = given[known]
    else:
        given = newdata = as_table(newdata, "newdata")
        known = np.ones(len(given), bool)
    if terms is None:
        terms = alpha is None and (model.areas.column is not None or any(term.text for term in model.terms))
    lags = model.lagged_outcome or (terms if add_slx is None else add_slx)
    rows = new_rows(model, newdata, center, lags=lags, terms=terms)
    if alpha is not None:
        rows.X[:, : int(parts.regression.design.intercept)] = 0
    mu = parts.eta(rows=rows, rng=generator(seed))
    if alpha is not None:
        mu += given_intercept(aligned_alpha(parts, alpha, newdata), parts.draws, len(newdata))
    result = Quantity(newdata.index, parts.draws, mu.block, fit._cores)
    if model.lagged_outcome:
        multiplier = Multiplier(outcome_lag(model, newdata), stored(fit, "sar_rho"), approx, K)
        if mu.latent:
            check_draws(parts.draws, len(newdata), "Give `alpha` as one value for each draw.", copies=2)
            result = Quantity.of(newdata.index, multiplier.apply(result.matrix().T).T)
        else:
            result = Quantity(newdata.index, parts.draws, multiplier.apply_linear(mu).block)
    if type == "response":
        dispersion = parts.dispersion()
        result = result.map(lambda eta, _: parts.regression.family.mean(eta, dispersion))
    if not summary:
        return with_blanks(result.matrix(), known)
    table = result.summary()
    renamed = given.rename(columns={name: f"{name}_data" for name in table.columns})
    return renamed.assign(**{name: with_blanks(table[name].to_numpy(), known) for name in table.columns})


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

    return replace(parts.quantity(parts.eta().block), cores=1).map(simulate)  # one stream of random numbers


def _correlated(parts: Predictor, rng: np.random.Generator, approx: bool, K: int) -> Quantity:
    structure, scale, rho = parts.error
    C = structure.W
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

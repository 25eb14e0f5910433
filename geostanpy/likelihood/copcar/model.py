"""Fit the copCAR model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..._errors import (
    ConvergenceWarning,
    check_choice,
    check_integer,
    check_memory,
    refuse_areas,
    warn,
)
from ..._runtime import core_count, generator
from ..._types import Array, GraphLike, Seed
from ...families import Family
from ...formula import Design, as_table, build_design, check_rank
from ...glm.composite import MIN_BOOTIT, check_model, check_replicates, sandwich
from ...glm.fit import masked
from ...glm.fitting import whiten
from ...glm.separation import ARBITRARY, flat_parameters, separation_note
from ...graph.areas import model_areas
from ...graph.core import require_symmetric
from .copula import MAX_RHO, copula_curve
from .estimation import CopulaOptimum, clip_to_limits, find_optimum, hessian, invert
from .fit import METHODS, CopcarFit
from .intervals import Replicator, Variances
from .objectives import CopulaObjective, Jittered, Pairwise
from .simulate import copcar_family


def copcar(
    formula: str,
    data: pd.DataFrame,
    *,
    family: Any,
    C: GraphLike | None = None,
    method: str = "CML",
    confint: str = "sandwich",
    bootit: int = 500,
    m: int = 1000,
    seed: Seed = None,
    cores: int | None = None,
    quiet: bool = False,
) -> CopcarFit:
    """Fit a regression for binary or count data whose dependence is that of a CAR copula.

    Each outcome follows an ordinary generalised linear model with distribution function F[i], and ::

        Z[i] = inverse of F[i] at Phi(W[i] / sd(W[i])),    W ~ N(0, inv(D - rho A))

    where A is the graph and D holds its row sums. The coefficients are therefore marginal effects.

    Parameters
    ----------
    formula : str
        It may have an offset. With method "CML" the outcome may be missing in some areas.
    data : DataFrame or GeoDataFrame
        One row per area.
    family : {"binomial", "poisson", "negative_binomial"} or Family
        The margins. Binomial outcomes are 0 or 1.
    C : matrix, DataFrame, or libpysal Graph or W, optional
        A symmetric graph; by default the queen contiguity of the polygons in `data`. An island is
        independent of all other areas.
    method : {"CML", "DT", "CE"}
        "CML" maximises the product of the probabilities of neighbouring pairs. For counts there are also
        two approximations to the full likelihood: the distributional transform "DT", which is fast but
        biased for small counts, and the continuous extension "CE", a Monte Carlo average.
    confint : {"sandwich", "adjusted", "bootstrap", "none"}
        Wald intervals from Godambe's sandwich (for "CE", a full likelihood, from the inverse Hessian),
        or percentiles of a parametric bootstrap. "asymptotic" is another name for "sandwich".
        "adjusted" is the sandwich with the small-sample bias of rho and the dispersion taken out, which
        matters on a few hundred areas.
    bootit : int
        The number of simulated data sets behind the intervals.
    m : int
        For "CE": the number of uniform vectors to average over.
    seed : int or Generator, optional
        The result does not depend on `cores`.
    cores : int, optional
        The number of threads for the intervals; by default ``GEOSTANPY_CORES``, or else all cores.
    quiet : bool
        Whether to hide the progress bar.

    Returns
    -------
    CopcarFit

    Warns
    -----
    GeostanpyWarning
        If ``rho`` (from 0 to 0.999) or the dispersion ends on a bound, the data are separated, Poisson
        counts are overdispersed, or the approximation behind "DT" or "CE" is poor for these data.

    References
    ----------
    Hughes, J. (2017). Spatial regression and the Bayesian filter. Section 4.4.

    Examples
    --------
    >>> import geostanpy as gs
    >>> counties = gs.datasets.nc_sids()
    >>> fit = gs.copcar("SID74 ~ offset(log(BIR74))", counties, family="negative_binomial", seed=1)
    >>> table = fit.summary()
    """
    family = copcar_family(family)
    check_choice(method, METHODS, "method")
    check_choice(confint, ["sandwich", "asymptotic", "adjusted", "bootstrap", "none"], "confint")
    bootit, m, cores = check_integer(bootit, "bootit", MIN_BOOTIT), check_integer(m, "m"), core_count(cores)
    check_replicates(bootit)
    data = as_table(data)
    design, (areas, graph) = build_design(formula, data, family), model_areas(C, data)
    require_symmetric(graph, "copCAR", design.index)
    names = [*design.names, "rho", *["dispersion"] * family.has_dispersion]
    check_model(design, graph, names[len(design.names) :])
    _check_method(design, family, method, m)
    rng, z, p = generator(seed), np.nan_to_num(design.y), len(design.names)

    X, back = whiten(design.X)
    common = X, design.offset, family, copula_curve(graph)
    objective: CopulaObjective
    if method == "CML":
        objective = Pairwise(*common, design.observed)
    else:
        halves = np.full((1, len(z)), 0.5)
        objective = Jittered(*common, halves if method == "DT" else rng.uniform(1e-15, 1, (m, len(z))))
    best, rivals, glm = find_optimum(objective, design)
    H = hessian(objective, z, best.x)
    inverse, held, flat = invert(H, best, p)

    estimate = _natural(best.x, back)
    jacobian = linalg.block_diag(back, np.diag([(1 - estimate[p] ** 2) / 2, *estimate[p + 1 :]]))
    separated = np.pad(glm.basis[:, glm.rank :], ((0, len(names) - p), (0, 0)))
    unbounded = flat_parameters(jacobian @ np.c_[flat, separated], design.X)
    converged = _review(best, inverse, np.array(names), unbounded, held)
    for rival in rivals[:1]:
        warn(
            f"The fit has a second optimum nearly as good, at rho = {np.tanh(rival.x[p] / 2):.3g}, which its "
            "intervals do not allow for. Look for a trend or a covariate that the model lacks.",
            ConvergenceWarning,
        )
    if isinstance(objective, Jittered):
        _review_approximation(objective, best, z, method)

    replicator = Replicator(objective, best.x, bootit, rng, cores, quiet)
    variances, df, centre = Variances(objective, design.observed, back), None, None
    sample, covariance = None, np.full(H.shape, np.nan)
    if confint == "bootstrap" and not unbounded.any():
        sample = pd.DataFrame([_natural(x, back) for x in replicator.estimates(H)], columns=names)
        covariance = sample.cov().to_numpy(copy=True)
    elif confint == "adjusted" and not unbounded.any():
        covariance, df, centre = _adjusted(replicator, variances, inverse, jacobian, method == "CE")
    elif confint != "none" and method == "CE":
        confint, covariance = "hessian", jacobian @ inverse @ jacobian.T
    elif confint != "none":
        confint, covariance = "sandwich", sandwich(inverse @ jacobian.T, replicator.scores())
    if sample is None:
        covariance = masked(covariance, held | unbounded)
    if df is None:
        df = variances.degrees_of_freedom(best.x, covariance[p : p + 1, p : p + 1] / jacobian[p, p] ** 2)
    fit = CopcarFit(
        _design=design,
        C=graph,
        _family=family.name,
        method=method,
        interval_type=confint,
        _estimate=pd.Series(estimate, names),
        _covariance=covariance,
        sample=sample,
        objective=best.value,
        iterations=bootit if confint in ("sandwich", "adjusted", "bootstrap") else 0,
        converged=converged,
        df=pd.Series(df, design.names),
        _centre=centre,
        _areas=areas,
    )
    if family.name == "poisson":
        _review_spread(fit.residuals("pearson").dropna())
    return fit


def _check_method(design: Design, family: Family, method: str, m: int) -> None:
    if method == "CML":
        check_rank(design.X[design.observed], design.names, " among the areas with an outcome")
        return
    if family.has_trials:
        raise ValueError(f'method={method!r} is for counts. Use method="CML" for a binary outcome.')
    remedy = f'method={method!r} needs every outcome; method="CML" does not.'
    refuse_areas(~design.populated, design.index, "The exposure is zero", remedy)
    refuse_areas(~design.observed, design.index, "The outcome is missing", remedy)
    if method == "CE":
        check_memory(15 * m * len(design.y), f'method="CE" with m={m:,}', 'Lower `m`, or use method="DT".')


def _adjusted(
    replicator: Replicator, variances: Variances, inverse: Array, jacobian: Array, full: bool
) -> tuple[Array, Array, Array]:
    """Return the covariance and degrees of freedom at the unbiased strength and log dispersion, and these.

    A `full` likelihood needs no sandwich.
    """
    x, p, (scores, bias) = replicator.x, len(variances.combinations), replicator.scores_and_bias(inverse)
    covariance = inverse if full else sandwich(inverse, scores)
    se = np.sqrt(np.diag(covariance))[p:]
    unbiased = clip_to_limits(np.r_[x[:p], x[p:] - np.clip(bias[p:], -se, se)], p)
    df = variances.degrees_of_freedom(unbiased, covariance[p:, p:], 0 if full else 2 / len(scores))
    growth = np.r_[np.exp((variances.logs(unbiased) - variances.logs(x)) / 2), np.ones(len(se))]
    return np.outer(growth, growth) * (jacobian @ covariance @ jacobian.T), df, unbiased[p:]


def _natural(x: Array, back: Array) -> Array:
    """Map the objective's argument to the coefficients, rho and the dispersion."""
    p = len(back)
    return np.r_[back @ x[:p], np.tanh(x[p] / 2), np.exp(x[p + 1 :])]


def _review(best: CopulaOptimum, inverse: Array, names: Array, unbounded: Array, held: Array) -> bool:
    """Warn of what is amiss with the estimate, and tell whether it is a proper optimum."""
    gradient = np.where(best.at_bound, 0, best.gradient)
    settled = gradient @ inverse @ gradient < 1e-4 and not (held & ~best.at_bound).any()
    if unbounded.any():
        warn(separation_note(names[unbounded]) + ARBITRARY, ConvergenceWarning)
    elif not settled:
        warn("The fit did not converge. Try fewer covariates, or another `method`.", ConvergenceWarning)
    notes = {
        ("rho", False): "0: there is no sign of positive dependence, so an ordinary GLM may be enough",
        ("rho", True): f"{MAX_RHO}: look for a trend or a covariate that the model lacks",
        ("dispersion", False): "0.001: look for outliers among the counts",
        ("dispersion", True): '100,000: the counts are not overdispersed, so use family="poisson"',
    }
    for name, value in zip(names[best.at_bound], best.x[best.at_bound], strict=True):
        warn(f"The estimate of {name} is on its bound of {notes[name, value > 1]}.", ConvergenceWarning)
    return bool(settled and not unbounded.any())


def _review_approximation(objective: Jittered, best: CopulaOptimum, z: Array, method: str) -> None:
    if method == "CE" and (draws := objective.effective_draws(best.x, z)) < 3:
        warn(
            f'The average behind method="CE" in effect rests on {draws:.1f} of its uniform vectors, which '
            'biases rho towards 0 and makes the fit depend on `seed`. Raise `m`, or use method="CML".'
        )
    linear, _, dispersion = objective.split(best.x)
    if method == "DT" and np.exp(objective.family.log_density(z, linear, None, dispersion)).mean() > 0.2:
        warn('method="DT" is biased for counts as small as these. Use method="CML".')


def _review_spread(pearson: pd.Series) -> None:
    """Warn of overdispersion: unlike a random effect, the copula adds nothing to the margins' variance."""
    ratio = (pearson**2).mean()
    if ratio > 1 + max(0.5, 5 * np.sqrt(2 / len(pearson))):
        warn(
            f"The counts vary {ratio:,.1f} times as much as Poisson margins allow, which distorts rho and "
            'makes the intervals too narrow. Use family="negative_binomial".'
        )

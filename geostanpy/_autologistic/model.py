"""Fit the centred autologistic model."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import ConvergenceWarning, check_choice, check_integer, refuse_areas, warn
from .._runtime import generator
from .._types import Array, GraphLike, Seed
from ..families import FAMILIES
from ..formula import Design, as_table, build_design
from ..glm.composite import MIN_BOOTIT, check_model, check_replicates
from ..glm.fit import masked
from ..glm.separation import flat_parameters, separation_note
from ..graph.areas import model_areas
from .exchange import Chain, ExchangeSettings, check_chain, check_prior
from .fit import AutologisticFit
from .pseudolikelihood import Pseudolikelihood, PseudoOptimum
from .sampler import CoalescenceError, Sampler


def autologistic(
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    method: str = "PL",
    confint: str = "sandwich",
    bootit: int = 1000,
    trainit: int = 10_000,
    tol: float | None = None,
    minit: int = 10_000,
    maxit: int = 1_000_000,
    sigma: float | None = None,
    eta_max: float = 2.0,
    max_sweeps: int | None = None,
    seed: Seed = None,
    cores: int | None = None,
    quiet: bool = False,
) -> AutologisticFit:
    """Fit the centred autologistic model to a binary outcome.

    Given its neighbours j, the outcome of area i has ::

        logit P(Z[i] = 1) = X[i] @ beta + eta * sum(Z[j] - mu[j]),    mu = expit(X @ beta)

    Centring on ``mu`` leaves the large-scale pattern to the covariates. An offset is added to ``X @ beta``.

    Parameters
    ----------
    formula : str
        The outcome must be 0 or 1 (or have two categories) in every area.
    data : DataFrame or GeoDataFrame
        One row per area.
    C : matrix, DataFrame, or libpysal Graph or W, optional
        A symmetric binary graph; by default the queen contiguity of the polygons in `data`.
    method : {"PL", "Bayes"}
        Maximum pseudolikelihood, or the exact posterior by the exchange algorithm.
    confint : {"sandwich", "bootstrap", "none"}
        For "PL": Wald intervals from Godambe's sandwich, or percentiles of a parametric bootstrap.
    bootit : int
        For "PL": the number of exact draws behind the intervals.
    trainit : int
        For "Bayes": the length of the training run, which tunes the proposal and is then discarded.
    tol : float, optional
        For "Bayes": sampling stops once every batch-means Monte Carlo standard error is below this. By
        default each must be below 0.01, or else below 2% of its parameter's posterior standard deviation.
    minit, maxit : int
        For "Bayes": the least and the greatest length of the main run.
    sigma : float, optional
        For "Bayes": the standard deviation of each coefficient's normal prior, whose mean is 0; ngspatial's
        is 1000. By default that prior is put on the coefficients of the covariates made orthogonal and of
        unit scale, so that it is flat whatever their units and origins.
    eta_max : float
        For "Bayes": eta is uniform between 0 and this.
    max_sweeps : int, optional
        The limit on each exact draw; see `rautologistic`.
    seed : int or Generator, optional
        The result does not depend on `cores`.
    cores : int, optional
        The number of threads for the intervals of "PL"; by default ``GEOSTANPY_CORES``, or else all cores.
    quiet : bool
        Whether to hide progress bars.

    Returns
    -------
    AutologisticFit

    Warns
    -----
    GeostanpyWarning
        If the estimate of eta is negative, the data are separated, the pseudolikelihood has a rival
        maximum, or dependence is too strong to simulate. The fit holds whatever can still be estimated.

    References
    ----------
    Hughes, J. (2014). ngspatial: a package for fitting the centered autologistic and sparse spatial
    generalized linear mixed models for areal data. *The R Journal*, 6(2), 81-95.

    Examples
    --------
    >>> import geostanpy as gs
    >>> counties = gs.datasets.nc_sids()
    >>> counties["high"] = (counties["SIDR74"] > 2).astype(int)
    >>> fit = gs.autologistic("high ~ 1", counties, seed=1)
    >>> table = fit.summary()
    """
    check_choice(method, ["PL", "Bayes"], "method")
    check_choice(confint, ["sandwich", "bootstrap", "none"], "confint")
    bootit = check_integer(bootit, "bootit", MIN_BOOTIT)
    check_replicates(bootit)
    settings = ExchangeSettings(trainit, tol, minit, maxit, sigma, eta_max)
    data = as_table(data)
    design = build_design(formula, data, FAMILIES["binomial"])
    remedy = "The autologistic model needs every outcome: remove these areas from the data and from `C`."
    refuse_areas(~design.observed, design.index, "The outcome is missing", remedy)
    areas, graph = model_areas(C, data)
    sampler = Sampler(graph, design.index, max_sweeps, cores)
    check_model(design, graph, ["eta"])
    rng, names, z = generator(seed), [*design.names, "eta"], design.y.astype(np.uint8)

    problem = Pseudolikelihood(design, graph, sampler)
    best, *others = problem.minima(z)
    estimate, objective = problem.unwhiten @ best.theta, best.value
    unbounded = _review(problem, design, best, others, method)
    if method == "PL":
        converged = best.converged and not unbounded.any()
        confint, covariance, sample = _intervals(problem, best, unbounded, confint, bootit, rng, quiet)
        iterations = 0 if confint == "none" else bootit
    else:
        if settings.sigma is not None and best.converged and not unbounded.any():
            spread = (problem.unwhiten @ best.inverse @ problem.unwhiten.T)[:-1, :-1]
            check_prior(estimate[:-1], spread, design.names, settings.sigma)
        sample = Chain(design, sampler, settings, rng, quiet).run(estimate if best.converged else None)
        converged, confint, iterations = check_chain(sample, names, settings), "HPD", len(sample)
        converged = converged and (settings.sigma is not None or not unbounded[:-1].any())
        estimate, covariance = sample.mean(axis=0), np.atleast_2d(np.cov(sample.T))
        objective = float(problem.evaluate(z[None], np.linalg.solve(problem.unwhiten, estimate))[0][0])
    return AutologisticFit(
        _design=design,
        C=graph,
        _family="binomial",
        method=method,
        interval_type=confint,
        _estimate=pd.Series(estimate, names),
        _covariance=covariance,
        sample=None if sample is None else pd.DataFrame(sample, columns=names),
        objective=objective,
        iterations=iterations,
        converged=converged,
        _areas=areas,
    )


def _review(
    problem: Pseudolikelihood, design: Design, best: PseudoOptimum, others: list[PseudoOptimum], method: str
) -> Array:
    """Warn of what is amiss with the estimate, and tell which parameters have no finite one."""
    names, eta = np.array([*design.names, "eta"]), best.theta[-1]
    unbounded = flat_parameters(
        problem.unwhiten @ np.c_[best.flat, problem.separation(design.y, best)], design.X
    )
    if unbounded.any():
        effect = {
            "PL": "The values shown for them are arbitrary and have no intervals; the fitted probabilities "
            'hold. Remove the covariate at fault, or use method="Bayes" with a small `sigma`.',
            "Bayes": "Their posterior rests on the prior, so choose `sigma` and `eta_max` with care.",
        }
        note = separation_note(names[unbounded], "the covariates or the neighbours")
        warn(note + effect[method], ConvergenceWarning)
    elif not best.converged and method == "PL":
        warn("The pseudolikelihood did not converge. Try fewer covariates.", ConvergenceWarning)
    if eta < 0 and not unbounded[-1]:
        effect = {
            "PL": "Estimates and intervals still hold. If the interval of eta covers 0, ordinary logistic "
            "regression may be enough.",
            "Bayes": 'The prior rules this out, so the posterior leans on 0. method="PL" allows either sign.',
        }
        warn(
            f"The pseudolikelihood estimate of eta is negative ({eta:.3g}): neighbours are less alike than "
            f"the covariates imply. {effect[method]}"
        )
    for other in others:
        if best.converged and other.converged:
            at = ", ".join(
                f"{k} = {v:.3g}" for k, v in zip(names, problem.unwhiten @ other.theta, strict=True)
            )
            warn(
                f"The pseudolikelihood has a second maximum nearly as high, at {at}. Dependence is too "
                "strong for the data to fix the coefficients, and intervals may miss the other maximum.",
                ConvergenceWarning,
            )
            break
    return unbounded


def _intervals(
    problem: Pseudolikelihood, best: PseudoOptimum, unbounded: Array, confint: str, *simulation: Any
) -> tuple[str, Array, Array | None]:
    """Return the kind of intervals that could be made, the covariance, and any bootstrap sample."""
    try:
        if confint == "bootstrap" and not unbounded.any():
            return confint, *problem.bootstrap(best, *simulation)
        if confint != "none" and not unbounded[-1]:  # a refit would be separated too, so no bootstrap
            return "sandwich", masked(problem.sandwich(best, *simulation), unbounded), None
    except CoalescenceError as error:
        warn(f"The fit has estimates but no intervals. {error}", ConvergenceWarning)
    return "none", np.full(best.inverse.shape, np.nan), None

"""The one pipeline behind `spglm`, `splm`, `spgautor` and `spautor`."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ConvergenceWarning, listing, warn
from ..._types import Array, GraphLike
from ...families import FAMILIES
from ...formula.design import Design, as_table, build_design, check_rank
from .correlation import AREAL, KERNELS
from .dense import check_size
from .field import Field, areal_graph
from .fit import SpmodelFit
from .initial import check_effects
from .objective import Objective
from .optimum import maximise
from .settings import Settings
from .sites import Groups, locate
from .space import residual_spread


def estimate(formula: str, data: Any, settings: Settings, C: GraphLike | None, quiet: bool) -> SpmodelFit:
    """Check the data, maximise the likelihood, and warn if the result needs care."""
    data = as_table(data)
    design, kind = build_design(formula, data, FAMILIES[settings.family]), settings.spcov_type
    _check_outcomes(design, kind)
    coordinates, crs = _coordinates(data, settings)
    graph = areal_graph(C, data, kind, settings.row_st) if kind in AREAL else None
    field = None if graph is None else Field(kind, graph, settings.row_st)
    groups = Groups(data, settings.random, settings.partition_factor)
    names, fixed = _parameters(settings, field, list(groups.levels))
    free = [name for name in names if name not in fixed]
    objective = Objective(design, settings, groups.sites(data, coordinates), field, fixed.get("ie") != 0)
    if field is not None and "extra" in free and not field.islands[design.observed].any():
        free.remove("extra")
        fixed["extra"] = residual_spread(objective)
        warn(
            f"No island has an outcome, so their variance is set to {fixed['extra']:.3g}, that of the "
            "residuals. It affects only their predictions; give `extra` in `spcov_initial` to choose it."
        )
    best = maximise(objective, fixed, free, quiet)
    values = best.values
    try:
        found = objective.evaluate(values, [], best.eta, settings.estmethod == "reml")
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"The covariance is singular at {values}. Give a larger `ie` in `spcov_initial`, or estimate it."
        ) from error
    solution, basis = found.solution, objective.basis
    read = [*design.data.columns, *groups.columns, *(settings.xcoord, settings.ycoord)]
    fit = SpmodelFit(
        _design=design,
        _settings=settings,
        _table=pd.DataFrame(data[[name for name in dict.fromkeys(read) if name in data.columns]]).copy(),
        _coordinates=coordinates,
        _crs=crs,
        C=graph,
        params=pd.Series({name: (values | fixed)[name] for name in names}, dtype=float),
        estimated=free,
        boundary=best.boundary,
        converged=bool(best.converged and solution.converged and not objective.separated),
        loglik=-found.value / 2,
        _coefficients=basis @ solution.coef,
        _covariance=basis @ solution.coef_covariance @ basis.T,
        _eta=objective.y if settings.gaussian else solution.eta,
    )
    # For update(), which may need other columns, or a graph that this covariance type did not use.
    vars(fit).update(_data=data.copy(), _unused_graph=C if graph is None else None)
    _report(fit, objective)
    return fit


def _check_outcomes(design: Design, kind: str) -> None:
    rows = design.informative
    n, p = int(design.observed.sum()), len(design.names)
    if n <= max(p, 1):
        raise ValueError(f"The model has {p} coefficients but only {n} rows with an outcome. It needs more.")
    if kind in KERNELS:
        check_size(n)
    if not rows.all():
        check_rank(design.X[rows], design.names, " among the rows with an outcome")


def _coordinates(data: pd.DataFrame, settings: Settings) -> tuple[Array | None, str | None]:
    kernel = KERNELS.get(settings.spcov_type)
    if kernel is None:
        return None, None
    coordinates, crs = locate(data, settings.xcoord, settings.ycoord)
    if kernel.one_dimensional and np.ptp(coordinates[:, 1]) > 0:
        warn(
            f"The {settings.spcov_type!r} covariance is valid only along a line, so it uses x and ignores y."
        )
    return coordinates, crs


def _parameters(
    settings: Settings, field: Field | None, effects: list[str]
) -> tuple[list[str], dict[str, float]]:
    """Return the names of a model's parameters, and the values of those that are not estimated."""
    kind, initial = settings.spcov_type, settings.initial
    kernel, given = KERNELS.get(kind), initial.values
    if settings.randcov_initial:
        check_effects(settings.randcov_initial.values, effects, "randcov_initial")
    names, fixed = ["de", "ie"], {name: given[name] for name in initial.known}
    if field is not None:
        field.check(given)
        names += ["range"] + ["extra"] * bool(field.islands.any())
        fixed |= {} if "ie" in given else {"ie": 0.0}
    elif kernel is not None:
        names += ["range"] + ["extra"] * bool(kernel.extra)
        names += ["rotate", "scale"] * bool(settings.anisotropy or {"rotate", "scale"} & set(given))
        if fixed.get("scale") == 1:  # a circle has no direction
            fixed.setdefault("rotate", 0.0)
    else:
        fixed["de"] = 0.0
        if kind == "none" and not settings.gaussian:
            if given.get("ie", 0) != 0:
                raise ValueError("A GLM with spcov_type='none' has no `ie`. Use spcov_type='ie'.")
            fixed["ie"] = 0.0
    if settings.gaussian and fixed.get("de") == fixed.get("ie") == 0:
        raise ValueError("With `de` and `ie` both 0 the outcome has no variance. Estimate `ie`, or raise it.")
    names += effects + ["dispersion"] * (FAMILIES[settings.family].has_dispersion and not settings.gaussian)
    return names, {name: value for name, value in fixed.items() if name in names}


def _report(fit: SpmodelFit, objective: Objective) -> None:
    """Warn of separation, of a search that did not converge, or of an estimate on a boundary."""
    if objective.separated:
        scaled = np.sqrt(fit._covariance.diagonal()) * np.abs(fit._design.X).max(axis=0)
        culprits = listing(np.array(fit._design.names)[scaled >= 0.1 * scaled.max()])
        warn(
            f"The fit has not converged: the coefficients {culprits} have no finite estimate, because they "
            "separate the zeros (or the successes) from the other outcomes. Merge or drop these covariates.",
            ConvergenceWarning,
        )
    elif not fit.converged:
        warn(
            "The search for the covariance parameters has not converged. Raise `maxit`, give starting values "
            "in `spcov_initial`, or simplify the covariance.",
            ConvergenceWarning,
        )
    if fit.boundary:
        remedy = "A simpler covariance, or fixing the value in `spcov_initial`, may fit as well."
        if fit.estmethod == "ml" and not fit._settings.gaussian and fit.boundary.get("de") == "lower":
            remedy = "The ML objective of a GLM favours vanishing variances: use estmethod='reml'."
        warn(f"The estimate is on a boundary: {fit._boundary_text()}. {remedy}", ConvergenceWarning)

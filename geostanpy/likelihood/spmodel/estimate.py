"""The one pipeline behind `spglm`, `splm`, `spgautor` and `spautor`."""

import warnings
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..._errors import ConvergenceWarning, listing, warn
from ..._types import Array, GraphLike
from ...families import FAMILIES
from ...formula.design import Design, as_table, build_design, check_rank
from ...graph.areas import find_areas
from .correlation import AREAL, KERNELS, OSCILLATING
from .dense import check_size
from .field import ArealField, areal_graph
from .initial import Initial, check_effects
from .local_options import strain, suggest_local
from .objective import Objective
from .optimum import Optimum, maximum_likelihood
from .semivariogram import fit_semivariogram
from .settings import SpmodelSettings, make_settings
from .sites import RandomGroups, locate
from .space import residual_spread
from .state import State
from .stored import Estimates, SpmodelInputs

F = TypeVar("F", bound=Estimates)


def fit_model(
    cls: type[F],
    model: str,
    formula: str,
    data: pd.DataFrame,
    *,
    C: GraphLike | None = None,
    quiet: bool = False,
    **options: Any,
) -> Any:
    """Fit a model from the arguments of its function; for a list of covariances, a dict of fits by type."""
    choices, data = _choices(options), as_table(data)
    fits = {}
    for settings in [make_settings(model, **options | choice) for choice in choices or [{}]]:
        label = f" This concerns spcov_type={settings.spcov_type!r}." * bool(choices)
        fit = fits[settings.spcov_type] = estimate(cls, _prepare(formula, data, settings, C), quiet, label)
        # For update(), which may need other columns, or a graph that this covariance type did not use.
        vars(fit).update(_data=data.copy(), _unused_graph=C if fit.C is None else None)
    return fits if choices else fit


def _choices(options: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the covariance of each model, if several were asked for."""
    names = "spcov_type", "spcov_initial"
    lists = {name: options[name] for name in names if isinstance(options[name], list | tuple)}
    if len({len(items) for items in lists.values()}) > 1:
        raise ValueError("The lists `spcov_type` and `spcov_initial` must have the same length.")
    for name, items in lists.items():
        kinds = [str(item.kind if isinstance(item, Initial) else item) for item in items if item is not None]
        if not kinds or len(set(kinds)) < len(kinds):
            raise ValueError(f"The list `{name}` must name at least one covariance type, and none twice.")
    return [dict(zip(lists, items, strict=True)) for items in zip(*lists.values(), strict=True)]


def _prepare(
    formula: str, data: pd.DataFrame, settings: SpmodelSettings, C: GraphLike | None
) -> SpmodelInputs:
    design, kind = build_design(formula, data, FAMILIES[settings.family]), settings.spcov_type
    _check_outcomes(design)
    if kind in KERNELS and not settings.neighbors:
        check_size(n := int(design.observed.sum()))
        if settings.local is None:
            suggest_local(n, kind, settings.gaussian)
    coordinates, crs = _coordinates(data, settings)
    if kind in AREAL:
        areas, graph = areal_graph(C, data, kind, settings.row_st, settings.area)
    else:
        areas, graph = find_areas(data, settings.area), None
    grouping = RandomGroups(data, settings.random, settings.partition_factor).columns
    read = [*design.data.columns, *grouping, settings.xcoord, settings.ycoord, settings.area]
    table = pd.DataFrame(data[[name for name in dict.fromkeys(read) if name in data.columns]]).copy()
    return SpmodelInputs(design, settings, table, coordinates, crs, graph, _areas=areas)


def refitted(fit: F, y: Array | None = None, **changes: Any) -> F:
    """Fit the same model to other outcomes, or with other settings, without any warning."""
    design = fit._design if y is None else replace(fit._design, y=y)
    _check_outcomes(design)
    inputs = replace(
        SpmodelInputs(**fit._inputs), _design=design, _settings=replace(fit._settings, **changes)
    )
    with warnings.catch_warnings(action="ignore"):
        return estimate(type(fit), inputs, True)


def estimate(cls: type[F], inputs: SpmodelInputs, quiet: bool, label: str = "") -> F:
    """Estimate the parameters, and warn if the result needs care; `label` ends each warning."""
    design, settings, (groups, sites, field) = inputs._design, inputs._settings, inputs._layout()
    names, fixed = _parameters(settings, field, list(groups.levels))
    free = [name for name in names if name not in fixed]
    objective = Objective(design, settings, sites, field, fixed.get("ie") != 0)
    if settings.gaussian and field is not None and not objective.nugget and objective.shared:
        raise ValueError("With several rows in an area the model needs noise. Do not fix `ie` at 0.")
    if field is not None and "extra" in free and not field.islands[objective.sites.areas].any():
        free.remove("extra")
        fixed["extra"] = residual_spread(objective)
        warn(
            f"No island has an outcome, so their variance is set to {fixed['extra']:.3g}, that of the "
            "residuals. It affects only their predictions; give `extra` in `spcov_initial` to choose it."
        )
    by_likelihood = settings.estmethod != "sv-wls"
    best = (
        maximum_likelihood(objective, fixed, free, quiet)
        if by_likelihood
        else fit_semivariogram(objective, fixed, free)
    )
    values = best.values
    try:
        found = objective.evaluate(values, [], best.eta, settings.estmethod == "reml")
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"The covariance is singular at {values}. Give a larger `ie` in `spcov_initial`, or estimate it."
        ) from error
    solution, basis = found.solution, objective.basis
    fit = cls(
        **inputs._inputs,
        params=pd.Series({name: (values | fixed)[name] for name in names}, dtype=float),
        estimated=free,
        boundary=best.boundary,
        converged=bool(best.converged and solution.converged and not objective.separated),
        loglik=-found.value / 2 if by_likelihood else np.nan,
        _coefficients=basis @ solution.coef,
        _covariance=basis @ solution.coef_covariance @ basis.T,
        _eta=objective.y if settings.gaussian else solution.eta,
        _floors=objective.floors,
    )
    if settings.neighbors:  # predictions need the neighbours and the solution, which take long to find again
        state = State(design, objective, groups, sites, fit.params.to_dict(), fit._eta)
        state.solution = solution
        vars(fit)["_state"] = state
    for message in _cautions(fit, objective) + _rivals(fit, objective, best) + strain(solution):
        warn(message + label, ConvergenceWarning)
    return fit


def _check_outcomes(design: Design) -> None:
    rows = design.informative
    n, p = int(design.observed.sum()), len(design.names)
    if n <= max(p, 1):
        raise ValueError(f"The model has {p} coefficients but only {n} rows with an outcome. It needs more.")
    if not rows.all():
        check_rank(design.X[rows], design.names, " among the rows with an outcome")


def _coordinates(data: pd.DataFrame, settings: SpmodelSettings) -> tuple[Array | None, str | None]:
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
    settings: SpmodelSettings, field: ArealField | None, effects: list[str]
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
        noisy = settings.gaussian and settings.area is not None
        fixed |= {} if "ie" in given or noisy else {"ie": 0.0}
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


def _cautions(fit: Estimates, objective: Objective) -> list[str]:
    """Describe separation, a search that did not converge, or an estimate on a boundary."""
    messages = []
    if objective.separated:
        scaled = np.sqrt(fit._covariance.diagonal()) * np.abs(fit._design.X).max(axis=0)
        culprits = listing(np.array(fit._design.names)[scaled >= 0.1 * scaled.max()])
        messages.append(
            f"The fit has not converged: the coefficients {culprits} have no finite estimate, because they "
            "separate the zeros (or the successes) from the other outcomes. Merge or drop these covariates."
        )
    elif not fit.converged:
        messages.append(
            "The search for the covariance parameters has not converged. Raise `maxit`, give starting values "
            "in `spcov_initial`, or simplify the covariance."
        )
    if fit.boundary:
        remedy = "A simpler covariance, or fixing the value in `spcov_initial`, may fit as well."
        if fit._unbounded:
            remedy = "The ML objective of this model favours vanishing variances: use estmethod='reml'."
        messages.append(f"The estimate is on a boundary: {fit._boundary_text()}. {remedy}")
    return messages


def _rivals(fit: Estimates, objective: Objective, best: Optimum) -> list[str]:
    """Describe a second peak of the likelihood, if it would change what is said of a covariate."""
    slopes, basis = np.array(fit._design.names) != "intercept", objective.basis
    slopes |= not slopes.any()
    se = np.sqrt(fit._covariance.diagonal())
    for rival in best.rivals:
        other = objective.solve(rival.values, rival.eta)
        moved = np.abs(basis @ other.coef - fit._coefficients) / se
        widened = np.sqrt((basis @ other.coef_covariance @ basis.T).diagonal()) / se
        if (changed := slopes & ((moved > 0.5) | (np.abs(np.log(widened)) > np.log(1.5)))).any():
            where = ", ".join(f"{name} = {rival.values[name]:.3g}" for name in fit.estimated)
            return [
                f"The likelihood has a rival peak, only {best.loglik - rival.loglik:.2f} lower, at {where}. "
                f"There the estimate or standard error of {listing(np.array(fit._design.names)[changed])} "
                "differs. Use summary(uncertainty='integrated'), or fix a parameter in `spcov_initial`."
            ]
    if best.rivals and fit.spcov_type in OSCILLATING:
        return [
            "The likelihood has rival peaks at several wavelengths, and the search may have missed a higher "
            "one. Fix `range` in `spcov_initial`, or use a covariance that does not oscillate."
        ]
    return []

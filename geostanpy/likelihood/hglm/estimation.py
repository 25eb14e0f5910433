"""From a checked model to the augmented one, and from its solution to the fields of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from ..._errors import check_between, check_choice
from ..._runtime import progress_bar
from ..._types import Array
from ...families import Family
from ...formula.design import Design, check_rank
from ...glm.deviance import expected_weights, unit_deviance
from ...glm.fit import quadratic_forms
from ...glm.fitting import FLAT_PRECISION, GLMResult, fit_glm
from ...glm.separation import ARBITRARY, separation_note
from ...latent.assembly import Assembly
from .components import AugmentedRows, Field
from .inference import adjustments, diagnose, dispersion_table, likelihoods, rival_notes
from .search import Search, Solution
from .system import AugmentedModel, EqlState
from .terms import CONJUGATE, RandomTerm, first_rows


@dataclass
class Estimation:
    """A model with its data. The arguments are those of `hglm`, checked and matched to the rows."""

    design: Design
    family: Family
    terms: list[RandomTerm]
    weights: Array
    fix_disp: float | None
    disp: Design | None
    method: str
    conv: float = 1e-12
    maxit: int = 200

    @cached_property
    def plain(self) -> GLMResult:
        """The fit with no random effects."""
        design, used = self.design, self.design.informative
        if used.sum() <= max(len(design.names), 1):
            raise ValueError(f"Only {used.sum()} rows have an outcome, too few for this model.")
        check_rank(design.X[used], design.names, " with an outcome")
        return fit_glm(
            design.X, design.y, self.family, trials=design.trials, offset=design.offset, dispersion=1.0
        )

    @cached_property
    def model(self) -> AugmentedModel:
        """The augmented model. Its coefficients are the move from `plain`, in the directions that have one.

        Those with no finite estimate therefore stay where `plain` left them, however the search goes.
        """
        design, family, plain, used = self.design, self.family, self.plain, self.design.informative
        y, weights, eta = design.y[used], self.weights[used], plain.eta[used]
        trials = np.ones(len(y)) if design.trials is None else design.trials[used]
        residual, variance = _guesses(
            family, y, trials, weights, eta, self.fix_disp, plain.rank < len(plain.coef)
        )
        if self.fix_disp is None:
            spread = _predictor(self.disp, np.flatnonzero(used))
        else:
            spread = np.empty((len(y), 0)), np.full(len(y), np.log(self.fix_disp))
        components: list[AugmentedRows | Field] = [
            AugmentedRows(family, y, trials, weights, *spread, residual)
        ]
        assembly = Assembly(self.terms, len(design.y))
        Z = assembly.Z[used]
        for term, place in zip(self.terms, assembly.places, strict=True):
            squares = np.bincount(Z.indices, Z.data**2, Z.shape[1])[place]
            if np.count_nonzero(squares) < 2:
                raise ValueError(f"The random term {term.name!r} needs outcomes in at least two groups.")
            components.append(_component(term, variance / len(self.terms), squares.sum() / len(y)))
        X = design.X[used] @ plain.basis[:, : plain.rank]
        return AugmentedModel(X, Z, eta, components, assembly, self.method == "EQL1" and family.is_count)

    def require_density(self, purpose: str) -> None:
        """Refuse counts that have only a quasi-likelihood."""
        if self.family.is_count and self.fix_disp != 1:
            raise ValueError(
                f"{purpose} needs a likelihood, which counts have only with `fix_disp=1`. Pass that, and "
                "add the term `IID()` if they are overdispersed."
            )

    def solve(
        self, start: Any = None, quiet: bool = True, without: tuple[int, ...] = (), settled: bool = False
    ) -> Solution:
        """Find the best solution, from any named `start`, with the variances of some terms held at zero.

        With `settled` there is one search only: `start` is the best solution, or no term is left.
        """
        model = self.model
        first, lower, upper = self._start(start), model.joined("lower"), model.joined("upper")
        if len(self.plain.coef) and not self.plain.rank:
            lower, upper = (
                first.copy(),
                first.copy(),
            )  # all rows are separated, and none is left to learn from
            without = tuple(range(len(self.terms)))
        for k in without:
            own, component = model.parameters[k + 1], model.components[k + 1]
            lower[own] = upper[own] = component.start - 20 * component.up
        try:
            with progress_bar("hglm", quiet, unit=" steps") as bar:
                search = Search(model, lower, upper, self.maxit, bar.update)
                return (
                    search.solve(first, self.conv, self.maxit) if settled else search.best(first, self.conv)
                )
        except np.linalg.LinAlgError as error:
            cause = "the outcome and offset" if start is None else "`start`, the outcome and the offset"
            raise ValueError(f"The model cannot be fitted. Check {cause} for extreme values.") from error

    def results(self, start: Any = None, quiet: bool = True) -> dict[str, Any]:
        """Return the fields of the fit."""
        solution, model, plain, design = self.solve(start, quiet), self.model, self.plain, self.design
        state, normal, flat = solution.state, solution.state.normal, len(plain.coef) - plain.rank
        covariance, notes = diagnose(model, solution, self._names)
        notes += rival_notes(solution)
        if not solution.converged:
            notes.insert(0, "The search did not converge. Raise `maxit`, or simplify the random terms.")
        if flat:
            notes.insert(0, separation_note(np.array(design.names)[plain.unbounded]) + ARBITRARY)
        labels = [
            ["theta0", "theta1"] if k in model.fields else own.names if own else ["intercept"][: len(c.start)]
            for k, (own, c) in enumerate(zip(self._predictors, model.components, strict=True))
        ]
        table = self._parameters(state, covariance)
        params = table.pop("value").rename(None)
        if self.fix_disp is not None:
            params["dispersion"] = self.fix_disp
        leverage = np.full(len(design.y), np.nan)
        leverage[design.informative] = normal.leverage[model.row_places[0]]
        basis, finite = plain.basis, plain.basis[:, : plain.rank]
        vcov = linalg.block_diag(normal.coef_covariance, np.eye(flat) / FLAT_PRECISION)
        through_beta = quadratic_forms(normal.shift, normal.coef_covariance)
        return {
            "_design": design,
            "_family": self.family.name,
            "method": self.method,
            "_terms": self.terms,
            "_weights": self.weights,
            "_beta": plain.coef + finite @ state.beta,
            "_beta_vcov": basis @ vcov @ basis.T,
            "_effects": state.v,
            "_effect_variance": normal.inverse[model.analysis.diagonal_positions] + through_beta,
            "_effect_precision": normal.A,
            "_effect_slopes": normal.shift @ np.linalg.inv(basis)[: plain.rank],
            "_leverage": leverage,
            "params": params,
            "_search_scale": table,
            "dispersion_model": dispersion_table(model, state, covariance, self._names, labels),
            "likelihood": likelihoods(model, state, basis),
            "df": round(state.freedom[0]),
            "converged": solution.converged and not flat,
            "iterations": solution.iterations,
            "notes": notes,
            "_disp": self.disp,
            "_unbounded": plain.unbounded,
            "_adjustments": adjustments(model, state, covariance, finite),
        }

    @property
    def _names(self) -> list[str]:
        return ["residual", *(term.name for term in self.terms)]

    @property
    def _predictors(self) -> list[Design | None]:
        return [self.disp, *(term.disp for term in self.terms)]

    def _scales(self, k: int) -> dict[str, tuple[float, float]]:
        """Name the parameters of a component, with the range of each."""
        component, predictor, name = self.model.components[k], self._predictors[k], self._names[k]
        label = f"lambda.{name}" if k else "dispersion"
        if isinstance(component, Field):
            suffix = f".{name}" if len(self.model.fields) > 1 else ""
            return {f"tau{suffix}": (0, np.inf), f"rho{suffix}": component.limits}
        if predictor is not None:
            return {f"log_{label}.{column}": (-np.inf, np.inf) for column in predictor.names}
        return {label: (0, np.inf)} if len(component.start) else {}

    def _parameters(self, state: EqlState, covariance: Array) -> pd.DataFrame:
        """Tabulate the estimated dispersion parameters, with the residual's last."""
        records: dict[str, tuple[float, ...]] = {}
        for k in [*range(1, len(self._names)), 0]:
            own, jacobian = self.model.parameters[k], self.model.components[k].transform
            estimates = jacobian @ state.psi[own]
            errors = np.sqrt(quadratic_forms(jacobian, covariance[own, own]))
            if k in self.model.fields:  # tau has a standard error even with rho at its limit
                errors = np.sqrt(np.diag(covariance)[own])
            for (name, limits), estimate, se in zip(self._scales(k).items(), estimates, errors, strict=True):
                records[name] = float(from_open(estimate, *limits)), estimate, se, *limits
        return pd.DataFrame.from_dict(records, "index", float, ["value", "estimate", "se", "low", "high"])

    def _start(self, start: Any) -> Array:
        """Return the search's first point: the default, with any values that the user names."""
        model, psi = self.model, self.model.joined("start")
        if start is None:
            return psi
        if not isinstance(start, Mapping | pd.Series):
            raise ValueError("`start` must give values by their names in `params`, as in {'tau': 0.1}.")
        scales, given = [self._scales(k) for k in range(len(self._names))], dict(start.items())
        # A fixed dispersion is among an earlier fit's `params`, and may be passed along.
        known = [name for ranges in scales for name in ranges] + ["dispersion"] * (self.fix_disp is not None)
        for name in given:
            check_choice(name, known, "name in `start`")
        for component, own, ranges in zip(model.components, model.parameters, scales, strict=True):
            values = component.transform @ psi[own]
            for j, (name, limits) in enumerate(ranges.items()):
                if name in given:
                    values[j] = _to_open(check_between(given[name], f"start[{name!r}]", *limits), *limits)
            psi[own] = np.linalg.solve(component.transform, values)
        return psi


def from_open(value: Any, low: float, high: float) -> Any:
    """Map the whole line to a parameter's range: by the logistic or exponential function, or not at all."""
    if np.isfinite(high):
        return high * special.expit(value) + low * special.expit(-value)
    return np.exp(np.minimum(value, 700)) if np.isfinite(low) else value


def _to_open(value: float, low: float, high: float) -> float:
    if np.isfinite(high):
        return float(np.log((value - low) / (high - value)))
    return float(np.log(value)) if np.isfinite(low) else value


def _guesses(
    family: Family,
    y: Array,
    trials: Array,
    weights: Array,
    eta: Array,
    fix_disp: float | None,
    separated: bool,
) -> tuple[float, float]:
    """Share the deviance of the plain GLM between the residual and the effects, on the scale of each."""
    deviance = float(np.mean(weights * unit_deviance(family, y, eta, trials, 1.0)))
    rounding = 1e-26 * np.mean(weights * y**2 if family.link == "identity" else 1e12)
    if fix_disp is None and deviance <= rounding and not separated:
        raise ValueError("The covariates fit the outcome exactly, so there is no dispersion to estimate.")
    residual = max(deviance, fix_disp or 0, 1e-8 * separated) / 2
    variance = residual / float(np.mean(weights * expected_weights(family, eta, trials, 1.0)))
    return residual, variance if family.link == "identity" else min(variance, 1.0)


def _predictor(design: Design | None, rows: Array) -> tuple[Array, Array]:
    """Return the matrix and offset of a log dispersion, at the given rows of the data."""
    if design is None:
        return np.ones((len(rows), 1)), np.zeros(len(rows))
    if not design.names:
        raise ValueError(f"The `disp` formula {design.formula!r} needs an intercept or a covariate.")
    check_rank(design.X[rows], design.names, " in `disp`")
    return design.X[rows], design.offset[rows]


def _component(term: RandomTerm, guess: float, square: float) -> AugmentedRows | Field:
    """Start a term that adds the variance `guess` to rows whose entries in Z have this mean `square`."""
    if term.graph is not None:
        return Field(term, term.graph, guess / square)
    (family, mean, unit), ones = CONJUGATE[term.kind], np.ones(len(term.levels))
    if term.kind == "gaussian":  # put its rows on the scale of the data's, whatever the unit of a slope
        unit = np.sqrt(square)
    spread = _predictor(term.disp, np.arange(len(ones)) if term.disp is None else first_rows(term.codes))
    rows = AugmentedRows(family, mean * ones, ones, ones / unit**2, *spread, guess / square)
    rows.unit = unit
    return rows

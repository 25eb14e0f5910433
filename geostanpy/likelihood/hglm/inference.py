"""Standard errors of the dispersion parameters, likelihoods, and the ways a fit can be degenerate."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

from ..._types import Array
from ...glm.fit import quadratic_forms
from ...glm.intervals import satterthwaite
from ...graph.cholesky import Cholesky
from ...graph.core import is_symmetric
from .components import AugmentedRows, Field
from .search import Solution
from .system import AugmentedModel, EqlState


def diagnose(model: AugmentedModel, solution: Solution, names: list[str]) -> tuple[Array, list[str]]:
    """Return the covariance of the search parameters, NaN where it is meaningless, and say why."""
    state, notes = solution.state, []
    regular = np.ones(len(state.psi), bool)
    for k, (name, own) in enumerate(zip(names, model.parameters, strict=True)):
        edge = solution.edge[own]
        if k in model.fields and edge[1]:
            notes.append(f"rho of {name!r} is at its {'upper' if edge[1] > 0 else 'lower'} limit.")
            regular[own.start + 1], edge = False, edge[:1]
        if edge.any() or (len(edge) and state.freedom[k] < 1e-4):
            regular[own] = False
            if not edge.any():
                notes.append(f"The dispersion of {name!r} is zero, or confounded with the covariates.")
            elif k in model.rows and len(edge) > 1:
                notes.append(f"The dispersion of {name!r} is zero or infinite for some covariate values.")
            else:
                notes.append(
                    f"The dispersion of {name!r} is estimated as {'infinite' if edge[0] > 0 else 'zero'}."
                )
    covariance, block = np.full_like(state.information, np.nan), np.ix_(regular, regular)
    covariance[block] = _inverse(state.information[block])
    if solution.level or np.isnan(covariance[block]).any():
        notes.append("The data cannot tell the dispersion parameters apart.")
    return covariance, notes


def rival_notes(solution: Solution) -> list[str]:
    """Tell of another solution that fits nearly as well, if it would change what is said of a coefficient."""
    best, covariance = solution.state, solution.state.normal.coef_covariance
    for rival in solution.rivals if len(best.beta) else []:
        gap, ratios = rival.beta - best.beta, linalg.eigvalsh(rival.normal.coef_covariance, covariance)
        if gap @ np.linalg.solve(covariance, gap) > 0.5**2 or np.abs(np.log(ratios)).max() > 2 * np.log(1.5):
            return [
                "Another solution for the dispersions fits nearly as well (its log likelihood is "
                f"{max(best.loglik - rival.loglik, 0):.2f} lower) and gives other coefficients or standard "
                "errors. Fix the residual dispersion with `fix_disp`, or simplify the random terms."
            ]
    return []


def adjustments(model: AugmentedModel, state: EqlState, covariance: Array, basis: Array) -> Array:
    """Return, as two columns, each coefficient's bias and Satterthwaite's degrees of freedom.

    The bias is that which EQL1 removes from counts, to first order. `covariance` is that of the dispersion
    parameters, and `basis` maps the model's coefficients to the user's.
    """
    normal, bias = state.normal, np.zeros(len(basis))
    spread = normal.coef_covariance @ basis.T
    if model.rows[0].family.is_count and not model.corrected:
        bias = normal.correction(state.scale * model.by_row("derivatives", state.eta)[2]) @ spread
    slopes, moved = np.zeros((len(state.psi), len(basis))), (normal.reduced @ spread) ** 2
    for k, rows in model.rows.items():
        at = model.row_places[k]
        slopes[model.parameters[k]] = (rows.X.T * normal.weights[at]) @ moved[at]
    for k, field in model.fields.items():
        shift = normal.shift[model.columns[k]] @ spread
        squares = [np.sum(shift * (M @ shift), axis=0) for M in field.basis]
        slopes[model.parameters[k]] = -state.precisions[k].slopes @ squares
    relative = slopes.T / np.maximum(np.sum(basis.T * spread, axis=0), 1e-300)[:, None]
    return np.c_[bias, satterthwaite(quadratic_forms(relative, np.nan_to_num(covariance)))]


def dispersion_table(
    model: AugmentedModel, state: EqlState, covariance: Array, names: list[str], labels: list[list[str]]
) -> pd.DataFrame:
    """Tabulate the coefficients of each component's dispersion model, with both kinds of standard error."""
    records = {}
    for k, component in enumerate(model.components):
        own = model.parameters[k]
        if isinstance(component, Field):
            estimate, jacobian = component.theta(state.psi[own])
        else:
            estimate, jacobian = component.transform @ state.psi[own], component.transform
        se = se_reml = np.sqrt(np.diag(jacobian @ covariance[own, own] @ jacobian.T))
        if isinstance(component, AugmentedRows):
            spare = 1 - state.normal.leverage[model.row_places[k]]
            inverse = _inverse(component.X.T @ (spare[:, None] * component.X) / 2)
            se = np.sqrt(np.diag(jacobian @ inverse @ jacobian.T))
        elif np.isfinite(se_reml).all() and is_symmetric(component.graph):
            se = np.sqrt(np.diag(_inverse(_field_information(model, state, k))))
        for j, label in enumerate(labels[k]):
            records[names[k], label] = estimate[j], np.nan if np.isnan(se_reml[j]) else se[j], se_reml[j]
    index = pd.MultiIndex.from_tuples(records, names=["term", "coefficient"])
    return pd.DataFrame(list(records.values()), index, ["estimate", "se", "se_reml"])


def likelihoods(model: AugmentedModel, state: EqlState, basis: Array) -> pd.Series:
    """Return the h-likelihood, its Laplace approximations over v and over (beta, v), and the cAIC.

    `basis` maps whitened coefficients to the user's.
    """
    parts, normal = [], state.normal
    for k, rows in model.rows.items():
        eta, phi = state.eta[model.row_places[k]], rows.dispersion(state.psi[model.parameters[k]])
        parts.append((_effect_density if k else _data_density)(rows, eta, phi).sum())
    for k, precision in state.precisions.items():
        u = state.v[model.columns[k]]
        square = precision.weights @ [u @ (M @ u) for M in model.fields[k].basis]
        parts.append((precision.factor.logdet - square - len(u) * np.log(2 * np.pi)) / 2)
    hlik = sum(parts)
    pvh = hlik - (normal.factor.logdet - len(state.v) * np.log(2 * np.pi)) / 2
    volume = np.linalg.slogdet(2 * np.pi * normal.coef_covariance)[1] / 2 + np.linalg.slogdet(basis)[1]
    effective = len(model.rows[0].y) - state.freedom[0]
    return pd.Series({"hlik": hlik, "pvh": pvh, "pbvh": pvh + volume, "cAIC": 2 * (effective - parts[0])})


def _data_density(rows: AugmentedRows, eta: Array, phi: Array) -> Array:
    if not rows.family.is_count:
        dispersion = 1 / phi if rows.family.name == "Gamma" else np.sqrt(phi)
        return rows.family.log_density(rows.y, eta, None, dispersion)
    if rows.X.size or rows.offset.any():  # a quasi-likelihood has no density
        return np.array(np.nan)
    return rows.weights * rows.family.log_density(rows.y, eta, rows.trials)


def _effect_density(rows: AugmentedRows, v: Array, dispersion: Array) -> Array:
    """Return the log density of independent effects, on the scale of the linear predictor."""
    shape = 1 / dispersion
    if rows.family.name == "poisson":
        return shape * (v - np.exp(v) + np.log(shape)) - special.gammaln(shape)
    if rows.family.name == "binomial":
        return shape * (v / 2 - np.logaddexp(0, v)) - special.betaln(shape / 2, shape / 2)
    return rows.family.log_density(0.0, v, None, np.sqrt(dispersion)) + np.log(rows.unit)


def _inverse(information: Array) -> Array:
    """Invert an information matrix, or return NaN if it is singular."""
    if np.all(np.diag(information) > 0):
        squares = np.sqrt(np.outer(np.diag(information), np.diag(information)))
        if np.all(np.linalg.eigvalsh(information / squares) > 1e-11):
            return np.linalg.inv(information / squares) / squares
    return np.full_like(information, np.nan)


def _field_information(model: AugmentedModel, state: EqlState, k: int) -> Array:
    """Return the information on theta of the gamma GLM in the eigenbasis of C, by traces alone.

    With N the prior less the posterior covariance of the field, its entries are ``2 tr(N C^j)`` for SAR
    and ``tr(N inv(Q) C^j) / 2`` for CAR, j = 0, 1, 2.
    """
    field, traces, precision, normal = model.fields[k], state.traces[k], state.precisions[k], state.normal
    if field.kind == "SAR":
        return np.array([[2 * traces[0], -traces[1]], [-traces[1], 2 * traces[2]]])
    at, (theta, _) = model.columns[k], field.theta(state.psi[model.parameters[k]])
    # tr(inv(Q) C inv(Q) C) is the derivative of -tr(inv(Q) C) by theta[1].
    rho = -theta[1] / theta[0]
    step = np.array([0, 1e-4 * theta[0] * min(abs(rho - limit) for limit in field.limits)])
    ahead, behind = (field.analysis.factor((precision.weights + d) @ field.values) for d in (step, -step))
    prior = field.values[1] @ (behind.inverse_values() - ahead.inverse_values()) / (2 * step[1])
    lagged = field.graph @ normal.shift[at]
    through_beta = np.sum(lagged @ normal.coef_covariance * precision.factor.solve(lagged))
    link = sparse.eye_array(len(state.v), format="csr")[:, at] @ field.graph
    Q = field.analysis.matrix(precision.weights @ field.values)
    second = prior - through_beta - _coupled_trace(normal.A, link, Q)
    # The lower powers follow from Q = theta[0] I + theta[1] C.
    first = (-traces[1] - theta[1] * second) / theta[0]
    return np.array([[(traces[0] - theta[1] * first) / theta[0], first], [first, second]]) / 2


def _coupled_trace(A: sparse.csr_array, E: sparse.csr_array, Q: sparse.csr_array) -> float:
    """Return ``tr(inv(A) E inv(Q) E')``.

    The inverse of ``[[A, e E], [e E', Q]]`` has the corner ``-e inv(A) E inv(Q)`` to first order. Nothing
    is subtracted, so e can be small enough for the higher orders to vanish in rounding.
    """
    small = 1e-16 * Q.diagonal().min() / E.max()
    analysis = Cholesky(sparse.block_array([[A, small * E], [small * E.T, Q]]))
    corner = analysis.factor(analysis.pattern.data).selected_inverse()[: A.shape[0], A.shape[0] :]
    return -corner.multiply(E).sum() / small

"""The augmented model at given dispersions: its mode, and the score and information of the dispersions.

The EQL fixed point sets to zero the scores of gamma GLMs on the leverages and deviances of the augmented
rows. For a field those rows lie in the graph's eigenbasis, but their sums are traces that a selected
inverse gives, so no eigenvectors are needed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import Array
from ...glm.fit import quadratic_forms
from ...latent.assembly import Assembly
from ...latent.mode import Hessian, LatentModel, find_mode
from ...latent.terms import incidence, spans
from .components import AugmentedRows, Field, FieldPrecision


class AugmentedModel:
    """What stays fixed during a fit.

    Parameters
    ----------
    X, Z, offset
        The linear predictor of the data, with `X` whitened.
    components : list of AugmentedRows or Field
        The data, then each term.
    assembly : Assembly
        That of the terms. The independent ones act through their pseudo-data, so their matrices go unused.
    corrected : bool
        Whether the coefficients maximise the Laplace approximation (EQL1), not the h-likelihood.

    Attributes
    ----------
    latent : LatentModel
        The data's rows, followed by the pseudo-data of the independent terms.
    """

    def __init__(
        self,
        X: Array,
        Z: sparse.csr_array,
        offset: Array,
        components: list[AugmentedRows | Field],
        assembly: Assembly,
        corrected: bool,
    ) -> None:
        self.components, self.corrected = components, corrected
        self.parameters = spans([len(component.start) for component in components])
        # Each of these is keyed by the component's position.
        self.rows = {k: c for k, c in enumerate(components) if isinstance(c, AugmentedRows)}
        self.fields = {k: c for k, c in enumerate(components) if isinstance(c, Field)}
        self.row_places = dict(zip(self.rows, spans([len(c.y) for c in self.rows.values()]), strict=True))
        self.columns = dict(enumerate(assembly.places, 1))

        size = Z.shape[1]
        own = [
            incidence(np.arange(size)[at], size) * self.rows[k].unit
            for k, at in self.columns.items()
            if k in self.rows
        ]
        Z = sparse.vstack([Z, *own], format="csr") if own else Z
        padding = Z.shape[0] - len(X)
        X, offset = np.pad(X, ((0, padding), (0, 0))), np.pad(offset, (0, padding))
        self.latent = LatentModel(Z, assembly.pattern, X, offset)
        self.analysis = self.latent.cholesky
        entries = assembly.entries(self.analysis)
        self.bases = {k: entries[assembly.part_places[k - 1]] for k in self.fields}

    def joined(self, name: str) -> Array:
        """Return the `start`, `lower` or `upper` value of every dispersion parameter."""
        return np.concatenate([getattr(component, name) for component in self.components])

    def by_row(self, method: str, eta: Array) -> Array:
        """Apply a method of `AugmentedRows` to every augmented row."""
        parts = [getattr(rows, method)(eta[self.row_places[k]]) for k, rows in self.rows.items()]
        return np.asarray(parts[0]) if len(parts) == 1 else np.hstack(parts)

    def predictor(self, beta: Array, v: Array) -> Array:
        """Return the linear predictor of every augmented row, less the offset."""
        return self.latent.X @ beta + self.latent.Z @ v


class NormalEquations(Hessian):
    """The augmented normal equations at weights w, with the effects eliminated.

    With ``A = Z' W Z + Q``, the effects have covariance ``inv(A) + shift coef_covariance shift'``.
    """

    def __init__(self, model: LatentModel, Q: sparse.csr_array, w: Array) -> None:
        super().__init__(model, Q, w, np.zeros((model.X.shape[1],) * 2))

    @property
    def A(self) -> sparse.csr_array:
        """The precision of the effects, given the coefficients."""
        return self.model.cholesky.matrix(self.Q.data + self.weights @ self.model.products)

    @cached_property
    def reduced(self) -> Array:
        """How each row's linear predictor moves with the coefficients, as the effects follow their mode."""
        return self.model.X - self.model.Z @ self.shift

    @cached_property
    def inverse(self) -> Array:
        """``inv(A)`` on the pattern."""
        return self.factor.inverse_values()

    @cached_property
    def conditional_variance(self) -> Array:
        """The variance of each row's linear predictor, given the coefficients."""
        return self.model.products @ self.inverse

    @cached_property
    def leverage(self) -> Array:
        """The hat value of each augmented row."""
        return self.weights * (
            self.conditional_variance + quadratic_forms(self.reduced, self.coef_covariance)
        )

    def correction(self, third: Array) -> Array:
        """Return the gradient of ``log|A| / 2`` by the coefficients, given the rows' third derivatives."""
        return -(self.conditional_variance * third) @ self.reduced / 2


class _Augmented:
    """For `find_mode`, both likelihood and problem: the unknowns are the move from `beta` and `v`.

    EQL1 tilts the h-likelihood by the gradient of ``log|A| / 2``, which is renewed with each factorisation.
    """

    def __init__(
        self, model: AugmentedModel, scale: Array, Q: sparse.csr_array, beta: Array, v: Array
    ) -> None:
        self.model, self.scale, self.Q, self.v = model, scale, Q, v
        self.eta, self.size = model.latent.offset + model.predictor(beta, v), len(beta) + len(v)
        self.tilt: Array = np.zeros(len(beta))
        self.level = 0.0
        self.tilted: NormalEquations | None = None

    def split(self, x: Array) -> tuple[Array, Array]:
        return x[: len(self.tilt)], x[len(self.tilt) :]

    def log_density(self, eta: Array) -> Array:
        return -0.5 * self.scale * self.model.by_row("deviance", eta)

    def derivatives(self, eta: Array) -> tuple[Array, ...]:
        return tuple(self.scale * self.model.by_row("derivatives", eta))

    def predictor(self, x: Array) -> Array:
        return self.model.predictor(*self.split(x))

    def penalty(self, x: Array) -> float:
        beta, move = self.split(x)
        return float((self.v + move) @ (self.Q @ (self.v + move)) + 2 * self.tilt @ beta + self.level)

    def hessian(self, weights: Array) -> NormalEquations:
        return NormalEquations(self.model.latent, self.Q, weights)

    def step(self, hessian: NormalEquations, x: Array, score: Array) -> Array:
        latent, (beta, move) = self.model.latent, self.split(x)
        if self.model.corrected and hessian is not self.tilted:
            tilt = hessian.correction(self.derivatives(self.eta + self.predictor(x))[2])
            self.level += 2 * float((self.tilt - tilt) @ beta)  # the loglik here stays as it was
            self.tilt, self.tilted = tilt, hessian
        gradient = latent.Zt @ score - self.Q @ (self.v + move), score @ latent.X - self.tilt
        return np.concatenate(hessian.solve(*gradient)[::-1])

    def mode(self) -> tuple[Array, Array, NormalEquations]:
        """Return the move to the mode, the linear predictor there, and the equations at expected weights."""
        families = {rows.family.name for rows in self.model.rows.values()}
        if families == {"gaussian"}:  # one step is exact, in any unit
            normal = self.hessian(self.scale)
            x = self.step(normal, np.zeros(self.size), self.derivatives(self.eta)[0])
            return x, self.eta + self.predictor(x), normal
        x, eta, normal, converged = find_mode(self, self, self.eta, self.eta, 1e-8)
        if not converged:
            raise np.linalg.LinAlgError("The effects did not converge.")
        if "Gamma" in families:
            normal = self.hessian(self.scale * self.model.by_row("expected", eta))
        return x, eta, normal


@dataclass
class EqlState:
    """The mode at dispersion parameters `psi`.

    Attributes
    ----------
    loglik : float
        The adjusted profile quasi-likelihood, up to a constant. With the mode held fixed its gradient is
        `score`; for a Gaussian model it is the restricted log likelihood.
    score, information : ndarray
        The EQL score of `psi`, and its average information (Gilmour, Thompson and Cullis, 1995).
    freedom : ndarray
        The degrees of freedom that each component's dispersion rests on: its rows' sum of 1 - leverage.
    traces : dict
        For each field, the trace of each basis matrix times the effects' prior less posterior covariance.
    """

    psi: Array
    beta: Array
    v: Array
    eta: Array
    normal: NormalEquations
    precisions: dict[int, FieldPrecision]
    scale: Array  # one over the dispersion of each augmented row
    loglik: float
    score: Array
    information: Array
    freedom: Array
    traces: dict[int, Array]
    drift: tuple[Array, Array]  # minus the derivatives of `v` and `beta` by `psi`


def evaluate(model: AugmentedModel, psi: Array, near: EqlState | None = None) -> EqlState:
    """Find the mode from a `near` one, and differentiate. Raises ``LinAlgError`` if there is none."""
    latent = model.latent
    scale = 1 / np.concatenate([rows.dispersion(psi[model.parameters[k]]) for k, rows in model.rows.items()])
    precisions = {k: field.precision(psi[model.parameters[k]]) for k, field in model.fields.items()}
    prior = sum(
        (p.weights @ model.bases[k] for k, p in precisions.items()), np.zeros(latent.products.shape[1])
    )
    beta, v = (near.beta, near.v) if near else (np.zeros(latent.X.shape[1]), np.zeros(latent.Z.shape[1]))
    if near and np.abs(move := psi - near.psi).max(initial=0) < 1:
        v, beta = v - near.drift[0] @ move, beta - near.drift[1] @ move
    problem = _Augmented(model, scale, model.analysis.matrix(prior), beta, v)
    with np.errstate(all="ignore"):
        x, eta, normal = problem.mode()
    beta, v = beta + x[: len(beta)], v + x[len(beta) :]
    deviance, first = -2 * problem.log_density(eta), problem.derivatives(eta)[0]
    logdets = np.log(scale).sum() + sum(p.factor.logdet for p in precisions.values()) - normal.logdet
    loglik = float(logdets - deviance.sum() - v @ (problem.Q @ v)) / 2

    score, information = np.zeros(len(psi)), np.zeros((len(psi), len(psi)))
    freedom, traces = np.zeros(len(model.components)), {}
    # How each parameter moves the right-hand side of the normal equations.
    for_rows, for_v = np.zeros((len(eta), len(psi))), np.zeros((len(v), len(psi)))
    for k, rows in model.rows.items():
        at, own = model.row_places[k], model.parameters[k]
        spare = 1 - normal.leverage[at]
        freedom[k], score[own] = spare.sum(), rows.X.T @ (deviance[at] - spare) / 2
        moved = for_rows[at, own] = rows.X * first[at, None]
        information[own, own] = moved.T @ (moved / np.maximum(normal.weights[at], 1e-300)[:, None])
    for k, field in model.fields.items():
        at, own, precision = model.columns[k], model.parameters[k], precisions[k]
        G, spread = normal.shift[at], normal.shift[at] @ normal.coef_covariance
        posterior = model.bases[k] @ normal.inverse + [np.sum(spread * (M @ G)) for M in field.basis]
        traces[k] = field.values @ precision.factor.inverse_values() - posterior
        moved = for_v[at, own] = np.column_stack([M @ v[at] for M in field.basis]) @ precision.slopes.T
        freedom[k] = len(G) - precision.weights @ posterior
        score[own] = (np.array([-freedom[k], precision.slopes[1] @ traces[k]]) - v[at] @ moved) / 2
        information[own, own] = moved.T @ precision.factor.solve(moved)
    sides = latent.Zt @ for_rows + for_v, latent.X.T @ for_rows
    drift = normal.solve(*sides)
    information -= sum(side.T @ solved for side, solved in zip(sides, drift, strict=True))
    information = (information + information.T) / 4
    if not (np.isfinite(score).all() and np.isfinite(information).all()):
        raise np.linalg.LinAlgError("The score is not finite.")
    return EqlState(
        psi, beta, v, eta, normal, precisions, scale, loglik, score, information, freedom, traces, drift
    )

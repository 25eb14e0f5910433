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
from ...glm.fitting import whiten
from ...graph.cholesky import Cholesky
from ...latent.mode import outer_products
from .components import Field, Precision, Rows
from .terms import consecutive

_MOST_STEPS = 100


class Model:
    """What stays fixed during a fit.

    Parameters
    ----------
    X, Z, offset
        The linear predictor of the data.
    components : list of Rows or Field
        The data, then each term.
    places : list of slice
        Each term's columns of `Z`.
    corrected : bool
        Whether the coefficients maximise the Laplace approximation (EQL1), not the h-likelihood.
    """

    def __init__(
        self,
        X: Array,
        Z: sparse.csr_array,
        offset: Array,
        components: list[Rows | Field],
        places: list[slice],
        corrected: bool,
    ) -> None:
        self.components, self.corrected = components, corrected
        self.parameters = consecutive([len(component.start) for component in components])
        identity = sparse.eye_array(Z.shape[1], format="csr")
        designs = [Z, *(identity[place] for place in places)]
        # Each of these is keyed by the component's position.
        self.rows = {k: c for k, c in enumerate(components) if isinstance(c, Rows)}
        self.fields = {k: c for k, c in enumerate(components) if isinstance(c, Field)}
        self.row_places = dict(
            zip(self.rows, consecutive([len(c.y) for c in self.rows.values()]), strict=True)
        )
        self.columns = dict(enumerate(places, 1))

        self.Z = sparse.vstack([designs[k] for k in self.rows], format="csr")
        self.Zt = sparse.csr_array(self.Z.T)
        X, self.transform = whiten(X)
        padding = self.Z.shape[0] - len(X)
        self.X, self.offset = np.pad(X, ((0, padding), (0, 0))), np.pad(offset, (0, padding))
        bases = {k: [designs[k].T @ M @ designs[k] for M in f.basis] for k, f in self.fields.items()}
        self.analysis = Cholesky(sum((abs(M) for basis in bases.values() for M in basis), self.Zt @ self.Z))
        self.bases = {k: np.array([self.analysis.values(M) for M in basis]) for k, basis in bases.items()}
        self.pairs = sparse.csr_array(outer_products(self.Z, self.analysis.pattern).T)

    def expand(self, beta: Array, v: Array) -> tuple[Array, Array]:
        """Return the linear predictor of every augmented row, and the result of `Rows.expand` there."""
        eta = self.offset + self.X @ beta + self.Z @ v
        with np.errstate(all="ignore"):
            return eta, np.hstack([rows.expand(eta[self.row_places[k]]) for k, rows in self.rows.items()])


class Normal:
    """The augmented normal equations at weights w, with the effects eliminated.

    With ``A = Z' W Z + Q`` and ``G = inv(A) Z' W X``, the effects have covariance ``inv(A) + G vcov G'``.
    """

    def __init__(self, model: Model, w: Array, Q: sparse.csr_array) -> None:
        self.model, self.w = model, w
        self.values = model.pairs @ w + Q.data
        self.factor = model.analysis.factor(self.values)
        self.G = self.factor.solve(model.Zt @ (w[:, None] * model.X))
        self.reduced = model.X - model.Z @ self.G
        self.vcov = np.linalg.inv(self.reduced.T @ (w[:, None] * self.reduced) + self.G.T @ (Q @ self.G))

    @cached_property
    def inverse(self) -> Array:
        """``inv(A)`` on the pattern."""
        return self.factor.inverse_values()

    @cached_property
    def conditional_variance(self) -> Array:
        """The variance of each row's linear predictor, given the coefficients."""
        return self.inverse @ self.model.pairs

    @cached_property
    def leverage(self) -> Array:
        """The hat value of each augmented row."""
        return self.w * (self.conditional_variance + np.sum(self.reduced @ self.vcov * self.reduced, axis=1))

    def solve(self, for_beta: Array, for_v: Array) -> tuple[Array, Array]:
        """Solve for one or several right-hand sides."""
        beta = self.vcov @ (for_beta - self.G.T @ for_v)
        return beta, self.factor.solve(for_v) - self.G @ beta


@dataclass
class State:
    """The mode at dispersion parameters `psi`.

    Attributes
    ----------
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
    normal: Normal
    precisions: dict[int, Precision]
    score: Array
    information: Array
    freedom: Array
    traces: dict[int, Array]


def evaluate(model: Model, psi: Array, beta: Array, v: Array) -> State:
    """Find the mode from a start, and differentiate. Raises ``LinAlgError`` if there is none to be found."""
    scale = 1 / np.concatenate([rows.dispersion(psi[model.parameters[k]]) for k, rows in model.rows.items()])
    precisions = {k: field.precision(psi[model.parameters[k]]) for k, field in model.fields.items()}
    prior = sum((p.weights @ model.bases[k] for k, p in precisions.items()), np.zeros(model.pairs.shape[0]))
    beta, v, normal = _mode(model, scale, model.analysis.matrix(prior), beta, v)
    eta, (deviance, first, _, _) = model.expand(beta, v)

    score, information = np.zeros(len(psi)), np.zeros((len(psi), len(psi)))
    freedom, traces = np.zeros(len(model.components)), {}
    # How each parameter moves the right-hand side of the normal equations.
    for_rows, for_v = np.zeros((len(eta), len(psi))), np.zeros((len(v), len(psi)))
    for k, rows in model.rows.items():
        at, own = model.row_places[k], model.parameters[k]
        spare = 1 - normal.leverage[at]
        freedom[k], score[own] = spare.sum(), rows.X.T @ (scale[at] * deviance[at] - spare) / 2
        moved = for_rows[at, own] = rows.X * (scale[at] * first[at])[:, None]
        information[own, own] = moved.T @ (moved / np.maximum(normal.w[at], 1e-300)[:, None])
    for k, field in model.fields.items():
        at, own, precision = model.columns[k], model.parameters[k], precisions[k]
        G, spread = normal.G[at], normal.G[at] @ normal.vcov
        posterior = model.bases[k] @ normal.inverse + [np.sum(spread * (M @ G)) for M in field.basis]
        traces[k] = field.values @ precision.factor.inverse_values() - posterior
        moved = for_v[at, own] = np.column_stack([M @ v[at] for M in field.basis]) @ precision.slopes.T
        freedom[k] = len(G) - precision.weights @ posterior
        score[own] = (np.array([-freedom[k], precision.slopes[1] @ traces[k]]) - v[at] @ moved) / 2
        information[own, own] = moved.T @ precision.factor.solve(moved)
    sides = model.X.T @ for_rows, for_v + model.Zt @ for_rows
    information -= sum(side.T @ solved for side, solved in zip(sides, normal.solve(*sides), strict=True))
    information = (information + information.T) / 4
    if not (np.isfinite(score).all() and np.isfinite(information).all()):
        raise np.linalg.LinAlgError("The score is not finite.")
    return State(psi, beta, v, eta, normal, precisions, score, information, freedom, traces)


def _mode(
    model: Model, scale: Array, Q: sparse.csr_array, beta: Array, v: Array
) -> tuple[Array, Array, Normal]:
    """Minimise the penalised deviance by Newton's method."""
    normal, previous = None, np.inf
    eta, expansion = model.expand(beta, v)
    for _ in range(_MOST_STEPS):
        deviance, first, observed, expected = expansion * scale
        if normal is None or not np.array_equal(observed, normal.w):
            normal = Normal(model, observed, Q)
        shift = _correction(model, normal, eta, scale) if model.corrected else np.zeros(len(beta))
        pull = Q @ v
        for_beta, for_v = model.X.T @ first - shift, model.Zt @ first - pull
        step_beta, step_v = normal.solve(for_beta, for_v)
        gain = step_beta @ for_beta + step_v @ for_v
        if gain < 1e-15 or previous <= gain < 1e-7:  # converged, or down to rounding error
            final = normal if np.array_equal(expected, observed) else Normal(model, expected, Q)
            return beta + step_beta, v + step_v, final
        previous, value = gain, deviance.sum() + v @ pull
        for length in 0.5 ** np.arange(40):
            new_beta, new_v = beta + length * step_beta, v + length * step_v
            eta, expansion = model.expand(new_beta, new_v)
            new_value = expansion[0] @ scale + new_v @ (Q @ new_v) + 2 * length * shift @ step_beta
            if new_value < value or gain < 1e-3:
                break
        beta, v = new_beta, new_v
    raise np.linalg.LinAlgError("The effects did not converge.")


def _correction(model: Model, normal: Normal, eta: Array, scale: Array) -> Array:
    """Return the gradient of ``log|A| / 2`` by the coefficients, as the effects follow their mode."""
    slope = np.concatenate([rows.weight_slope(eta[model.row_places[k]]) for k, rows in model.rows.items()])
    return normal.reduced.T @ (normal.conditional_variance * slope * scale) / 2

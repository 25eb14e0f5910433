"""A space-time model too large to factorise whole, solved in time's eigenbasis.

See "The large route" in docs/methods.md.
Rotated by the eigenvectors of the temporal structure, an interaction becomes one spatial field for each
eigenvector, and the data couples these only as far as its weights are no product of an area's and a time's.
The block diagonal of the posterior precision is therefore cheap and close to the whole. It preconditions
conjugate gradients, whose coefficients also correct its log-determinant and its draws.

It builds its own blocks, since the whole precision that `Assembly` would give is what it avoids: see
scripts/benchmarks/approximate_large.py, where hundreds of points cost as much as a few dozen whole factors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._runtime import cached_property
from .._types import Array
from ..graph.cholesky import factorize
from .conjugate_gradients import conjugate_gradients
from .mode import Hessian, LatentModel
from .pooling import keys_of_terms, label_alike
from .products import Ar1, Product, Walk
from .structures import Independent, Structure, Values, product
from .system import System
from .terms import Term, incidence, spans

_COSTLY = 3e7  # times cubed by areas to the power 1.5, to which the cost of a whole factor is proportional
_TOLERANCE = 1e-3  # of a solve: its squared error in sds, summed over all directions
_DRAW_ERROR = 2.5e-7, 0.002, 0.05  # the same of a draw: for each effect, at least, and at most
_PROBE_WORK, _PROBES = 4e5, (2, 12)  # effects times probes of the spectrum; the fewest and most probes
_CALIBRATION_WORK, _CALIBRATION_BATCHES, _BATCH = 1e6, (4, 50), 8  # likewise, for cells and batches of draws
_COLD_SOLVES = 3  # for the covariates, each of which rescales what the last one left
_MOST_LEVERAGE = 0.98  # of a cell's own sites on its variance


def _is_plain(term: Term) -> bool:
    """Tell whether each row takes the effect of one level, as it is."""
    return term.codes is not None and term.slope is None


def interaction_of(terms: list[Term]) -> Term | None:
    """Return the product of time with a map that makes a whole factor costly, if there is one."""
    for term in sorted(terms, key=lambda term: -term.size):
        whole = term.structure
        if isinstance(whole, Product) and isinstance(whole.outer, Walk | Ar1 | Independent):
            spatial = not isinstance(whole.inner, Independent) and _is_plain(term)
            times, areas = whole.outer.size, whole.inner.size
            # With few areas, the factor is a narrow band along time.
            if spatial and times > 2 and min(times**3 * areas**1.5, times * areas**3) > _COSTLY:
                return term
    return None


def _eigenbasis(outer: Structure) -> Array:
    """Return orthonormal series from smooth to rough, those that a walk leaves free first."""
    walk = outer if isinstance(outer, Walk) else Walk(outer.size, 1)
    vectors = np.linalg.eigh(walk.parts[0][0].toarray())[1]
    vectors[:, : walk.order] = np.linalg.qr(np.vander(np.arange(walk.size), walk.order, increasing=True))[0]
    return vectors


def _regular(structure: Structure, values: Values) -> sparse.csr_array:
    own = structure.precision(values)
    return own if structure.filler is None else own + structure.filler


def _pattern(structure: Structure) -> sparse.csr_array:
    filler = [] if structure.filler is None else [structure.filler]
    return sum(abs(matrix) for matrix in [matrix for matrix, _ in structure.parts] + filler)


class Rotation:
    """A stand-in for `LatentModel`, whose latent vector is all terms' effects.

    Block k holds the interaction's field for the k-th series, and that series' share of each term of time
    alone. The *head* holds all other terms, with the first series, which spatial terms resemble.

    Rows that take the same effects, such as the ages of one area and year, form a *cell*. The precision of
    the effects needs only each cell's total weight.
    """

    def __init__(self, terms: list[Term], interaction: Term, X: Array, offset: Array) -> None:
        assert isinstance(interaction.structure, Product)
        self.terms, self.interaction, self.X, self.offset = terms, interaction, X, offset
        self.outer, self.inner = outer, inner = interaction.structure.outer, interaction.structure.inner
        self.Z = sparse.hstack([term.Z for term in terms], format="csr")
        self.Zt = sparse.csr_array(self.Z.T)
        self.places = dict(zip(terms, spans([term.size for term in terms]), strict=True))
        self.cells = label_alike(keys_of_terms(terms), len(offset))
        rows = np.unique(self.cells, return_index=True)[1]  # one of each cell
        self.cell_Z, self.codes = self.Z[rows], interaction.codes[rows]
        self.cell_Zt = sparse.csr_array(self.cell_Z.T)
        times, areas = np.divmod(self.codes, inner.size)
        self.U, self.first = _eigenbasis(outer), max(outer.size - outer.rank, 1)
        self.temporal = [
            term
            for term in terms
            if term.size == outer.size
            and _is_plain(term)
            and isinstance(term.structure, Walk | Ar1 | Independent)
            if np.array_equal(term.codes[rows], times)
        ]
        self.others = [term for term in terms if term is not interaction and term not in self.temporal]
        #: The head's series of each term of time alone; one that sums to zero lacks the constant.
        self.series = [self.U[:, term.is_constrained : self.first] for term in self.temporal]
        self.has_level = bool(outer.rank == outer.size)
        self.block = LatentModel(
            sparse.eye_array(inner.size, format="csr"),
            _pattern(inner),
            np.ones((inner.size, len(self.temporal))),
            constraints=sparse.csr_array(inner.constraints),
        )
        structures = [term.structure for term in self.others] + [inner] * self.has_level
        maps = [term.Z[rows] for term in self.others]
        maps += [incidence(areas, inner.size) * self.U[0, 0]] * self.has_level
        self.bases = [sparse.eye_array(s.size) if s.reduction is None else s.reduction for s in structures]
        # One idle effect keeps the head from being empty.
        self.expansion = sparse.block_diag([*self.bases, sparse.csr_array((0, 1))], "csr")
        self.head = LatentModel(
            sparse.hstack([*maps, sparse.csr_array((len(rows), 0))], format="csr") @ self.expansion,
            self._reduced([_pattern(structure) for structure in structures]),
            np.hstack([np.empty((outer.size, 0)), *self.series])[times],
            constraints=sparse.block_diag([*(s.constraints for s in structures), np.empty((0, 1))], "csr"),
        )
        self.across = np.linalg.qr(self.head.constraints.T)[0]
        #: A solution for the covariates, from which others start; see `IterativeHessian.make_start`.
        self.shift = np.zeros((self.Z.shape[1], X.shape[1]))
        #: What each cell's variance is multiplied by, since the blocks alone give it.
        self.calibration: Any = 1.0

    def _reduced(self, matrices: list[sparse.csr_array]) -> sparse.csr_array:
        own = [basis.T @ matrix @ basis for basis, matrix in zip(self.bases, matrices, strict=True)]
        return sparse.block_diag([*own, sparse.eye_array(1)], "csr")

    def unfold(self, gradient: Array) -> Array:
        """Return what `join` must be given for `split` to return this gradient in the head."""
        if all(basis.shape[0] == basis.shape[1] for basis in self.bases):
            return gradient
        gram = self._reduced([sparse.eye_array(basis.shape[0]) for basis in self.bases])
        return factorize(gram).solve(gradient)

    def blocks(self, Q: "KroneckerPrecision", weights: Array) -> list[Hessian]:
        """Factorise the head and each block, given the weight of each cell."""
        U, first = self.U, self.first
        totals = np.bincount(self.codes, weights, self.interaction.size).reshape(len(U), -1)
        strengths, inner = np.diag(U.T @ Q.outer @ U), self.block.cholesky.values(Q.inner)
        temporal = [Q.terms[term].toarray() for term in self.temporal]
        shares = np.array([np.diag(U.T @ matrix @ U) for matrix in temporal]).reshape(-1, len(U)).T
        others = [Q.terms[term] for term in self.others] + [strengths[0] * Q.inner] * self.has_level
        head = self.head.cholesky.matrix(self.head.cholesky.values(self._reduced(others)))
        dense = [series.T @ matrix @ series for series, matrix in zip(self.series, temporal, strict=True)]
        found = [Hessian(self.head, head, weights, linalg.block_diag(np.empty((0, 0)), *dense))]
        for k, own in enumerate((U[:, first:] ** 2).T @ totals, first):
            found.append(
                Hessian(self.block, self.block.cholesky.matrix(strengths[k] * inner), own, np.diag(shares[k]))
            )
        return found

    def split(self, x: Array) -> list[tuple[Array, Array]]:
        """Rotate columns over the effects into the two parts of the head and of each block."""
        U, count = self.U, x.shape[1]
        fields = (U.T @ x[self.places[self.interaction]].reshape(len(U), -1)).reshape(len(U), -1, count)
        temporal = np.array([x[self.places[term]] for term in self.temporal]).reshape(-1, len(U), count)
        others = [x[:0], *(x[self.places[term]] for term in self.others), *fields[: self.has_level]]
        dense = [x[:0], *(series.T @ own for series, own in zip(self.series, temporal, strict=True))]
        shares = (U.T @ temporal).swapaxes(0, 1)
        head = self.expansion.T @ np.vstack(others), np.vstack(dense)
        return [head, *zip(fields[self.first :], shares[self.first :], strict=True)]

    def join(self, parts: list[tuple[Array, Array]]) -> Array:
        """Apply the transpose of `split`."""
        (head, dense), U, count = parts[0], self.U, parts[0][0].shape[1]
        x, head = np.empty((self.Z.shape[1], count)), self.expansion @ head
        for term, place in zip(self.others, spans([term.size for term in self.others]), strict=True):
            x[self.places[term]] = head[place]
        fields = np.array([head[-self.inner.size :]] * self.has_level + [field for field, _ in parts[1:]])
        out = x[self.places[self.interaction]].reshape(len(U), -1)
        np.matmul(U[:, -len(fields) :], fields.reshape(len(fields), -1), out=out)
        shares, places = np.array([share for _, share in parts[1:]]), spans([s.shape[1] for s in self.series])
        for j, (term, series, place) in enumerate(zip(self.temporal, self.series, places, strict=True)):
            x[self.places[term]] = series @ dense[place] + U[:, self.first :] @ shares[:, j]
        return x

    def hessian(self, Q: "KroneckerPrecision", weights: Array, coef_precision: Array) -> "IterativeHessian":
        """Prepare the posterior precision, given the curvature of each outcome."""
        return IterativeHessian(self, Q, weights, coef_precision)


class KroneckerPrecision:
    """The prior precision of all effects, which multiplies without forming the Kronecker product."""

    def __init__(self, model: Rotation, values: Values) -> None:
        self.model, self.shape, whole = model, (model.Z.shape[1],) * 2, model.interaction
        self.outer = product(whole.multiplier, values) * model.outer.precision(values).toarray()
        self.inner = _regular(model.inner, values)
        self.terms = {
            term: product(term.multiplier, values) * _regular(term.structure, values)
            for term in model.terms
            if term is not whole
        }

    def diagonal(self) -> Array:
        """Return the diagonal."""
        own = {term: matrix.diagonal() for term, matrix in self.terms.items()}
        own[self.model.interaction] = np.kron(self.outer.diagonal(), self.inner.diagonal())
        return np.concatenate([own[term] for term in self.model.terms])

    def __matmul__(self, x: Array) -> Array:
        result, places = np.empty(x.shape), self.model.places
        for term, matrix in self.terms.items():
            result[places[term]] = matrix @ x[places[term]]
        place, times = places[self.model.interaction], len(self.outer)
        fields = np.array([self.inner @ field for field in x[place].reshape(times, self.inner.shape[0], -1)])
        np.matmul(self.outer, fields.reshape(times, -1), out=result[place].reshape(times, -1))
        return result


class IterativeHessian(Hessian):
    """A posterior precision H that is never formed. P is its block diagonal.

    Its `logdet` is that of P, which lacks the `remainder`.
    """

    model: Rotation

    def _factor_latent(self) -> float:
        self._cell_weights = np.bincount(self.model.cells, self.weights)
        self._blocks = self.model.blocks(self.Q, self._cell_weights)
        return sum(block.logdet for block in self._blocks)

    @property
    def _draw_error(self) -> float:
        """The squared error of a draw that is allowed, in sds, summed over all directions."""
        return float(np.clip(_DRAW_ERROR[0] * self.Q.shape[0], *_DRAW_ERROR[1:]))

    @cached_property
    def _lanczos(self) -> tuple[float, Array, Array]:
        """The mean squared norm of some probes, and the two diagonals of their Lanczos matrix."""
        count, rng = int(np.clip(_PROBE_WORK // self.Q.shape[0], *_PROBES)), np.random.default_rng(0)
        draws = [block.sample(rng, count) for block in self._blocks]
        probes = [block.times(*draw) for block, draw in zip(self._blocks, draws, strict=True)]
        probes[0] = self.model.unfold(probes[0][0]), probes[0][1]
        right, tolerance = self.model.join(probes), self._draw_error * count / 2
        run = conjugate_gradients(self._times, self._precondition, right, tolerance, self.model.join(draws))
        return run.norms[0] / count, *run.lanczos()

    def _expansion(self, function: Callable[[Array], Array]) -> Array:
        """Return a function's coefficients in the polynomials that are orthonormal on the spectrum."""
        values, vectors = linalg.eigh_tridiagonal(*self._lanczos[1:])
        return vectors @ (vectors[0] * function(values))

    @property
    def remainder(self) -> float:
        """The log-determinant of inv(P) H."""
        # The trace of inv(P) H - I is nil, and what is left of the logarithm varies little between probes.
        return self._lanczos[0] * self._expansion(lambda x: np.log(x) - x + 1)[0]

    def _precondition(self, right: Array) -> Array:
        parts = self.model.split(right)
        # The head may be all but singular across its constraints, so the part along them is taken out first.
        parts[0] = parts[0][0] - self.model.across @ (self.model.across.T @ parts[0][0]), parts[0][1]
        return self.model.join([block.solve(*part) for block, part in zip(self._blocks, parts, strict=True)])

    def _times(self, x: Array) -> Array:
        weighted = self.model.cell_Z @ x
        weighted *= self._cell_weights[:, None]
        result = self.model.cell_Zt @ weighted
        result += self.Q @ x
        return result

    def _solve_latent(self, right: Array) -> Array:
        if not right.size:
            return right
        columns = right.reshape(len(right), -1)
        run = conjugate_gradients(self._times, self._precondition, columns, _TOLERANCE)
        return run.solution.reshape(right.shape)

    def _shift_latent(self) -> Array:
        model, shift = self.model, self.model.shift
        for _ in range(1 if shift.any() else _COLD_SOLVES):
            # Each column needs the same relative accuracy in what the terms leave of it.
            rest = model.X - model.Z @ shift
            scale = np.sqrt(self.weights @ rest**2 + self.coef_precision.diagonal()) / 3 + 1e-150
            residual = model.Zt @ (self.weights[:, None] * rest) - self.Q @ shift
            shift = shift + scale * self._solve_latent(residual / scale)
        return shift

    def make_start(self) -> None:
        """Let every later solve for the covariates start from this one's."""
        self.model.shift = self.shift

    def solve_roughly(self, latent: Array, coef: Array) -> tuple[Array, Array]:
        """Do as `solve`, by the blocks alone."""
        b = self.coef_covariance @ (coef - self.shift.T @ latent)
        return self._precondition(latent) - self.shift @ b, b

    def _from_blocks(self, rng: np.random.Generator, size: int) -> Array:
        return self.model.join([block.sample(rng, size) for block in self._blocks])

    def _corrected(self, draws: Array) -> Array:
        """Turn draws whose precision is P into ones whose precision is H, by a polynomial in inv(P) H."""
        (norm, diagonal, beside), shares = self._lanczos, self._expansion(lambda x: x**-0.5)
        shares = shares[norm * np.cumsum(shares[::-1] ** 2)[::-1] > self._draw_error]
        result, before = shares[0] * draws, 0.0
        for k, share in enumerate(shares[1:]):
            new = self._precondition(self._times(draws)) - diagonal[k] * draws - before
            draws, before = new / beside[k], beside[k] * draws
            result += share * draws
        return result

    def _sample_latent(self, rng: np.random.Generator, size: int) -> Array:
        return self._corrected(self._from_blocks(rng, size))

    def _variance_latent(self) -> Array:
        model, blocks = self.model, self._blocks
        fields = model.U[:, model.first :] ** 2 @ np.array([block.predictor_variance for block in blocks[1:]])
        variance = (blocks[0].predictor_variance + fields.ravel()[model.codes]) * model.calibration
        return np.minimum(variance, _MOST_LEVERAGE / np.maximum(self._cell_weights, 1e-300))[model.cells]

    def calibrate(self, rng: np.random.Generator) -> None:
        """Measure, by pairs of draws, how far the blocks misjudge the variance of each cell."""
        rough, right = np.zeros((2, len(self._cell_weights)))
        for _ in range(int(np.clip(_CALIBRATION_WORK / len(rough), *_CALIBRATION_BATCHES))):
            draws = self._from_blocks(rng, _BATCH)
            rough += ((self.model.cell_Z @ draws) ** 2).sum(axis=1)
            right += ((self.model.cell_Z @ self._corrected(draws)) ** 2).sum(axis=1)
        self.model.calibration = right / rough


class RotatedSystem(System):
    """A `System` that is solved by a `Rotation` around one of its terms."""

    tolerance = 0.02  # the mode is only a start for expectation propagation

    def __init__(self, system: System, interaction: Term) -> None:
        vars(self).update(vars(system))
        vars(self).pop("variable_map", None)  # its latent vector is another
        self._interaction = interaction

    @property
    def work(self) -> float:
        """The cost of one point of the hyperparameters, counted in rows."""
        return self.size

    def effects(self, latent: Array) -> Array:
        """Return the latent vector, which holds the effects themselves."""
        return latent

    @cached_property
    def latent(self) -> Any:
        """The parts that do not depend on the hyperparameters."""
        return Rotation(self.terms, self._interaction, self.X, self.offset)

    def precision(self, values: Values) -> Any:
        """Return the prior precision of the effects."""
        return KroneckerPrecision(self.latent, values)

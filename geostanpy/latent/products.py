"""Structures in time and between outcomes, and their products with a map."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._saveable import saveable
from .._types import Array
from .densities import Density, Parameter
from .priors import Prior, lkj, pc
from .structures import Innovations, Powers, Structure, Values, multiply


def differences(count: int, order: int) -> sparse.csr_array:
    """Return the matrix that takes differences of a series."""
    weights = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sparse.diags_array(weights, offsets=range(order + 1), shape=(count - order, count), format="csr")


@saveable("walk")
@dataclass(eq=False)
class Walk(Structure):
    """A random walk that sums to zero, scaled to a typical variance of one. Order 2 leaves a trend free.

    With a `span`, the scaling is that of a walk of so many times.
    """

    count: int
    order: int
    span: int | None = None
    in_time = True

    @property
    def innovations(self) -> Innovations:
        """Its differences, which are independent."""
        return Innovations([(self.factor * sparse.eye_array(self.rank, format="csr"), {})], self.order)

    @cached_property
    def factor(self) -> float:
        """The geometric mean of the variances of the unscaled walk."""
        root = np.linalg.pinv(differences(self.span or self.count, self.order).toarray())
        return float(np.exp(np.log((root**2).sum(axis=1)).mean()))

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The scaled sum of squared differences."""
        D = differences(self.count, self.order)
        return [(sparse.csr_array(self.factor * D.T @ D), {})]

    @property
    def constraints(self) -> Array:
        """The sum."""
        return np.ones((1, self.count))

    @property
    def unpenalised(self) -> Array:
        """For order 2, the linear trend."""
        trend = np.arange(self.count) - (self.count - 1) / 2
        return trend[:, None] if self.order == 2 else np.empty((self.count, 0))

    @property
    def filler(self) -> sparse.csr_array:
        """The square of the sum."""
        return sparse.csr_array(np.full((self.count, self.count), 1 / self.count))

    @property
    def rank(self) -> int:
        """The number of differences."""
        return self.count - self.order

    def step(self, values: Values) -> tuple[list[Any], Any]:
        """Return the weights of the latest values in the next one, and the scale of what is new."""
        return [1.0] if self.order == 1 else [2.0, -1.0], self.factor**-0.5


@saveable("ar1")
@dataclass(eq=False)
class Ar1(Structure):
    """An autoregression in time: `stationary` with variance one, or from zero with innovations of one."""

    rho: str
    count: int
    stationary: bool
    in_time = True

    @property
    def innovations(self) -> Innovations:
        """What is new in each period, which is independent."""
        identity = sparse.eye_array(self.count, format="csr")
        return Innovations([(identity, {})], 3 if self.stationary else 4, rho=self.rho)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of the correlation."""
        return {self.rho: (-1.0 if self.stationary else 0.0, 1.0)}

    def parameter(self, name: str) -> Parameter:
        """Return rho as a correlation in time."""
        return Parameter(name, *self.limits[name], in_time=True)

    def default_prior(self, name: str) -> Prior:
        """Shrink towards no change in time (Sørbye and Rue, 2017)."""
        return pc(0, 0.9) if self.stationary else pc(0.5, 0.8)

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The coefficients of 1, rho and rho squared."""
        step = sparse.eye_array(self.count, k=1, format="csr")
        inner = sparse.diags_array(np.r_[not self.stationary, np.ones(self.count - 2), 0], format="csr")
        common: Powers = {f"1-{self.rho}": -1, f"1+{self.rho}": -1} if self.stationary else {}
        matrices = sparse.eye_array(self.count, format="csr"), sparse.csr_array(-step - step.T), inner
        return [(matrix, common | {self.rho: power}) for power, matrix in enumerate(matrices)]

    def log_determinant(self, values: Values) -> float:
        """Return the log-determinant."""
        return -(self.count - 1) * np.log1p(-(values[self.rho] ** 2)) * self.stationary

    def step(self, values: Values) -> tuple[list[Any], Any]:
        """Return the weights of the latest values in the next one, and the scale of what is new."""
        return [values[self.rho]], np.sqrt(1 - self.stationary * values[self.rho] ** 2)


@saveable("correlated")
@dataclass(eq=False)
class Correlated(Structure):
    """The inverse of a covariance between outcomes, held as their `scales` and partial correlations.

    Its weights are the entries of that inverse, which are no products of powers.
    """

    scales: list[str]
    partials: list[str]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The entry that each part stands for."""
        return list(itertools.combinations_with_replacement(range(len(self.scales)), 2))

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The scales, then the partial correlations of the first outcome, of the second, and so on."""
        return dict.fromkeys(self.scales, (0.0, np.inf)) | dict.fromkeys(self.partials, (-1.0, 1.0))

    def parameter(self, name: str) -> Parameter:
        """Return a scale or a partial correlation."""
        return Parameter(name, *self.limits[name], is_scale=name in self.scales)

    def default_prior(self, name: str) -> Prior:
        """Return the prior of all the correlations together."""
        return lkj(1)

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """An indicator of each entry and its mirror image."""
        unit = np.eye(len(self.scales))
        entries = (np.outer(unit[i], unit[j]) for i, j in self.pairs)
        return [(sparse.csr_array(np.maximum(entry, entry.T)), {}) for entry in entries]

    def correlation_root(self, values: Values) -> Array:
        """Return the Cholesky factor of the correlation matrix, along two new last axes."""
        count, shape = len(self.scales), np.shape(values[self.scales[0]])
        root, left = np.zeros((*shape, count, count)), np.ones((*shape, count))
        for (j, i), name in zip(itertools.combinations(range(count), 2), self.partials, strict=True):
            root[..., i, j] = values[name] * np.sqrt(left[..., i])
            left[..., i] *= 1 - values[name] ** 2
        root[..., range(count), range(count)] = np.sqrt(left)
        return root

    def correlations(self, values: Values) -> Array:
        """Return the correlations in the order of `partials`, along a new last axis."""
        root, (first, second) = self.correlation_root(values), np.triu_indices(len(self.scales), 1)
        return np.vecdot(root[..., first, :], root[..., second, :])

    def from_correlations(self, correlations: Array) -> dict[str, Array]:
        """Return the partial correlations, given draws by `correlations`."""
        count = len(self.scales)
        first, second = np.triu_indices(count, 1)
        matrices = np.tile(np.eye(count), (len(correlations), 1, 1))
        matrices[:, second, first] = correlations * (1 - 1e-14)  # rounding may have left one at 1
        root = np.linalg.cholesky(matrices)
        left = 1 - np.cumsum(root**2, axis=2) + root**2
        partials = (root / np.sqrt(np.maximum(left, 1e-300)))[:, second, first]
        return dict(zip(self.partials, partials.T, strict=True))

    def lkj_density(self, name: str, eta: float) -> Density:
        """Return a partial correlation's beta density under the LKJ prior (Lewandowski and others, 2009)."""
        count = len(self.scales)
        first = np.triu_indices(count, 1)[0][self.partials.index(name)]
        shape = eta + (count - 2 - first) / 2
        return Density("beta", (shape, shape, -1.0, 1.0), -1.0, 1.0)

    def root(self, values: Values) -> Array:
        """Return the Cholesky factor of the covariance."""
        return np.array([values[name] for name in self.scales])[:, None] * self.correlation_root(values)

    def weights(self, values: Values) -> Array:
        """Return the entries of the inverse covariance."""
        inverse = np.linalg.inv(self.root(values))
        return (inverse.T @ inverse)[tuple(np.transpose(self.pairs))]

    def log_determinant(self, values: Values) -> float:
        """Return the log-determinant."""
        return float(-2 * np.log(self.root(values).diagonal()).sum())


@saveable("product")
@dataclass(eq=False)
class Product(Structure):
    """The Kronecker product of a structure over times or outcomes with one over areas, which vary fastest.

    It is confined to the directions that it penalises.
    """

    outer: Structure
    inner: Structure

    @property
    def size(self) -> int:
        """The number of levels."""
        return self.outer.size * self.inner.size

    @property
    def rank(self) -> int:
        """The number of directions that the precision penalises."""
        return self.outer.rank * self.inner.rank

    @property
    def independent(self) -> bool:
        """Whether the precision is the identity."""
        return self.outer.independent and self.inner.independent

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The parameters of both."""
        return self.inner.limits | self.outer.limits

    def parameter(self, name: str) -> Parameter:
        """Ask the factor whose parameter it is."""
        return (self.outer if name in self.outer.limits else self.inner).parameter(name)

    def default_prior(self, name: str) -> Prior:
        """Ask the factor whose parameter it is."""
        return (self.outer if name in self.outer.limits else self.inner).default_prior(name)

    @property
    def unit(self) -> float:
        """That of the inner structure."""
        return self.inner.unit

    @property
    def factors(self) -> tuple[Structure, Structure]:
        """The outer and the inner structure."""
        return self.outer, self.inner

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The product of each pair of parts."""
        return self._times_inner(self.outer.parts)

    @property
    def innovations(self) -> Innovations:
        """The outer structure's filter, applied to every area."""
        outer = self.outer.innovations
        return replace(outer, parts=self._times_inner(outer.parts), levels=outer.levels * self.inner.size)

    def _times_inner(
        self, parts: list[tuple[sparse.csr_array, Powers]]
    ) -> list[tuple[sparse.csr_array, Powers]]:
        pairs = itertools.product(parts, self.inner.parts)
        return [(_kron(A, B), multiply(first, second)) for (A, first), (B, second) in pairs]

    @property
    def outer_basis(self) -> sparse.csr_array:
        """A sparse basis of the series that the outer structure penalises: differences, for a walk."""
        return sparse.csr_array(differences(self.outer.size, self.outer.size - self.outer.rank).T)

    @property
    def reduction(self) -> sparse.csr_array | None:
        """A basis that meets every area's constraints in time."""
        whole = self.outer.rank == self.outer.size
        return None if whole else _kron(self.outer_basis, sparse.eye_array(self.inner.size))

    @cached_property
    def constraints(self) -> Array:
        """The inner constraints at each time, on the coefficients of any `reduction`."""
        return np.kron(np.eye(self.outer.rank), self.inner.constraints)

    @property
    def filler(self) -> sparse.csr_array | None:
        """That of the inner structure, at every time."""
        inner = self.inner.filler
        return None if inner is None else _kron(self.outer.parts[0][0], inner)

    def weights(self, values: Values) -> Array:
        """Return the weight of each of the `parts`."""
        return np.outer(self.outer.weights(values), self.inner.weights(values)).ravel()

    def log_determinant(self, values: Values) -> float:
        """Return the log-determinant, up to a constant."""
        outer, inner = self.outer, self.inner
        return inner.rank * outer.log_determinant(values) + outer.rank * inner.log_determinant(values)


def _kron(A: sparse.sparray, B: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(sparse.kron(A, B, format="csr"))

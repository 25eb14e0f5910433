"""Sparse precision matrices of unit scale: how the levels of a term depend on each other.

Each is a sum of fixed `matrices`, with weights that are products of powers of the parameters. One table,
`powers`, therefore gives the weights and their derivatives here, and the same weights in Stan.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._saveable import saveable
from .._types import Array
from ..graph.logdet import LogDeterminant, log_determinant, rho_limits
from ..graph.spectrum import components

#: Hyperparameters by name.
Values = Mapping[str, Any]
#: A product of powers. A key is a parameter's name, alone or after "1-" or "1+".
Powers = dict[str, float]
_SIGNS = {"1-": (1.0, -1.0), "1+": (1.0, 1.0)}


def factor_of(key: str) -> tuple[str, float, float]:
    """Return the name, a and b of the factor ``a + b * parameter`` that a key of `Powers` stands for."""
    return (key[2:], *_SIGNS[key[:2]]) if key[:2] in _SIGNS else (key, 0.0, 1.0)


def product(powers: Powers, values: Values) -> Any:
    """Evaluate a product of powers."""
    result = 1.0
    for key, power in powers.items():
        name, a, b = factor_of(key)
        result = result * (a + b * values[name]) ** power
    return result


def product_slope(powers: Powers, values: Values, name: str) -> float:
    """Differentiate a product of powers by one parameter."""
    return sum(
        power * factor_of(key)[2] * product(powers | {key: power - 1}, values)
        for key, power in powers.items()
        if factor_of(key)[0] == name and power
    )


def multiply(first: Powers, second: Powers) -> Powers:
    """Multiply two products of powers."""
    return {key: first.get(key, 0) + second.get(key, 0) for key in first | second}


class Structure:
    """A precision matrix. A subclass gives `parts`, and whichever of the rest differ from these."""

    #: Whether its levels are times.
    in_time: ClassVar[bool] = False

    @property
    def stan_code(self) -> int:
        """Its branch in ``stan/functions/terms.stan``, among those in time or those in space."""
        return 0

    @property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The matrices whose weighted sum is the precision, each with its weight."""
        raise NotImplementedError

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The parameters, with the range of each."""
        return {}

    @property
    def constraints(self) -> Array:
        """Rows A such that ``A u = 0``, where u holds the coefficients of any `reduction`."""
        return np.empty((0, self.size))

    @property
    def reduction(self) -> sparse.csr_array | None:
        """A sparse basis of the space that further constraints leave, where they are too many to list."""
        return None

    @property
    def independent(self) -> bool:
        """Whether the precision is the identity."""
        return False

    @property
    def filler(self) -> sparse.csr_array | None:
        """A matrix that makes the precision regular, and is nil or negligible under the constraints."""
        return None

    @property
    def size(self) -> int:
        """The number of levels."""
        return self.parts[0][0].shape[0]

    @property
    def rank(self) -> int:
        """The number of directions that the precision penalises."""
        return self.size - len(self.constraints)

    def log_determinant(self, values: Values) -> float:
        """Return the log of the product of the non-zero eigenvalues, up to a constant."""
        return 0.0

    def weights(self, values: Values) -> Array:
        """Return the weight of each of the `parts`."""
        return np.array([product(powers, values) for _, powers in self.parts])

    def precision(self, values: Values) -> sparse.csr_array:
        """Return the matrix itself."""
        pairs = zip(self.weights(values), self.parts, strict=True)
        return sparse.csr_array(sum(weight * matrix for weight, (matrix, _) in pairs))


def _diagonal(values: Array) -> sparse.csr_array:
    return sparse.diags_array(np.asarray(values, dtype=float), format="csr")


@saveable("independent")
@dataclass(eq=False)
class Independent(Structure):
    """Independent levels."""

    count: int

    @property
    def independent(self) -> bool:
        """Whether the precision is the identity, as it is."""
        return True

    def step(self, values: Values) -> tuple[list[Any], Any]:
        """Return the weights of the latest values in the next one, and the scale of what is new."""
        return [], 1.0

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The identity."""
        return [(_diagonal(np.ones(self.count)), {})]


@dataclass(eq=False)
class Autoregression(Structure):
    """A structure whose determinant is ``|I - rho W|`` to a `power`; `rho` names its parameter."""

    rho: str
    W: sparse.csr_array
    power = 1

    @property
    def size(self) -> int:
        """The number of areas."""
        return self.W.shape[0]

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The range over which ``I - rho W`` is regular."""
        return {self.rho: rho_limits(self.W)}

    @cached_property
    def determinant(self) -> LogDeterminant:
        """The function ``log|I - rho W|``."""
        return log_determinant(self.W)

    def log_determinant(self, values: Values) -> float:
        """Return the log-determinant, up to a constant."""
        return self.power * self.determinant(values[self.rho])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("determinant", "parts")}


@saveable("car")
@dataclass(eq=False)
class Car(Autoregression):
    """The conditional autoregression ``diag(M_inv) (I - rho W)``, which must be symmetric."""

    M_inv: Array

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The diagonal, and the links times rho."""
        links = _diagonal(self.M_inv) @ self.W
        return [(_diagonal(self.M_inv), {}), (sparse.csr_array(-(links + links.T) / 2), {self.rho: 1})]


@saveable("sar")
@dataclass(eq=False)
class Sar(Autoregression):
    """The simultaneous autoregression ``(I - rho W)' (I - rho W)``."""

    power = 2

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The coefficients of 1, rho and rho squared."""
        W, identity = self.W, _diagonal(np.ones(self.size))
        linear, square = sparse.csr_array(-W - W.T), sparse.csr_array(W.T @ W)
        return [(identity, {}), (linear, {self.rho: 1}), (square, {self.rho: 2})]


@saveable("leroux")
@dataclass(eq=False)
class Leroux(Autoregression):
    """The precision ``rho (D - W) + (1 - rho) I`` of Leroux, Lei and Breslow (2000), for symmetric W."""

    stan_code = 2

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """From independence to the intrinsic field."""
        return {self.rho: (0.0, 1.0)}

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The identity, and the graph's Laplacian."""
        laplacian = sparse.csr_array(_diagonal(self.W.sum(axis=1)) - self.W)
        return [(_diagonal(np.ones(self.size)), {f"1-{self.rho}": 1}), (laplacian, {self.rho: 1})]

    @cached_property
    def determinant(self) -> LogDeterminant:
        """The log-determinant, as the precision is ``I - rho (I - D + W)``."""
        return log_determinant(sparse.csr_array(self.parts[0][0] - self.parts[1][0]), symmetric=True)


@saveable("intrinsic")
@dataclass(eq=False)
class Intrinsic(Structure):
    """The intrinsic autoregression ``factor (D - A)``, which sums to zero on each connected component.

    `factor` has a value for each area, constant within a component. An island is independent.
    """

    A: sparse.csr_array
    factor: Array
    stan_code = 1

    @property
    def island(self) -> Array:
        """Which areas have no neighbour."""
        return np.diff(self.A.indptr) == 0

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The scaled Laplacian."""
        laplacian = _diagonal(np.where(self.island, 1, self.A.sum(axis=1))) - self.A
        return [(sparse.csr_array(_diagonal(self.factor) @ laplacian), {})]

    @property
    def filler(self) -> sparse.csr_array:
        """A slight ridge."""
        return _diagonal(1e-8 * self.parts[0][0].diagonal())

    @cached_property
    def constraints(self) -> Array:
        """The indicator of each component of two or more areas, the largest first."""
        labels = components(self.A)
        return (np.arange(labels[~self.island].max() + 1)[:, None] == labels).astype(float)

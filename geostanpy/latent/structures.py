"""Sparse precision matrices of unit scale: how the levels of a term depend on each other.

Each is a sum of fixed `matrices`, with weights that are products of powers of the parameters. One table,
`powers`, therefore gives the weights and their derivatives here, and the same weights in Stan.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._errors import check_memory
from .._saveable import saveable
from .._types import Array
from ..graph.cholesky import Cholesky, factorize
from ..graph.logdet import LogDeterminant, log_determinant, rho_limits
from ..graph.spectrum import components
from .densities import Parameter
from .priors import Prior, uniform

#: Hyperparameters by name.
Values = Mapping[str, Any]
#: A product of powers. A key is a parameter's name, alone or after "1-" or "1+".
Powers = dict[str, float]
_SIGNS = {"1-": (1.0, -1.0), "1+": (1.0, 1.0)}


@cache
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


@dataclass
class Innovations:
    """A precision as a filter in time, and the precision of what that leaves.

    Attributes
    ----------
    parts : list of pairs
        The matrices whose weighted sum is that precision, each with its weight.
    filter : int
        Its branch of ``innovations`` in ``stan/functions/terms.stan``; 0 leaves the effects as they are.
    levels : int
        The effects in one period.
    rho : str or None
        The filter's parameter.
    """

    parts: list[tuple[sparse.csr_array, Powers]]
    filter: int = 0
    levels: int = 1
    rho: str | None = None


class Structure:
    """A precision matrix. A subclass gives `parts`, and whichever of the rest differ from these."""

    #: Whether its levels are times.
    in_time: ClassVar[bool] = False

    @property
    def innovations(self) -> Innovations:
        """The form in which Stan takes it. Unless a filter in time makes it sparser, that is its `parts`."""
        return Innovations(self.parts)

    @property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The matrices whose weighted sum is the precision, each with its weight."""
        raise NotImplementedError

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The parameters, with the range of each."""
        return {}

    def parameter(self, name: str) -> Parameter:
        """Say what kind of parameter one of its `limits` is."""
        return Parameter(name, *self.limits[name])

    def default_prior(self, name: str) -> Prior:
        """Return the default prior of a parameter that is no scale."""
        return uniform(*self.limits[name])

    @property
    def share_variances(self) -> Callable[[float], Array] | None:
        """For a share of it among independent noise: the eigenvalues of the covariance at any share."""
        return None

    @property
    def unit(self) -> float:
        """The scale at which levels with no dependence have a variance near 1."""
        return 1.0

    @property
    def factors(self) -> tuple["Structure", "Structure"]:
        """Its structures over times or outcomes, and over the levels within each."""
        return (self, Independent(1)) if self.in_time else (Independent(1), self)

    def step(self, values: Values) -> tuple[list[Any], Any]:
        """In time: return the weights of the latest values in the next one, and the scale of what is new."""
        return [], 1.0

    @property
    def unpenalised(self) -> Array:
        """Columns of effects that are neither penalised nor constrained away, and so have a flat prior."""
        return np.empty((self.size, 0))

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
        """Return the log of the product of the non-zero eigenvalues, up to a constant.

        This factorises the precision. A subclass that knows a formula should give that instead.
        """
        if not self.limits:
            return 0.0
        if self.rank < self.size:
            raise NotImplementedError("A singular structure with parameters must give its log-determinant.")
        return factorize(self.precision(values)).logdet

    def weights(self, values: Values) -> Array:
        """Return the weight of each of the `parts`."""
        return np.array([product(powers, values) for _, powers in self.parts])

    def precision(self, values: Values) -> sparse.csr_array:
        """Return the matrix itself."""
        pairs = zip(self.weights(values), self.parts, strict=True)
        return sparse.csr_array(sum(weight * matrix for weight, (matrix, _) in pairs))

    def sample(self, values: Values, draws: int, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` sets of effects for each draw of the parameters: draws by levels by sets.

        Any constraints must be sums over separate sets of levels.
        """
        fields = rng.standard_normal((draws, self.size, count))
        if self.independent:
            return fields
        analysis = Cholesky(sum(abs(matrix) for matrix, _ in self.parts))
        entries = np.array([analysis.values(matrix) for matrix, _ in self.parts])
        ridge = 0 if self.filler is None else analysis.values(self.filler) / 100
        sums, factor = self.constraints, None
        for s in range(draws):
            if factor is None or self.limits:
                weights = self.weights({name: own[s] for name, own in values.items()})
                factor = analysis.factor(weights @ entries + ridge)
            field = factor.sample(fields[s])
            fields[s] = field - (sums.T / sums.sum(axis=1)) @ (sums @ field)
        return fields


def _spectrum(laplacian: sparse.csr_array) -> Array:
    """Return the eigenvalues of a graph's Laplacian, with exact zeros."""
    size = laplacian.shape[0]
    what = f"The penalised-complexity prior of a share, on {size:,} areas,"
    check_memory(3.0 * size**2, what, "Use beta2() or uniform() instead.")
    values = np.linalg.eigvalsh(laplacian.toarray())
    return np.where(values > 1e-11 * values[-1], values, 0)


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

    @property
    def unit(self) -> float:
        """The root of the typical precision."""
        return float(np.sqrt(self.M_inv.mean()))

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

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """From independence to the intrinsic field."""
        return {self.rho: (0.0, 1.0)}

    def parameter(self, name: str) -> Parameter:
        """Return rho as a share, which can take a penalised-complexity prior."""
        return Parameter(name, 0.0, 1.0, variances=self._variances)

    @cached_property
    def _eigenvalues(self) -> Array:
        return _spectrum(self.parts[1][0])

    def _variances(self, rho: float) -> Array:
        return 1 / (rho * self._eigenvalues + 1 - rho)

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
    def share_variances(self) -> Callable[[float], Array]:
        """The eigenvalues of BYM2's covariance at any share (Riebler and others, 2016)."""
        return self._variances

    @cached_property
    def _eigenvalues(self) -> Array:
        return _spectrum(self.parts[0][0])

    def _variances(self, share: float) -> Array:
        own = np.divide(1, self._eigenvalues, out=np.zeros(self.size), where=self._eigenvalues > 0)
        return share * own + 1 - share

    @property
    def filler(self) -> sparse.csr_array:
        """A slight ridge."""
        return _diagonal(1e-8 * self.parts[0][0].diagonal())

    @cached_property
    def constraints(self) -> Array:
        """The indicator of each component of two or more areas, the largest first."""
        labels = components(self.A)
        return (np.arange(labels[~self.island].max() + 1)[:, None] == labels).astype(float)

"""The terms of a linear predictor: ``eta = offset + X b + Z_1 u_1 + ... + Z_k u_k``."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._saveable import saveable
from .._types import Array
from .structures import Powers, Structure, Values, factor_of, multiply, product, product_slope


def incidence(codes: Array, size: int, slope: Array | None = None) -> sparse.csr_array:
    """Return the matrix that gives each row the effect of its level, times its `slope`."""
    values = np.ones(len(codes)) if slope is None else np.asarray(slope, dtype=float)
    return sparse.csr_array((values, codes, np.arange(len(codes) + 1)), shape=(len(codes), size))


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return adjoining slices of the given sizes."""
    return [slice(int(end - size), int(end)) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


@saveable("term")
@dataclass(eq=False)
class Term:
    """Normal effects u, one for each level, whose precision is a `structure` times a product of powers.

    Attributes
    ----------
    name : str
        The name of its draws, such as "phi" or "rw1_year".
    levels : Index
        The areas, times or groups, with or without rows.
    codes : ndarray
        The position in `levels` of each row.
    structure : Structure
    multiplier : dict
        The product of powers that multiplies the structure: ``{"car_scale": -2}`` for a standard deviation,
        or ``{"de": -1}`` for a variance. A plain name is a positive parameter, unless it is also found after
        "1-", or is listed in `shares`; then it lies between 0 and 1.
    slope : ndarray or None
        What multiplies the effect in each row.
    source : dict
        How to find the level and slope of new rows.
    shares : tuple of str
    """

    name: str
    levels: pd.Index
    codes: Array
    structure: Structure
    multiplier: Powers
    slope: Array | None = None
    source: dict[str, Any] = field(default_factory=dict)
    shares: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.levels)

    @property
    def Z(self) -> sparse.csr_array:
        """The map from the effects to the rows."""
        return incidence(self.codes, self.size, self.slope)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The hyperparameters, with the range of each."""
        shares = {*self.shares, *(key[2:] for key in self.multiplier if key.startswith("1-"))}
        names = [factor_of(key)[0] for key in self.multiplier]
        return {name: (0.0, 1.0 if name in shares else np.inf) for name in names} | self.structure.limits

    @cached_property
    def is_constrained(self) -> bool:
        """Whether any constraint is left for the mode finder to impose."""
        return len(self.structure.constraints) > 0

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The matrices whose weighted sum is the precision, each with its weight."""
        return [(matrix, multiply(self.multiplier, powers)) for matrix, powers in self.structure.parts]

    def weights(self, values: Values) -> Array:
        """Return the weight of each of the `parts`."""
        return product(self.multiplier, values) * self.structure.weights(values)

    def weight_slopes(self, values: Values, name: str) -> Array:
        """Differentiate the `weights` by one hyperparameter."""
        return np.array([product_slope(powers, values, name) for _, powers in self.parts], dtype=float)

    def precision(self, values: Values) -> sparse.csr_array:
        """Return the precision of the effects."""
        return product(self.multiplier, values) * self.structure.precision(values)

    def log_determinant(self, values: Values) -> float:
        """Return the log of the product of the precision's non-zero eigenvalues, up to a constant."""
        own = self.structure.rank * np.log(product(self.multiplier, values))
        return float(own + self.structure.log_determinant(values))

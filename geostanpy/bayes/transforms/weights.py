"""The products of powers of the hyperparameters, in which every precision of the transforms is linear.

See "The sampler's transforms" in docs/methods.md, under "Scales".
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._types import Array
from ...latent.structures import Powers, Values, factor_of, product
from ...latent.terms import Term, spans

#: A variance is known by its term's name, and by its position among the effects of one group.
VarianceKey = tuple[str, int]
#: That of a continuous outcome's own errors.
NOISE = ("", 0)


def factor_table(products: list[Powers], names: list[str]) -> tuple[Array, Array]:
    """Return the factors and powers that Stan's ``products`` reads, for hyperparameters in this order."""
    factors, exponents = [], []
    for k, powers in enumerate(products, 1):
        for key, power in powers.items():
            name, origin, sign = factor_of(key)
            if power:
                factors.append((k, names.index(name) + 1, origin * sign))
                exponents.append(power)
    return np.array(factors, dtype=int), np.array(exponents, dtype=float)


def variance_powers(term: Term) -> Powers:
    """Return the product of powers to which a term's variance is proportional."""
    return {key: -power for key, power in term.multiplier.items()}


class WeightVector:
    """Stan's ``weight``: some variances, then 1, then the weights of the parts of each term's precision.

    Attributes
    ----------
    keys : list
        Those of the variances.
    places : dict of slice
        Where each term's weights stand.
    """

    def __init__(self, variances: dict[VarianceKey, Powers], terms: list[Term]) -> None:
        self.keys, self._variances, self._terms = list(variances), list(variances.values()), terms
        places = spans([len(variances) + 1, *(len(term.parts) for term in terms)])
        self.places = {term.name: place for term, place in zip(terms, places[1:], strict=True)}
        self.size = places[-1].stop

    def variances(self, values: Values) -> Array:
        """Return the variances, and 1."""
        return np.array([*(product(powers, values) for powers in self._variances), 1.0])

    def __call__(self, values: Values) -> Array:
        """Return the whole vector."""
        return np.concatenate([self.variances(values), *(term.weights(values) for term in self._terms)])

    def data(self, names: list[str]) -> dict[str, Any]:
        """Return the arguments of ``products``, for hyperparameters in the order of `names`."""
        parts = [powers for term in self._terms for _, powers in term.parts]
        factors, power = factor_table([*self._variances, {}, *parts], names)
        return {"n_weight": self.size, "n_factor": len(power), "factors": factors, "factor_power": power}


def linear_variance(precision: Callable[[Array], Array], variances: Array, floor: Array) -> Array:
    """Linearise one over a precision in the `variances` that it is a function of, of which the last is 1.

    The result has a column of coefficients for each, and none is negative.
    """

    def variance(at: Array) -> Array:
        return 1 / np.maximum(precision(at), floor)

    base = variance(variances)
    slopes = np.empty((len(base), len(variances) - 1))
    for k, doubling in enumerate(np.diag(variances)[:-1]):
        slopes[:, k] = np.maximum(variance(variances + doubling) - base, 0) / variances[k]
    constant = np.maximum(base - slopes @ variances[:-1], 1e-9 * base)
    return np.column_stack([slopes, constant])

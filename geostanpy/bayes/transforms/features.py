"""Functions of the hyperparameters on which the transforms depend."""

import itertools
from typing import Any

import numpy as np

from ..._types import Array
from ...latent.structures import Powers, Values, factor_of, product
from ...latent.terms import Term, spans


class Features:
    """Monomials of the squashed raw hyperparameters, as in ``drivers`` of the Stan code."""

    def __init__(self, dimension: int, degree: int, pairs_per_feature: int) -> None:
        factors = list(itertools.combinations_with_replacement(range(dimension + 1), degree))
        if dimension > 5:  # the cross products would outnumber all else
            factors = [chosen for chosen in factors if len(set(chosen) - {0}) < 2]
        self.factors = np.array([(0,) * (3 - degree) + chosen for chosen in factors]).T
        self.size = self.factors.shape[1]
        pairs = pairs_per_feature * self.size if dimension else 0
        reach = (1.2 + 0.3 * pairs_per_feature) if dimension <= 3 else 1.2
        half = reach * np.random.default_rng(0).normal(size=(pairs, dimension))
        #: Raw values at which to fit the transforms. They are fixed, and the first is the peak.
        self.points = np.vstack([np.zeros(dimension), half, -half]).clip(-4, 4)

    def __call__(self, raw: Array) -> Array:
        """Evaluate on rows of raw values."""
        return np.column_stack([np.ones(len(raw)), 4 * np.tanh(raw / 4)])[:, self.factors].prod(axis=1)

    def smoother(self, raw: Array, importance: Array) -> Array:
        """Return the matrix that turns values at the rows of `raw` into coefficients of the features.

        A light ridge tames the terms that the important points do not decide.
        """
        F = self(raw)
        weighted, ridge = F.T * importance, np.diag(np.r_[0, np.full(self.size - 1, 1e-4)])
        return np.linalg.solve(weighted @ F + ridge, weighted)


class Weights:
    """The vector of Stan's ``products``: some `variances`, then 1, then the weights of the terms' parts."""

    def __init__(self, variances: dict[str, Powers], terms: list[Term]) -> None:
        self.variances, self.terms = variances, terms
        places = spans([len(variances) + 1, *(len(term.parts) for term in terms)])
        self.places = {term.name: place for term, place in zip(terms, places[1:], strict=True)}
        self.size = places[-1].stop

    def head(self, values: Values) -> Array:
        """Return the variances and 1."""
        return np.array([*(product(powers, values) for powers in self.variances.values()), 1.0])

    def __call__(self, values: Values) -> Array:
        """Return the whole vector."""
        return np.concatenate([self.head(values), *(term.weights(values) for term in self.terms)])

    def data(self, names: list[str]) -> dict[str, Any]:
        """Return the table of factors, for hyperparameters in the order of `names`."""
        table = [*self.variances.values(), {}, *(powers for term in self.terms for _, powers in term.parts)]
        rows = []
        for k, powers in enumerate(table, 1):
            for key, power in powers.items():
                name, origin, sign = factor_of(key)
                rows += [(k, names.index(name) + 1, origin * sign, power)] * bool(power)
        return {"n_weight": self.size, "n_factor": len(rows), "factors": np.array(rows, dtype=int)}

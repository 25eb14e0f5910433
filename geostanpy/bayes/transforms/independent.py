"""The transform of terms with independent levels, which come last and take up what the others leave."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.structures import Values
from ...latent.terms import Term
from .features import Weights

NOISE = ""  # the key of the outcome's own variance among those of the `Weights`


def _slope(term: Term) -> Any:
    return 1.0 if term.slope is None else term.slope


class Rows:
    """The precision of each row's data, as it is left for a term once the `later` ones have their share."""

    def __init__(self, precision: Array, weights: Weights, values: Values) -> None:
        self.precision, self.keys, self.head = precision, list(weights.variances), weights.head(values)

    def left(self, term: Term, later: list[Term], head: Array) -> Array:
        """Return each row's precision, given the head of the `Weights`."""
        w, own = self.precision, _slope(term)
        if NOISE in self.keys:
            w = w * self.head[self.keys.index(NOISE)] / head[self.keys.index(NOISE)]
        for other in later[::-1]:
            parent = np.zeros(other.size, dtype=int)
            parent[other.codes] = term.codes
            if (parent[other.codes] == term.codes).all():  # only a term nested in this one can mimic it
                mine, both, theirs = (
                    np.bincount(other.codes, w * x, other.size)
                    for x in (own**2, own * _slope(other), _slope(other) ** 2)
                )
                taken = both**2 / np.maximum(mine * (theirs + 1 / head[self.keys.index(other.name)]), 1e-300)
                w = w * np.maximum(1 - taken, 1e-14)[other.codes]
        return w

    def by_level(self, term: Term, later: list[Term], head: Array) -> Array:
        """Return the precision that the data gives to each of a term's levels."""
        return np.bincount(term.codes, self.left(term, later, head) * _slope(term) ** 2, term.size)


@dataclass
class Local:
    """A term whose mean is a share of ``pull @ [1, coef] - links @ earlier effects``."""

    term: Term
    variance: Array
    pull: Array
    links: sparse.csr_array
    shift: Array = field(init=False)

    def sd(self, weights: Weights, values: Values) -> Array:
        """Return the scale of each raw value."""
        return (1 / (self.variance @ weights.head(values)) + self.term.weights(values)[0]) ** -0.5

    def mean(self, weights: Weights, values: Values, coef: Array, earlier: Array) -> Array:
        """Return the mean before any `shift`."""
        share = self.sd(weights, values) ** 2 / (self.variance @ weights.head(values))
        return share * (self.pull @ np.r_[1, coef] - self.links @ earlier)


def local_data(parts: list[Local], weights: Weights, coefficients: int) -> dict[str, Any]:
    """Return the data of ``independent_lp``."""
    links = [_one_entry_a_row(part.links) for part in parts]
    variance = np.vstack([np.empty((0, len(weights.variances) + 1)), *(part.variance for part in parts)])
    if not variance[:, :-1].any():
        variance = variance[:, -1:]
    shift = np.vstack([part.shift for part in parts]) if parts else np.empty((0, 0))
    places = [weights.places[part.term.name].start + 1 for part in parts]
    return {
        "n_independent": len(parts),
        "n_local": len(variance),
        "n_local_variance": variance.shape[1],
        "n_local_feature": shift.shape[1],
        "n_local_pull": coefficients + 1,
        "local_nnz": sum(M.nnz for M in links),
        "independent": np.array(
            [[M.shape[0], at, M.nnz] for M, at in zip(links, places, strict=True)], dtype=int
        ),
        "local_variance": variance,
        "local_shift": shift,
        "local_pull": np.vstack([np.empty((0, coefficients + 1)), *(part.pull for part in parts)]),
        "local_w": np.concatenate([np.empty(0), *(M.data for M in links)]),
        "local_v": np.concatenate([np.empty(0, dtype=int), *(M.indices + 1 for M in links)]),
        "local_u": np.concatenate([np.empty(0, dtype=int), *(M.indptr + 1 for M in links)]),
    }


def _one_entry_a_row(M: sparse.csr_array) -> sparse.csr_array:
    """Give empty rows a stored zero, so that Stan can tell from their count that no row has two entries."""
    if M.nnz == 0:
        return M
    empty = np.flatnonzero(np.diff(M.indptr) == 0)
    entries = M.tocoo()
    where = np.r_[entries.row, empty], np.r_[entries.col, 0 * empty]
    return sparse.csr_array((np.r_[entries.data, 0.0 * empty], where), shape=M.shape)

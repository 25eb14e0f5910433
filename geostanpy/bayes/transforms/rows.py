"""The precision that the data gives to a term, once the terms of independent groups have their share.

See "The sampler's transforms" in docs/methods.md, under "Independent groups".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.products import Product
from ...latent.structures import Powers, Values
from ...latent.terms import Term
from .weights import NOISE, VarianceKey, WeightVector, variance_powers

_WIDEST = 6  # effects in a group, up to which Stan factorises each group's precision


@dataclass(eq=False)
class GroupLayout:
    """A term that is independent from one group to the next, and whose every row lies in one group.

    Its effects are the first of every group, then the second, and so on.

    Attributes
    ----------
    term : Term
    group : ndarray
        That of each row.
    slopes : ndarray
        What multiplies each of that group's effects in each row.
    """

    term: Term
    group: Array
    slopes: Array

    @property
    def width(self) -> int:
        """The number of effects in a group."""
        return self.slopes.shape[1]

    @property
    def count(self) -> int:
        """The number of groups."""
        return self.term.size // self.width

    @cached_property
    def parts(self) -> Array:
        """The matrices of one group's prior precision, along the last axis."""
        first = self.count * np.arange(self.width)
        return np.stack([matrix[first][:, first].toarray() for matrix, _ in self.term.parts], axis=-1)

    def prior(self, values: Values) -> Array:
        """Return the prior precision of one group's effects."""
        return self.parts @ self.term.weights(values)

    @property
    def variances(self) -> dict[VarianceKey, Powers]:
        """The product of powers that the variance of each of a group's effects is proportional to."""
        term = self.term
        if self.width == 1:
            return {(term.name, 0): variance_powers(term)}
        scales = [name for name, (_, upper) in term.limits.items() if upper == np.inf]
        found = {}
        for k in range(self.width):
            powers = term.parts[np.flatnonzero(self.parts[k, k])[0]][1]
            found[term.name, k] = {name: -powers.get(name, 0) for name in scales}
        return found

    def totals(self, values: Array, Z: sparse.csr_array) -> sparse.csr_array:
        """Sum the rows of Z in each group, each times its value."""
        rows = np.arange(len(values) + 1)
        return sparse.csc_array((values, self.group, rows), shape=(self.count, len(values))).tocsr() @ Z

    def is_nested_in(self, term: Term) -> bool:
        """Tell whether each group touches no more levels of another term than a single row may."""
        touched = self.totals(np.ones(len(self.group)), abs(term.Z))
        return bool(np.diff(touched.indptr).max() <= np.diff(term.Z.indptr).max())


def group_layout(term: Term) -> GroupLayout | None:
    """Return a term's independent groups, if it has such."""
    structure, width = term.structure, 1
    if not structure.independent:
        if not (isinstance(structure, Product) and structure.inner.independent):
            return None
        width = structure.outer.size
        if width > _WIDEST or structure.outer.rank < width:
            return None
    entries = term.Z.tocoo()
    position, own_group = np.divmod(entries.col, term.size // width)
    group = np.zeros(entries.shape[0], dtype=int)
    group[entries.row] = own_group
    if (group[entries.row] != own_group).any():
        return None
    slopes = sparse.coo_array((entries.data, (entries.row, position)), shape=(len(group), width))
    return GroupLayout(term, group, slopes.toarray())


class RowPrecision:
    """The precision of each row's data for one `term`, if the `later` terms are integrated out.

    Parameters
    ----------
    term : Term
    later : list of GroupLayout
    at_peak : ndarray
        The precision of each row's linear predictor at the peak.
    weights : WeightVector
    values : dict
        The hyperparameters there.
    """

    def __init__(
        self, term: Term, later: list[GroupLayout], at_peak: Array, weights: WeightVector, values: Values
    ) -> None:
        self.Z, self.at_peak, self.values = term.Z, at_peak, values
        self.keys, self.peak_variances = weights.keys, weights.variances(values)
        # Only a term nested in this one can mimic it.
        self.nested = [layout for layout in later if layout.is_nested_in(term)]

    def __call__(self, variances: Array) -> Array:
        """Return each row's precision, given the variances of the `WeightVector`."""
        growth = dict(zip(self.keys, variances / self.peak_variances, strict=False))
        w = self.at_peak / growth.get(NOISE, 1.0)
        squares = (self.Z * self.Z).sum(axis=1)
        for layout in reversed(self.nested):
            prior_variances = np.linalg.inv(layout.prior(self.values)).diagonal()
            for k, slope in enumerate(layout.slopes.T):
                # The Schur complement of one effect in each group, as a share of the term's own precision.
                prior = 1 / (prior_variances[k] * growth[layout.term.name, k])
                own = np.bincount(layout.group, w * squares, layout.count)
                other = np.bincount(layout.group, w * slope**2, layout.count)
                cross = layout.totals(w * slope, self.Z)
                taken = (cross * cross).sum(axis=1) / np.maximum(own * (other + prior), 1e-300)
                w = w * np.maximum(1 - taken, 1e-14)[layout.group]
        return w

    def of_levels(self, variances: Array) -> sparse.csr_array:
        """Return Z' W Z, the precision that the data gives to the term's effects."""
        return sparse.csr_array(self.Z.T @ (sparse.diags_array(self(variances)) @ self.Z))

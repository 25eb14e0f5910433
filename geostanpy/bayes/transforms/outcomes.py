"""Correlated outcomes, as independent fields that a shear then mixes.

With ``Sigma = B D B'`` for a unit lower triangular B, the fields ``inv(B) phi`` are independent under the
prior, whatever the correlations. So the transform builds them as if B stayed at the peak, and ``mcar.stan``
shears the result by ``B inv(B at the peak)``. See "The sampler's transforms" in docs/methods.md, under
"Products".
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.products import Correlated, Product
from ...latent.structures import Powers, Structure, Values
from ...latent.terms import Term


@dataclass(eq=False)
class Unsheared(Structure):
    """The precision between outcomes if B is held where it is at `peak`."""

    between: Correlated
    peak: Values

    def _mixing(self, values: Values) -> Array:
        root = self.between.root(values)
        return root / root.diagonal()

    @cached_property
    def axes(self) -> Array:
        """B at the peak."""
        return self._mixing(self.peak)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """Those of the covariance."""
        return self.between.limits

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """One for each field, whose variance D is what the earlier outcomes leave of its own."""
        powers: list[Powers] = [{name: -2} for name in self.between.scales]
        pairs = itertools.combinations(range(len(powers)), 2)
        for (_, later), name in zip(pairs, self.between.partials, strict=True):
            powers[later] |= {f"1-{name}": -1, f"1+{name}": -1}
        rows = np.linalg.inv(self.axes)
        return [(sparse.csr_array(np.outer(row, row)), own) for row, own in zip(rows, powers, strict=True)]

    def undo(self, effects: Array, values: Values) -> Array:
        """Return the effects that the shear turns into these."""
        return (
            self.axes @ np.linalg.solve(self._mixing(values), effects.reshape(len(self.axes), -1))
        ).ravel()


def unsheared(term: Term, peak: Values) -> Term:
    """Return a term as the transform builds it: itself, unless it is a field of correlated outcomes."""
    structure = term.structure
    if term.name == "phi" and isinstance(structure, Product) and isinstance(structure.outer, Correlated):
        return replace(term, structure=Product(Unsheared(structure.outer, peak), structure.inner))
    return term


def shear_of(term: Term) -> Unsheared | None:
    """Return the structure between the outcomes of a term from `unsheared`, if it has several."""
    outer = getattr(term.structure, "outer", None)
    return outer if isinstance(outer, Unsheared) else None

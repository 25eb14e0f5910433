"""The coefficients that a term's overall level can mimic, such as the intercept.

See "The sampler's transforms" in docs/methods.md, under "Coefficients".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..._types import Array
from ...graph.cholesky import Cholesky
from ...latent.structures import Values
from ...latent.system import Coefficients
from ...latent.terms import Term
from .weights import WeightVector

_MIMICS = 1e-7  # the relative residual below which the covariates reproduce a pattern
_SAME = 1e-6  # the relative distance below which two directions are one
_COLLINEAR = 1e-4  # the singular value below which a direction adds nothing to the others
_PINNED = 1e4  # the precision that holds a pattern at its rows, over the prior's


def _likeliest(term: Term, pattern: Array, values: Values) -> Array:
    """Return the effects that the prior finds likeliest, of all that add to the rows what `pattern` does.

    They differ from it if some levels have no rows, as at the edge of a mesh.
    """
    gram = sparse.csr_array(term.Z.T @ term.Z)
    if gram.diagonal().all():
        return pattern
    prior = term.precision(values)
    gram *= _PINNED * prior.diagonal().max() / gram.diagonal().max()
    analysis = Cholesky(abs(prior) + abs(gram))
    return analysis.factor(analysis.values(prior + gram)).solve(gram @ pattern)


@dataclass
class Share:
    """A `pattern` of a term's effects that equals one `direction` of the coefficients."""

    term: Term
    pattern: Array
    direction: int


class OverallLevels:
    """The data of Stan's ``levels_lp``, and a root of the coefficients' covariance that starts with them.

    Parameters
    ----------
    patterns : list of pairs
        Terms, each with a pattern of effects that its prior may leave very loose.
    coefficients : Coefficients
    covariance : ndarray
        Theirs, at the peak.
    weights : WeightVector
    values : dict
        The hyperparameters there.
    least_noise : float
        The variance of the most precise outcome, if that is known.

    Attributes
    ----------
    directions : ndarray
        Those of the coefficients that some pattern mimics, as columns.
    root : ndarray
        How each raw coefficient moves the coefficients at the peak.
    offsets : ndarray
        And how far it moves each of the `shares` the other way.
    """

    def __init__(
        self,
        patterns: list[tuple[Term, Array]],
        coefficients: Coefficients,
        covariance: Array,
        weights: WeightVector,
        values: Values,
        least_noise: float = np.inf,
    ) -> None:
        self.shares: list[Share] = []
        self.directions = np.empty((len(covariance), 0))
        if len(covariance):
            for term, pattern in patterns:
                self._add(term, pattern, coefficients.columns, values)
        count = self.directions.shape[1]
        owners = np.array([share.direction for share in self.shares])
        self.owner = (np.arange(count)[:, None] == owners).astype(float)
        self.precision = np.zeros((len(self.shares), weights.size))
        for row, share in zip(self.precision, self.shares, strict=True):
            forms = [share.pattern @ (matrix @ share.pattern) for matrix, _ in share.term.parts]
            row[weights.places[share.term.name]] = forms

        # With an upper triangular root, the first raw values move along the first directions alone.
        others = linalg.null_space(self.directions.T) if count else np.eye(len(covariance))
        basis = np.hstack([self.directions, others])
        inverse = np.linalg.inv(basis)
        root = np.linalg.cholesky((inverse @ covariance @ inverse.T)[::-1, ::-1])[::-1, ::-1]
        posterior = root.diagonal()[:count] ** -2
        from_prior = coefficients.precision @ (coefficients.back @ self.directions) ** 2
        total = 1 / np.maximum(posterior - from_prior, 1e-9 * posterior)

        # The variances of a direction's shares cannot add up to more than its total.
        # Nor to less, if the rest would shake an outcome that is nearly exact.
        excess = self.owner @ (1 / (self.precision @ weights(values))) / total
        excess = np.where((1 - excess) * total > least_noise, excess, np.maximum(excess, 1))
        self.precision *= (excess @ self.owner)[:, None]
        variances = 1 / (self.precision @ weights(values))
        from_data = np.maximum(total - self.owner @ variances, 0)
        self.constants = np.column_stack([from_data, from_prior])

        steps = (1 / total + from_prior) ** -0.5
        self.root = np.hstack([self.directions * steps, (basis @ root)[:, count:]])
        self.offsets = np.zeros((len(self.shares), len(covariance)))
        self.offsets[:, :count] = variances[:, None] * self.owner.T * steps / total

    def _add(self, term: Term, pattern: Array, columns: Array, values: Values) -> None:
        rows = term.Z @ pattern
        size = np.sqrt(np.mean(rows**2)) or 1.0
        rows, pattern = rows / size, pattern / size
        direction = np.linalg.lstsq(columns, rows)[0]
        if not np.linalg.norm(columns @ direction - rows) < _MIMICS * np.linalg.norm(rows):
            return
        pattern = _likeliest(term, pattern, values)
        distances = np.linalg.norm(self.directions - direction[:, None], axis=0)
        known = distances < _SAME * np.linalg.norm(direction)
        if known.any():
            self.shares.append(Share(term, pattern, int(known.argmax())))
            return
        wider = np.column_stack([self.directions, direction])
        if np.linalg.matrix_rank(wider / np.linalg.norm(wider, axis=0), _COLLINEAR) == wider.shape[1]:
            self.shares.append(Share(term, pattern, self.directions.shape[1]))
            self.directions = wider

    def patterns_of(self, term: Term) -> Array:
        """Return a column for each share: its pattern if it is this term's, and otherwise zeros."""
        patterns = np.zeros((term.size, len(self.shares)))
        for k, share in enumerate(self.shares):
            if share.term is term:
                patterns[:, k] = share.pattern
        return patterns

    def data(self, structured: list[Term]) -> dict[str, Any]:
        """Return the arguments of ``levels_lp``, and how its result moves the `structured` terms."""
        count, shares = self.owner.shape
        patterns = np.vstack([np.empty((0, shares)), *map(self.patterns_of, structured)])
        offsetting = np.flatnonzero(patterns.any(axis=0))
        return {
            "n_level": count,
            "n_share": shares,
            "n_step": 1 + count + shares,
            "share_precision": self.precision,
            "share_owner": self.owner,
            "level_constants": self.constants,
            "n_offsetting": len(offsetting),
            "offsetting": 1 + count + offsetting + 1,
            "effect_offset": patterns[:, offsetting],
        }

"""The coefficients that a term's overall level can mimic, such as the intercept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..._types import Array
from ...latent.system import Coefficients
from ...latent.terms import Term
from .features import Weights


@dataclass
class Share:
    """A `pattern` of a term's effects that equals the direction `level` of the coefficients."""

    term: Term
    pattern: Array
    level: int


class Levels:
    """The data of Stan's ``levels_lp``, and a root of the coefficients' covariance that starts with them.

    Parameters
    ----------
    patterns : list of pairs
        Terms, each with a pattern of effects that its prior may leave very loose.
    coefficients : Coefficients
    covariance : ndarray
        Theirs, at the peak.
    weights : Weights
    at_peak : ndarray
        The value of `weights` there.
    """

    def __init__(
        self,
        patterns: list[tuple[Term, Array]],
        coefficients: Coefficients,
        covariance: Array,
        weights: Weights,
        at_peak: Array,
    ) -> None:
        self.shares: list[Share] = []
        self.directions = np.empty((len(covariance), 0))
        for term, pattern in patterns if len(covariance) else []:
            self._add(term, pattern, coefficients.columns)
        count = self.directions.shape[1]
        self.precision = np.zeros((len(self.shares), weights.size))
        for row, share in zip(self.precision, self.shares, strict=True):
            forms = [share.pattern @ (matrix @ share.pattern) for matrix, _ in share.term.parts]
            row[weights.places[share.term.name]] = forms
        self.owner = 1.0 * (np.arange(count)[:, None] == np.array([share.level for share in self.shares]))

        # With an upper triangular root, the first raw values move along the first directions alone.
        basis = (
            np.hstack([self.directions, linalg.null_space(self.directions.T)])
            if count
            else np.eye(len(covariance))
        )
        inverse = np.linalg.inv(basis)
        root = np.linalg.cholesky((inverse @ covariance @ inverse.T)[::-1, ::-1])[::-1, ::-1]
        from_prior = coefficients.precision @ (coefficients.back @ self.directions) ** 2
        from_data = np.maximum(
            root.diagonal()[:count] ** -2 - from_prior, 1e-9 * root.diagonal()[:count] ** -2
        )
        # The shares cannot add up to more than the whole.
        self.precision *= (
            np.maximum(self.owner @ (1 / (self.precision @ at_peak)) * from_data, 1) @ self.owner
        )[:, None]
        variances = 1 / (self.precision @ at_peak)
        self.constants = np.column_stack([np.maximum(1 / from_data - self.owner @ variances, 0), from_prior])
        total = self.constants[:, 0] + self.owner @ variances
        steps = (1 / total + from_prior) ** -0.5
        #: How each raw coefficient moves the coefficients at the peak.
        self.root = np.hstack([self.directions * steps, (basis @ root)[:, count:]])
        #: And what each share then gives back.
        self.given = np.zeros((len(self.shares), len(covariance)))
        self.given[:, :count] = variances[:, None] * self.owner.T * steps / total

    def _add(self, term: Term, pattern: Array, columns: Array) -> None:
        rows = term.Z @ pattern
        size = np.sqrt(np.mean(rows**2)) or 1.0
        rows, pattern = rows / size, pattern / size
        direction = np.linalg.lstsq(columns, rows)[0]
        if not np.linalg.norm(columns @ direction - rows) < 1e-7 * np.linalg.norm(rows):
            return
        known = np.linalg.norm(self.directions - direction[:, None], axis=0) < 1e-6 * np.linalg.norm(
            direction
        )
        if known.any():
            self.shares.append(Share(term, pattern, int(known.argmax())))
            return
        wider = np.column_stack([self.directions, direction])
        if np.linalg.matrix_rank(wider / np.linalg.norm(wider, axis=0), 1e-4) == wider.shape[1]:
            self.shares.append(Share(term, pattern, self.directions.shape[1]))
            self.directions = wider

    def patterns_of(self, term: Term) -> Array:
        """Return how a term's effects fall with what each share gives back."""
        own = [share.pattern if share.term is term else np.zeros(term.size) for share in self.shares]
        return np.array(own).reshape(len(own), term.size).T

    def data(self) -> dict[str, Any]:
        """Return the arguments of ``levels_lp``."""
        count, shares = self.owner.shape
        sizes = {"n_level": count, "n_share": shares, "n_move": 1 + count + shares}
        return sizes | {
            "share_precision": self.precision,
            "share_owner": self.owner,
            "level_constants": self.constants,
        }

"""Correlated intercepts and slopes by group, ``(1 + x | g)``.

Each group has a vector of coefficients, normal with a common covariance. Its covariates are centred while
it is sampled, so that its priors refer to a typical row and no fitted value depends on their origin. Results
are given at their own origin, as lme4 gives them. See "Correlated slopes" in docs/methods.md.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._saveable import saveable
from .._types import Array
from ..formula import Design
from ..formula.rows import ModelRows
from ..latent.densities import Density
from ..latent.priors import Prior
from ..latent.products import Correlated, Product
from ..latent.structures import Independent, Powers, Values, multiply, product
from ..latent.terms import OutcomeScale, Term, incidence
from .building import table_levels
from .levels import describe_groups, group_columns, locate_groups

MOST_COEFFICIENTS = 4  # beyond which the precision has hundreds of parts

#: A sum of vectors, each times a product of powers.
_Sum = list[tuple[Array, Powers]]


@saveable("few_correlated")
@dataclass(eq=False)
class FewCorrelated(Correlated):
    """The inverse of a small covariance, written out as fixed matrices times products of powers."""

    @cached_property
    def parts(self) -> list[tuple[sparse.csr_array, Powers]]:
        """The sum of the squares of the rows of the inverse Cholesky factor."""
        gathered: dict[frozenset, Array] = {}
        for row in self._inverse_root():
            for (left, first), (right, second) in itertools.product(row, row):
                powers = frozenset(multiply(first, second).items())
                gathered[powers] = gathered.get(powers, 0) + np.outer(left, right)
        return [(sparse.csr_array(matrix), dict(sorted(powers))) for powers, matrix in gathered.items()]

    def _inverse_root(self) -> list[_Sum]:
        """Return each coefficient's standardised innovation, as a combination of the coefficients.

        With partial correlations z, each earlier innovation e_j is taken out in turn:
        ``r <- (r - z_ji e_j) / sqrt(1 - z_ji^2)``, from ``r = u_i / scale_i``.
        """
        count = len(self.scales)
        partial = dict(zip(itertools.combinations(range(count), 2), self.partials, strict=True))
        rows: list[_Sum] = []
        for i, scale in enumerate(self.scales):
            row: _Sum = [(np.eye(count)[i], {scale: -1})]
            for j in range(i):
                z = partial[j, i]
                row += [(-vector, multiply(powers, {z: 1})) for vector, powers in rows[j]]
                row = [(vector, multiply(powers, {f"1-{z}": -0.5, f"1+{z}": -0.5})) for vector, powers in row]
            rows.append(row)
        return rows

    def weights(self, values: Values) -> Array:
        """Return the weight of each of the `parts`."""
        return np.array([product(powers, values) for _, powers in self.parts])


@saveable("correlated_term")
@dataclass(eq=False)
class CorrelatedTerm(Term):
    """A vector of coefficients for each group. The groups vary fastest.

    Attributes
    ----------
    groups : Index
    variables : list of str
        The grouping variables.
    covariates : Design
        Its columns multiply the coefficients.
    means, spreads : ndarray
        Of those columns in the informative rows. The means are zero if there is no intercept to take them up.
    centred : bool
        Whether the columns are taken less their `means`, as they are when it is sampled.
    """

    groups: pd.Index
    variables: list[str]
    covariates: Design
    means: Array
    spreads: Array
    centred: bool = False

    @classmethod
    def build(
        cls, name: str, groups: pd.Index, variables: list[str], covariates: Design, rows: Array
    ) -> "CorrelatedTerm":
        """Return the term for some `groups`, given which `rows` are informative."""
        X, labels = covariates.X[rows], covariates.names
        means = np.r_[0, X[:, 1:].mean(axis=0)] if covariates.intercept else np.zeros(len(labels))
        spreads = np.sqrt(((X - means) ** 2).mean(axis=0))
        suffixes = ["" if label == "intercept" else f"_{label}" for label in labels]
        scales = [f"{name}{suffix}_scale" for suffix in suffixes]
        partials = [f"{name}_cor{first}{second}" for first, second in itertools.combinations(suffixes, 2)]
        between = FewCorrelated(scales, partials if len(partials) > 1 else [f"{name}_cor"])
        levels = table_levels(groups.to_flat_index(), pd.Index(labels, name="coefficient"))
        structure = Product(between, Independent(len(groups)))
        return cls(name, levels, structure, {}, groups, variables, covariates, means, spreads)

    @property
    def between(self) -> Correlated:
        """The covariance of a group's coefficients."""
        between = self.structure.factors[0]
        assert isinstance(between, Correlated)
        return between

    # Rows

    def design(self, table: ModelRows) -> sparse.csr_array:
        """Give each row its group's coefficients times its covariates."""
        codes, new = locate_groups(self.groups, table, self.variables, self.text)
        X = self.covariates.new_matrix(table.data)
        blocks = [incidence(codes, len(self.groups) + len(new), column) for column in X.T]
        known = len(self.groups)
        return sparse.hstack([B[:, :known] for B in blocks] + [B[:, known:] for B in blocks], "csr")

    def unseen(self, count: int, effects: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw the coefficients of new groups."""
        root = self._root(values)
        noise = rng.standard_normal((*root.shape[:2], count // root.shape[1]))
        return (root @ noise).reshape(len(root), count)

    @property
    def grouping(self) -> list[str]:
        """The columns that name the groups."""
        return group_columns(self.variables)

    def group_variance(self, table: ModelRows, values: Values) -> tuple[Array, Array]:
        """Return the products of pairs of covariates, and the covariances of their coefficients."""
        X, root = self.covariates.new_matrix(table.data), self._root(values)
        products, covariance = X[:, :, None] * X[:, None, :], root @ root.swapaxes(1, 2)
        return products.reshape(len(X), -1), covariance.reshape(len(root), -1).T

    def slopes(self, table: ModelRows) -> dict[str, sparse.csr_array]:
        """Return the derivative of Z by each covariate."""
        codes, count = locate_groups(self.groups, table, self.variables, self.text)[0], len(self.groups)
        labels = enumerate(self.covariates.names)
        return {label: incidence(codes + j * count, self.size) for j, label in labels if label != "intercept"}

    @property
    def effect_names(self) -> list[str]:
        """A name for each coefficient, as if they were independent terms."""
        return [scale.removesuffix("_scale") for scale in self.between.scales]

    def view(self, name: str, at: Any = None) -> tuple[pd.Index, sparse.csr_array]:
        """Return one coefficient of each group."""
        first = self.effect_names.index(name) * len(self.groups)
        index, places = self.chosen(self.groups, at)
        return index, incidence(first + places, self.size)

    def describe(self) -> str:
        """Say what varies, and by what."""
        slopes = " and ".join(label for label in self.covariates.names if label != "intercept")
        what = f"{'an intercept and ' if self.covariates.intercept else ''}a slope of {slopes}"
        return f"{what} that vary together by {describe_groups(self.variables)}"

    # Centring: u = S v, where v has the intercept at the covariates' means

    @property
    def _uncentring(self) -> Array:
        """The matrix S."""
        return np.eye(len(self.means)) - np.outer(np.eye(len(self.means))[0], self.means)

    def _root(self, values: Values) -> Array:
        """Return the Cholesky factor of the covariance in each draw."""
        scales = np.stack([values[name] for name in self.between.scales], axis=-1)
        return scales[..., None] * self.between.correlation_root(values)

    def as_sampled(self, informative: Array) -> Term:
        """Return the term with its covariates centred."""
        if self.centred:
            return self
        S = sparse.kron(self._uncentring, sparse.eye_array(len(self.groups)), "csr")
        return replace(self, Z=sparse.csr_array(self.Z @ S), centred=True)

    def from_sampled(self, sampled: Term, effects: Array, values: Values, rng: np.random.Generator) -> Array:
        """Move the intercepts to the covariates' own origin."""
        return (self._uncentring @ effects.reshape(len(effects), len(self.means), -1)).reshape(effects.shape)

    @property
    def reported_together(self) -> list[str]:
        """All of them, which are sampled at the covariates' means and reported at zero."""
        return list(self.limits)

    def summarised(self, values: dict[str, Array]) -> dict[str, Array]:
        """Return the scales and the correlations at the covariates' own origin."""
        root = self._uncentring @ self._root(values)
        scales = np.linalg.norm(root, axis=-1)
        root /= scales[..., None]
        first, second = np.triu_indices(len(self.means), 1)
        correlations = np.vecdot(root[..., first, :], root[..., second, :])
        own = np.moveaxis(np.concatenate([scales, correlations], axis=-1), -1, 0)
        return values | dict(zip(self.limits, own.copy(), strict=True))

    def hyperparameters(self, stored: Callable[[str], Array]) -> dict[str, Array]:
        """Return the scales and the partial correlations."""
        correlations = np.column_stack([stored(name) for name in self.between.partials])
        return {name: stored(name) for name in self.between.scales} | self.between.from_correlations(
            correlations
        )

    # Priors, which refer to the centred form

    def prior_key(self, name: str) -> str:
        """Return one key for all the correlations."""
        return f"{self.name}_cor" if name in self.between.partials else name

    def density(self, name: str, priors: Mapping[str, Prior]) -> Density:
        """Return a scale's prior, or a part of the LKJ prior."""
        if name in self.between.partials:
            return self.between.lkj_density(name, priors[self.prior_key(name)].eta)
        return super().density(name, priors)

    def scale_prior(self, name: str, outcome: OutcomeScale) -> Prior:
        """Return the prior that the same coefficient has in an independent term."""
        j = self.between.scales.index(name)
        if self.covariates.names[j] == "intercept":
            return outcome.half_t(len(self.groups))
        return outcome.slope_half_t(1 / self.spreads[j])

    def guesses(self, typical: float) -> dict[str, float]:
        """Start from uncorrelated coefficients of equal weight."""
        scales = dict(zip(self.between.scales, typical / self.spreads, strict=True))
        return scales | dict.fromkeys(self.between.partials, 0.0)

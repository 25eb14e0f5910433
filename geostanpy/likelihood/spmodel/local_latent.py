"""The latent vector of a nearest-neighbour fit: its layout, its precision, and derivatives through that.

It holds the shared random effects, the field at each place, any effects of the place's own, and each row's
nugget. The noise stays outside the field even for Gaussian data. Inside, it would stop near places from
screening far ones, and the standard error of the intercept would be far too small.

Its precision is no sum of fixed matrices, as each entry of the factor depends on the range in its own way.
So `Assembly` cannot build it, though `LatentModel` solves it.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from ..._types import Array
from ...latent.mode import LatentModel
from ...latent.terms import incidence
from ...latent.vecchia_solver import Incomplete, positions
from .correlation import Values
from .local_places import Places, jitter

_FEW_LEVELS = 20  # up to which the factor links every place to every level
#: Covariances with a corner at zero, for which the entries of the factor fade soonest.
_CORNERED = ("exponential", "spherical", "pentaspherical", "circular", "triangular")


def _ones(M: sparse.sparray) -> sparse.csr_array:
    M = sparse.csr_array(M)
    return sparse.csr_array(
        (np.ones(M.nnz, dtype=bool), M.indices.astype(np.int32), M.indptr.astype(np.int32)), M.shape
    )


def _analysis(places: Places, Z: sparse.csr_array, rough: bool) -> Incomplete:
    """Choose the entries to keep: each place's nearest earlier ones, and the levels that occur around it."""
    (later, earlier), q = places.field.pairs, places.levels
    half = sparse.csr_array((np.ones(len(later), dtype=bool), (later + q, earlier + q)), (Z.shape[1],) * 2)
    data = _ones(_ones(Z).T @ _ones(Z) + sparse.eye_array(Z.shape[1], dtype=bool))
    width = int(places.neighbors * (1.5 if places.kind in _CORNERED else 2))
    wide = _ones(places.field.wider(width if rough else max(width, 30)))
    links = wide.T @ (_ones(places.mean) @ _ones(places.Z))
    if q <= _FEW_LEVELS:
        links = sparse.csr_array(np.ones(links.shape, dtype=bool))
    kept = sparse.block_array([[sparse.tril(links.T @ links), None], [links, wide]], format="csr")
    kept.resize(data.shape)
    return Incomplete(_ones(half + half.T + data), _ones(kept + sparse.tril(data)))


class Latent:
    """The latent model of some places, and where each part of its precision is stored."""

    def __init__(self, places: Places, X: Array, rough: bool) -> None:
        q, k, self.places = places.levels, len(places.counts), places
        at_places = [incidence(places.codes, k)] * (1 + bool(places.own))
        Z = sparse.hstack([places.Z, *at_places, sparse.eye_array(len(X))], format="csr")
        self.field, self.independent = slice(q, q + k), np.r_[:q, q + k : Z.shape[1]]
        analysis, (later, earlier) = _analysis(places, Z, rough), places.field.pairs
        self.model = LatentModel(Z, analysis.pattern, X, analysis=analysis)
        self.lower = positions(analysis.pattern, later + q, earlier + q)
        self.upper = positions(analysis.pattern, earlier + q, later + q)
        self.diagonal = positions(analysis.pattern, self.independent, self.independent)
        # The field's jitter is taken from the nugget of a row that is alone at its place. Rows that share a
        # place would share their jitter too, so there it is extra, and tiny if nothing else is approximate.
        self.alone = (places.counts == 1)[places.codes]
        self.jitter_share = np.where((places.counts == 1) | (places.neighbors < k - 1), 1.0, 1e-5)


class LocalPrecision:
    """The precision of the latent vector, when a share `observed` of the nugget is left to the outcomes."""

    def __init__(self, latent: Latent, values: Values, observed: float = 0.0) -> None:
        self.latent, self.values, self.observed, places = latent, values, observed, latent.places
        self.root = places.field.root(values, jitter(values) * latent.jitter_share)
        nuggets = (1 - observed) * values["ie"] - jitter(values) * latent.alone
        own = places.own_variance(values) if places.own else np.empty(0)
        variances = np.r_[places.level_variances(values), own, nuggets]
        self.variances = np.where(variances > 0, variances, 1e-20 * values["ie"])
        self.logdet = self.root.logdet - np.log(self.variances).sum()

    def entries(self) -> Array:
        """Return the entries on the analysed pattern."""
        result = np.zeros(self.latent.model.cholesky.pattern.nnz)
        result[self.latent.lower] = result[self.latent.upper] = self.root.gram()
        result[self.latent.diagonal] = 1 / self.variances
        return result

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Draw the latent vector, one column a draw."""
        draws, latent = rng.standard_normal((self.latent.model.Z.shape[1], size)), self.latent
        draws[latent.field] = spsolve_triangular(self.root.U, draws[latent.field])
        draws[latent.independent] *= np.sqrt(self.variances)[:, None]
        return draws

    def gradient(self, names: Iterable[str], A: Array, B: Array, inverse: Array | None) -> dict[str, float]:
        """Differentiate ``trace(A' Q B)``; with `inverse` H on the pattern, add ``trace(Q H) - log|Q|``."""
        latent, root, values, places = self.latent, self.root, self.values, self.latent.places
        by_root = root.form_gradient(A[latent.field], B[latent.field])
        squares = np.sum((A * B)[latent.independent], axis=1)
        if inverse is not None:
            by_root += root.trace_gradient(inverse[latent.lower]) - root.logdet_gradient()
            squares += inverse[latent.diagonal] - self.variances
        by_level, by_own, by_row = np.split(-squares / self.variances**2, [places.levels, -len(places.codes)])
        by_pair = root.pull_back(by_root)
        result = places.contract(values, by_pair, by_level, by_own, names)
        result["ie"] = (1 - self.observed) * by_row.sum()
        by_jitter = by_pair[places.field.diagonal] @ latent.jitter_share - by_row @ latent.alone
        source = "de" if 0 < jitter(values) < values["ie"] / 2 else "ie"
        result[source] += by_jitter * jitter(values) / values[source]
        return result

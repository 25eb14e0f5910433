"""The transform of terms of independent groups, which come last and take up what the others leave.

See "The sampler's transforms" in docs/methods.md, under "Independent groups".
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.structures import Values
from ...latent.terms import Term
from .rows import GroupLayout, RowPrecision
from .survey import Survey, SurveyPoint
from .weights import WeightVector, linear_variance

_NO_DATA = 1e-12  # the data's precision for a group without rows, as a share of the prior's
_SWAMPED = 1e-9  # the data's share of a precision, below which its estimate is rounding error


class GroupedTransform:
    """Each group's normal distribution, given the coefficients and the `earlier` terms.

    Parameters
    ----------
    layout : GroupLayout
    rows : RowPrecision
    X : ndarray
        The columns of the coefficients.
    earlier : list of Term
    weights : WeightVector

    Attributes
    ----------
    estimate, links : ndarray, csr_array
        The data's estimate of each effect alone is ``estimate @ [1, coef] - links @ earlier effects``.
    variance : ndarray
        Its variance, as coefficients of the variances in the `WeightVector`.
    correlation : ndarray
        The data's precision in each group, scaled to a unit diagonal.
    shift : ndarray
        The regression on the features of what the mean still lacks, in standard deviations.
    """

    def __init__(
        self, layout: GroupLayout, rows: RowPrecision, X: Array, earlier: list[Term], weights: WeightVector
    ) -> None:
        self.layout, self.term, self.weights = layout, layout.term, weights
        at_peak, Z = rows.peak_variances, layout.term.Z
        floor = _NO_DATA * np.repeat(layout.prior(rows.values).diagonal(), layout.count)
        self.variance = linear_variance(lambda at: rows(at) @ (Z * Z), at_peak, floor)

        w, variance = rows(at_peak), self.variance @ at_peak
        average = sparse.diags_array(variance) @ Z.T @ sparse.diags_array(w)
        self.estimate = np.column_stack([np.zeros(len(variance)), -average @ X])
        blocks = [sparse.csr_array((len(variance), 0)), *(average @ other.Z for other in earlier)]
        self.links = sparse.csr_array(sparse.hstack(blocks))

        sds = self._by_group(np.sqrt(variance))
        self.correlation = np.tile(np.eye(layout.width), (layout.count, 1, 1))
        for k, j in zip(*np.tril_indices(layout.width, -1), strict=True):
            cross = np.bincount(layout.group, w * layout.slopes[:, k] * layout.slopes[:, j], layout.count)
            self.correlation[:, k, j] = self.correlation[:, j, k] = cross * sds[:, k] * sds[:, j]
        self.shift = np.empty((len(variance), 0))

    def _by_group(self, effects: Array) -> Array:
        return effects.reshape(self.layout.width, -1).T

    def _from_data(self, values: Values) -> Array:
        return 1 / (self.variance @ self.weights.variances(values))

    def precision(self, values: Values) -> Array:
        """Return the precision of each group's effects: groups by effects by effects."""
        root = self._by_group(np.sqrt(self._from_data(values)))
        return root[:, :, None] * self.correlation * root[:, None] + self.layout.prior(values)

    def standardise(self, change: Array, values: Values) -> Array:
        """Return the change of the raw values that changes the effects by so much."""
        root = np.linalg.cholesky(self.precision(values))
        return np.einsum("gkj,gk->jg", root, self._by_group(change)).ravel()

    def fit_mean(
        self, survey: Survey, means: Callable[[SurveyPoint], tuple[Array, Array, Array]], shifted: bool
    ) -> None:
        """Match the mean at the peak and, if `shifted`, regress what it lacks elsewhere on the features.

        `means` gives those of this term, of the coefficients and of the earlier terms.
        """

        def lacking(point: SurveyPoint) -> Array:
            """Return what the precision times the mean lacks, by group."""
            own, coef, earlier = means(point)
            estimate = self.estimate @ np.r_[1, coef] - self.links @ earlier
            wanted = np.einsum("gkj,gj->gk", self.precision(point.values), self._by_group(own))
            return wanted - self._by_group(self._from_data(point.values) * estimate)

        def in_sds(point: SurveyPoint) -> Array:
            root = np.linalg.cholesky(self.precision(point.values))
            return np.linalg.solve(root, lacking(point)[..., None]).T.ravel()

        peak = survey.points[0]
        from_data = self._from_data(peak.values)
        share = from_data / self.precision(peak.values).diagonal(0, 1, 2).T.ravel()
        self.estimate[:, 0] = np.where(share > _SWAMPED, lacking(peak).T.ravel() / from_data, 0)
        if shifted:
            self.shift = survey.regress(np.array([in_sds(point) for point in survey.points]))


def grouped_data(parts: list[GroupedTransform], weights: WeightVector, coefficients: int) -> dict[str, Any]:
    """Return the data of ``grouped_lp``, for so many `coefficients`."""
    links = [_stored_in_every_row(part.links) for part in parts]
    variance = np.vstack([np.empty((0, len(weights.keys) + 1)), *(part.variance for part in parts)])
    shift = np.vstack([part.shift for part in parts]) if parts else np.empty((0, 0))

    table, priors, correlations = [], [np.empty((0, weights.size))], [np.empty(0)]
    for part, own_links in zip(parts, links, strict=True):
        width, place = part.layout.width, weights.places[part.term.name]
        table.append([part.term.size, width, place.start + 1, own_links.nnz])
        if width > 1:
            priors.append(np.zeros((width**2, weights.size)))
            priors[-1][:, place] = part.layout.parts.reshape(width**2, -1)
            correlations.append(part.correlation[:, *np.tril_indices(width, -1)].T.ravel())
    joint_prior, joint_correlation = np.vstack(priors), np.concatenate(correlations)
    return {
        "n_grouped": len(parts),
        "n_local": len(variance),
        "n_local_variance": variance.shape[1],
        "n_local_feature": shift.shape[1],
        "n_local_estimate": coefficients + 1,
        "grouped": np.array(table, dtype=int),
        "local_shift": shift,
        "local_estimate": np.vstack([np.empty((0, coefficients + 1)), *(part.estimate for part in parts)]),
        "local_variance": variance,
        "local_nnz": sum(M.nnz for M in links),
        "local_w": np.concatenate([np.empty(0), *(M.data for M in links)]),
        "local_v": np.concatenate([np.empty(0, dtype=int), *(M.indices + 1 for M in links)]),
        "local_u": np.concatenate([np.empty(0, dtype=int), *(M.indptr + 1 for M in links)]),
        "n_joint": len(joint_prior),
        "joint_prior": joint_prior,
        "n_correlation": len(joint_correlation),
        "joint_correlation": joint_correlation,
    }


def _stored_in_every_row(M: sparse.csr_array) -> sparse.csr_array:
    """Give empty rows a stored zero, so that Stan can tell from their count that no row has two entries."""
    if M.nnz == 0:
        return M
    empty = np.flatnonzero(np.diff(M.indptr) == 0)
    entries = M.tocoo()
    where = np.r_[entries.row, empty], np.r_[entries.col, np.zeros_like(empty)]
    return sparse.csr_array((np.r_[entries.data, np.zeros(len(empty))], where), shape=M.shape)

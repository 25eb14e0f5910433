"""The empirical semivariogram."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ..._errors import check_between, check_integer
from ...families import FAMILIES
from ...formula.design import as_table, build_design
from .sites import Groups, locate


def esv(
    formula: str,
    data: pd.DataFrame,
    *,
    xcoord: str | None = None,
    ycoord: str | None = None,
    bins: int = 15,
    cutoff: float | None = None,
    robust: bool = False,
    partition_factor: str | None = None,
) -> pd.DataFrame:
    """Compute the empirical semivariogram of the residuals of a least-squares regression.

    The semivariance of a bin is half the mean squared difference between the residuals of its pairs.

    Parameters
    ----------
    formula : str
        An R formula; ``"y ~ 1"`` uses the outcome itself. Rows without an outcome are in no pair.
    data : DataFrame or GeoDataFrame
    xcoord, ycoord : str, optional
        Columns of projected coordinates, in place of the geometry.
    bins : int
        The number of distance bins, of equal width. Pairs at the same place count in the first.
    cutoff : float, optional
        The greatest distance. By default, half the diagonal of the points' bounding box.
    robust : bool
        Whether to use the estimator of Cressie and Hawkins, which resists outliers.
    partition_factor : str, optional
        A column, as in ``"~ year"``; only pairs within one of its levels count.

    Returns
    -------
    DataFrame
        For each interval ``bins``: the mean distance ``dist``, the semivariance ``gamma``, and the number of
        pairs ``np``. `plot_esv` draws it.
    """
    design, bins = build_design(formula, data, FAMILIES["gaussian"]), check_integer(bins, "bins")
    data, rows = as_table(data), design.observed
    points = locate(data, xcoord, ycoord)[0][rows]
    if len(points) < 2 or not np.ptp(points, axis=0).any():
        raise ValueError("A semivariogram needs outcomes at two or more different places.")
    part = Groups(data, None, partition_factor).sites(data, None).partition[rows]
    basis, residuals = np.linalg.qr(design.X[rows])[0], (design.y - design.offset)[rows]
    residuals = residuals - basis @ (residuals @ basis)
    reach = (
        np.linalg.norm(np.ptp(points, axis=0)) / 2 if cutoff is None else check_between(cutoff, "cutoff", 0)
    )
    edges, totals = np.linspace(0, reach, bins + 1), np.zeros((3, bins))
    step = max(1, 2_000_000 // len(points))
    for start in range(0, len(points), step):
        distances = cdist(points[start : start + step], points[start:])
        i, j = np.nonzero(
            np.triu((distances <= reach) & (part[start : start + step, None] == part[start:]), 1)
        )
        gaps = np.abs(residuals[start + i] - residuals[start + j]) ** (0.5 if robust else 2)
        place = np.searchsorted(edges[1:], distances[i, j])
        totals += [np.bincount(place, weights, bins) for weights in (None, distances[i, j], gaps)]
    pairs = np.where(totals[0] > 0, totals[0], np.nan)
    gamma = (totals[2] / pairs) ** 4 / (0.457 + 0.494 / pairs) if robust else totals[2] / pairs
    columns = {"dist": totals[1] / pairs, "gamma": gamma / 2, "np": totals[0].astype(int)}
    return pd.DataFrame({"bins": pd.IntervalIndex.from_breaks(edges)} | columns)

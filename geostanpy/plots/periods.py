"""The autocorrelation of residuals in space at each time, and over time within areas."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import sparse

from .._fit import Diagnosis
from .._types import Array
from ..esda import moran_rows
from ..rates.cells import Cells
from .canvas import GUIDE, caption, draw_band

_MOST_LAGS, _MOST_NUMBERS = 10, 10**7


def residual_correlations(
    pooled: Diagnosis, cells: Cells, graph: sparse.csr_array, sizes: Array
) -> dict[str, pd.DataFrame]:
    """Tabulate the Moran coefficient at each time, and the correlation at each lag, for each outcome.

    The correlation weights each cell by its size, or else the noise of a few small areas would decide it.
    """
    assert cells.times is not None
    draws = (
        pooled.residuals["mean"].to_numpy()[None] if pooled.residual_draws is None else pooled.residual_draws
    )
    grid = cells.grid(draws[:: max(1, len(draws) * int(np.prod(cells.shape)) // _MOST_NUMBERS)])
    steps, weights = _steps(cells.times), np.where(np.isfinite(grid[0]), cells.grid(sizes), 0)
    lags = pd.RangeIndex(1, min(_MOST_LAGS, max(steps[-1] // 2, 1)) + 1, name="lag")
    found: dict[str, dict[object, pd.DataFrame]] = {"mc_by_time": {}, "acf": {}}
    for k, name in enumerate([None] if cells.outcomes is None else cells.outcomes):
        if np.isfinite(own := grid[:, k]).any():
            by_time = [moran_rows(own[:, t], graph) for t in range(len(steps))]
            found["mc_by_time"][name] = _tabulate(by_time, cells.times)
            level = np.nansum(own * weights[k], axis=(1, 2), keepdims=True) / weights[k].sum()
            own = (own - level) * np.sqrt(weights[k])
            found["acf"][name] = _tabulate([_lagged(own, steps, lag) for lag in lags], lags)
    if cells.outcomes is None:
        return {key: tables[None] for key, tables in found.items()}
    return {key: pd.concat(tables, names=[cells.outcomes.name]) for key, tables in found.items()}


def _steps(times: pd.Index) -> Array:
    """Count the times from zero, so that a gap counts as time."""
    if len(times) < 2 or isinstance(times, pd.CategoricalIndex) or times.dtype.kind not in "iufM":
        return np.arange(len(times))
    gaps = np.asarray((times[1:] - times[:-1]) / (times[1:] - times[:-1]).min(), dtype=float)
    return np.r_[0, np.cumsum(np.round(gaps))].astype(int)


def _lagged(centred: Array, steps: Array, lag: int) -> Array:
    """Correlate, in each draw, all pairs of an area's residuals that are `lag` steps apart."""
    first = np.flatnonzero(np.isin(steps + lag, steps))
    before, after = centred[:, first], centred[:, np.searchsorted(steps, steps[first] + lag)]
    both = np.isfinite(before[0] + after[0])
    before, after = before[:, both], after[:, both]
    with np.errstate(invalid="ignore"):
        return np.vecdot(before, after) / np.sqrt(np.vecdot(before, before) * np.vecdot(after, after))


def _tabulate(draws: list[Array], index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame({"mean": np.mean(draws, axis=1)}, index)
    if len(draws[0]) > 1:
        table[["2.5%", "97.5%"]] = np.quantile(draws, [0.025, 0.975], axis=1).T
    return table


def draw_correlations(ax: Axes, table: pd.DataFrame, label: str) -> None:
    """Draw one of the tables of `residual_correlations`, with a line for each outcome."""
    ax.axhline(0, color=GUIDE, linewidth=0.8, linestyle="--")
    if table.index.nlevels == 1:
        draw_band(ax, table, table.index)
    else:
        for name in table.index.unique(0):
            own = table.xs(name, level=0)
            draw_band(ax, own, own.index, caption(name))
        ax.legend(frameon=False, fontsize="small")
    ax.set_ylabel(label)

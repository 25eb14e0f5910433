"""Work through quantities with draws for each area, a block of areas at a time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_memory
from ..._runtime import in_threads, progress_bar
from ..._types import Array
from ...native.summaries import order_statistics

PROBS = (0.025, 0.2, 0.5, 0.8, 0.975)
_BLOCK = 2**17  # numbers; a block and its temporaries stay in the processor's cache


@dataclass(frozen=True)
class Quantity:
    """Draws for each label of `index`. ``block(rows)`` computes a new array of those rows by `draws`.

    Blocks are computed on `cores` threads (None for the default); keep to one if they draw random numbers.
    """

    index: pd.Index
    draws: int
    block: Callable[[Any], Array]
    cores: int | None = 1

    @classmethod
    def of(cls, index: pd.Index, matrix: Array) -> "Quantity":
        """Wrap a stored matrix of draws by labels."""
        return cls(index, len(matrix), lambda rows: np.array(matrix[:, rows].T, dtype=float, order="C"))

    def map(self, function: Callable[[Array, slice], Array]) -> "Quantity":
        """Return the quantity ``function(block, rows)``."""
        return replace(self, block=lambda rows: function(self.block(rows), rows))

    def each(self, function: Callable[[Array, slice], Any]) -> list[Any]:
        """Return ``function(block, rows)`` for every block, in order."""

        def apply(rows: slice) -> Any:
            return function(self.block(rows), rows)

        blocks = _divide(len(self.index), self.draws)
        first = [apply(rows) for rows in blocks[:1]]  # alone, so that what all blocks share is made once
        return first + in_threads(apply, blocks[1:], self.cores, quiet=None)

    def reduce(self, function: Callable[[Array], Array], columns: Sequence[str]) -> pd.DataFrame:
        """Tabulate a function that maps a block to one row of `columns` for each of its rows."""
        table = np.empty((len(self.index), len(columns)))
        self.each(lambda block, rows: np.copyto(table[rows], function(block).reshape(-1, len(columns))))
        return pd.DataFrame(table, index=self.index, columns=list(columns), copy=False)

    def summary(self, probs: Sequence[float] = PROBS) -> pd.DataFrame:
        """Tabulate the mean, standard deviation and quantiles."""
        columns = ["mean", "sd", *(f"{100 * p:g}%" for p in probs)]
        return self.reduce(lambda block: _describe(block, np.asarray(probs, dtype=float)), columns)

    def matrix(
        self, alternative: str = "Use summary=True, which works through the areas in blocks."
    ) -> Array:
        """Return all draws, one row a draw, if they fit in memory."""
        check_draws(self.draws, len(self.index), alternative)
        matrix = np.empty((len(self.index), self.draws))
        self.each(lambda block, rows: np.copyto(matrix[rows], block))
        return matrix.T

    def result(self, summary: bool) -> Any:
        """Return the summary or else the draws."""
        return self.summary() if summary else self.matrix()


def slices(count: int, width: int) -> Iterable[slice]:
    """Divide `count` rows of `width` numbers into blocks, with a progress bar."""
    return progress(_divide(count, width))


def _divide(count: int, width: int) -> list[slice]:
    step = max(1, _BLOCK // width)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def check_draws(draws: int, columns: int, alternative: str, copies: int = 1) -> None:
    """Refuse a matrix of draws that cannot fit in memory."""
    check_memory(copies * draws * columns, f"{draws:,} draws of {columns:,} values", alternative)


def check_probs(probs: Any) -> list[float]:
    """Return `probs` as a list of probabilities."""
    values = np.atleast_1d(probs)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"`probs` must be numbers from 0 to 1, not {probs!r}.")
    return values.tolist()


def progress(steps: Sequence[Any]) -> Iterable[Any]:
    """Show a progress bar on a terminal or in a notebook, once a loop has run for a few seconds."""
    return steps if len(steps) < 50 else progress_bar(None, None, iterable=steps)


def _describe(block: Array, probs: Array) -> Array:
    """Return each row's mean, sd and quantiles, which are interpolated as by ``np.quantile``."""
    count = block.shape[1]
    position = probs * (count - 1)
    ranks = np.r_[np.floor(position), np.ceil(position)].astype(int)
    below, above = np.hsplit(order_statistics(block, ranks.tolist()), 2)
    mean = block.mean(axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        block -= mean[:, None]
        sd = np.sqrt(np.vecdot(block, block) / (count - 1))
        return np.column_stack([mean, sd, below + (above - below) * (position % 1)])

"""What comes out of an engine: Stan's table of draws, cut into named arrays."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

from ..._types import Array

_STATISTICS = {
    "lp": ("lp__", float),
    "diverging": ("divergent__", bool),
    "tree_depth": ("treedepth__", int),
    "n_steps": ("n_leapfrog__", int),
    "step_size": ("stepsize__", float),
    "energy": ("energy__", float),
    "acceptance_rate": ("accept_stat__", float),
}


def kept_columns(names: Sequence[str], keep: Collection[str] | None) -> list[int]:
    """Return the positions of the columns that belong to the variables in `keep`, or of all."""
    return [i for i, name in enumerate(names) if keep is None or name.partition(".")[0] in keep]


def variables(names: Sequence[str], table: Array) -> dict[str, Array]:
    """Cut the last axis of a table, with columns named as in Stan's CSV files, into views by variable."""
    found, end, lead = {}, len(names), table.ndim - 1
    while end:
        # A variable's last column spells out its shape, and its first index runs fastest.
        name, *indices = names[end - 1].split(".")
        shape = [int(index) for index in reversed(indices)]
        start = end - math.prod(shape)
        block = table[..., start:end].reshape(*table.shape[:-1], *shape)
        found[name] = block.transpose(*range(lead), *range(block.ndim - 1, lead - 1, -1))
        end = start
    return dict(reversed(found.items()))


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """The draws after warm-up.

    Attributes
    ----------
    draws : dict of ndarray
        Parameters, transformed parameters and generated quantities, each as floats of shape
        (chains, draws, *declared shape). Variables of size zero are absent. All are views of one
        table, which stays in memory as long as any of them does.
    stats : dict of ndarray
        The sampler's statistics under ArviZ's names, each of shape (chains, draws).
    version : str
        The version of the engine that ran.
    """

    draws: dict[str, Array]
    stats: dict[str, Array]
    version: str

    @classmethod
    def from_tables(
        cls, names: Sequence[str], table: Array, stat_names: Sequence[str], stats: Array, version: str
    ) -> Self:
        """Cut up tables of shape (chains, draws, columns), with columns named as in Stan's CSV files."""
        statistics: dict[str, Array] = {
            name: stats[:, :, stat_names.index(column)].astype(kind)
            for name, (column, kind) in _STATISTICS.items()
        }
        return cls(variables(names, table), statistics, version)

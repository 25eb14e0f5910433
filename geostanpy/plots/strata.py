"""Find the columns, such as age and sex, that tell apart the rows of one area at one time."""

from typing import Any

import pandas as pd

from .._fit import Outline
from .._types import Array
from ..formula.latent import columns_of
from ..formula.syntax import Node, parse
from ..rates.cells import Cells
from ..rates.groups import distinct


def strata_of(about: Outline, cells: Cells) -> list[Any]:
    """Return the columns that tell the rows of a cell apart, as far as they may be shown.

    Those that the formula reads come first. Any other may hold something private, so it is taken only if the
    table is stratified by it: each of its values recurs in most cells, and with it no two rows are alike.
    """
    rows = len(cells.codes)
    if len(cells.index) == rows:
        return []
    outcome, right = parse(about.design.formula)
    amounts = {*([] if outcome is None else columns_of(outcome)), *_in_offsets(right)}
    read = {*columns_of(right), *about.design.data.columns}
    names = [name for name in about.table if name not in amounts]
    own, groups = _dividing(_coded(about.table, [name for name in names if name in read]), cells.codes)
    if groups.max() + 1 == rows:
        return own
    unread = _coded(about.table, [name for name in names if name not in read])
    crossed = {name: codes for name, codes in unread.items() if _is_crossed(codes, cells)}
    further, groups = _dividing(crossed, groups)
    return own + further if groups.max() + 1 == rows else own


def _coded(table: pd.DataFrame, names: list[Any]) -> dict[Any, Array]:
    """Return the codes of some columns' values, starting with the column that has the fewest."""
    codes = {
        name: pd.factorize(table[name], use_na_sentinel=False)[0]
        for name in names
        if _is_hashable(table[name])
    }
    return dict(sorted(codes.items(), key=lambda item: item[1].max()))


def _dividing(columns: dict[Any, Array], groups: Array) -> tuple[list[Any], Array]:
    """Return the columns that divide some groups of rows further, and the groups that result."""
    names = []
    for name, codes in columns.items():
        if groups.max() + 1 == len(groups):
            break
        finer = distinct([groups, codes])[1]
        if finer.max() > groups.max():
            names.append(name)
            groups = finer
    return names, groups


def _is_crossed(codes: Array, cells: Cells) -> bool:
    """Tell whether each value of a column is found in most cells."""
    if codes.max() > 2 * len(codes) / len(cells.index):  # too many values for that
        return False
    (_, values), _ = distinct([cells.codes, codes])
    return bool(pd.Series(values).value_counts().min() > max(len(cells.index) / 2, 1))


def _is_hashable(column: pd.Series) -> bool:
    if column.dtype == object:
        return all(map(pd.api.types.is_hashable, column))
    return column.dtype.name != "geometry"


def _in_offsets(node: Node) -> list[str]:
    if (node.kind, node.value) == ("call", "offset"):
        return columns_of(node)
    return [name for operand in node.operands for name in _in_offsets(operand)]

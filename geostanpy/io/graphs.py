"""Read neighbours from GAL files, GWT files and edge lists."""

import shlex
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import listing
from ..graph.core import as_graph
from .cells import Row, about, read_cells, read_text
from .layout import as_text, tabulate
from .maps import locate
from .numbers import is_number, parse_number
from .tables import to_frame

_TAILS = {"from", "source", "focal", "origin", "i"}
_HEADS = {"to", "target", "neighbor", "neighbour", "destination", "j"}


@dataclass
class _Edges:
    """What a file says: its weighted pairs, the areas it lists, and how many areas it claims."""

    pairs: list[tuple[str, str, float]]
    areas: list[str] = field(default_factory=list)
    size: int | None = None


def read_graph(
    path: str | PathLike[str], *, ids: Any = None, binary: bool = False, directed: bool | None = None
) -> Any:
    """Read a graph from a GAL file, a GWT file or an edge list.

    Parameters
    ----------
    path : str or path
        A ``.gal`` or ``.gwt`` file. Anything else is a table of two columns of ids and, optionally, a
        third of weights, with or without a header.
    ids : Index, list or Series, optional
        The areas, such as ``data.index``. The file's ids are matched to them whatever their type and leading
        zeros, and an area that a GWT file or an edge list omits is an island. A Series holds the file's
        ids, and its index labels the graph. By default the labels are the file's ids, as text.
    binary : bool
        Whether to give every pair the weight 1. Use it where a GWT file holds distances.
    directed : bool, optional
        Whether a pair counts in the listed direction only. By default it does, except in an edge list that
        never gives a pair in both directions.

    Returns
    -------
    libpysal.graph.Graph
        Ready to pass as ``C``.
    """
    from libpysal.graph import Graph

    reader = {".gal": _gal, ".gwt": _gwt}.get(Path(path).suffix.lower())
    keys = None if ids is None else pd.Index(ids)
    with about(path):
        edges = reader(_words(path)) if reader else _edge_list(path, keys)
        named = pd.Index([*edges.areas, *(area for pair in edges.pairs for area in pair[:2])]).unique()
        keys = named if keys is None else keys
        position = dict(zip(named, locate(named, keys, "the graph", "the data"), strict=True))
        if edges.size not in (None, len(keys)):
            absent = keys.delete(list(position.values()))
            remedy = f"It does not name {listing(absent)}." if len(absent) else "Pass all areas as `ids`."
            raise ValueError(f"its header counts {edges.size} areas, not {len(keys)}. {remedy}")
        weights: dict[tuple[int, int], float] = {}
        for a, b, weight in edges.pairs:
            _connect(weights, (position[a], position[b]), float(weight != 0) if binary else weight, keys)
        if directed is None:
            directed = reader is not None or any((j, i) in weights for i, j in weights if i != j)
        if not directed:
            for (i, j), weight in list(weights.items()):
                _connect(weights, (j, i), weight, keys)
        labels = ids.index if isinstance(ids, pd.Series) else keys
        cells = np.array(list(weights), dtype=int).reshape(-1, 2).T
        matrix = sparse.coo_array((list(weights.values()), tuple(cells)), shape=(len(keys), len(keys)))
        return Graph.from_sparse(as_graph(matrix, labels), ids=list(labels))


def _connect(weights: dict[Any, float], pair: tuple[int, int], weight: float, areas: pd.Index) -> None:
    if weights.setdefault(pair, weight) != weight:
        raise ValueError(
            f"the areas {listing(areas[list(pair)])} have two weights, {weights[pair]:g} and {weight:g}. "
            "Keep one of them."
        )


def _words(path: str | PathLike[str]) -> list[tuple[int, list[str]]]:
    """Return the number and the words of each line that is not blank."""
    lines = enumerate(read_text(path).split("\n"), 1)
    words = [(k, shlex.split(line) if '"' in line else line.split()) for k, line in lines if line.strip()]
    if not words:
        raise ValueError("it is empty.")
    return words


def _size(line: int, words: list[str]) -> int:
    count = words[len(words) > 1]
    if not count.isdigit():
        raise ValueError(f"line {line} should give the number of areas, as in '49' or '0 49 name id'.")
    return int(count)


def _gal(lines: list[tuple[int, list[str]]]) -> _Edges:
    edges, rest = _Edges([], size=_size(*lines[0])), iter(lines[1:])
    for line, words in rest:
        if len(words) != 2 or not words[1].isdigit():
            raise ValueError(f"line {line} should give an id and its number of neighbours.")
        area, count = words[0], int(words[1])
        line, neighbours = next(rest, (line + 1, [])) if count else (line, [])
        if len(neighbours) != count:
            raise ValueError(f"line {line} lists {len(neighbours)} neighbours of {area!r}, not {count}.")
        edges.areas.append(area)
        edges.pairs += [(area, neighbour, 1.0) for neighbour in neighbours]
    if not len(edges.areas) == len(set(edges.areas)) == edges.size:
        raise ValueError(
            f"its header counts {edges.size} areas, but it has {len(edges.areas)} entries for "
            f"{len(set(edges.areas))} areas. It may be cut short: write it again."
        )
    return edges


def _gwt(lines: list[tuple[int, list[str]]]) -> _Edges:
    edges = _Edges([], size=_size(*lines[0]))
    for line, words in lines[1:]:
        weight = parse_number(words[-1], "," if "," in words[-1] else ".")
        if len(words) != 3 or weight is None:
            raise ValueError(f"line {line} should give two ids and a weight.")
        edges.pairs.append((words[0], words[1], weight))
    return edges


def _edge_list(path: str | PathLike[str], ids: pd.Index | None) -> _Edges:
    rows, sep = read_cells(path)
    if all(len(row.cells) == 1 for row in rows):
        rows, sep = read_cells(path, sep=" ")
    rows = [row for row in rows if not as_text(row.cells[0]).startswith("#")]
    start = next((k for k, row in enumerate(rows) if sum(cell != "" for cell in row.cells) > 1), 0)
    used = sorted({k for row in rows[start:] for k, cell in enumerate(row.cells) if cell != ""})
    if len(used) not in (2, 3):
        raise ValueError(f"an edge list has two columns of ids and at most one of weights, not {len(used)}.")
    rows = [Row(row.line, [row.cells[k] for k in used if k < len(row.cells)]) for row in rows[start:]]
    if any(cell == "" for cell in rows[0].cells):
        raise ValueError(f"line {rows[0].line} has a blank cell. Remove any column of row numbers.")
    names = ["from", "to", "weight"][: len(used)]
    if _is_header(rows, ids):
        given = [as_text(cell).lower() for cell in rows.pop(0).cells]
        if len(given) == 3 and (named := set(given) & {"weight", "weights", "w"}):
            names.insert(given.index(min(named)), names.pop())
        ends = [name for name, role in zip(given, names, strict=False) if role != "weight"]
        if ends[0] in _HEADS and ends[-1] in _TAILS:
            names = [{"from": "to", "to": "from"}.get(name, name) for name in names]
    if not rows:
        raise ValueError("it lists no pairs of areas.")
    table = tabulate(Row(1, [*names]), rows)
    frame = to_frame(table, sep, text=["from", "to"])
    weights = pd.to_numeric(frame["weight"], errors="coerce") if "weight" in frame else np.ones(len(frame))
    for k in np.flatnonzero(frame[["from", "to"]].isna().any(axis=1) | np.isnan(weights))[:1]:
        raise ValueError(f"line {table.lines[k]} lacks an id or a numeric weight.")
    return _Edges(list(zip(frame["from"], frame["to"], map(float, weights), strict=True)))


def _is_header(rows: list[Row], ids: pd.Index | None) -> bool:
    first = [as_text(cell) for cell in rows[0].cells]
    areas = {as_text(cell) for row in rows[1:] for cell in row.cells[:2]}
    areas |= set() if ids is None else set(map(str, ids))
    if any(map(is_number, first)) or areas & set(first):
        return False
    usual = {name.lower() for name in first} <= _TAILS | _HEADS
    if usual or ids is not None or len(first) == 3 or all(map(is_number, areas)):
        return True
    raise ValueError(
        f"line {rows[0].line} ({listing(first)}) could be a header or a pair of areas. "
        "Pass `ids`, or name the columns 'from' and 'to'."
    )

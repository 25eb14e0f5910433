"""Parse the files in which other programs keep neighbours."""

import re
import shlex
from dataclasses import dataclass, field
from itertools import combinations, islice
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import listing, suggestion, warn
from .cells import read_cells, read_text
from .columns import Row, Sheet, as_text
from .ids import numbered
from .layout import tabulate
from .numbers import is_number, parse_number
from .values import to_frame

_TAILS = {"from", "source", "src", "focal", "origin", "i"}
_HEADS = {"to", "target", "nbr", "neighbor", "neighbour", "destination", "j"}
_WEIGHTS = {"weight", "weights", "w"}


@dataclass
class Edges:
    """What a file says: its weighted pairs, the areas it lists, and how many areas it claims.

    `key` is the column that it says its ids are from, and `by_position` whether they are row numbers.
    """

    kind: str
    pairs: list[tuple[str, str, float]] = field(default_factory=list)
    areas: list[str] = field(default_factory=list)
    size: int | None = None
    key: str | None = None
    by_position: bool = False
    may_be_distances: bool = False


def read_edges(path: str | PathLike[str], ids: pd.Index | None, columns: list[str]) -> Edges:
    """Read a file of any kind. GeoDa's are known by their extension, and the rest by their content."""
    suffix = Path(path).suffix.lower()
    if suffix in (".gal", ".gwt", ".kwt"):
        lines = _words(read_text(path))
        edges = Edges(suffix[1:], size=_size(*lines[0]), may_be_distances=suffix == ".gwt")
        edges.key = lines[0][1][-1] if len(lines[0][1]) > 3 else None
        return (_gal if suffix == ".gal" else _gwt)(edges, lines[1:])
    if suffix not in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".csv") and not columns:
        text = re.sub("#.*", "", read_text(path))
        if re.search(r"\badj\s*(=|<-)", text):
            return _bugs(text)
        if suffix in (".graph", ".adj") and not re.match(r"\s*\S+[ \t,;]+\S+\s*\n", text):
            return _inla(text)
        if re.match(r"\s*\d+ *\n[\d\s]+$", text):
            return _inla(text)
    return _edge_list(path, ids, columns)


def _words(text: str) -> list[tuple[int, list[str]]]:
    """Return the number and the words of each line that is not blank."""
    lines = enumerate(text.split("\n"), 1)
    words = [(k, shlex.split(line) if '"' in line else line.split()) for k, line in lines if line.strip()]
    if not words:
        raise ValueError("it is empty.")
    return words


def _size(line: int, words: list[str]) -> int:
    count = words[len(words) > 1]
    if not count.isdigit():
        raise ValueError(f"line {line} should give the number of areas, as in '49' or '0 49 name id'.")
    return int(count)


def _gal(edges: Edges, lines: list[tuple[int, list[str]]]) -> Edges:
    rest = iter(lines)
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


def _gwt(edges: Edges, lines: list[tuple[int, list[str]]]) -> Edges:
    for line, words in lines:
        weight = parse_number(words[-1], "," if "," in words[-1] else ".")
        if len(words) != 3 or weight is None:
            raise ValueError(f"line {line} should give two ids and a weight.")
        edges.pairs.append((words[0], words[1], weight))
    return edges


def _inla(text: str) -> Edges:
    """Read the number of areas, and then for each its number, its count of neighbours, and theirs."""
    if wrong := re.search(r"\S*[^\d\s]\S*", text):
        raise ValueError(f"an INLA graph holds whole numbers only, not {wrong[0]!r}.")
    words = (str(int(word)) for word in text.split())
    edges = Edges("inla", size=int(next(words, 0)), by_position=True)
    for area in words:
        count = int(next(words, -1))
        neighbours = list(islice(words, max(count, 0)))
        if len(neighbours) != count:
            raise ValueError(f"it ends within the neighbours of area {area}. Write the INLA graph again.")
        edges.areas.append(area)
        edges.pairs += [(area, neighbour, 1.0) for neighbour in neighbours]
    edges.areas.sort(key=int)
    return _numbered_in_turn(edges, first=0 if edges.areas[:1] == ["0"] else 1)


def _bugs(text: str) -> Edges:
    """Read the vectors ``num``, ``adj`` and ``weights`` of a list for WinBUGS, OpenBUGS or NIMBLE."""

    def vector(name: str) -> list[float]:
        found = re.search(rf"(?<![\w.]){name}\s*(?:=|<-)\s*(?:c\s*\(([^)]*)\)|(\d+L?:\d+L?))", text)
        values: list[float] = []
        for word in re.findall(r"[^\s,]+", (found[1] or found[2] or "").replace("L", "")) if found else ():
            first, _, last = word.partition(":")
            if not (first.isdigit() and last.isdigit() and int(last) < 1e7) and not is_number(word):
                raise ValueError(f"its `{name}` holds {word!r}, which is not a number.")
            values += range(int(first), int(last) + 1) if last else [float(word)]
        return values

    counts, adjacent = vector("num"), vector("adj")
    weights = vector("weights") or [1.0] * len(adjacent)
    if not counts or not sum(counts) == len(adjacent) == len(weights):
        raise ValueError(
            f"its `num` adds up to {sum(counts):g}, but `adj` has {len(adjacent)} entries, with "
            f"{len(weights)} weights. A list for WinBUGS needs these to agree."
        )
    areas = [str(k + 1) for k in range(len(counts))]
    owners = np.repeat(areas, np.array(counts, int)).tolist()
    pairs = list(zip(owners, (as_text(float(x)) for x in adjacent), weights, strict=True))
    return _numbered_in_turn(Edges("bugs", pairs, areas, len(areas), by_position=True), first=1)


def _numbered_in_turn(edges: Edges, first: int) -> Edges:
    size = len(edges.areas)
    if not size or size != edges.size or edges.areas != [str(first + k) for k in range(size)]:
        raise ValueError(
            f"it counts {edges.size} areas, but has {size} entries, which must be numbered in turn. "
            "It may be cut short: write it again."
        )
    if strangers := {neighbour for _, neighbour, _ in edges.pairs}.difference(edges.areas):
        raise ValueError(f"it names the neighbours {listing(sorted(strangers))}, but has only {size} areas.")
    return edges


def _edge_list(path: str | PathLike[str], ids: pd.Index | None, columns: list[str]) -> Edges:
    sheet, sep = read_cells(path)
    if (sheet.widths == 1).all():
        sheet, sep = read_cells(path, sep=" ")
    rows = [row for row in sheet.rows() if not as_text(row.cells[0]).startswith("#")]
    rows = rows[next((k for k, row in enumerate(rows) if sum(x != "" for x in row.cells) > 1), 0) :]
    used = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell != ""})
    if len(used) > 2 and rows[0].cells[used[0]] == "":  # the row numbers of R or pandas
        del used[0]
    if len(used) < 2:
        raise ValueError("an edge list has two columns of ids, and this file has one.")
    rows = [Row(row.line, [row.cells[k] for k in used if k < len(row.cells)]) for row in rows]
    headed = bool(columns) or _is_header(rows, ids)
    names = [as_text(cell) for cell in rows.pop(0).cells] if headed else []
    names += [f"column {k + 1}" for k in range(len(names), len(used))]
    if not rows:
        raise ValueError("it lists no pairs of areas.")
    table = tabulate(Row(1, [*map(str, range(len(names)))]), Sheet.of(rows))
    text = {names[int(k)]: column.text() for k, column in table.columns.items()}
    for name in set(columns) - set(names):
        raise ValueError(f"it has no column {name!r}. {suggestion(name, names)}")
    chosen = columns or _choose_columns(text, ids)
    roles = zip(("from", "to", "weight"), chosen, strict=False)
    table.columns = {role: table.columns[str(names.index(name))] for role, name in roles}
    frame = to_frame(table, sep, text=["from", "to"])
    weights = pd.to_numeric(frame["weight"], errors="coerce") if "weight" in frame else np.ones(len(frame))
    for k in np.flatnonzero(frame[["from", "to"]].isna().any(axis=1) | np.isnan(weights))[:1]:
        raise ValueError(f"line {table.lines[k]} lacks an id or a numeric weight.")
    pairs = list(zip(frame["from"], frame["to"], map(float, weights), strict=True))
    return Edges("list", pairs, may_be_distances=bool(re.search("(?i)dist|km|miles", "".join(chosen[2:]))))


def _choose_columns(text: dict[str, pd.Series], ids: pd.Index | None) -> list[str]:
    """Return the names of the two columns of ids, and of the weights if there are any."""
    weight = [name for name in text if name.lower() in _WEIGHTS][:1] if len(text) > 2 else []
    rest = [name for name in text if name not in weight]
    values = {name: set(numbered(text[name].dropna().unique())) for name in rest}
    words = {name: set(re.split(r"[\W_]+", name.lower())) for name in rest}
    known = set() if ids is None else set(numbered(ids))

    def merit(ends: tuple[str, str]) -> tuple[bool, ...]:
        a, b = ends
        named = (words[a] & _TAILS and words[b] & _HEADS) or (words[a] & _HEADS and words[b] & _TAILS)
        shared = len(text) > 3 and 2 * len(values[a] & values[b]) > min(len(values[a]), len(values[b]))
        return len(text) > 3 and values[a] | values[b] <= known, bool(named), shared

    ends = list(max(combinations(rest, 2), key=merit))
    if words[ends[0]] & _HEADS and words[ends[1]] & _TAILS:
        ends.reverse()
    further = [name for name in rest if name not in ends]
    if len(text) == 3 and further and any(map(is_number, text[further[0]].dropna())):
        return ends + further
    if further:
        warn(
            f"The columns {listing(ends)} were read as the pairs of neighbours, and {listing(further)} "
            "left out. `columns` names the two of ids, and any of weights."
        )
    return ends + weight


def _is_header(rows: list[Row], ids: pd.Index | None) -> bool:
    first = [as_text(cell) for cell in rows[0].cells]
    areas = {as_text(cell) for row in rows[1:] for cell in row.cells[:2] if cell != ""}
    areas |= set() if ids is None else set(map(str, ids))
    if any(map(is_number, first)) or areas & set(first):
        return False
    usual = {name.lower() for name in first} <= _TAILS | _HEADS
    if usual or ids is not None or len(first) > 2 or all(map(is_number, areas)):
        return True
    raise ValueError(
        f"line {rows[0].line} ({listing(first)}) could be a header or a pair of areas. "
        "Pass `ids`, or name the columns 'from' and 'to'."
    )

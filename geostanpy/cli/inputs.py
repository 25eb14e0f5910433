"""Read the tables, map and graph that a command or a job names."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import as_list, check_choice, check_column
from ..formula.tables import check_text
from ..graph.core import has_polygons, model_graph, with_ids
from ..io.graphs import read_graph
from ..io.ids import indexed_by
from ..io.joining import id_among, join
from ..io.maps import read_map
from ..io.selection import Selection
from ..io.tables import read_any
from .command import FILE_OPTIONS

_READING = ("id", "decimal", "sep", "encoding", "header", "sheet", "text", "na_values")
_SELECTING = ("state", "where", "subset", "drop_outside", "drop_empty")


def _check_types(options: dict[str, Any]) -> None:
    for name, value in options.items():
        action = FILE_OPTIONS[name].get("action")
        kind = bool if action else FILE_OPTIONS[name].get("type", str)
        if action != "append" and not isinstance(value, kind):
            form = {bool: "true or false", int: "a whole number", str: "text in quotes"}[kind]
            raise ValueError(f"`{name}` must be {form}, not {value!r}.")


def _is_refused(values: pd.Series) -> bool:
    with warnings.catch_warnings(action="ignore"):
        try:
            check_text(values)
        except ValueError:
            return True
    return False


def _several(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


@dataclass
class Inputs:
    """The files named by some `FILE_OPTIONS`, relative to `folder`. Each is read once, when first needed.

    `exposure` is the column under the formula's ``offset(log())``, which is the population unless another
    is named.
    """

    options: dict[str, Any]
    folder: Path
    exposure: str | None = None
    quiet: bool = False

    def __post_init__(self) -> None:
        _check_types(self.options)
        if not self._sources and "map" not in self.options:
            raise ValueError("Name a table with `data`, a `map`, or both.")
        matched = len(self._sources) + ("map" in self.options) > 1 or self.options.keys() & {
            "graph",
            "recode",
            "state",
        }
        if matched and not (all("id" in source for source in self._sources) and self._ids):
            raise ValueError("Name the column of area ids with `id`, so that the files can be matched.")

    @cached_property
    def _sources(self) -> list[dict[str, Any]]:
        """Each table's `file`, and the options for reading it."""
        files, ids = _several(self.options.get("data")), _several(self.options.get("id"))
        if len(files) > 1 and len(ids) not in (0, 1, len(files)):
            raise ValueError(
                f"There are {len(files)} tables and {len(ids)} ids. Give one `id`, or one a table."
            )
        sources = []
        for file, id in zip(
            files, ids if len(ids) == len(files) else (ids[-1:] or [None]) * len(files), strict=True
        ):
            own = dict(file) if isinstance(file, dict) else {"file": file}
            if not isinstance(own.get("file"), str):
                raise ValueError(f"`data` must be text in quotes, or {{file = ..., id = ...}}, not {file!r}.")
            _check_types(
                {check_choice(key, _READING, "key of `data`"): own[key] for key in own.keys() - {"file"}}
            )
            source = self._pick(*_READING) | {"id": id} | own
            sources.append({key: value for key, value in source.items() if value is not None})
        return sources

    @property
    def _ids(self) -> list[str]:
        ids = [source["id"] for source in self._sources if "id" in source] or _several(
            self.options.get("id")
        )[-1:]
        if not all(isinstance(id, str) for id in ids):
            raise ValueError(f"`id` must be text in quotes, not {ids!r}.")
        return ids

    def path(self, name: str) -> Path:
        """Return the place of a file that the command or job names."""
        return self.folder / Path(name).expanduser()

    def _pick(self, *names: str) -> dict[str, Any]:
        return {name: self.options[name] for name in names if name in self.options}

    @cached_property
    def _map(self) -> Any:
        shapes = read_map(self.path(self.options["map"]), **self._pick("layer"))
        if ids := as_list(self.options.get("map_id")) or self._ids:
            shapes = indexed_by(shapes, id_among(ids, shapes), "the map")
        return shapes.to_crs(self.options["crs"]) if "crs" in self.options else shapes

    def _table(self, file: str, **options: Any) -> pd.DataFrame:
        return read_any(self.path(file), shared=len(self._sources) > 1, quiet=self.quiet, **options)

    def _recode(self) -> Any:
        """Return `recode` as `join_map` takes it, with each OLD=NEW as a dict."""
        pairs = [
            x.split("=", 1) if isinstance(x, str) and "=" in x else x
            for x in _several(self.options.get("recode"))
        ]
        return [
            {x[0].strip(): x[1].strip()} if isinstance(x, list) and len(x) == 2 else x for x in pairs
        ] or None

    @cached_property
    def data(self) -> Any:
        """The joined tables, indexed by id, and with their shapes if there is a map."""
        tables = [self._table(**source) for source in self._sources]
        shapes: Any = self._map if "map" in self.options else None
        selection = Selection(**self._pick(*_SELECTING), quiet=self.quiet)
        if len(tables) + (shapes is not None) == 1 and "recode" not in self.options:
            data = selection.of_table(tables[0] if tables else shapes)
        else:
            tables = tables or [pd.DataFrame(index=shapes.index)]
            data = join(tables, shapes, selection, self._recode(), self.options.get("fill_zeros"))
        for name in (x for source in self._sources for x in as_list(source.get("text")) if x in data.columns):
            if _is_refused(data[name]):  # which a formula would refuse, were it not declared
                data[name] = data[name].astype("category")
        population = self.options.get("population", self.exposure if self.exposure in data.columns else None)
        return selection.without_empty(data, population)

    @property
    def from_wonder(self) -> bool:
        """Whether the data have the flags of a CDC WONDER export."""
        return {"suppressed", "missing", "unreliable"} <= set(self.data.columns)

    @cached_property
    def areas(self) -> Any:
        """The first row of each area."""
        return self.data[~self.data.index.duplicated()]

    @cached_property
    def graph(self) -> Any:
        """The labelled graph of the areas: from its file, or else queen contiguity."""
        if "graph" not in self.options:
            if not has_polygons(self.areas):
                raise ValueError("This model needs neighbours: give a `map` of polygons, or a `graph`.")
            return with_ids(model_graph(None, self.areas), self.areas.index)
        try:
            return self._read_graph(self.areas)
        except ValueError:
            if not any(map(self.options.get, _SELECTING)):
                raise
        whole = self._map if "map" in self.options else self._table(**self._sources[0])
        whole = whole[~whole.index.duplicated()]  # the file also covers the areas that were left out
        return self._read_graph(whole).subgraph(self.areas.index)

    def _read_graph(self, areas: Any) -> Any:
        column = self.options.get("graph_id", areas.index.name)
        indexed = column == areas.index.name and column not in areas.columns
        ids = areas.index if indexed else check_column(areas, column, "graph_id")
        options = self._pick("binary", "directed", "distances")
        return read_graph(
            self.path(self.options["graph"]), ids=ids, columns=self.options.get("graph_columns"), **options
        )

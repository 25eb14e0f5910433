"""Read the table, map and graph that a command or a job names."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import check_column
from ..graph.core import has_polygons, model_graph
from ..io.cells import about, read_cells
from ..io.graphs import read_graph
from ..io.layout import find_table
from ..io.maps import join_map, read_map
from ..io.tables import is_wonder, to_frame
from ..io.wonder import wonder_frame
from .command import FILE_OPTIONS


@dataclass
class Inputs:
    """The files named by some `FILE_OPTIONS`, relative to `folder`. Each is read once, when first needed."""

    options: dict[str, Any]
    folder: Path
    from_wonder: bool = False

    def __post_init__(self) -> None:
        for name, value in self.options.items():
            action = FILE_OPTIONS[name].get("action")
            kind = bool if action == "store_true" else FILE_OPTIONS[name].get("type", str)
            if action != "append" and not isinstance(value, kind):
                form = {bool: "true or false", int: "a whole number", str: "text in quotes"}[kind]
                raise ValueError(f"`{name}` must be {form}, not {value!r}.")
        given = self.options.keys()
        if not given & {"data", "map"}:
            raise ValueError("Name a table with `data`, a `map`, or both.")
        if "id" not in given and (given >= {"data", "map"} or "graph" in given):
            raise ValueError("Name the column of area ids with `id`, so that the files can be matched.")

    def _path(self, name: str) -> Path:
        return self.folder / Path(self.options[name]).expanduser()

    def _pick(self, *names: str) -> dict[str, Any]:
        return {name: self.options[name] for name in names if name in self.options}

    @cached_property
    def _map(self) -> Any:
        id = self.options.get("map_id", self.options.get("id"))
        shapes = read_map(self._path("map"), id=id, **self._pick("layer"))
        return shapes.to_crs(self.options["crs"]) if "crs" in self.options else shapes

    def _table(self) -> pd.DataFrame:
        with about(self._path("data")):
            rows, sep = read_cells(self._path("data"), **self._pick("sep", "encoding", "sheet"))
            self.from_wonder = "header" not in self.options and is_wonder(rows)
            if self.from_wonder:
                return wonder_frame(rows, sep, id=self.options.get("id"), decimal=self.options.get("decimal"))
            table = find_table(rows, self.options.get("header"))
            return to_frame(table, sep, **self._pick("id", "text", "na_values", "decimal"))

    @cached_property
    def data(self) -> Any:
        """The table, indexed by id, and with its shapes if there is a map."""
        if "data" not in self.options:
            return self._map
        if "map" not in self.options:
            return self._table()
        return join_map(self._table(), self._map, **self._pick("id", "map_id", "subset"))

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
            from libpysal.graph import Graph

            return Graph.from_sparse(model_graph(None, self.areas), ids=list(self.areas.index))
        try:
            return self._read_graph(self.areas)
        except ValueError:
            if not self.options.get("subset") or "map" not in self.options:
                raise
        return self._read_graph(self._map).subgraph(self.areas.index)  # the file covers the whole map

    def _read_graph(self, areas: Any) -> Any:
        column = self.options.get("graph_id", areas.index.name)
        indexed = column == areas.index.name and column not in areas.columns
        ids = areas.index if indexed else check_column(areas, column, "graph_id")
        return read_graph(self._path("graph"), ids=ids, **self._pick("binary", "directed"))

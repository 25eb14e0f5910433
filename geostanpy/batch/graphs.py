"""Build a job's graph before it is sent, so that workers do not each repeat that."""

from collections import OrderedDict
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from ..graph.core import has_polygons, report_pieces, row_standardize, touching
from ..graph.shapes import geometry_of
from .digest import digest
from .worker import FromData

#: The style of the queen contiguity that each model builds from polygons when it is given no `C`.
QUEEN_STYLES = {
    "stan_glm": "W",
    "stan_car": "B",
    "stan_sar": "W",
    "stan_icar": "B",
    "stan_esf": "B",
    "sparse_sglmm": "B",
    "spatial_filter": "B",
    "autologistic": "B",
    "copcar": "B",
    "spautor": "B",
    "spgautor": "B",
}
_REMEMBERED = 64


def needs_graph(model: str, arguments: dict[str, Any]) -> bool:
    """Tell whether one of the package's models links the rows of its data as neighbours."""
    return model in QUEEN_STYLES and (model != "stan_glm" or arguments.get("slx") is not None)


class Graphs:
    """The graphs of one batch: each map's is built once."""

    def __init__(self) -> None:
        self._built: OrderedDict[str, Any] = OrderedDict()

    def settle(self, model: Any, data: pd.DataFrame, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return `arguments` with the `C` that one of the package's models would build from the rows."""
        own = getattr(model, "__module__", "").startswith("geostanpy.")
        given = [key for key, value in arguments.items() if value is not None]
        if not own or any(key in ("C", "area") or key.endswith("_parts") for key in given):
            return arguments
        if needs_graph(model.__name__, arguments) and has_polygons(data):
            with suppress(ValueError):  # the job meets the same error, and records it
                graph = partial(_as_built, self._queen(data), QUEEN_STYLES[model.__name__])
                return arguments | {"C": FromData(graph)}
        return arguments

    def _queen(self, data: Any) -> Any:
        key = digest(data.geometry.array)
        if key not in self._built:
            self._built[key] = touching(geometry_of(data))
            if len(self._built) > _REMEMBERED:
                self._built.popitem(last=False)
        return self._built[key]


def _as_built(graph: Any, style: str, data: pd.DataFrame) -> Any:
    """Finish a graph within the job, so that what there is to say of it reaches the job's record."""
    report_pieces(graph, data.index, style)
    return row_standardize(graph) if style == "W" else graph

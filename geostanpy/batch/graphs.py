"""Build or align a job's graph before it is sent, so that workers do not each repeat that."""

from collections import OrderedDict
from contextlib import suppress
from typing import Any

import pandas as pd

from ..graph.core import as_graph, has_polygons, model_graph
from .digest import digest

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
        self._built: OrderedDict[tuple[str, str], Any] = OrderedDict()

    def settle(self, model: Any, data: pd.DataFrame, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return `arguments` with `C` as the matrix that one of the package's models would make."""
        own = getattr(model, "__module__", "").startswith("geostanpy.")
        style = QUEEN_STYLES.get(model.__name__) if own else None
        if style is None or any(key.endswith("_parts") for key in arguments):
            return arguments
        with suppress(ValueError):  # the job meets the same error, and records it
            if arguments.get("C") is not None:
                return arguments | {"C": as_graph(arguments["C"], data.index)}
            if needs_graph(model.__name__, arguments) and has_polygons(data):
                return arguments | {"C": self._queen(data, style)}
        return arguments

    def _queen(self, data: Any, style: str) -> Any:
        key = digest(data.geometry.array), style
        if key not in self._built:
            self._built[key] = model_graph(None, data, style=style)
            if len(self._built) > _REMEMBERED:
                self._built.popitem(last=False)
        return self._built[key]

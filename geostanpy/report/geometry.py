"""Turn shapes into SVG paths that are small enough to send by mail."""

from typing import Any

import numpy as np

from .._types import Array
from ..graph.shapes import centroids
from ..plots.maps import Atlas, rings

#: The longer side of a map, in the whole units of its paths.
_SIDE = 12_000
#: About 3 MB of text.
_MOST_VERTICES = 500_000


def svg_map(atlas: Atlas) -> dict[str, Any]:
    """Return the size of a map, and a path for each area; an empty one if it has no shape."""
    import shapely

    west, south, east, north = atlas.bounds
    scale = np.array([1, atlas.stretch]) * _SIDE / max(east - west, (north - south) * atlas.stretch)
    width, height = np.ceil(scale * [east - west, north - south]).tolist()

    def on_page(shapes: Array) -> Array:
        return shapely.transform(shapes, lambda xy: (xy - [west, north]) * scale * [1, -1])

    shapes = on_page(atlas.shapes)
    insets = "".join(_polygons(on_page(shapely.box(*atlas.insets.T)))) if len(atlas.insets) else ""
    paths = np.full(len(atlas.present), "", dtype=object)
    if atlas.polygons:
        paths[atlas.present] = _polygons(_simplified(shapes))
    else:
        paths[atlas.present] = [f"M{x} {y}h0" for x, y in np.round(centroids(shapes)).astype(int).tolist()]
    return {
        "width": width,
        "height": height,
        "paths": paths.tolist(),
        "insets": insets,
        "points": not atlas.polygons,
    }


def _simplified(shapes: Array) -> Array:
    """Drop the detail that no screen shows, and then more until the map is small enough."""
    import shapely

    for tolerance in 2.0 ** np.arange(7):
        if shapely.get_num_coordinates(shapes).sum() <= _MOST_VERTICES / (10 if tolerance == 1 else 1):
            break
        simple = shapely.simplify(shapes, tolerance, preserve_topology=False)
        lost = shapely.area(simple) < 0.5 * shapely.area(shapes)  # the fast method may remove a small area
        simple[lost] = shapely.simplify(shapes[lost], tolerance)
        shapes = simple
    return shapes


def _polygons(shapes: Array) -> list[str]:
    xy, starts, owner = rings(shapes)
    xy, paths = np.round(xy).astype(int), [""] * len(shapes)
    for ring, k in zip(np.split(xy, starts[1:]), owner, strict=True):
        steps = np.diff(ring[:-1], axis=0)
        moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())).replace(" -", "-")
        paths[k] += f"M{ring[0, 0]} {ring[0, 1]}l{moves or '1 0 0 1'}z"
    return paths

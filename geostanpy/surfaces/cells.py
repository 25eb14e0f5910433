"""The method `surface`, which Bayesian and likelihood fits share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import check_between
from .._types import Seed
from ..rates.units import warn_if_far
from .model import GridRows, PointModel

if TYPE_CHECKING:
    import xarray


class HasSurface(ABC):
    """A kind of fit that can be a model of points."""

    @abstractmethod
    def _point_model(self, undo_log: bool, seed: Seed) -> PointModel:
        """Return the fit as a model of points, or raise a ValueError."""

    def surface(
        self,
        grid: Any,
        *,
        threshold: float | None = None,
        at: Mapping[str, Any] | None = None,
        cell_size: float | None = None,
        crs: Any = None,
        level: float = 0.95,
        per: float | None = None,
        undo_log: bool = False,
        seed: Seed = None,
    ) -> "xarray.Dataset":
        """Map the expected outcome of a model of points, at the centre of each cell of a grid.

        Counts give a rate for a unit of exposure, and binomial data a probability. Effects of groups that
        the grid does not name are averaged over, as is a nugget. So the limits are those of a place's
        expected outcome, not of one new measurement there.

        Parameters
        ----------
        grid : DataFrame, Dataset, GeoTIFFs or polygons
            The cells, with the covariates. GeoTIFFs are a path, a list of paths named for their variables,
            or a dict of paths by variable. Another CRS is converted, and a cell that lacks a value is masked.
        threshold : float, optional
            Adds ``exceedance``, the probability of being above this value, on the scale of the result.
        at : dict, optional
            Values for all cells, such as ``{"year": 2020}``. A list gives the result a further dimension.
        cell_size : float, optional
            The side of the cells that fill polygons, in the unit of their CRS. By default the box around
            them has about 40,000 cells.
        crs : optional
            The CRS of the fitted data's coordinates, if they had none.
        level : float
            The probability between the limits.
        per : float, optional
            The number of people that rates refer to.
        undo_log : bool
            For a formula such as ``log(zinc) ~ x``, whether to map the mean of zinc itself.
        seed : int or Generator, optional
            For the effects of later times and new groups in a Bayesian fit. All cells share their draws.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``lower`` and ``upper`` on the grid's own cells, with its CRS. `plot_surface`
            draws it, and with rioxarray ``.rio.to_raster("map.tif")`` writes it. Points that form no raster
            lie along the dimension ``cell``.
        """
        level = check_between(level, "level", 0, 1)
        threshold = None if threshold is None else check_between(threshold, "threshold")
        model = self._point_model(undo_log, seed)
        unit, read = model.unit(per), model.read(grid, at, cell_size, crs, [])
        limit = None if threshold is None else threshold / unit.factor
        table = model.describe(model.rows(read, read.known), read.averaged, level, limit)
        table[["mean", "sd", "lower", "upper"]] *= unit.factor
        attrs = {"unit": unit.label, "note": read.note, "level": level}
        if threshold is not None:
            warn_if_far(threshold, table[["lower", "upper"]].to_numpy())
            attrs["threshold"] = threshold
        return _as_dataset(table, read).assign_attrs(attrs)


def _as_dataset(table: pd.DataFrame, read: GridRows) -> "xarray.Dataset":
    """Lay results for the known rows out on their grid, with its CRS as the CF conventions have it."""
    import xarray

    layout, layers = read.grid.layout, read.grid.layers
    sizes = {name: len(labels) for name, labels in layers.items()} | layout.sizes
    result = xarray.Dataset(coords=layers | layout.coordinates)
    if layout.crs is not None:
        result.coords["spatial_ref"] = (), 0, layout.crs.to_cf()
    for name, column in table.items():
        values = np.full(math.prod(sizes.values()), np.nan)
        values[read.table.index[read.known]] = column
        result[name] = list(sizes), values.reshape(*sizes.values())
        result[name].encoding["_FillValue"] = np.nan
        if layout.crs is not None:
            result[name].encoding["grid_mapping"] = "spatial_ref"
    return result

"""Rates and totals for districts, from joint draws of a surface.

In each draw a district's total is sum(w p) over the cells and its rate is sum(w p) / sum(w), where p is a
cell's expected outcome and w is its population times the share of it that lies inside.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import as_list, check_between, listing, warn
from .._types import Array
from ..graph.core import has_geometry
from ..rates.groups import group_rows
from ..rates.units import Unit, unit_of, warn_if_far
from .model import GridRows, PointModel
from .systems import beside, polygons_in

_ENOUGH_AREA = 0.9  # of a district that the grid must cover, to pass without a warning
_ENOUGH_PEOPLE = 0.99  # of its people who must live in cells that are not masked


@dataclass
class DistrictOptions:
    """The arguments of ``aggregate`` for a grid."""

    population: str | None
    rates: bool
    per: float
    threshold: float | None
    max_width: float
    probs: Sequence[float]
    summary: bool
    at: Any
    cell_size: Any
    crs: Any

    def __post_init__(self) -> None:
        self.per, self.max_width = (
            check_between(self.per, "per", 0),
            check_between(self.max_width, "max_width", 0),
        )
        self.threshold = None if self.threshold is None else check_between(self.threshold, "threshold")
        self.probs = np.atleast_1d(self.probs).tolist()
        if not all(isinstance(p, int | float) and 0 <= p <= 1 for p in self.probs):
            raise ValueError(f"`probs` must be numbers from 0 to 1, not {self.probs!r}.")
        if self.population is not None and not isinstance(self.population, str):
            raise ValueError("`population` must be the name of a variable of the grid. Add it there.")
        if not self.rates and self.population is None:
            raise ValueError(
                "Totals need `population`: the variable of each cell's people, or for a density its area."
            )
        if not self.rates and self.per != 1:
            raise ValueError("`per` applies to rates. Leave it out for totals.")


def is_districts(by: Any) -> bool:
    """Tell whether rows are to be grouped by shapes."""
    return has_geometry(by) or (isinstance(by, pd.Series) and by.dtype.name == "geometry")


def aggregate_cells(model: PointModel, by: Any, newdata: Any, options: DistrictOptions) -> Any:
    """Return a table for each district, or group of cells, in each layer of a grid; or else the draws."""
    columns = [] if is_districts(by) else by if isinstance(by, list | tuple) else [] if by is None else [by]
    if not all(isinstance(name, str) for name in columns):
        raise ValueError(
            "With a grid, `by` must be a GeoDataFrame of districts, or name the grid's variables."
        )
    if newdata is None and not is_districts(by):
        raise ValueError("This needs districts as a GeoDataFrame, or a grid as `newdata`, or both.")
    population = options.population
    source, extra = by if newdata is None else newdata, [*columns, *as_list(population)]
    read = model.read(source, options.at, options.cell_size, options.crs, extra, population)
    people = read.grid.layout.areas(read.cells) if population is None else _people(read.table[population])
    if is_districts(by):
        index, shares, covered = _by_district(by, read)
    else:
        (index, shares), covered = _by_columns(list(columns), read), None
    weights = sparse.csr_array(shares @ sparse.diags_array(people * read.known))
    weights.eliminate_zeros()
    sizes = weights.sum(axis=1)
    _check_cover(index, sizes, covered, None if population is None else shares @ people)

    used = np.bincount(weights.indices, minlength=len(people)) > 0
    draws = model.sums(model.rows(read, used), read.averaged, weights[:, used])
    draws[sizes == 0] = np.nan
    unit = _unit(model, options)
    draws *= unit.factor / sizes[:, None].clip(np.finfo(float).tiny) if options.rates else unit.factor
    if not options.summary:
        return draws.T
    table = _describe(draws, index, options)
    if population is not None and options.rates:
        table["exposure"] = sizes
        if model.fit.family.is_count:
            table["count"] = table["mean"] * sizes / options.per
    if model.fit.family.is_count:
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=1)
        table["unreliable"] = ~(upper - lower <= options.max_width * median)
    if covered is not None:
        import geopandas

        shapes = by.geometry.array.take(np.arange(len(index)) % len(by))
        table = geopandas.GeoDataFrame(table.assign(covered=covered), geometry=shapes)
    weighting = f"Cells are weighted by {population or 'their area'}."
    table.attrs = {
        "unit": unit.label,
        "note": f"{weighting} {read.note}".strip(),
        "threshold": options.threshold,
        "layers": list(read.grid.layers),
    }
    return table


def _people(column: pd.Series) -> Array:
    """Return each cell's population. Rasters of people are blank where nobody lives."""
    if not pd.api.types.is_numeric_dtype(column):
        raise ValueError(f"`population` must hold numbers, and the grid's {column.name!r} does not.")
    values = column.to_numpy(float, na_value=np.nan)
    if (bad := np.isinf(values) | (values < 0)).any():
        raise ValueError(
            f"The grid's {column.name!r} is negative or infinite in {bad.sum():,} cells, such as "
            f"{values[bad][0]:g}. If that marks cells without data, replace it with NaN."
        )
    return np.where(np.isnan(values), 0, values)


def _by_district(districts: Any, read: GridRows) -> tuple[pd.Index, sparse.csr_array, Array]:
    """Return each district in each layer, its share of each row, and how much of it the grid covers."""
    if not len(districts):
        raise ValueError("`by` has no districts.")
    layout, layers = read.grid.layout, read.grid.layers
    xy = layout.centres(read.cells)
    polygons = beside(polygons_in(districts, layout.crs, "by"), xy[:, 0], layout.crs)
    shares, count = layout.shares(polygons), math.prod(map(len, layers.values()))
    covered = [
        layout.covered(polygons, shares, read.cells[read.known & (read.layers == k)]) for k in range(count)
    ]
    if not np.any(covered):
        import shapely

        boxes = np.reshape(shapely.total_bounds(polygons), (2, 2)), np.array([xy.min(axis=0), xy.max(axis=0)])
        spans = [" and ".join(f"{low:.7g} to {high:.7g}" for low, high in box.T) for box in boxes]
        raise ValueError(
            f"No district overlaps the grid. Their coordinates run from {spans[0]}, and the grid's from "
            f"{spans[1]}. Give each its CRS; that of a table of the model's coordinates is `crs`."
        )
    index = districts.index
    if layers:
        labels = pd.MultiIndex.from_product(list(layers.values())).repeat(len(index))
        own = index[np.arange(len(labels)) % len(index)]
        index = pd.MultiIndex.from_arrays(
            [x.get_level_values(k) for x in (own, labels) for k in range(x.nlevels)]
        )
    every = sparse.block_diag([shares] * count, format="csr")
    return index, every[:, read.table.index.to_numpy()], np.minimum(np.concatenate(covered), 1)


def _by_columns(columns: list[str], read: GridRows) -> tuple[pd.Index, sparse.csr_array]:
    """Return the groups that some variables form in each layer, and which rows are in each."""
    keys = list(dict.fromkeys([*columns, *read.grid.layers]))
    grouped = np.flatnonzero(read.table[keys].notna().all(axis=1))
    groups = group_rows(read.table.iloc[grouped], keys)
    entries = np.ones(len(grouped)), (groups.codes, grouped)
    return groups.index, sparse.csr_array(entries, shape=(len(groups.index), len(read.table)))


def _check_cover(index: pd.Index, sizes: Array, covered: Array | None, people: Array | None) -> None:
    """Warn of districts that the grid misses, wholly or in part. `people` counts masked cells too."""
    if not sizes.any():
        raise ValueError("Nobody lives in the cells of any district. Check `population`.")
    if (empty := sizes == 0).any():
        warn(
            f"There is no estimate for {listing(index[empty])}: the grid has no cell there that is populated "
            "and not masked. Extend the grid, or leave them out."
        )
    if covered is not None and (partly := ~empty & (covered < _ENOUGH_AREA)).any():
        warn(
            f"The grid covers less than {_ENOUGH_AREA:.0%} of {listing(index[partly])}, so their figures "
            "are for that part alone; see the column `covered`. Extend the grid, unless the rest is empty."
        )
    if people is not None and (lost := ~empty & (sizes < _ENOUGH_PEOPLE * people)).any():
        most = 1 - (sizes[lost] / people[lost]).min()
        warn(
            f"Up to {most:.0%} of the people of {listing(index[lost])} "
            "live in masked cells, and are left out of rates and totals. Fill in the covariates there."
        )


def _unit(model: PointModel, options: DistrictOptions) -> Unit:
    """Return what the results are. With `population` or `per`, rates refer to people, not to the offset."""
    own, per = model.unit(None), options.per
    if own.kind == "risk" and options.population not in (None, *model.offsets):
        warn(
            "The offset seems to hold expected counts, so totals are right only if `population` holds each "
            f"cell's expected count. To confirm that it does, name it {listing(model.offsets)}."
        )
    if own.kind == "rate" and (options.population is not None or per != 1):
        factor = unit_of(model.fit, model.about, per=1).factor
        own = own if factor == 1 else Unit("rate", "Rate per unit of population", factor)
    if not options.rates:
        label = "Expected count" if model.fit.family.is_count else f"Total of {own.label}"
        return Unit("count", label, own.factor)
    if per == 1:
        return own
    is_per_person = own.kind in ("proportion", "rate")
    label = f"Rate per {per:,.10g}" if is_per_person else f"{own.label}, times {per:,.10g}"
    return Unit(own.kind, label, own.factor * per)


def _describe(draws: Array, index: pd.Index, options: DistrictOptions) -> pd.DataFrame:
    table = pd.DataFrame({"mean": draws.mean(axis=1), "sd": draws.std(axis=1, ddof=1)}, index)
    for p in options.probs:
        table[f"{100 * p:g}%"] = np.quantile(draws, p, axis=1)
    if options.threshold is not None:
        warn_if_far(options.threshold, draws)
        table["exceedance"] = np.where(
            np.isnan(draws[:, 0]), np.nan, (draws > options.threshold).mean(axis=1)
        )
    return table

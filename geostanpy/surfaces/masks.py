"""Let ``predict`` take a raster, and leave its masked cells blank."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..formula.design import Design
from ..formula.tables import as_table
from .model import columns_read


def raster_rows(newdata: Any, design: Design) -> tuple[pd.DataFrame, Array]:
    """Return new places as a table with its index among its columns, and which are not masked."""
    if "xarray" in sys.modules and isinstance(newdata, sys.modules["xarray"].Dataset):
        newdata = newdata.to_dataframe()
    table = as_table(newdata, "newdata")
    levels = [name for name in table.index.names if isinstance(name, str) and name not in table.columns]
    if table.index.nlevels > 1:
        table = table.assign(**{name: table.index.get_level_values(name) for name in levels})
    covariates, offsets = columns_read(design)
    known = table.loc[:, table.columns.isin([*covariates, *offsets])].notna().all(axis=1).to_numpy()
    # With no cell left, the formula's own error names the covariate.
    return table, known if known.any() else ~known


def with_blanks(values: Array, known: Array) -> Array:
    """Spread results over all rows, along their last axis, with NaN in those that are masked."""
    if known.all():
        return values
    result = np.full((*values.shape[:-1], len(known)), np.nan)
    result[..., known] = values
    return result

"""Where each row lies, and which groups it belongs to: all that its covariance with other rows needs."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import listing, refuse_areas, warn
from ..._types import Array
from ...formula.design import Design, build_design, grouping
from ...formula.expressions import column
from ...formula.latent import columns_of
from ...formula.syntax import NAME, Node, parse
from ...graph.core import has_geometry
from ...terms.levels import find_levels, match_levels
from ...terms.sites import could_be_degrees, look_like_degrees
from .initial import effect_name

_DEGREES = re.compile(r"longitude|latitude|(?<![a-z])(lon|long|lng|lat)(?![a-z])", re.IGNORECASE)
_FEW_POINTS = 10  # fewer new points may lie close together by design
_MOST = 0.8  # the share of new points far beyond the data that suggests a mistake


@dataclass
class SampleSites:
    """Some rows of data.

    Attributes
    ----------
    coordinates : ndarray, shape (n, 2), or None
    areas : ndarray
        Each row's place in the graph.
    partition : ndarray
        The code of each row's level of the partition factor.
    effects : dict
        For each random effect, the map from its levels to the rows. Levels that the fitted data did not
        have come last.
    """

    coordinates: Array | None
    areas: Array
    partition: Array
    effects: dict[str, sparse.csr_array]

    def __len__(self) -> int:
        return len(self.areas)

    def __getitem__(self, rows: Any) -> "SampleSites":
        coordinates = None if self.coordinates is None else self.coordinates[rows]
        effects = {name: Z[rows] for name, Z in self.effects.items()}
        return SampleSites(coordinates, self.areas[rows], self.partition[rows], effects)


def locate(
    data: pd.DataFrame, xcoord: str | None, ycoord: str | None, new: bool = False
) -> tuple[Array, str | None]:
    """Return planar coordinates, from two columns or else from the geometry, and the geometry's CRS."""
    crs = None
    if xcoord is not None:
        x, y = (np.zeros(len(data)) if name is None else _numbers(data, name) for name in (xcoord, ycoord))
    elif ycoord is not None or not has_geometry(data):
        raise ValueError(
            "This needs coordinates: name columns in `xcoord` and `ycoord`, or use a GeoDataFrame."
        )
    elif data.crs is not None and data.crs.is_geographic:
        raise ValueError(
            f"The data's CRS ({data.crs.name}) is geographic, and distances in degrees are distorted. "
            "Project it first, for example with `data.to_crs(data.estimate_utm_crs())`."
        )
    else:
        import shapely

        centres = shapely.centroid(data.geometry.to_numpy())
        centres[shapely.is_empty(centres)] = None
        x, y, crs = shapely.get_x(centres), shapely.get_y(centres), data.crs and data.crs.to_wkt()
    remedy = "Give every row a location, or leave these rows out."
    refuse_areas(~np.isfinite(x + y), data.index, "The coordinates are missing or infinite", remedy)
    if ycoord is not None and not new and _in_degrees(data, {xcoord: x, ycoord: y}):
        warn(
            f"The coordinates {xcoord!r} and {ycoord!r} look like longitude and latitude, in which distances "
            "are distorted. Project them: make a GeoDataFrame with crs=4326, pass "
            "`data.to_crs(data.estimate_utm_crs())`, and leave out `xcoord` and `ycoord`."
        )
    return np.c_[x, y], crs


def _in_degrees(data: pd.DataFrame, columns: dict[Any, Array]) -> bool:
    """Tell from their names, the geometry or their values whether two columns are longitude and latitude."""
    if len(columns) < 2:
        return False
    x, y = columns.values()
    orders = [(a, b) for a, b in [(x, y), (y, x)] if could_be_degrees(a, b)]
    if not orders:
        return False
    if any(_DEGREES.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name))) for name in columns):
        return True
    if has_geometry(data) and data.crs is not None:
        west, south, east, north = data.total_bounds
        if any(
            west <= a.min() <= a.max() <= east and south <= b.min() <= b.max() <= north for a, b in orders
        ):
            return bool(data.crs.is_geographic)
    return look_like_degrees(x, y)


def _numbers(data: pd.DataFrame, name: str) -> Array:
    if not isinstance(name, str | int):
        raise ValueError(
            f"`xcoord` and `ycoord` must name columns of the data, not be a {type(name).__name__}."
        )
    values = column(data, name)
    if isinstance(values, pd.Categorical):
        raise ValueError(f"The coordinate {name!r} holds text or categories. Convert it to numbers.")
    return values.astype(float)


def locate_new(newdata: pd.DataFrame, xcoord: str | None, ycoord: str | None, crs: str | None) -> Array:
    """Return the coordinates of new rows, in the system of the fitted ones."""
    if xcoord is None:
        if not has_geometry(newdata):
            raise ValueError("The model took its coordinates from a geometry, so `newdata` needs one too.")
        if crs is not None and newdata.crs is not None:
            newdata = newdata.to_crs(crs)
        elif crs is not None or newdata.crs is not None:
            warn("Only one of the fitted data and `newdata` has a CRS. They are taken to share it.")
    return locate(newdata, xcoord, ycoord, new=True)[0]


def check_overlap(new: Array, fitted: Array) -> None:
    """Warn of new coordinates that seem to be in another unit or system than the fitted ones."""
    low, high = fitted.min(axis=0), fitted.max(axis=0)
    extent = np.linalg.norm(high - low)
    beyond = np.linalg.norm(new - np.clip(new, low, high), axis=1) > extent
    # Where the data start near the origin, kilometres for metres put all new points in that corner.
    reach = np.abs(new).max()
    cornered = len(new) >= _FEW_POINTS and reach < extent / 200 and np.ptp(new, axis=0).max() > reach / 2
    if beyond.mean() > _MOST or cornered:
        where = "lie in one tiny corner of the data" if cornered else "lie far beyond the data"
        spans = [" and ".join(f"{a.min():.7g} to {a.max():.7g}" for a in xy.T) for xy in (new, fitted)]
        warn(
            f"The new points {where}, so their predictions hardly vary over the map. Their coordinates run "
            f"from {spans[0]}, and the data's from {spans[1]}. Check that both have the same unit, "
            "projection and order."
        )


def _parts(node: Node, operator: str) -> list[Node]:
    """Split a piece of a formula at an operator, looking inside brackets."""
    if node.kind == "brackets":
        return _parts(node.operands[0], operator)
    if node.kind == "chain" and set(node.value) == {operator}:
        return [part for operand in node.operands for part in _parts(operand, operator)]
    return [node]


def _random_terms(random: Any, data: pd.DataFrame) -> list[tuple[str, list[str]]]:
    """Read a formula of random effects into pairs of a formula for the slopes and some grouping variables."""
    unreadable = ValueError(
        f"`random` must be a formula such as '~ a' or '~ (1 | a) + (x | b)', not {random!r}."
    )
    if not isinstance(random, str):
        raise unreadable
    left, right = parse(
        f"~ `{random}`" if random in data.columns else random if "~" in random else f"~ {random}"
    )
    terms = []
    for term in _parts(right, "+"):
        *slopes, groups = _parts(term, "|")
        if left is not None or len(slopes) > 1:
            raise unreadable
        nested: list[str] = []
        for level in _parts(groups, "/"):
            nested = nested + [variable.text for variable in _parts(level, ":")]
            terms.append((f"~ {slopes[0].text if slopes else 1}", nested))
    return terms


class RandomGroups:
    """The random effects and the partition factor, with the levels of the fitted data.

    Attributes
    ----------
    levels : dict
        The labels of each random effect's levels.
    columns : list of str
        The columns of the data that are read.
    """

    def __init__(self, data: pd.DataFrame, random: str | None, partition_factor: str | None) -> None:
        self._partition = [] if partition_factor is None else [(partition_factor, "partition_factor")]
        self._effects: dict[str, tuple[Design, int, list[tuple[str, str]]]] = {}
        for formula, groups in [] if random is None else _random_terms(random, data):
            slopes = build_design(formula, data)
            variables = [(f"~ {group}", "random") for group in groups] + self._partition
            for j, slope in enumerate(slopes.names):
                name = effect_name(f"{'1' if slope == 'intercept' else slope} | {':'.join(groups)}")
                self._effects[name] = slopes, j, variables
        variables = self._partition + [pair for *_, pairs in self._effects.values() for pair in pairs]
        self._fitted = {pair: grouping(pair[0], data, pair[1]) for pair in variables}
        self.levels = {name: self._labels(pairs) for name, (*_, pairs) in self._effects.items()}
        texts = [text for text in (random, partition_factor) if text is not None]
        words = {*texts, *(word.strip("`") for text in texts for word in re.findall(NAME, text))}
        self.columns = [name for name in data.columns if name in words]

    def grouping_columns(self, name: str) -> list[str]:
        """Return the columns that name the groups of one random effect."""
        texts = [text for text, argument in self._effects[name][2] if argument == "random"]
        return [own for text in texts for own in columns_of(parse(text)[1]) if own in self.columns]

    @property
    def other_columns(self) -> list[str]:
        """The columns of the partition factor and of the random slopes."""
        texts = [text if "~" in text else f"~ `{text}`" for text, _ in self._partition]
        parting = [own for text in texts for own in columns_of(parse(text)[1]) if own in self.columns]
        return [*parting, *(own for slopes, *_ in self._effects.values() for own in slopes.data.columns)]

    def slope(self, name: str, data: pd.DataFrame) -> Array:
        """Return what multiplies a random effect in each row."""
        slopes, j, _ = self._effects[name]
        return slopes.new_matrix(data)[:, j]

    def _labels(self, variables: list[tuple[str, str]]) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self._fitted[pair] for pair in variables]).unique().sort_values()

    def _read(self, data: pd.DataFrame, text: str, argument: str, allow_new_levels: bool) -> Array:
        """Return each row's value of a grouping variable, with known ones spelt as in the fitted data."""
        values, known = (
            np.array(grouping(text, data, argument), object),
            self._fitted[text, argument].categories,
        )
        found = find_levels(known, pd.Index(values))
        if (found < 0).any() and not allow_new_levels:
            raise ValueError(
                f"{text.lstrip('~ ')!r} of `{argument}` has levels that the fitted data did not: "
                f"{listing(pd.unique(values[found < 0]))}. To predict for new groups, pass "
                "allow_new_levels=True."
            )
        values[found >= 0] = known.to_numpy(object)[found[found >= 0]]
        return values

    def sites(
        self,
        data: pd.DataFrame,
        coordinates: Array | None,
        allow_new_levels: bool = False,
        areas: Array | None = None,
        without: Collection[str] = (),
    ) -> SampleSites:
        """Place fitted or new rows, `without` some random effects. Unless `areas` says, each row is one."""
        labels = {pair: self._read(data, *pair, allow_new_levels) for pair in self._fitted}

        @cache
        def codes(*variables: tuple[str, str]) -> Array:
            levels = self._labels(list(variables))
            rows = pd.MultiIndex.from_arrays([labels[pair] for pair in variables])
            if len(variables) == 1:
                levels, rows = levels.get_level_values(0), rows.get_level_values(0)
            name = ":".join(text.lstrip("~ ") for text, _ in variables)
            return match_levels(levels, rows, f"The grouping by {name}", "independent effects of mean zero")[
                0
            ]

        rows, effects = np.arange(len(data)), {}
        for name, (*_, variables) in self._effects.items():
            if name in without:
                effects[name] = sparse.csr_array((len(data), len(self.levels[name])))
                continue
            level = codes(*variables)
            shape = len(data), max(level.max() + 1, len(self.levels[name]))
            effects[name] = sparse.csr_array((self.slope(name, data), (rows, level)), shape=shape)
        partition = codes(*self._partition) if self._partition else 0 * rows
        return SampleSites(coordinates, rows if areas is None else areas, partition, effects)

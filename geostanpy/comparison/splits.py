"""Divide a fit's rows into folds: at random, in blocks of the map, by time, or as the user says."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from .._errors import check_integer, suggestion
from .._fit import Fit, Outline, diagnose
from .._types import Array
from ..graph.core import align_rows
from .matching import data_of, scored

_FOLDS = 10  # unless the user says


@dataclass
class Split:
    """The rows whose outcomes a refit does not see, and those among them that are scored."""

    hidden: Array
    scored: Array


def given_folds(fit: Fit, folds: Any) -> tuple[Array, list[Split]]:
    """Return each row's fold and the splits. A row without a fold is always in training."""
    labels, used = _by_row(data_of(fit), folds, "folds").to_numpy(), scored(fit)
    codes = np.where(used, pd.factorize(labels)[0], -1)
    splits = [Split(codes == code, codes == code) for code in pd.unique(codes[codes >= 0])]
    if not splits or (splits[0].hidden == used).all():
        raise ValueError(
            "`folds` must give the outcomes at least two different folds, or one fold and some rows with a "
            "missing fold, which are always in training."
        )
    return labels, splits


def random_folds(fit: Fit, k: int | None, rng: np.random.Generator) -> Array:
    """Deal the rows with outcomes into `k` folds; the others get -1."""
    used = scored(fit)
    labels = np.full(len(used), -1)
    labels[used] = rng.permutation(used.sum()) % _count(k, used.sum(), "rows")
    return labels


def has_map(fit: Fit) -> bool:
    """Tell whether a fit knows where its rows lie, by coordinates, shapes or a graph."""
    about = data_of(fit)
    return about.coordinates is not None or _has_shapes(about.areas) or diagnose(fit).graph is not None


def block_folds(fit: Fit, k: int | None) -> Array:
    """Cut the map into `k` compact blocks. Rows of one place stay together; those not scored get -1."""
    about, used = data_of(fit), scored(fit)
    if about.coordinates is not None:
        places, codes = np.unique(about.coordinates, axis=0, return_inverse=True)
    else:
        places, codes = _places(fit), np.arange(len(used)) if about.areas is None else about.areas.codes
    codes = codes.ravel()
    units, labels = np.unique(codes[used]), np.full(len(places), -1)
    labels[units] = _compact(places[units], _count(k, len(units), "areas"))
    return np.where(used, labels[codes], -1)


def forecast_folds(fit: Fit, future: Any, k: int | None, ahead: int) -> tuple[Array, list[Split]]:
    """Return the time of each scored row, and a split for each of the last `k` times.

    Each is forecast from the times at least `ahead` before it: a rolling origin.
    """
    about, used = data_of(fit), scored(fit)
    if future is True and about.time is None:
        raise ValueError('This fit has no term in time. Name the column of times, as in future="year".')
    times = _by_row(about, about.time if future is True else future, "future")
    is_ordered = getattr(times.dtype, "ordered", False)
    if not is_ordered and pd.api.types.infer_dtype(np.asarray(times[used])) in (
        "string",
        "mixed",
        "mixed-integer",
    ):
        raise ValueError(
            "`future` holds text, whose order in time is not known. Give a Series of numbers or dates, as "
            "pd.to_numeric or pd.to_datetime make, or an ordered Categorical."
        )
    if times[used].isna().any():
        raise ValueError("`future` must give a time for every row that has an outcome.")
    steps, levels = pd.factorize(
        (times if is_ordered else pd.Series(np.asarray(times))).where(used), sort=True
    )
    most = len(levels) - check_integer(ahead, "ahead")
    k = max(1, min(_FOLDS, len(levels) // 2, most)) if k is None else check_integer(k, "k")
    if k > most:
        raise ValueError(
            f"With outcomes at {len(levels)} times and ahead={ahead}, at most {max(most, 0)} can be forecast "
            f"from the past, not {k}. Lower `k` or `ahead`."
        )
    targets = range(len(levels) - k, len(levels))
    splits = [Split(steps > target - ahead, steps == target) for target in targets]
    return times.where(steps >= targets[0]).to_numpy(), splits


def _by_row(about: Outline, values: Any, argument: str) -> pd.Series:
    """Return a value for each row, from the name of a column, a Series or an array."""
    index = about.design.index
    if isinstance(values, str):
        return _column(about, values, argument)
    if isinstance(values, pd.Series):
        return align_rows(values, index, argument)
    if np.shape(values) != (len(index),):
        raise ValueError(
            f"`{argument}` must name a column, or give a value for each of the {len(index)} rows."
        )
    return pd.Series(values, index)


def _column(about: Outline, name: str, argument: str) -> pd.Series:
    index, areas = about.design.index, about.areas
    for table in (about.table, about.design.all_columns):
        if name in list(table.columns):
            return table[name]
    if name in index.names:
        return pd.Series(index.get_level_values(name), index)
    if areas is not None and name == areas.column:
        return pd.Series(areas.ids[areas.codes], index)
    raise ValueError(
        f"`{argument}` names no column that the fit holds: {name!r}. "
        f"{suggestion(name, [*about.table, *about.design.all_columns])} For a column that was added after "
        f"the fit, or was not saved with it, pass the column itself: {argument}=data[{name!r}]."
    )


def _count(k: int | None, units: int, noun: str) -> int:
    k = _FOLDS if k is None else check_integer(k, "k", 2)
    if k > units:
        raise ValueError(f"`k` is {k}, but there are only {units} {noun} with outcomes. Lower `k`.")
    return k


def _has_shapes(areas: Any) -> bool:
    return areas is not None and areas.geometry is not None and bool(areas.geometry.notna().all())


def _places(fit: Fit) -> Array:
    """Return coordinates for the areas: their own, or else their distances in the graph from far corners."""
    areas = data_of(fit).areas
    if areas is not None and _has_shapes(areas):
        bounds = areas.geometry.bounds.to_numpy()
        return (bounds[:, :2] + bounds[:, 2:]) / 2
    if (graph := diagnose(fit).graph) is None:
        raise ValueError(
            "`blocks` needs shapes, coordinates or a graph, and this fit has none. Give `folds`."
        )
    steps = [np.zeros(graph.shape[0])]
    for _ in range(4):
        found = csgraph.dijkstra(
            graph, False, int(np.min(steps[1:] or steps, axis=0).argmax()), unweighted=True
        )
        steps.append(np.where(np.isfinite(found), found, found[np.isfinite(found)].max() + 1))
    return np.transpose(steps[1:])


def _compact(places: Array, count: int) -> Array:
    """Cut points into `count` groups of equal size, always across their longest direction."""
    labels = np.zeros(len(places), dtype=int)
    if count > 1:
        centred, half = places - places.mean(axis=0), count // 2
        order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
        low, high = np.split(order, [round(len(order) * half / count)])
        labels[low], labels[high] = _compact(places[low], half), half + _compact(places[high], count - half)
    return labels

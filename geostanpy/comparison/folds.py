"""Cross-validation by refitting, for every kind of fit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from .._errors import GeostanpyWarning, check_column, check_integer, warn
from .._fit import Fit, diagnose, held_out
from .._runtime import generator, progress_bar
from .._types import Array, Seed
from ..graph.core import align_rows
from .matching import by_model, data_of, labelled, ranked, row_orders, scored


def kfold(
    *fits: Any,
    k: int = 10,
    blocks: bool = False,
    folds: Any = None,
    pointwise: bool = False,
    seed: Seed = None,
    quiet: bool = False,
    **named: Any,
) -> Any:
    """Refit without each of `k` sets of outcomes in turn, and score how well those are predicted.

    The score is the log predictive density, with all its constants, so it compares fits of every kind. Higher
    is better. A Stan fit keeps its priors and its method.

    Parameters
    ----------
    *fits, **named
        One fit, or several as in `compare`. All get the same folds.
    k : int
        The number of folds.
    blocks : bool
        Whether the folds are compact blocks of the map, which tests prediction far from any data, rather than
        rows taken at random.
    folds : str or array, optional
        Your own fold for each row, or a column that holds it.
    pointwise : bool
        Whether to give each row's fold and score.
    seed : int or Generator, optional
    quiet : bool
        Whether to hide the progress bar.

    Returns
    -------
    Series or DataFrame
        For one fit, ``elpd_kfold`` and its ``se``. For several, a row for each, the best first, with
        ``elpd_diff`` and ``se_diff`` as in `compare`. With `pointwise`, a table with the data's index:
        ``fold``, then ``elpd_kfold`` or a column for each fit.
    """
    models, rng = labelled("kfold", fits, named), generator(seed)
    if not models:
        raise ValueError("kfold() needs a fitted model.")
    orders, first = row_orders(models), next(iter(models.values()))
    used = scored(first)
    labels = _folds(first, used, k, blocks, folds, rng)
    groups = pd.unique(labels[used])
    if len(groups) < 2:
        raise ValueError("`folds` must give the outcomes at least two different folds.")
    scores = {name: np.full(len(used), np.nan) for name in models}
    with (
        progress_bar("Refitting", quiet or None, total=len(models) * len(groups)) as bar,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", GeostanpyWarning)
        for name, fit in models.items():
            back = np.argsort(orders[name])
            for group in groups:
                rows = (used & (labels == group))[back]
                scores[name][back[rows]] = held_out(fit, rows, int(rng.integers(2**31)))
                bar.update()
    if own := [str(found.message) for found in caught if issubclass(found.category, GeostanpyWarning)]:
        warn(f"The refits gave {len(own)} warnings. The first: {own[0]}")
    if pointwise:
        columns = scores if len(models) > 1 else {"elpd_kfold": next(iter(scores.values()))}
        return pd.DataFrame({"fold": labels, **columns}, data_of(first).design.index)
    scores = {name: own[used] for name, own in scores.items()}
    table = by_model(
        {name: {"elpd_kfold": x.sum(), "se": np.sqrt(len(x) * x.var(ddof=1))} for name, x in scores.items()}
    )
    return ranked(table, "elpd_kfold", scores) if len(models) > 1 else table.iloc[0].rename(None)


def _folds(fit: Fit, used: Array, k: int, blocks: bool, folds: Any, rng: np.random.Generator) -> Array:
    about = data_of(fit)
    if folds is not None:
        if blocks:
            raise ValueError("Give either `folds` or `blocks`.")
        folds = check_column(about.table, folds, "folds") if isinstance(folds, str) else folds
        labels = np.asarray(
            align_rows(folds, about.design.index, "folds") if isinstance(folds, pd.Series) else folds
        )
        if labels.shape != used.shape or pd.isna(labels[used]).any():
            raise ValueError(f"`folds` must give a fold for each of the {len(used)} rows.")
        return labels
    codes = about.areas.codes if blocks and about.areas is not None else np.arange(len(used))
    units = np.unique(codes[used])
    if check_integer(k, "k", 2) > len(units):
        raise ValueError(
            f"`k` is {k}, but there are only {len(units)} {'areas' if blocks else 'rows'} with outcomes."
        )
    labels = np.full(codes.max() + 1, -1)
    labels[units] = _compact(_places(fit)[units], int(k)) if blocks else rng.permutation(len(units)) % int(k)
    return np.where(used, labels[codes], -1)


def _places(fit: Fit) -> Array:
    """Return coordinates for the areas: their own, or else their distances in the graph from far corners."""
    areas = data_of(fit).areas
    if areas is not None and areas.geometry is not None and areas.geometry.notna().all():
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

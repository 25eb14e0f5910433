"""Cross-validation by refitting, for every kind of fit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._errors import GeostanpyWarning, warn
from .._fit import Fit, held_out
from .._runtime import generator, progress_bar
from .._types import Array, Seed
from ..bayes.results.criteria import error_of_sum
from .matching import by_model, data_of, labelled, ranked, row_orders
from .splits import Split, block_folds, forecast_folds, given_folds, has_map, random_folds


def kfold(
    *fits: Any,
    k: int | None = None,
    blocks: bool = False,
    folds: Any = None,
    pointwise: bool = False,
    seed: Seed = None,
    quiet: bool = False,
    future: Any = None,
    ahead: int = 1,
    **named: Any,
) -> Any:
    """Refit without each of `k` sets of outcomes in turn, and score how well those are predicted.

    The score is the log predictive density, with all its constants, so it compares fits of every kind. Higher
    is better. A Stan fit keeps its priors and its method.

    Parameters
    ----------
    *fits, **named
        One fit, or several as in `compare`. All get the same folds.
    k : int, optional
        The number of folds: by default 10, but with `future` at most half of the times.
    blocks : bool
        Whether the folds are compact blocks of the map, which tests prediction far from any data, rather than
        rows taken at random.
    folds : str, Series or array, optional
        Your own fold for each row, or a column of the data that holds it. A row whose fold is missing is
        always in training, and is not scored.
    pointwise : bool
        Whether to give each row's fold and score.
    seed : int or Generator, optional
    quiet : bool
        Whether to hide the progress bar.
    future : str, Series or True, optional
        The column of times, or True for the fit's own. Each of the last `k` times is then forecast from
        earlier outcomes only.
    ahead : int
        How far ahead those forecasts are, counted in the times that have outcomes.

    Returns
    -------
    Series or DataFrame
        For one fit, ``elpd_kfold`` and its ``se``. For several, a row for each, the best first, with
        ``elpd_diff`` and ``se_diff`` as in `compare`. With `pointwise`, a table with the data's index:
        ``fold``, then ``elpd_kfold`` or a column for each fit.
    """
    if isinstance(future, Fit):  # a fit may have this name too
        named, future = {"future": future, **named}, None
    if isinstance(ahead, Fit):
        named, ahead = {"ahead": ahead, **named}, 1
    models, rng = labelled("kfold", fits, named), generator(seed)
    if not models:
        raise ValueError("kfold() needs a fitted model.")
    orders, first = row_orders(models), next(iter(models.values()))
    future = None if future is False else future
    if sum([bool(blocks), folds is not None, future is not None]) > 1:
        raise ValueError("Give only one of `folds`, `blocks` and `future`.")
    if future is not None:
        labels, splits = forecast_folds(first, future, k, ahead)
    elif ahead != 1:
        raise ValueError('`ahead` applies to forecasts. Name the column of times too, as in future="year".')
    else:
        if blocks:
            mapped = next((name for name, fit in models.items() if has_map(fit)), next(iter(models)))
            folds = block_folds(models[mapped], k)[orders[mapped]]
        elif folds is None:
            folds = random_folds(first, k, rng)
        labels, splits = given_folds(first, folds)

    scores = _scores(models, orders, splits, rng, quiet)
    if pointwise:
        columns = scores if len(models) > 1 else {"elpd_kfold": next(iter(scores.values()))}
        return pd.DataFrame({"fold": labels, **columns}, data_of(first).design.index)
    used = np.any([split.scored for split in splits], axis=0)
    scores = {name: own[used] for name, own in scores.items()}
    table = by_model({name: {"elpd_kfold": x.sum(), "se": error_of_sum(x)} for name, x in scores.items()})
    return ranked(table, "elpd_kfold", scores) if len(models) > 1 else table.iloc[0].rename(None)


def _scores(
    models: dict[Any, Fit],
    orders: dict[Any, Array],
    splits: list[Split],
    rng: np.random.Generator,
    quiet: bool,
) -> dict[Any, Array]:
    """Refit each model for each split, and return the scores in the first fit's order of rows."""
    scores = {name: np.full(len(order), np.nan) for name, order in orders.items()}
    with (
        progress_bar("Refitting", quiet or None, total=len(models) * len(splits)) as bar,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", GeostanpyWarning)
        for name, fit in models.items():
            back = np.argsort(orders[name])
            for split in splits:
                hidden, own = split.hidden[back], np.full(len(back), np.nan)
                own[back[hidden]] = held_out(fit, hidden, int(rng.integers(2**31)))
                scores[name][split.scored] = own[split.scored]
                bar.update()
    for kind in dict.fromkeys(
        found.category for found in caught if issubclass(found.category, GeostanpyWarning)
    ):
        messages = [str(found.message) for found in caught if found.category is kind]
        warn(f"The refits gave {len(messages)} warnings. The first: {messages[0]}")
    return scores

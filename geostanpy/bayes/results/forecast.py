"""The latent terms at new rows: at their areas and groups, and at times that may lie ahead."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_memory, listing
from ..._types import Array
from ...formula import grouping
from ...graph.cholesky import Cholesky
from ...graph.core import match_ids
from ...latent.products import Product
from ...latent.structures import Structure
from ...latent.terms import Term, incidence
from ..further import groups_of, slope_of
from .linear import Linear
from .predictor import NotStored, Predictor


def latent_terms(parts: Predictor, data: pd.DataFrame, rng: np.random.Generator) -> Linear:
    """Return the sum of a model's terms in new rows."""
    model, total = parts.model, Linear(np.empty((len(data), 0)), np.empty((0, parts.draws)))
    try:
        areal = model.patterns is not None or any(term.source.get("areal") for term in model.terms)
        areas = model.areas.locate(data) if areal else np.zeros(len(data), dtype=int)
        if model.patterns is not None:
            total += Linear(model.patterns[areas], parts.get("beta_ev").T)
        for term in model.terms:
            codes, draws = _locate(parts, term, data, areas, rng)
            total = total.plus(incidence(codes, draws.shape[1], slope_of(term, data, model.table)), draws)
    except NotStored:
        raise
    except ValueError as error:
        raise ValueError(f"{error} To leave the latent terms out, pass terms=False.") from None
    return total


def _locate(
    parts: Predictor, term: Term, data: pd.DataFrame, areas: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each row's level, and the term's draws with any new levels after its own."""
    source, draws = term.source, parts.get(term.name)
    if "calendar" in source:
        steps, size = (
            source["calendar"].locate(data),
            len(parts.model.areas.ids) if source.get("areal") else 1,
        )
        ahead = steps.max() + 1 - len(source["calendar"].levels)
        return steps * size + areas * (size > 1), _extended(
            parts, term, size, ahead, rng
        ) if ahead > 0 else draws
    if "outcome" in source:
        names, size = term.levels.get_level_values(1).unique(), len(parts.model.areas.ids)
        groups = pd.Index(np.asarray(grouping(source["outcome"], data, "outcome")))
        if ((found := names.get_indexer(groups)) < 0).any():
            raise ValueError(f"The outcomes {listing(groups[found < 0].unique())} were not fitted.")
        return found * size + areas, draws
    if source.get("areal"):
        return areas, draws
    if "groups" not in source and "re" not in source:
        raise ValueError("This fit was saved without the name of its grouping column.")
    groups = (
        groups_of(data, source["groups"])
        if "groups" in source
        else pd.Index(np.asarray(grouping(source["re"], data, "re")))
    )
    codes = term.levels.get_indexer(groups)
    fresh, labels = groups[codes < 0].factorize() if (codes < 0).any() else (0, [])
    if len(labels) and pd.api.types.is_numeric_dtype(groups) != pd.api.types.is_numeric_dtype(term.levels):
        raise ValueError(
            f"The groups {listing(labels)} are of another type than the fitted {listing(term.levels[:2])}."
        )
    codes[codes < 0] = term.size + fresh
    scale = parts.get(next(iter(term.multiplier)))[:, None]
    return codes, np.hstack([draws, scale * rng.standard_normal((parts.draws, len(labels)))]) if len(
        labels
    ) else draws


def _extended(parts: Predictor, term: Term, size: int, ahead: int, rng: np.random.Generator) -> Array:
    """Run a term on for some steps, in each draw."""
    what = f"A forecast of {term.name!r} {ahead:,} steps ahead"
    check_memory(2.0 * parts.draws * (term.size + ahead * size), what, "Forecast fewer steps.")
    structure, values = term.structure, parts.hyperparameters(term)
    in_time: Any = structure.outer if isinstance(structure, Product) else structure
    noise = rng.standard_normal((parts.draws, size, ahead))
    if isinstance(structure, Product) and not structure.inner.independent:
        _correlate(noise, structure.inner, values)
    weights, spread = in_time.step({name: own[:, None] for name, own in values.items()})
    periods = list(parts.get(term.name).reshape(parts.draws, -1, size).swapaxes(0, 1))
    for step in range(ahead):
        new = values[next(iter(term.multiplier))][:, None] * spread * noise[..., step]
        periods.append(sum(weight * periods[-lag] for lag, weight in enumerate(weights, 1)) + new)
    return np.hstack(periods)


def _correlate(noise: Array, structure: Structure, values: dict[str, Array]) -> None:
    """Turn independent noise, as draws by areas by steps, into fields of unit scale, in place."""
    analysis = Cholesky(sum(abs(matrix) for matrix, _ in structure.parts))
    entries, sums = (
        np.array([analysis.values(matrix) for matrix, _ in structure.parts]),
        structure.constraints,
    )
    ridge, factor = 0 if structure.filler is None else analysis.values(structure.filler) / 100, None
    for s, own in enumerate(noise):
        if factor is None or structure.limits:
            factor = analysis.factor(
                structure.weights({name: x[s] for name, x in values.items()}) @ entries + ridge
            )
        field = factor.sample(own)
        own[:] = field - (sums.T / sums.sum(axis=1)) @ (sums @ field)


def aligned_alpha(parts: Predictor, alpha: Any, index: pd.Index, rows: Array) -> Any:
    """Order intercepts, draws by rows, like new data whose design and offset are `rows`."""
    design = parts.regression.design
    labelled = isinstance(alpha, pd.DataFrame) and not alpha.columns.equals(pd.RangeIndex(alpha.shape[1]))
    if labelled and index.isin(alpha.columns).all() and alpha.columns.is_unique:
        return alpha.loc[:, index].to_numpy()
    if isinstance(alpha, pd.Series) and len(alpha) == len(index) > 1 and alpha.index.isin(index).all():
        raise ValueError(
            "`alpha` must hold draws: give a matrix of draws by rows, not one value for each row."
        )
    if np.ndim(alpha) != 2 or np.shape(alpha) != (parts.draws, parts.n) or len(index) != parts.n:
        return alpha
    fitted = np.column_stack([design.X, design.log_exposure])
    if not index.equals(design.index) and index.is_unique and index.isin(design.index).all():
        order = match_ids(design.index, index, "newdata")
    else:  # the index may have been reset, and then only the values tell
        shuffled = (np.sort(fitted, axis=0) == np.sort(rows, axis=0)).all(axis=0) & (fitted != rows).any(
            axis=0
        )
        distinct = [j for j in np.flatnonzero(shuffled) if len(np.unique(rows[:, j])) > parts.n / 2]
        if not distinct:
            return alpha
        keys = [table[:, shuffled].T for table in (fitted, rows)]
        order = np.lexsort(keys[0])[np.argsort(np.lexsort(keys[1]))]
    return _in_order(parts, np.asarray(alpha, dtype=float), order)


def _in_order(parts: Predictor, alpha: Array, order: Array) -> Array:
    """Tell whether a matrix is in the fitted order or the new, from how it follows the fit's effects."""
    few = Predictor(parts.fit, slice(50))

    def varying(draws: Array) -> Array:
        draws = draws - draws.mean(axis=0)
        draws = draws - draws.mean(axis=1, keepdims=True)
        return draws / (np.linalg.norm(draws) or 1)

    if np.ptp(alpha, axis=1).max() == 0:
        return alpha
    sources = [few.get(term.name) @ term.Z.T for term in parts.model.terms if term.name in parts.fit._draws]
    sources.append(
        (few.location() - few.covariates()).block(slice(0, parts.n)).T
        if not parts.fit._dropped
        else 0 * alpha[:50]
    )
    given = varying(alpha[:50])
    as_fitted, as_new = (
        max(np.sum(given * varying(own)[:, at]) for own in sources) for at in (slice(None), order)
    )
    if max(as_fitted, as_new) < 0.5:
        raise ValueError(
            "`newdata` holds the fitted rows in another order, so the columns of `alpha` could be in either. "
            "Give it as a DataFrame whose columns are the ids of `newdata`'s rows."
        )
    return alpha[:, order] if as_fitted > as_new else alpha

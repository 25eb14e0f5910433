"""Pool rows that have the same linear predictor, where that leaves the posterior unchanged.

See "Pooled rows" in docs/methods.md. Poisson counts add up, with their exposures. Binomial counts add up,
with their trials, if their offsets are equal too.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array
from .mode import Outcome
from .outcome import Censored
from .system import Coefficients, System
from .terms import Term

#: Rows are pooled if that leaves at most this share of them, which is worth the loss of each row's own site.
_MOST_LEFT = 0.5


def pooled(system: System) -> tuple[System, Array]:
    """Return a system with the same posterior and perhaps fewer rows, and the new row of each old one."""
    n, family = len(system.offset), system.family
    unchanged = system, np.arange(n)
    if family.name not in ("poisson", "binomial") or system.basis.size:
        return unchanged
    likelihood: Any = system.likelihood({})
    outcome = likelihood.outcome if isinstance(likelihood, Censored) else likelihood
    # A censored count keeps its own row. Missing ones are pooled with each other.
    kinds = np.where(np.isnan(outcome.y), -1, -2)
    if isinstance(likelihood, Censored):
        kinds[likelihood.rows] = likelihood.rows
    if (rows := label_alike(_keys(system, kinds), n, _MOST_LEFT * n)) is None:
        return unchanged

    first = np.unique(rows, return_index=True)[1]
    y, prior = np.bincount(rows, outcome.y), system.coefficients
    offset = system.offset - prior.X @ prior.center
    if family.has_trials:
        trials, offset = np.bincount(rows, outcome.trials), offset[first]
    else:
        trials, offset = None, offset[first] + np.log(np.bincount(rows, np.exp(offset - offset[first][rows])))
    sums: Any = Outcome(family, y, trials)
    if isinstance(likelihood, Censored):
        sums = Censored(sums, rows[likelihood.rows], likelihood.limits)
    guess = np.where(np.isnan(y), system.guess[first], family.rough_link(y, trials))
    terms = [replace(term, Z=term.Z[first]) for term in system.terms]
    coefficients = Coefficients(prior.X[first], prior.location, prior.scale, prior.df)
    return System(terms, coefficients, offset, system.hyper, lambda _: sums, guess), rows


def label_alike(keys: Iterable[Array], count: int, most: float = np.inf) -> Any:
    """Give one number to rows that agree in all the `keys`; None if that takes more than `most` numbers."""
    labels = np.zeros(count, dtype=np.int64)
    for column in keys:
        codes, levels = pd.factorize(column)
        labels = pd.factorize(labels * len(levels) + codes)[0]
        if labels.max() + 1 > most:
            return None
    return labels


def _keys(system: System, kinds: Array) -> Iterator[Array]:
    """Yield the columns in which rows must agree."""
    yield kinds
    yield from system.coefficients.X.T
    if system.family.has_trials:
        yield system.offset
    yield from keys_of_terms(system.terms)


def keys_of_terms(terms: list[Term]) -> Iterator[Array]:
    """Yield columns in which rows agree if they take the same effects."""
    for term in terms:
        Z = sparse.csr_array(term.Z).sorted_indices()
        counts = np.diff(Z.indptr)
        for k in range(counts.max()):
            positions = np.minimum(Z.indptr[:-1] + k, Z.nnz - 1)
            yield np.where(k < counts, Z.indices[positions], -1)
            yield np.where(k < counts, Z.data[positions], 0.0)

"""Refuse a term of the formula that the data cannot tell from another part of the model."""

import numpy as np

from .._types import Array
from ..latent.terms import Term


def check_terms(terms: list[Term], X: Array, free_noise: bool) -> None:
    """Refuse a term that duplicates another, the covariates `X`, or noise of one unknown scale."""
    for k, term in enumerate(terms):
        if term.text is None:
            continue
        for other in terms[:k]:
            if (
                {*term.effect_names} & {*other.effect_names}
                or term.limits.keys() & other.limits
                or _same_role(term, other)
            ):
                raise ValueError(f"{term.text} duplicates {other.text or repr(other.name)}. Leave one out.")
        if _is_spanned(term, X):
            raise ValueError(f"{term.text} duplicates a covariate of the formula. Leave one of the two out.")
        for other in terms[:k]:
            trends = other.Z @ other.structure.unpenalised
            if trends.size and term.structure.unpenalised.size and _is_spanned(term, np.hstack([X, trends])):
                raise ValueError(f"{term.text} and {other.text} hold the same free trend. Leave one out.")
        if free_noise and _is_noise(term):
            raise ValueError(
                f"{term.text} has a level for each row, so it duplicates the outcome's noise. Leave it out; "
                "or if the noise is known, give its standard errors as `se`."
            )


def _is_noise(term: Term) -> bool:
    plain = term.structure.independent and term.codes is not None and term.slope is None
    return plain and np.bincount(term.codes).max() == 1


def _is_spanned(term: Term, X: Array) -> bool:
    """Tell whether the covariates reproduce one of the term's free trends, or else all of it."""
    free = term.structure.unpenalised
    effects = free if free.size else np.random.default_rng(0).normal(size=(term.size, 1))
    rows = np.linalg.qr(term.Z @ effects)[0]
    columns = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    left = rows - columns @ np.linalg.lstsq(columns, rows, rcond=1e-10)[0]
    return bool(np.linalg.norm(left, -2) < 1e-8)


def _same_role(first: Term, second: Term) -> bool:
    """Tell whether two independent terms, or two walks, group the rows alike and have the same slope."""
    structures = first.structure, second.structure
    both_independent = all(own.independent for own in structures)
    both_walks = all(own.in_time and own.rank < own.size for own in structures)
    if not (both_independent or both_walks) or first.codes is None or second.codes is None:
        return False
    pairs = np.unique(first.codes * second.size + second.codes)
    same_groups = len(pairs) == len(np.unique(first.codes)) == len(np.unique(second.codes))
    slopes = np.column_stack([term.Z.data / np.linalg.norm(term.Z.data) for term in (first, second)])
    return bool(same_groups and np.linalg.matrix_rank(slopes, 1e-9) < 2)

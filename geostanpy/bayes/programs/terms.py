"""The data of a model's further terms, for the one density of ``stan/functions/terms.stan``.

See "The general density" in docs/methods.md.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...latent.structures import Powers, multiply
from ...latent.terms import Term, spans
from ..model import Model
from ..transforms import Transform
from ..transforms.weights import factor_table
from .determinants import TabulatedDeterminant, determinant_data


def further_data(model: Model, names: list[str], transform: Transform) -> dict[str, Any]:
    """Return what ``data/terms.stan`` declares, for hyperparameters in the order of `names`."""
    terms, table = model.further, []
    parts: list[tuple[sparse.csr_array, Powers]] = []
    for term in terms:
        form = term.structure.innovations
        rho = 0 if form.rho is None else names.index(form.rho) + 1
        first, last = len(parts) + 1, len(parts) + len(form.parts)
        table.append([term.size, form.parts[0][0].shape[0], form.filter, form.levels, rho, first, last])
        parts += [(matrix, multiply(term.multiplier, powers)) for matrix, powers in form.parts]
    places = [
        np.arange(transform.places[term.name].start, transform.places[term.name].stop) for term in terms
    ]
    data = {
        "n_term": len(terms),
        "n_effect": sum(term.size for term in terms),
        "further": np.concatenate([np.empty(0, dtype=int), *places]) + 1,
        "term": np.array(table, dtype=int),
    }
    determinants = [TabulatedDeterminant(term, model.hyper.densities, transform.values) for term in terms]
    return data | _precision_data(parts, names) | determinant_data(determinants, names) | _layer_data(terms)


def _precision_data(parts: list[tuple[sparse.csr_array, Powers]], names: list[str]) -> dict[str, Any]:
    """Return each matrix as its diagonal and the entries above that, with the factors of its weight."""
    diagonals = [one_if_equal(matrix.diagonal()) for matrix, _ in parts]
    links = [sparse.triu((matrix + matrix.T) / 2, 1, "coo") for matrix, _ in parts]
    sizes = [(len(diagonal), own.nnz) for diagonal, own in zip(diagonals, links, strict=True)]
    factors, power = factor_table([powers for _, powers in parts], names)
    return {
        "n_term_part": len(parts),
        "term_part": np.array(sizes, dtype=int),
        "n_term_diagonal": sum(map(len, diagonals)),
        "term_diagonal": np.concatenate([np.empty(0), *diagonals]),
        "n_term_link": sum(own.nnz for own in links),
        "term_link": np.hstack([np.empty((2, 0), dtype=int), *([own.row, own.col] for own in links)]) + 1,
        "term_link_value": np.concatenate([np.empty(0), *(own.data for own in links)]),
        "n_term_factor": len(power),
        "term_factor": factors,
        "term_factor_power": power,
    }


def _layer_data(terms: list[Term]) -> dict[str, Any]:
    """Return the terms' Z as layers: the first entry of every row, the second, and so on, or else zero."""
    positions, values = [], []
    for term, place in zip(terms, spans([term.size for term in terms]), strict=True):
        Z = term.Z
        counts = np.diff(Z.indptr)
        for k in range(max(counts.max(), 1)):
            rows = np.flatnonzero(counts > k)
            positions.append(np.full(len(counts), place.start + 1))
            positions[-1][rows] += Z.indices[Z.indptr[rows] + k]
            values.append(np.zeros(len(counts)))
            values[-1][rows] = Z.data[Z.indptr[rows] + k]
    return {
        "n_layer": len(values),
        "n_term_row": len(values[0]) if values else 0,
        "layer_weighted": np.array([(own != 1).any() for own in values], dtype=int),
        "layer_effect": np.array(positions, dtype=int),
        "layer_value": np.array(values),
    }


def one_if_equal(values: Array) -> Array:
    """Return values, or just one of them if all are equal, which spares Stan a product."""
    return values[:1] if np.ptp(values) <= 1e-14 * abs(values[0]) else values

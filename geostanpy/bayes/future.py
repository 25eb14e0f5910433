"""Rows with no outcome after the last time with data are forecasts, and have no say in the fit.

A walk is constrained and scaled over its times. If blank times counted among them, they would bend its trends
back. So the model is fitted up to the last time with data, and each term is run on, as in `predict`.
"""

from dataclasses import replace

import numpy as np

from .._types import Array
from .model import Model


def without_future(model: Model) -> Model:
    """Return the model whose terms end at the last time with data."""
    terms = [term.without_future(model.regression.informative) for term in model.terms]
    return model if terms == model.terms else replace(model, terms=terms)


def add_future(
    model: Model, fitted: Model, values: dict[str, Array], draws: dict[str, Array], rng: np.random.Generator
) -> None:
    """Extend the `draws` of the terms of a `fitted` model, as chains by draws, to all levels of `model`."""
    flat = {name: own.ravel() for name, own in values.items()}
    for whole, term in zip(model.terms, fitted.terms, strict=True):
        if whole.size > term.size and term.name in draws:
            known = draws[term.name]
            later = term.unseen(whole.size - term.size, known.reshape(-1, term.size), flat, rng)
            draws[term.name] = np.concatenate([known, later.reshape(*known.shape[:2], -1)], axis=-1)

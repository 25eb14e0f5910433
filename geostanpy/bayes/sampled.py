"""A model in the form in which it is sampled, and its draws back in its own.

A term may be sampled in another form than it is reported in. One in time ends at the last time with data: a
walk is constrained and scaled over its times, so blank ones would bend its trends back. Its later effects are
then forecast, as in `predict`.
"""

from dataclasses import replace

import numpy as np

from .._types import Array
from .model import Model


def as_sampled(model: Model) -> Model:
    """Return the model with each term in the form in which it is sampled."""
    terms = [term.as_sampled(model.regression.used) for term in model.terms]
    return model if terms == model.terms else replace(model, terms=terms)


def as_reported(
    model: Model, values: dict[str, Array], draws: dict[str, Array], seed: int
) -> dict[str, Array]:
    """Return draws of `as_sampled`, as chains by draws, as the model's own under the names of the summary."""
    rng, flat = np.random.default_rng([seed, 1]), {name: own.ravel() for name, own in values.items()}
    draws, values = dict(draws), dict(values)
    for term, sampled in zip(model.terms, as_sampled(model).terms, strict=True):
        if sampled is not term and term.name in draws:
            effects = draws[term.name]
            own = term.from_sampled(sampled, effects.reshape(-1, sampled.size), flat, rng)
            draws[term.name] = own.reshape(*effects.shape[:2], -1)
        values = term.summarised(values)
    if "tau_h" in values and not model.regression.family.is_count:
        values["sigma"] = values["tau_h"] ** -0.5
    if model.regression.se is not None:
        values.pop("sigma", None)
    return draws | values

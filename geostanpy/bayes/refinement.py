"""Let the terms that are approximations choose their own resolution, before the model is fitted."""

from dataclasses import replace

import numpy as np

from ..latent.structures import Values
from ..latent.system import System
from ..latent.terms import Term
from ..latent.trial import Trial
from .model import Model
from .sampled import as_sampled

_MOST_TRIALS = 8


def refined(model: Model) -> tuple[Model, Values, list[str]]:
    """Return the model once no term asks to be finer, any mode that was found, and the doubts left."""
    if not any(term.is_approximate for term in model.terms):
        return model, {}, []

    def system_of(terms: list[Term]) -> System:
        return as_sampled(replace(model, terms=terms)).system(exact=False)

    terms = model.terms
    guesses: Values = {}
    for remaining in reversed(range(_MOST_TRIALS)):
        with np.errstate(all="ignore"):
            trial = Trial(system_of, terms, guesses, is_last=remaining == 0)
            answers = [term.refined(trial) for term in terms]
        terms, guesses = [term for term, _ in answers], trial.values
        if terms == trial.terms:
            break
    return replace(model, terms=terms), guesses, [doubt for _, doubt in answers if doubt]

"""Survey estimates whose standard error is zero, under NUTS.

Such a row ties its finest effect to the other parts of the predictor. The sampler's transforms follow the tie
exactly for the coefficients, and for any term if the own effect is independent. Otherwise the sampler is
given a little slack, a hundredth of the own effect's variance, which that effect takes up afterwards.
"""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..latent.structures import Values
from ..latent.terms import Term
from .model import Model
from .survey import tells_apart

_SLACK = 0.1  # of the prior sd of the row's own effect, given all others


def exact_rows(model: Model) -> Array:
    """Tell which rows have an estimate with no error."""
    regression = model.regression
    if regression.se is None or model.prior_only:
        return np.zeros(len(regression.y), dtype=bool)
    return (regression.se == 0) & regression.observed


def slack_owner(model: Model) -> Term | None:
    """Return the term that takes up the slack; None if the model needs none."""
    exact = exact_rows(model)
    if not exact.any():
        return None
    owners = [term for term in model.terms if tells_apart([term], np.arange(len(exact)), exact)]
    owner = max(owners, key=lambda term: (term.size, term.structure.independent, term.structure.rank))
    is_followed = model.uncertainty is None and (owner.structure.independent or len(model.terms) == 1)
    return None if is_followed else owner


def with_slack(model: Model, values: Values) -> Model:
    """Return the model that the sampler is given, if the hyperparameters have about these `values`."""
    owner, regression = slack_owner(model), model.regression
    assert owner is not None and regression.weights is not None
    given_the_rest = owner.precision(values).diagonal()[owner.codes]
    unit_precision = -regression.family.derivatives(regression.y, regression.response, None, 1.0)[1]
    weights = np.where(exact_rows(model), given_the_rest / _SLACK**2 / unit_precision, regression.weights)
    return replace(model, regression=replace(regression, weights=weights))

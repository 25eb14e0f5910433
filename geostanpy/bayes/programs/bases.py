"""The data of ``esf.stan`` and ``sglmm.stan``, whose spatial term is a sum of map patterns."""

from typing import Any

import numpy as np
from scipy import linalg

from ..._types import Array
from ...latent.structures import Values
from ..model import Model
from ..transforms import Transform


def pattern_data(model: Model, transform: Transform) -> tuple[str, dict[str, Any]]:
    """Return the program for a model with patterns, and the data that is its own.

    Each pattern's coefficient is transformed through its normal conditional, given its prior.
    """
    basis, weights, p = transform.basis, transform.at_peak.weights, transform.p
    data = {"n_ev": basis.shape[1], "EV": model.patterns}
    if "beta_ev" in model.priors:
        name, axes, information = "esf", np.eye(basis.shape[1]), weights @ basis**2
        for term in transform.grouped[-1:]:  # the finest independent term takes up part of each pattern
            totals = term.Z.T @ (weights[:, None] * basis)
            variance = 1 / transform.parts[term.name].precision(transform.values).diagonal(0, 1, 2).T.ravel()
            information = information - variance @ totals**2
        data |= model.priors["beta_ev"].parameters
    else:
        name, prior = "sglmm", np.diag(model.pattern_precision(transform.values))
        information, axes = linalg.eigh((basis.T * weights) @ basis, prior)
        mixed = "tau_h" in model.priors and model.regression.family.is_count
        data |= dict(zip(("roughness", "axes"), model.sparse_axes, strict=True))
        data |= {"ev_axes": axes, "heterogeneity": int(mixed)}
    information = np.maximum(information, 0)

    def precision(values: Values) -> Array:
        return information + model.pattern_precision(values) @ axes**2

    to_axes = np.linalg.inv(axes)
    weighted = [precision(point.values) * (to_axes @ point.coef[p:]) for point in transform.survey.points]
    mean = transform.survey.regress(np.array(weighted))
    response = np.zeros((len(mean), int(transform.leading.sum())))
    response[:, :p] = precision(transform.values)[:, None] * (to_axes @ transform.response[-len(mean) :, :p])
    return name, data | {"ev_precision": information, "ev_shift": np.hstack([mean, response])}

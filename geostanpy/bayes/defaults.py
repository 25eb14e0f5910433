"""Default priors: geostan's where they are weak, and recentred or widened where they are not.

geostan scales its priors to the data, but sets floors in the data's own units, and puts the intercept's prior
where all covariates are zero. So they can decide the answer. A plain pilot regression tells where.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import check_choice, listing, warn
from .._types import Array
from ..families import FAMILIES, PARAMETERS
from ..latent.densities import Parameter, density
from ..latent.mode import LatentModel, Outcome
from ..latent.priors import Prior, element, normal, student_t
from ..latent.terms import PRIOR_KEYS, OutcomeScale
from .model import Model
from .regression import Regression

_PULL = 0.05  # the most, in standard deviations, that a prior which is kept may move a coefficient


@dataclass
class Pilot:
    """A plain regression under wide priors that follow the covariates' units.

    Attributes
    ----------
    coef, se : ndarray
        The standard errors are enlarged, for what dependence may add.
    scale : ndarray
        Those priors' scales.
    looseness : ndarray
        The share of its prior's scale that the data leaves to each coefficient.
    residual : float
        The sd of what the covariates leave, on the link scale and beyond the noise of counts.
    """

    coef: Array
    se: Array
    scale: Array
    looseness: Array
    residual: float


def read_priors(prior: Any) -> tuple[dict[str, Any], bool]:
    """Return the user's priors by name, and whether the rest are to be exactly geostan's."""
    prior = {"defaults": prior} if isinstance(prior, str) else {} if prior is None else prior
    if not isinstance(prior, Mapping):
        raise ValueError("`prior` must be a dict, such as {'intercept': normal(0, 1)}, or 'geostan'.")
    given = {name: value for name, value in prior.items() if name != "defaults"}
    return given, "defaults" in prior and bool(check_choice(prior["defaults"], ["geostan"], "set of priors"))


def _spreads(X: Array) -> Array:
    two_valued = ((X.min(axis=0) == X) | (X.max(axis=0) == X)).all(axis=0)
    spreads = np.where(two_valued, np.ptp(X, axis=0), X.std(axis=0, ddof=1) if len(X) > 1 else 0)
    return np.where(spreads > 0, spreads, 1.0)


def geostan_coefficients(regression: Regression) -> dict[str, Prior]:
    """Return geostan's priors for the intercept and the slopes."""
    head, (mean, sd) = int(regression.design.intercept), regression.link_scale()
    priors, sd = {}, max(sd, 0.1)
    if head:
        priors["intercept"] = normal(mean, max(4 * sd, 5))
    if regression.X.shape[1] > head:
        spreads = _spreads(regression.X[:, head:])
        priors["beta"] = normal(0 * spreads, np.maximum(2 * sd / spreads, 5))
    return priors


def run_pilot(model: Model) -> Pilot:
    """Fit the pilot regression."""
    regression, head = model.regression, int(model.regression.design.intercept)
    family, rows, p = regression.family, regression.informative, regression.X.shape[1]
    X, y, offset = regression.X[rows], regression.filled()[rows], regression.design.offset[rows]
    y = y if family.is_count else regression.response[rows]
    if model.lagged_outcome and model.lag is not None:
        X = np.column_stack([X, (model.lag @ np.where(rows, regression.y, y.mean()))[rows]])
    center, spreads = np.r_[np.zeros(head), X[:, head:].mean(axis=0) * head], _spreads(X)
    Z = (X - center) / spreads
    # Columns that nearly cancel, as a square and its root do, may have large coefficients.
    root = np.linalg.qr(np.vstack([Z, 1e-12 * np.eye(Z.shape[1])]), mode="r")
    inflation = np.linalg.norm(np.linalg.inv(root), axis=1) * np.linalg.norm(Z, axis=0)
    mean, sd = regression.link_scale()
    scale = np.where(inflation > 3, inflation, 1.0) * (5 if family.is_count else 5 * sd)
    scale[:head] *= 2
    offset = offset + mean * head
    if family.is_count:
        base, trials = FAMILIES["binomial" if family.has_trials else "poisson"], regression.trials
        outcome = Outcome(base, y, None if trials is None else trials[rows])
        plain = LatentModel(sparse.csr_array((len(y), 1)), sparse.eye_array(1), Z * scale, offset)
        mode = plain.mode(
            sparse.eye_array(1), outcome, start=regression.rough_link()[rows], coef_precision=1.0
        )
        score, curvature, _ = outcome.derivatives(mode.eta)
        weights = np.maximum(-curvature, 1e-3)
        excess = max(np.sum(score**2 / weights) / max(len(y) - p, 1), 1.0)
        coef, covariance = mode.coef, mode.hessian.coef_covariance
        residual = np.sqrt(np.log1p(max(np.sum(score**2 + curvature), 0) / np.sum(weights**2)))
    else:
        residual = np.sqrt(
            np.sum((y - offset - Z @ np.linalg.lstsq(Z, y - offset)[0]) ** 2) / max(len(y) - p, 1)
        )
        weighted = np.vstack([root * scale / max(residual, 1e-9 * sd), 1e-3 * np.eye(len(scale))])
        inverse = np.linalg.inv(np.linalg.qr(weighted, mode="r"))
        covariance, excess = inverse @ inverse.T, 1.0
        coef = np.linalg.lstsq(Z * scale, y - offset)[0]
    back = np.diag(scale / spreads)
    back[:head] -= center @ back
    crowding = len(y) / len(np.unique(model.areas.codes[rows]))
    se = 2 * np.sqrt(excess * crowding * np.maximum((back @ covariance * back).sum(axis=1), 0))
    if model.lagged_outcome:  # least squares is biased there, by up to the whole lag
        se[:p] += np.abs(np.linalg.lstsq(X[:, :p], X[:, p])[0]) / 10
    coef = back @ coef + np.eye(1, len(coef))[0] * mean * head
    looseness = np.sqrt(covariance.diagonal()) * family.is_count
    return Pilot(coef[:p], se[:p], (scale / spreads)[:p], looseness[:p], float(residual))


def weak_coefficients(priors: dict[str, Prior], pilot: Pilot, regression: Regression) -> dict[str, Prior]:
    """Keep each of the coefficients' priors if it is weak, and otherwise make it so."""
    head = int(regression.design.intercept)
    own = [priors[name] for name in ("intercept", "beta") if name in priors]
    location, scale = (np.hstack([[], *(prior[key] for prior in own)]) for key in ("location", "scale"))
    distance = np.abs(pilot.coef - location)
    weak = (pilot.se * distance < _PULL * scale**2) & (pilot.se < 0.2 * scale)
    widened = np.where(weak, scale, np.maximum(scale, 10 * (distance + 3 * pilot.se)))
    # Where the data hardly bounds a slope, only a prior that follows its unit keeps the answer the same.
    loose = pilot.looseness > 0.2
    widened[head:] = np.where(loose, pilot.scale, widened)[head:]
    found = {"beta": normal(location[head:], widened[head:])} if len(scale) > head else {}
    if head and loose[0] and not loose[1:].any():  # there are no events, or nothing else
        reach = np.linalg.norm(regression.X[:, 1:].mean(axis=0) * widened[1:])
        found["intercept"] = normal(location[0], np.hypot(scale[0], reach))
    elif head and not weak[0]:
        found["intercept"] = normal(pilot.coef[0], max(scale[0], 30 * pilot.se[0]))
    return priors | found


def warn_of_separation(pilot: Pilot, names: list[str]) -> None:
    """Warn of coefficients that the data does not bound, so that any prior decides them."""
    if (loose := pilot.looseness > 0.3).any():
        warn(
            f"The data hardly bounds the coefficient of {listing(np.array(names)[loose])}, so its prior "
            "decides it: some rows with no events, or only events, are set apart from the rest. Merge "
            "sparse levels, or state your own prior."
        )


def default_priors(model: Model, pilot: Pilot | None) -> dict[str, Prior]:
    """Return the defaults of all but patterns and uncertain covariates; without a `pilot`, geostan's."""
    regression = model.regression
    priors = geostan_coefficients(regression)
    if model.components.shape[1]:
        priors["alpha_phi"] = normal(0, priors["intercept"].scale if "intercept" in priors else 5)
    if pilot is not None:
        priors = weak_coefficients(priors, pilot, regression)
    outcome = OutcomeScale(
        sd=regression.link_scale()[1],
        residual=0.0 if pilot is None else pilot.residual,
        counts=regression.family.is_count,
        as_geostan=pilot is None,
        known_noise=regression.se is not None,
    )
    for term in model.terms if model.error is None else [*model.terms, model.error]:
        with_data = replace(term, Z=term.Z[regression.used])
        for name in term.limits:
            priors.setdefault(model.prior_key(name), with_data.default_prior(name, outcome))
    for name in regression.family.parameters if regression.se is None else ():
        priors[name] = _sigma_prior(regression, outcome) if name == "sigma" else Prior(*PARAMETERS[name][2])
    return priors


def _sigma_prior(regression: Regression, outcome: OutcomeScale) -> Prior:
    """Return the prior that gives a row of mean weight the noise that an unweighted row would have."""
    spare = int(regression.informative.sum()) - regression.X.shape[1]
    unweighted = outcome.half_t(spare)
    return student_t(unweighted.df, 0, unweighted.scale * regression.noise_unit)


def resolve_priors(
    given: Mapping[str, Any], defaults: dict[str, Prior], labels: Mapping[str, list[str]]
) -> dict[str, Prior]:
    """Put a user's priors in place of the defaults, checking each name and length.

    `labels` names the elements of each prior that covers several parameters.
    """
    priors = dict(defaults)
    for name, prior in given.items():
        name = PRIOR_KEYS.get(name, name)
        default = defaults[check_choice(name, defaults, "prior name")]
        special = {default.dist, getattr(prior, "dist", None)} & {"hs", "lkj"}
        if not isinstance(prior, Prior) or (special and prior.dist != default.dist):
            raise ValueError(f"The prior for {name!r} must be like {default!r}, with a scale; got {prior!r}.")
        wanted = labels.get(name, [name])
        for value in prior.parameters.values():
            if np.ndim(value) and len(value) != len(wanted):
                raise ValueError(
                    f"The prior for {name!r} has length {len(value)}, but needs {len(wanted)}: {wanted}. "
                    "Give one value for each, or a single number for all."
                )
        shaped = {key: np.full(len(wanted), value) for key, value in prior.parameters.items()}
        priors[name] = Prior(prior.dist, shaped, prior.on) if name in labels else element(prior, 0)
        if name in ("intercept", "beta", "alpha_phi", "location"):
            density(element(prior, 0), Parameter(name, -np.inf))
    return priors

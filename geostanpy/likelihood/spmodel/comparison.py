"""When the likelihoods of two fits can be compared, and a table of fits."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_choice, warn
from ...graph.core import fingerprint
from .correlation import INDEPENDENT
from .stored import Estimates
from .tables import glance

#: The covariance types that are special cases of another, with the ``extra`` that gives each.
_SPECIAL_CASES = {
    "matern": {"exponential": 0.5},
    "pexponential": {"exponential": 1.0, "gaussian": 2.0},
    "cauchy": {"gravity": 0.5, "rquad": 1.0, "magnetic": 1.5},
}
_CRITERIA = ("value", "AIC", "AICc", "BIC", "logLik")


def check_fits(fits: Iterable[Any], function: str) -> None:
    """Refuse anything but fits of these models."""
    for fit in fits:
        if not isinstance(fit, Estimates):
            raise ValueError(
                f"{function}() takes fits of spglm, splm, spgautor or spautor, not a {type(fit).__name__}."
            )


def size(fit: Estimates) -> int:
    """Return the number of estimated parameters, with the coefficients."""
    return len(fit.estimated) + len(fit._coefficients)


def _same_covariates(a: Estimates, b: Estimates) -> bool:
    """Tell whether two designs span the same space with the same volume, as REML needs."""
    if len(a._coefficients) != len(b._coefficients) or not _spans(a, b):
        return False
    volumes = [np.linalg.slogdet(np.linalg.qr(fit._design.X[fit._design.observed], "r"))[1] for fit in (a, b)]
    return bool(abs(volumes[0] - volumes[1]) < 1e-6)


def _spans(full: Estimates, reduced: Estimates) -> bool:
    rows = full._design.observed
    basis = np.linalg.qr(full._design.X[rows])[0]
    X = np.c_[reduced._design.X, reduced._design.offset - full._design.offset][rows]
    return bool(np.all(np.abs(X - basis @ (basis.T @ X)) <= 1e-8 * np.abs(X).max(axis=0) + 1e-12))


def incomparable(a: Estimates, b: Estimates) -> str | None:
    """Say why two likelihoods cannot be compared, if they cannot."""
    outcomes = [(fit._design.y, fit._design.trials) for fit in (a, b)]
    pairs = [pair for pair in zip(*outcomes, strict=True) if pair[0] is not None and pair[1] is not None]
    if not all(np.array_equal(first, second, equal_nan=True) for first, second in pairs):
        return "The fits have different outcomes. Fit both to the same rows."
    if "sv-wls" in (a.estmethod, b.estmethod):
        return "A fit by 'sv-wls' has no likelihood. Use estmethod='reml', or compare their loocv()."
    if len({fit._settings.neighbors for fit in (a, b) if fit._coordinates is not None}) > 1:
        return "The fits approximate the likelihood in different ways. Give both the same `local`."
    if a.estmethod != b.estmethod:
        return "One fit is by REML and another by ML. Use the same `estmethod`."
    if a._settings.gaussian != b._settings.gaussian:
        return "The likelihoods of Gaussian and other fits have different constants."
    if a.estmethod == "reml" and not _same_covariates(a, b):
        return (
            "REML likelihoods of fits with different fixed effects cannot be compared. "
            "Use the Wald tests of anova(fit)"
            + (", or refit with estmethod='ml'." if a._settings.gaussian else ".")
        )
    return None


def _same_weights(a: Estimates, b: Estimates) -> bool:
    assert a.C is not None and b.C is not None
    return fingerprint(a.C) == fingerprint(b.C) and a._settings.row_st == b._settings.row_st


def _same_places(full: Estimates, reduced: Estimates) -> bool:
    return reduced._coordinates is None or np.array_equal(full._coordinates, reduced._coordinates)  # type: ignore[arg-type]


def _same_known_values(full: Estimates, reduced: Estimates) -> bool:
    """Tell whether the values that the larger model fixes admit the smaller one."""
    shape = _SPECIAL_CASES.get(full.spcov_type, {}).get(reduced.spcov_type, np.nan)
    implied = {"scale": 1.0, "dispersion": np.inf} | ({} if np.isnan(shape) else {"extra": shape})
    implied |= {name: 0.0 for name in full.params.index if "|" in name} | reduced.params.to_dict()
    if full.C is not None and reduced.C is None:  # the field stands in for the nugget
        implied.pop("ie")
    known = full.params.drop(full.estimated)
    return all(np.isclose(value, implied.get(str(name), value), 1e-9, 0) for name, value in known.items())


def unbounded(fits: Iterable[Estimates]) -> str | None:
    """Say why the objective of some fit can rank no models, if there is one."""
    if not any(fit._unbounded for fit in fits):
        return None
    return (
        "The ML objective of this model rises without limit as a variance vanishes, so it can neither test "
        "nor rank models. Refit with estmethod='reml' to compare covariances, and use the Wald tests of "
        "anova(fit) for covariates."
    )


def nested(full: Estimates, reduced: Estimates) -> bool:
    """Tell whether the second model is a special case of the first."""
    large, small = full._settings, reduced._settings
    kinds = [large.spcov_type, *INDEPENDENT, *_SPECIAL_CASES.get(large.spcov_type, [])]
    families = [large.family] + ["poisson"] * (large.family == "negative_binomial")
    # An autoregression with no dependence stands in for a nugget.
    spare = {"ie"} if full.C is not None and reduced.C is None else set()
    return (
        small.spcov_type in kinds
        and small.family in families
        and set(reduced.estimated) - spare <= set(full.estimated)
        and set(reduced.params.index) <= set(full.params.index)
        and (reduced.C is None or _same_weights(full, reduced))
        and (small.partition_factor == large.partition_factor or small.spcov_type in INDEPENDENT)
        and (reduced.C is None or np.array_equal(full._state.sites.areas, reduced._state.sites.areas))
        and _same_places(full, reduced)
        and _same_known_values(full, reduced)
        and _spans(full, reduced)
        and size(full) > size(reduced)
    )


def label(fit: Estimates) -> str:
    """Name a fit in a table."""
    return f"{fit._design.formula} ({fit.spcov_type})"


def glances(*fits: Any, sort_by: str | None = "AICc", **named: Estimates) -> pd.DataFrame:
    """Tabulate the fit statistics of several models, best first.

    Parameters
    ----------
    *fits : SpmodelFit
        Fits, which are labelled by formula and covariance type; or one list of them, or a dict by label.
    sort_by : str or None
        A column of `SpmodelFit.glance`, or None to keep the order.
    **named : SpmodelFit
        Fits with their labels.

    Returns
    -------
    DataFrame
        One row a model. There is a warning if the likelihoods cannot be compared. The ML objective of
        a GLM is no likelihood, and ranking by it is refused.
    """
    only = fits[0] if len(fits) == 1 else None
    if isinstance(only, Mapping):
        fits, named = (), {**only, **named}
    elif isinstance(only, list | tuple):
        fits = tuple(only)
    models = [*fits, *named.values()]
    check_fits(models, "glances")
    if not models:
        raise ValueError("glances() needs at least one fit.")
    reasons = [reason for other in models[1:] if (reason := incomparable(models[0], other))]
    ml = [fit for fit in models if fit.estmethod == "ml" and not fit._settings.gaussian]
    fault = unbounded(models) if len(models) > 1 else None
    if fault is None and len({len(fit._coefficients) for fit in ml}) > 1:
        fault = "The ML objective of a GLM rewards every added coefficient. Use anova() to test covariates."
    if fault and sort_by in _CRITERIA:
        raise ValueError(f"{fault} To list these fits unranked, pass sort_by=None.")
    reasons += [fault] if fault else []
    if reasons:
        warn(f"These information criteria may mislead. {reasons[0]}")
    table = pd.concat([glance(fit) for fit in models])
    table.index = pd.Index([*map(label, fits), *named], name="model")
    if sort_by is None:
        return table
    rising = check_choice(sort_by, table.columns, "sort_by") not in ("logLik", "pseudo_r_squared")
    return table.sort_values(sort_by, ascending=rising, kind="stable")

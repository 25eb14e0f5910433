"""The sections of a fit's page, in their order.

To add one, write a function that takes the `Subject` and returns a `Section`, or None where it does not
apply, and enter it in `SECTIONS`.
"""

from collections.abc import Callable

from ..plots import sp_diag
from .blocks import Section, picture
from .covariates import covariates
from .curves import curves
from .findings import findings
from .subject import Subject
from .words import convergence, data, model, parameters, priors

_CAPTIONS = {
    "fitted": "Fitted against observed values. Suppressed and missing outcomes are left out.",
    "moran": "Each area's residual against its neighbours'. A flat line means no pattern is left.",
    "map": "The residuals on the map, without suppressed and missing outcomes.",
    "periods": "Spatial autocorrelation of the residuals at each time.",
    "lags": "Autocorrelation of the residuals over time, within areas.",
}


def diagnostics(subject: Subject) -> Section | None:
    """Draw the panels of `sp_diag`."""
    if not subject.has_pictures:
        return None
    try:
        panels = sp_diag(subject.fit, subject.shape, plot=False)
    except ValueError as error:
        reason = "`sp_diag` tells why." if subject.points else str(error)  # an error may list the rows' ids
        return Section("Diagnostics", [f"They could not be drawn. {reason}"])
    section = Section("Diagnostics")
    if subject.unit.kind == "rate":
        section.paragraphs.append("The rates in these figures are crude.")
    if subject.hides_points:
        panels.pop("map", None)
    if subject.fit.family.has_trials and not (subject.measure.exposure > 1).any() and "map" in panels:
        del panels["map"]
        section.note = "The residuals are not mapped, since their signs could tell who is a case."
    section.pictures = [picture(text, panels[key]) for key, text in _CAPTIONS.items() if key in panels]
    return section


SECTIONS: list[Callable[[Subject], Section | None]] = [
    findings,
    covariates,
    curves,
    data,
    model,
    parameters,
    priors,
    convergence,
    diagnostics,
]

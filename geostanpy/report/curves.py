"""The curves of a model's smooths."""

from ..bayes.results import StanFit
from ..bayes.results.areas import find_term, rugs
from ..bayes.results.predictor import NotStored
from .blocks import Section, picture
from .subject import Subject

_READING = {
    "log": "A rise of 0.1 in a curve multiplies the rate, or the mean, by about 1.11.",
    "logit": "A rise of 0.1 in a curve multiplies the odds by about 1.11.",
    "identity": "A rise in a curve is a rise in the outcome, in its own unit.",
}


def curves(subject: Subject) -> Section | None:
    """Draw each smooth with its band."""
    fit = subject.fit
    if not isinstance(fit, StanFit) or not subject.has_pictures:
        return None
    terms = [find_term(fit, name)[0] for name in rugs(fit)]
    try:
        pictures = [
            picture(f"The model has {term.describe()}.", fit.plot_effect(term.name)) for term in terms
        ]
    except NotStored:
        return None
    text = (
        "Each curve shows how the outcome changes with one covariate, with the rest held fixed, against its "
        f"average. {_READING[fit.family.link]} The band is the 95% interval, and the marks show where "
        "there is data."
    )
    return Section("Smooth effects", [text], pictures=pictures) if pictures else None

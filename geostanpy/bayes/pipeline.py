"""The one path from a model to a fit."""

from .._errors import ConvergenceWarning, warn
from .conflict import warn_of_conflicts
from .model import Model
from .options import Options
from .refinement import refined
from .request import Request
from .results import StanFit
from .results.convergence import warning_text
from .results.estimates import take_up_slack, warn_of_shared_effects
from .results.overflow import warn_of_overflow
from .results.zeros import warn_of_absent_zeros
from .sampled import as_sampled
from .sampling import Drawn, draw, named_draws, sharing_cores


def fit_model(
    request: Request, model: Model, kind: str, type: str | None = None, method: str = "nuts"
) -> StanFit:
    """Draw from the posterior, build the fit, and warn of whatever is amiss."""
    options = request.options
    dropped = options.dropped([term.name for term in model.terms])
    for name, prior in model.priors.items() if not options.quiet else ():
        if name not in request.given and not name.startswith("ME_"):
            print(f"Default prior for {name}: {prior!r}")
    cores = options.settings().cores
    with sharing_cores(model, cores):
        model, mode, doubts = refined(model)
    for doubt in doubts:
        warn(doubt)
    drawn = draw(model, options, method, mode)
    fit = build_fit(model, drawn, options, kind, type, dropped)
    fit._cores = cores
    take_up_slack(fit)
    if model.prior_only:
        warn_of_overflow(fit)
    else:
        with sharing_cores(model, cores):
            warn_of_conflicts(request, as_sampled(model), drawn)
        warn_of_absent_zeros(fit)
        warn_of_shared_effects(fit)
    if text := warning_text(fit, fit.summary()):
        warn(text, ConvergenceWarning)
    return fit


def build_fit(
    model: Model, drawn: Drawn, options: Options, kind: str, type: str | None, dropped: list[str]
) -> StanFit:
    """Return the fit that holds these draws."""
    draws = named_draws(model, drawn)
    held = [term.name for term in model.terms] + ["beta_ev"] * (model.patterns is not None)
    held += ["x_true"] * (model.uncertainty is not None)
    return StanFit(
        model=kind,
        type=type,
        engine=drawn.engine,
        engine_version=drawn.version,
        method=drawn.method,
        seed=options.settings().seed,
        _specification=model,
        _draws={name: values for name, values in draws.items() if name not in dropped},
        _dropped=[name for name in dropped if name in held],
        _stats=drawn.stats,
        _max_treedepth=drawn.max_treedepth,
        _doubts=drawn.doubts,
        _rows=drawn.rows,
    )

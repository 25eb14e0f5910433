"""Find the peak of a model's posterior, and draw from it by NUTS or an approximate method."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import check_choice, check_memory, warn
from .._runtime import one_blas_thread, using_cores
from .._types import Array
from ..latent.peaks import survey_peaks
from ..latent.search import Peak
from ..latent.structures import Values
from ..latent.system import Approximation
from . import engines
from .approximate import Declined, approximate, default_draws, is_large, pooled
from .exact import slack_owner, with_slack
from .funnel import funnel_doubts
from .initial import initial_values
from .model import Model
from .options import Options
from .programs import Program
from .programs.auto_normal import AutoNormal
from .sampled import as_reported, as_sampled

METHODS = ("nuts", "laplace", "ep", "auto")
_CHEAP = 5000  # rows, up to which the search for other peaks can afford to be thorough
_WORTH_THREADS = 1000  # rows or effects; with fewer, threads would mostly wait for the interpreter
_CHEAPER = 50  # times that, for Gaussian CAR and SAR models, whose search is a few factorisations


@dataclass
class Drawn:
    """Draws of a model `as_sampled`, each (chains, draws, ...), with how they were made.

    Attributes
    ----------
    values : dict
        The hyperparameters.
    draws : dict
        All else.
    doubts : list of str
        Reasons, beyond the sampler's own statistics, to distrust them.
    rows : dict
        What an approximate method knows of each row.
    is_large : bool
        Whether the model is too large for a search of its peaks.
    """

    method: str
    engine: str
    values: dict[str, Array]
    draws: dict[str, Array]
    doubts: list[str]
    is_large: bool = False
    version: str = ""
    stats: dict[str, Array] = field(default_factory=dict)
    rows: dict[str, Array] = field(default_factory=dict)
    max_treedepth: int = 10
    seed: int = 0


def named_draws(model: Model, drawn: Drawn) -> dict[str, Array]:
    """Return the model's own draws, with the hyperparameters as the summary lists them."""
    return as_reported(model, drawn.values, drawn.draws, drawn.seed)


def approximation_of(model: Model, exact: bool = False) -> Approximation:
    """Approximate a model's posterior; unless `exact`, a normal stands in for Student-t data."""
    return model.system(exact) if model.error is None else AutoNormal(model)


@contextmanager
def sharing_cores(model: Model, cores: int | None) -> Iterator[None]:
    """Let threads share the points of the hyperparameters, if the model is large enough to repay that."""
    size = max(len(model.areas.codes), sum(term.size for term in model.terms))
    least = _WORTH_THREADS * (1 if model.error is None else _CHEAPER)
    with using_cores(cores if size >= least else 1), one_blas_thread():
        yield


def locate(model: Model, approximation: Approximation, thorough: bool = True) -> tuple[Peak, list[str]]:
    """Return the highest peak of the hyperparameters, and a doubt if it has a rival."""
    hyper, cheap = approximation.hyper, len(model.areas.codes) <= _CHEAP
    start = hyper.start
    approximation.settle(start)
    scales = [k for k, name in enumerate(hyper.free) if hyper.densities[name].upper == np.inf]
    axes = list(range(len(start))) if cheap and thorough else scales if cheap or model.error else []
    # Sources of variation that can stand in for each other may each have a peak of their own.
    has_noise = not model.regression.family.is_count or "dispersion" in hyper.free
    competing = scales if cheap and thorough and has_noise and 1 < len(scales) <= 3 else []
    more = np.array([-1 if name == "dispersion" else 1 for name in hyper.free])  # towards more variation
    none = start - 3 * more * np.isin(np.arange(len(start)), scales)
    restarts = [none + 3.5 * more * np.eye(len(start))[k] for k in competing]
    found = survey_peaks(approximation.evaluate, start, [] if model.prior_only else axes, restarts)
    approximation.settle(found.peak.center)
    if found.rival is None:
        return found.peak, []
    here, there = (hyper.values(peak.center) for peak in (found.peak, found.rival))
    name = hyper.free[int(np.argmax(np.abs(found.rival.center - found.peak.center) / found.peak.sd))]
    doubt = (
        f"the posterior has a second peak, with {name} near {there[name]:.3g} rather than {here[name]:.3g}, "
        "which the draws may miss (look for a prior that fights the data, or for terms that compete)"
    )
    return found.peak, [doubt]


def _loosened(model: Model) -> Model:
    """Return the model with any slack that NUTS needs at exact outcomes."""
    if slack_owner(model) is None:
        return model
    with sharing_cores(model, 1):
        peak = locate(model, approximation_of(model), thorough=False)[0]
    return with_slack(model, model.hyper.values(peak.center))


def build_program(model: Model) -> Program:
    """Return the Stan program for a model."""
    model = _loosened(as_sampled(model))
    approximation = approximation_of(model)
    with sharing_cores(model, 1):
        peak = locate(model, approximation)[0]
    return Program(model, approximation, peak)


def draw(model: Model, options: Options, method: str, guesses: Values | None = None) -> Drawn:
    """Draw by the given method; "auto" tries expectation propagation, and then NUTS.

    The search for the peak starts from any `guesses` at the hyperparameters.
    """
    model = as_sampled(model)
    if guesses:
        model = replace(model)
        model.hyper = replace(model.hyper, guesses=model.hyper.guesses | dict(guesses))
    return replace(_draw(model, options, method), seed=options.settings().seed)


def _draw(model: Model, options: Options, method: str) -> Drawn:
    if check_choice(method, METHODS, "method") == "nuts":
        return _sample(model, options)
    obstacle = _obstacle(model, options)
    if obstacle and method != "auto":
        raise ValueError(f'method="{method}" {obstacle} Use method="nuts".')
    try:
        found = None if obstacle else _approximate(model, options, "ep" if method == "auto" else method)
    except Declined as reason:
        if method != "auto":
            raise ValueError(
                f'method="{method}" cannot serve this model: {reason}. Use method="nuts".'
            ) from None
        found = None
    if found is not None and (method != "auto" or not found.doubts):
        return found
    if found is not None and found.is_large:
        warn('The approximation failed its check, but NUTS could take hours here. Ask for method="nuts".')
        return found
    return _sample(model, options)


def _obstacle(model: Model, options: Options) -> str | None:
    if model.error is not None:
        return "is for counts and latent fields; a Gaussian CAR or SAR model is sampled exactly, and as fast."
    if model.uncertainty is not None and model.uncertainty.imputed:
        return "cannot serve `impute`: a slope times an unknown covariate is no normal term of the predictor."
    asked: dict[str, Any] = {
        "ME": model.uncertainty,
        "prior_only": model.prior_only,
        "zmp": model.zmp is not None,
    }
    asked |= {name: getattr(options, name) for name in ("control", "keep_all", "pars", "init", "output_dir")}
    return next(
        (f"cannot serve `{name}`, so leave that out or else:" for name, value in asked.items() if value), None
    )


def _check_room(model: Model, count: int) -> None:
    size = (
        sum(term.size for term in model.terms) + model.regression.uncertain.size + len(model.regression.names)
    )
    remedy = "Keep fewer draws with `thin`, `iter` or `chains`, or fit a smaller model."
    check_memory(float(size) * count, f"{count:,} draws of {size:,} parameters", remedy)


def _approximate(model: Model, options: Options, method: str) -> Drawn:
    settings = options.settings()
    system, rows = pooled(model.system())
    count = settings.chains * settings.kept
    if options.iter is None:
        count = settings.chains * max(default_draws(system, count) // settings.chains, 1)
    _check_room(model, count)
    rng = np.random.default_rng(settings.seed)
    with sharing_cores(model, settings.cores):
        peak, doubts = (None, []) if is_large(system) else locate(model, system, thorough=False)
        found = approximate(system, rows, peak, method, count, rng, options.quiet)
    p = len(model.regression.names)
    draws = {"coef": found.coef[:, :p]} | found.effects
    if found.coef.shape[1] > p:
        draws["alpha_phi"] = found.coef[:, p:]
        draws["phi"] += draws["alpha_phi"] @ model.components.T

    def by_chain(arrays: Mapping[str, Array]) -> dict[str, Array]:
        return {
            name: x.reshape(settings.chains, count // settings.chains, *x.shape[1:])
            for name, x in arrays.items()
        }

    return Drawn(
        method,
        method,
        by_chain(found.values),
        by_chain(draws),
        doubts + found.doubts,
        peak is None,
        rows=found.rows,
    )


def _sample(model: Model, options: Options) -> Drawn:
    model = _loosened(model)
    settings, dropped = options.settings(), options.dropped([term.name for term in model.terms])
    engines.choose_engine(options.engine, output_dir=options.output_dir)
    _check_room(model, settings.chains * settings.kept)
    approximation = approximation_of(model)
    with sharing_cores(model, settings.cores):
        peak, doubts = locate(model, approximation)
    program = Program(
        model, approximation, peak, brief=settings.chains * (settings.warmup + settings.draws) <= 400
    )
    if not program.shapes:
        raise ValueError("The model has nothing to estimate. Add an intercept or a covariate.")
    settings = options.settings(**program.tuning)
    known = [
        *program.names,
        *(term.name for term in model.terms),
        "coef",
        "cor",
        "car_scale",
        *program.outputs,
    ]
    known += [f"{name}_x_true" for name in ("sigma", "nu", "car_rho")] + ["sigma"]
    raw = options.kept_raw(program.raw_names, known)
    if options.init is not None:  # a chain may start anywhere
        program.widen()
    inits = initial_values(program, options.init, settings.chains, np.random.default_rng(settings.seed))
    engine = engines.choose_engine(
        options.engine, program=program.name, data=program.data, output_dir=options.output_dir
    )
    unwanted = dropped + ["effect"] * all(term.name in dropped for term in model.further)
    keep = [name for name in program.outputs if name not in unwanted] + list(program.shapes) * bool(raw)

    def run() -> tuple[Any, dict[str, Array], dict[str, Array]]:
        more: dict[str, Any] = {"keep": keep, "output_dir": options.output_dir}
        samples = engines.sample(program.name, program.data, inits, settings, engine, **more)
        return samples, *program.read(samples.draws)

    samples, values, draws = run()
    if (window := program.window) is not None and window.is_crowded(values[window.structure.rho]):
        del samples, draws
        program.widen()
        samples, values, draws = run()
    if raw:
        draws |= {name: own for name, own in program.read_raw(samples.draws).items() if name in raw}
    more = {"version": samples.version, "stats": samples.stats, "max_treedepth": settings.max_treedepth}
    return Drawn("nuts", engine, values, draws, doubts + funnel_doubts(approximation, values), **more)

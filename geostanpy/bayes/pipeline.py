"""The one path from a formula to a fit, behind every Stan model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._errors import check_choice, check_memory, warn
from .._types import Array
from ..families import Family
from ..formula import Design
from ..graph.core import has_geometry
from ..graph.logdet import WHOLE_WINDOW
from . import engines
from .grid import laplace_draws
from .measurement import MeasurementError
from .options import Options
from .priors import Prior, coefficient_priors, gamma2, link_scale, resolve_priors, scale_prior
from .programs import LatentProgram, Model, Program
from .regression import build_regression
from .results import StanFit


@dataclass
class Request:
    """The arguments that all Stan models share, once the formula is read."""

    design: Design
    data: Any
    family: Family
    options: Options
    prior: Mapping[str, Prior] | None = None
    prior_only: bool = False
    slx: str | None = None
    re: str | None = None
    ME: MeasurementError | None = None
    centerx: bool = False
    censor_point: Any = None
    censored: Any = None

    def model(self, weights: sparse.csr_array | None) -> Model:
        """Check and assemble the data, with the default priors of everything but the spatial term."""
        if self.ME is not None and not isinstance(self.ME, MeasurementError):
            raise ValueError("`ME` must come from prep_me_data().")
        ME = None if self.ME is None else self.ME._aligned(self.design.index)
        regression = build_regression(
            self.design,
            self.data,
            self.family,
            weights,
            slx=self.slx,
            re=self.re,
            centerx=self.centerx,
            censor_point=self.censor_point,
            censored=self.censored,
            uncertain=None if ME is None else list(ME.se.columns),
        )
        if not self.prior_only:
            _check_informative(
                regression.y - self.design.offset, regression.X, regression.censored, self.family
            )
        mean, spread = link_scale(self.family, regression.y, regression.trials, self.design.offset)
        priors = coefficient_priors(regression.X, self.design.intercept, mean, spread)
        if self.re is not None:
            priors["tau"] = scale_prior(spread)
        if self.family.name in ("gaussian", "student_t"):
            priors["sigma"] = scale_prior(spread)
        if self.family.name == "student_t":
            priors["nu"] = gamma2(3, 0.2)
        if self.family.name == "negative_binomial":
            priors["dispersion"] = gamma2(1, 0.01)
        return Model(regression, priors, spread, weights, ME, bool(self.prior_only))

    def with_priors(self, model: Model, defaults: dict[str, Prior]) -> Model:
        """Add the spatial term's default priors, and put the user's in place."""
        labels = {"beta": model.regression.names[self.design.intercept :]}
        return replace(model, priors=resolve_priors(self.prior, model.priors | defaults, labels))

    def fit(self, program: Program, kind: str, *, method: str = "nuts", **stored: Any) -> StanFit:
        """Sample, and build the fit. `stored` gives any of the fields ``type``, ``EV`` and ``_M_inv``."""
        options, model = self.options, program.model
        settings = options.settings()
        if not options.quiet:
            self._print_priors(model)
        stats: dict[str, Array]
        if check_choice(method, ["nuts", "laplace"], "method") == "laplace":
            engine, version, stats = "laplace", "", {}
            draws = self._approximate(program, settings)
        else:
            engine = engines.choose_engine(options.engine)
            draws, stats, version = self._sample(program, settings, engine)
        dropped = [name for name in options.dropped() if name in draws]
        fields = {"type": None, "EV": None, "_M_inv": None} | stored
        fit = StanFit(
            model=kind,
            C=model.lag_weights,
            priors=model.priors | ({} if model.ME is None else _me_priors(model.ME)),
            engine=engine,
            engine_version=version,
            method=method,
            seed=settings.seed,
            prior_only=model.prior_only,
            _regression=model.regression,
            _geometry=self.data.geometry.copy() if has_geometry(self.data) else None,
            _draws={name: values for name, values in draws.items() if name not in dropped},
            _dropped=dropped,
            _stats=stats,
            _max_treedepth=settings.max_treedepth,
            **fields,
        )
        if self.design.intercept and not self.prior_only and "intercept" not in (self.prior or {}):
            _warn_if_intercept_prior_binds(model, draws["coef"])
        fit._warn_if_unconverged()
        return fit

    def _print_priors(self, model: Model) -> None:
        for name, prior in model.priors.items():
            if name not in (self.prior or {}):
                print(f"Default prior for {name}: {prior!r}")

    def _approximate(self, program: Program, settings: engines.Settings) -> dict[str, Array]:
        if not isinstance(program, LatentProgram):
            raise ValueError(
                f'method="laplace" is for counts, not for `family` {self.family.name!r}. Use "nuts".'
            )
        options = self.options
        asked: dict[str, Any] = {
            "ME": self.ME,
            "prior_only": self.prior_only,
            "zmp": getattr(program, "zmp", None) is not None,
        }
        asked |= {name: getattr(options, name) for name in ("control", "keep_all", "pars")}
        asked["censor_point"] = program.regression.censored.any()  # a one-sided likelihood is far from normal
        for name in (name for name, value in asked.items() if value):
            raise ValueError(f'method="laplace" cannot serve `{name}`. Leave it out, or use method="nuts".')
        _check_room(program.size, settings)
        return laplace_draws(program, settings.chains, settings.kept, settings.seed)

    def _sample(
        self, program: Program, settings: engines.Settings, engine: str
    ) -> tuple[dict[str, Array], dict[str, Array], str]:
        _check_room(program.size, settings)
        program.prepare()
        settings = self.options.settings(**program.tuning)
        shapes = {name: shape for name, shape in program.shapes.items() if 0 not in shape}
        if not shapes:
            raise ValueError("The model has nothing to estimate. Add an intercept or a covariate.")
        rng = np.random.default_rng(settings.seed)
        inits = [
            {k: rng.uniform(-2, 2, shape) for k, shape in shapes.items()} for _ in range(settings.chains)
        ]
        example = program.natural({name: np.zeros((1, 1, *shape)) for name, shape in shapes.items()})
        keep = self.options.kept_raw(list(shapes), list(example))

        samples = engines.sample(program.name, program.data, inits, settings, engine)
        dependence = program.dependence
        if dependence is not None and dependence.crowds_window(program.peak(samples.draws["hyper_raw"])):
            del samples
            dependence.window = WHOLE_WINDOW
            samples = engines.sample(program.name, program.data | dependence.data(), inits, settings, engine)
        raw = {name: samples.draws[name].copy() for name in keep}
        draws = program.natural(samples.draws, overwrite=not self.options.dropped())
        return draws | raw, samples.stats, samples.version


def _warn_if_intercept_prior_binds(model: Model, coef: Array) -> None:
    """Covariates far from zero tie their slopes to the intercept, whose default prior is then not weak."""
    prior, means = model.priors["intercept"], model.regression.X[:, 1:].mean(axis=0)
    shifts = coef[..., 1:] * means
    tie = shifts.sum(axis=-1).std() / prior.scale
    pull = abs(coef[..., 0].mean() - prior.location) / prior.scale
    # The prior narrows the slopes by the square of `tie`, and moves them by `tie * pull` of their sd.
    if tie * max(pull, 1) > 0.5:
        name = model.regression.names[1 + shifts.std(axis=(0, 1)).argmax()]
        warn(
            f"The default prior of the intercept is holding back the coefficient of {name!r}, whose values "
            "lie far from zero. Set centerx=True, or give the intercept a wider prior."
        )


def _me_priors(ME: MeasurementError) -> dict[str, Prior]:
    return {f"ME_{name}": prior for name, prior in ME.prior.items()}


def _check_room(parameters: int, settings: engines.Settings) -> None:
    count = settings.chains * settings.kept
    check_memory(
        float(parameters) * count,
        f"{count:,} draws of {parameters:,} parameters",
        "Keep fewer draws with `thin`, `iter` or `chains`, or fit a smaller map.",
    )


def _check_informative(y: Array, X: Array, censored: Array, family: Family) -> None:
    """Refuse outcomes from which nothing can be estimated."""
    known = ~np.isnan(y)
    if not (known | censored).any():
        raise ValueError("Every outcome is missing. To draw from the priors, set `prior_only=True`.")
    if not family.is_count:
        residuals = y[known] - X[known] @ np.linalg.lstsq(X[known], y[known])[0]
        if np.abs(residuals).max() <= 1e-12 * np.abs(y[known]).max():
            raise ValueError(
                "The outcome is constant, or the covariates reproduce it exactly, so its scale cannot be "
                "estimated. Check the formula, and how many outcomes are observed."
            )

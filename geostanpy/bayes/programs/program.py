"""A model as a Stan program with its data."""

from typing import Any

import numpy as np
from scipy import linalg

from ..._types import Array
from ...latent.densities import Density, Parameter, density
from ...latent.importance import matched
from ...latent.search import Peak
from ...latent.structures import Autoregression, Independent
from ...latent.system import Approximation, System
from ...latent.terms import Term, incidence, spans
from ..model import Model, coefficient_rows
from ..transforms import BROAD, Transform
from .auto_normal import AutoNormal
from .bases import pattern_data
from .fields import field_data
from .series import Window, padded
from .terms import further_data
from .uncertain import UncertainCovariates

#: The names that ``keep_all`` gives to terms' raw values, where they are not the term's own.
_RAW_NAMES = {"phi": "field_raw", "theta": "noise_raw", "alpha_re": "group_raw"}


class Program:
    """The Stan program that samples a model, with transforms fitted around a peak of its hyperparameters.

    Attributes
    ----------
    name : str
    data : dict
    shapes : dict
        Those of the raw parameters, in the order of their declaration.
    names : list of str
        The elements of Stan's ``hyper``.
    window : Window or None
        The range of rho over which the spatial term's log-determinant is known.
    """

    def __init__(self, model: Model, approximation: Approximation, peak: Peak, brief: bool = False) -> None:
        self.model, self.uncertain = model, UncertainCovariates(model)
        approximation.hyper, peak = approximation.hyper.straightened(peak)
        # A `brief` run would be over before a thorough survey was.
        thorough = not brief and len(model.areas.codes) <= 2000 and len(peak.center) <= 3
        if thorough and peak.sd.max(initial=0) > BROAD:
            peak = matched(peak, approximation.evaluate)
        self.hyper, self.peak, self.window = approximation.hyper, peak, self._window(approximation, peak)
        series = self.series_data()
        if isinstance(approximation, AutoNormal):
            approximation.series, basis = series["logdet"], np.empty((len(approximation.y), 0))
            self.transform = Transform(
                approximation, peak, basis, approximation.noise, independent_rows=False, thorough=thorough
            )
            self.name, own = approximation.data(self.transform)
        else:
            assert isinstance(approximation, System)
            self.transform = Transform(
                approximation,
                peak,
                approximation.basis,
                self._noise(),
                zmp=self._zmp(),
                known_noise=model.regression.se is not None,
                thorough=thorough,
            )
            self.name, own = (field_data if model.patterns is None else pattern_data)(model, self.transform)
        shape = [name for name in model.regression.family.parameters if name in self.hyper.densities]
        self.names = [name for name in self.hyper.densities if name not in shape]
        self.names += [*self.uncertain.hyper.densities, *shape]
        self.data = self._prior_data() | self.transform.data | self.transform.weights.data(self.names)
        if self.name != "auto_normal_fast":
            self.data |= self._row_data() | self.uncertain.data(self.names)
            self.data |= further_data(model, self.names, self.transform)
        self.data |= own | series
        self.shapes = self._shapes()

    def _window(self, approximation: Approximation, peak: Peak) -> Window | None:
        term = self.model.error or self.model.term("phi")
        structure = None if term is None else getattr(term.structure, "inner", term.structure)
        if not isinstance(structure, Autoregression):
            return None
        window, free = (
            Window(structure, approximation.hyper.densities[structure.rho]),
            approximation.hyper.free,
        )
        if structure.rho in free:
            window.focus(peak.center[free.index(structure.rho)], peak.sd[free.index(structure.rho)])
        return window

    def series_data(self) -> dict[str, Any]:
        """Return the series of the log-determinant over the `window`."""
        if self.window is None:
            return {}
        return {"n_logdet": len(series := self.window.series()), "logdet": series}

    def widen(self) -> None:
        """Let the series cover the whole range of rho."""
        if self.window is not None:
            self.window.widen()
            self.data |= self.series_data()

    def _zmp(self) -> bool | None:
        """Return how the field is scaled. A binary outcome tells only its sign, however large the scale."""
        model, trials = self.model, self.model.regression.trials
        binary = trials is not None and np.nansum(trials) <= 2 * len(model.areas.ids)
        return True if model.zmp is None and binary and model.term("phi") is not None else model.zmp

    def _noise(self) -> Term | None:
        """Return the independent errors of a continuous outcome."""
        regression = self.model.regression
        if regression.family.link != "identity":
            return None
        multiplier = {"tau_h": 1.0} if "tau_h" in self.hyper.densities else {"sigma": -2.0}
        n = len(regression.y)
        slope = None if regression.weights is None else np.full(n, regression.weights.mean() ** -0.5)
        Z = incidence(np.arange(n), n, slope)
        return Term("noise", regression.design.index, Independent(n), multiplier, Z=Z)

    def _prior_data(self) -> dict[str, Any]:
        priors, head, ME = self.model.priors, int(self.model.regression.design.intercept), self.uncertain
        densities = [(self.hyper.densities | ME.hyper.densities)[name] for name in self.names]
        intercept = (
            density(priors["intercept"], Parameter("intercept", -np.inf))
            if head
            else Density("flat", (), 0, 0)
        )
        rows = padded([own.row() for own in [intercept, *densities]], fewest=6)
        free = [*self.hyper.free, *ME.hyper.free]
        select = 1.0 * np.array([[name == other for other in free] for name in self.names]).reshape(
            len(self.names), len(free)
        )
        return {
            "has_intercept": head,
            "p": len(self.model.regression.names) - head,
            "n_hyper": len(self.names),
            "n_prior": rows.shape[1],
            "intercept_prior": rows[0],
            "beta_prior": coefficient_rows(priors["beta"]) if "beta" in priors else np.empty(0),
            "hyper_prior": rows[1:],
            "n_free": len(free),
            "hyper_center": select @ np.r_[self.peak.center, ME.hyper.start],
            "hyper_root": select
            @ linalg.block_diag(self.peak.root, np.diag(ME.sd)).reshape(len(free), len(free)),
            "hyper_kind": np.array(
                [0 if d.lower == d.upper else 1 + (d.upper < np.inf) for d in densities], dtype=int
            ),
            "hyper_limits": np.array([[d.lower, d.upper if d.upper < np.inf else 0] for d in densities]),
        }

    def _row_data(self) -> dict[str, Any]:
        model, regression = self.model, self.model.regression
        X, used = regression.X[:, int(regression.design.intercept) :], not model.prior_only
        data = {"n": len(X), "n_area": len(model.areas.ids), "area": model.areas.codes + 1}
        data |= {"n_column": X.shape[1], "X": X, "eta_offset": regression.design.offset}
        if model.error is not None:
            return data
        observed, censored = (
            np.flatnonzero(regression.observed & used),
            np.flatnonzero(regression.censored & used),
        )
        sizes = next(x for x in (regression.trials, regression.weights, np.ones(len(X))) if x is not None)
        outcomes = regression.y * sizes if regression.family.name == "proportion" else regression.y
        return data | {
            "family": regression.family.stan_code,
            "n_shape": len(regression.family.parameters),
            "n_observed": len(observed),
            "observed": observed + 1,
            "y": outcomes[observed],
            "trials": sizes[observed],
            "n_censored": len(censored),
            "censored": censored + 1,
            "censored_trials": sizes[censored],
            "censor_range": np.array(regression.censor_range or (0, 0)),
        }

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        data = self.data
        shapes: dict[str, tuple[int, ...]] = {"hyper_raw": (data["n_free"],), "coef_raw": (data["n_coef"],)}
        shapes |= {"effect_raw": (data["n_raw"],), "me_raw": (data.get("n_me", 0), data.get("n_area", 0) + 1)}
        shapes |= {"missing_raw": (data.get("n_missing", 0),), "ev_raw": (data.get("n_ev", 0),)}
        if self.name == "esf":
            shapes |= {"local_raw": shapes["ev_raw"], "global_raw": (), "slab_raw": ()}
        return {name: shape for name, shape in shapes.items() if 0 not in shape}

    @property
    def tuning(self) -> dict[str, Any]:
        """The sampler's default settings for this model.

        Where the transforms are nearly exact, a short warm-up finds the step size, and estimating a metric
        would only add noise. Elsewhere the sampler adapts one, and takes smaller steps.
        """
        # A probit's tails are lighter than a logarithm's.
        bounded = np.array([self.hyper.densities[name].upper < np.inf for name in self.hyper.free])
        widest, size = (self.peak.sd * np.where(bounded, 0.75, 1)).max(initial=0), self.data["n_raw"]
        if self.name == "esf":  # for the horseshoe's heavy tails
            return {"adapt_delta": 0.95}
        careful = 0.9 if widest <= 2 * BROAD else 0.95
        if self.uncertain.covariates or not self.model.regression.family.log_concave:
            return {"adapt_delta": careful}
        if widest > BROAD:  # a correlation may lie against its limit
            delta = careful if self.model.correlated is None else 0.98
            return {"adapt_metric": False, "adapt_delta": delta, "warmup": 300}
        tuning = {"adapt_metric": False, "adapt_delta": self._acceptance(size), "warmup": 150}
        if size >= 2000 and len(self.transform.large) == 1 and not self.transform.small:
            # The raw posterior is so round that NUTS can miss its U-turn, and circle for hundreds of steps.
            tuning["max_treedepth"] = int(np.ceil(np.log2(4 * size**0.25)))
        return tuning

    def _acceptance(self, size: int) -> float:
        """Return the acceptance rate to aim for, for `size` effects and well-determined hyperparameters."""
        if self.model.error is not None and len(self.model.areas.ids) < 100:
            return 0.85  # the rare visits of rho to its limit would diverge
        if self.name == "auto_normal_fast":  # so few parameters turn round in three steps, if those are long
            return 0.7
        # A short warm-up ends on steps that are accepted more often than it aims for. On large maps,
        # steps must be long enough for 15 of them to turn round, or NUTS doubles them for no gain.
        return 0.75 if size < 1000 else 0.65 if size < 5000 else 0.6

    @property
    def outputs(self) -> list[str]:
        """The variables of the program that `read` needs."""
        return [
            "hyper",
            "intercept",
            "beta",
            "alpha_phi",
            "phi",
            "theta",
            "effect",
            "beta_ev",
            "x_true",
            "mu_x_true",
            "y_missing",
        ]

    @property
    def raw_names(self) -> list[str]:
        """The names under which `read_raw` gives the sampler's own parameters."""
        names = [name for name in self.shapes if name != "effect_raw"]
        if "me_raw" in self.shapes:
            names.append("me_hyper_raw")
        return names + [_RAW_NAMES.get(name, f"{name}_raw") for name in self.transform.raw_places]

    def read_raw(self, draws: dict[str, Array]) -> dict[str, Array]:
        """Return the sampler's own parameters, with one for each term."""
        raw = {name: draws[name] for name in self.shapes if name != "effect_raw"}
        if "me_raw" in raw:
            raw["hyper_raw"], raw["me_hyper_raw"] = np.split(
                raw["hyper_raw"], [len(self.peak.center)], axis=-1
            )
        places = self.transform.raw_places.items()
        return raw | {
            _RAW_NAMES.get(name, f"{name}_raw"): draws["effect_raw"][..., at] for name, at in places
        }

    def read(self, draws: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the hyperparameters, and all else, from Stan's variables. Any leading axes are kept."""
        model, shape = self.model, draws["intercept"].shape
        values = {name: draws["hyper"][..., k].copy() for k, name in enumerate(self.names)}
        coef = [
            draws["intercept"][..., None][..., : self.data["has_intercept"]],
            draws.get("beta", np.empty((*shape, 0))),
        ]
        found = {"coef": np.concatenate(coef, axis=-1)}
        found |= {name: draws[name] for name in self.outputs[3:] if name in draws and name != "effect"}
        if model.correlated is not None and "phi" in found:
            found["phi"] = found["phi"].swapaxes(-1, -2).reshape(*shape, -1)
        if "effect" in draws:
            places = spans([term.size for term in model.further])
            found |= {
                term.name: draws["effect"][..., at] for term, at in zip(model.further, places, strict=True)
            }
        for stem, elements in self.uncertain.vectors.items():
            found[stem] = np.stack([values[name] for name in elements], axis=-1)
        values = {name: own for name, own in values.items() if name not in self.uncertain.hyper.densities}
        if model.error is not None and model.prior_only and (gaps := int((~model.regression.observed).sum())):
            found["y_missing"] = np.full((*shape, gaps), np.nan)  # the prior alone says nothing of them
        return values, found

"""The models whose log densities are checked, each built both by geostanpy and as a `DenseModel`."""

from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pandas as pd
import support
from dense_models import DenseModel, standardized
from scipy import special

import geostanpy as gs
from geostanpy.bayes import pipeline

NB = "negative_binomial"
COUNTS = ("poisson", "binomial", NB)


def nearest(n, k=3):
    places = np.random.default_rng(5).uniform(size=(n, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    return ((distances > 0) & (distances <= np.sort(distances, axis=1)[:, [k]])) / k


def weighted(A):
    weights = np.random.default_rng(6).uniform(0.2, 1.5, A.shape)
    return A * (weights + weights.T)


ISLANDS = support.archipelago().toarray()
GRAPHS = {
    "islands": ISLANDS,
    "weighted": weighted(ISLANDS),
    "standardized": standardized(ISLANDS),
    "nearest": nearest(21),
    "connected": 1.0 * (nearest(21, 4) + nearest(21, 4).T > 0),
    # Above 300 areas the log-determinant comes from factorisations.
    "large": support.lattice(16, 19).toarray(),
    "large_nearest": nearest(304, 4),
}


@dataclass
class Case:
    """A model; `options` go to its function as they are. `shift` is added to the offset of missing rows."""

    model: str
    family: str
    options: dict = field(default_factory=dict)
    graph: str | None = None
    covariates: tuple = ("x", "z")
    intercept: bool = True
    missing: bool = False
    shift: float = 0
    level: float = 0
    me: dict = field(default_factory=dict)
    car: dict = field(default_factory=dict)

    def table(self, n):
        rng = np.random.default_rng(1)
        x, z, trials = rng.normal(size=n), rng.normal(20, 5, n), rng.integers(6, 60, n)
        offset = rng.uniform(-0.5, 0.5, n) + self.level + {"poisson": 2, NB: 2}.get(self.family, 0)
        eta = offset + 0.3 * x + 0.03 * (z - 20) + rng.normal(0, 0.5, n)
        if self.family in COUNTS:
            y = (
                rng.binomial(trials, special.expit(eta))
                if self.family == "binomial"
                else rng.poisson(np.exp(eta))
            )
        else:
            y = eta + rng.normal(size=n)
        # Of every seven rows one is missing, and the marked ones are the first two of these.
        gaps = (np.arange(n) % 7 == 3) & (self.missing or "censor_point" in self.options)
        columns = {
            "y": np.where(gaps, np.nan, y),
            "x": x,
            "z": z,
            "n": trials,
            "o": offset + self.shift * gaps,
        }
        columns |= {
            "p": rng.beta(2, 3, n),
            "g": rng.choice(list("dbca"), n),
            "marked": gaps & (np.arange(n) < 14),
        }
        return pd.DataFrame(columns)

    def measurement(self, n):
        """Return the arguments of prep_me_data, in the dense model's form, and its result."""
        me, rng = dict(self.me), np.random.default_rng(2)
        sizes = {"x": 0.5, "z": 3, "p": 0.08}
        me["se"] = pd.DataFrame({name: sizes[name] * rng.uniform(0.3, 1, n) for name in me.pop("of")})
        if me.pop("exact", False):
            me["se"].iloc[[0, 4, 20], 0] = 0
        parts = gs.prep_car_data(me["A"], me.get("style", "WCAR"), quiet=True) if "A" in me else None
        made = gs.prep_me_data(me["se"], parts, **{k: me[k] for k in ("prior", "logit", "bounds") if k in me})
        return me | {"prior": made.prior | me.get("prior", {})}, made

    def build(self):
        """Return the Program that the model function would sample, and the dense model."""
        usual = {"glm": "standardized", "sar": "standardized", "sglmm": "connected"}
        A = GRAPHS[self.graph or usual.get(self.model, "islands")]
        data, options = self.table(len(A)), {"family": self.family, **self.options}
        given, me = {"C": A}, {}
        if self.car:
            given = {"car_parts": gs.prep_car_data(A, **self.car, quiet=True)}
        if self.me:
            me, given["ME"] = self.measurement(len(A))
        outcome = "cbind(y, n - y)" if self.family == "binomial" else "y"
        formula = f"{outcome} ~ {' + '.join([str(int(self.intercept)), *self.covariates, 'offset(o)'])}"
        function = gs.sparse_sglmm if self.model == "sglmm" else getattr(gs, f"stan_{self.model}")
        with mock.patch.object(pipeline.Request, "fit") as fit:
            function(formula, data, **given, **options, quiet=True)
        program, EV = fit.call_args.args[0], options.get("EV", fit.call_args.kwargs.get("EV"))
        priors = program.priors | options.get("prior", {})
        arguments = self.model, data, A, self.covariates, self.intercept, options, priors
        return program, DenseModel(*arguments, me=me, car=self.car, EV=EV)


RE, SLX, CENTERX, PRIOR_ONLY = {"re": "~ g"}, {"slx": "~ x"}, {"centerx": True}, {"prior_only": True}
REGRESSION = RE | CENTERX | {"slx": "~ x + p"}
CENSORED = {"censor_point": (1, 9), "censored": "marked"}
COEFFICIENTS = {"intercept": gs.normal(0.4, 0.7), "beta": gs.normal([0.2, -0.01], [0.5, 0.05])}
TIGHT = {"intercept": gs.normal(0, 1e-3), "beta": gs.normal(0, 1e-4)}
SCALE, SHAPE, HORSESHOE = gs.student_t(4, 0.3, 0.8), gs.gamma2(5, 0.7), gs.hs(0.3, 6, 1.7)
EXACT = {"of": ["x", "z"], "exact": True}
ME_PRIORS = {"location": gs.normal([0.3, 18], [1, 4]), "scale": gs.student_t([5, 8], [0.2, 1], [1, 6])}
ME = {
    "student": {"of": ["x"]},
    "exact": EXACT,
    "lag_only": {"of": ["p"]},
    "student_priors": {"of": ["x", "z"], "prior": ME_PRIORS | {"df": gs.gamma2([4, 2], [0.5, 0.1])}},
    "lower": {"of": ["z"], "bounds": (5, np.inf)},
    "upper": {"of": ["x"], "bounds": (-np.inf, 1.3)},
    "bounds": EXACT | {"bounds": (-3, 35)},
    "logit": {"of": ["p", "x"], "logit": [True, False], "exact": True},
    "logit_bounds": {"of": ["p"], "logit": True, "bounds": (0.02, 0.9)},
    "car": EXACT | {"A": ISLANDS},
    "car_logit": {"of": ["p"], "logit": True, "A": GRAPHS["weighted"]},
    "car_priors": {"of": ["x", "z"], "A": ISLANDS, "style": "ACAR"}
    | {"prior": ME_PRIORS | {"car_rho": gs.uniform([0, -0.2], [0.25, 0.1])}},
}


def _every_model():
    """Cross each model and family with the options that all share."""
    independent = ("gaussian", "student_t", *COUNTS)
    models = [("glm", None, independent), ("esf", None, independent), ("car", None, ("gaussian", *COUNTS))]
    models += [("sar", "SEM", ("gaussian", *COUNTS)), ("sar", "SLM", ["gaussian"])]
    models += [("icar", kind, COUNTS) for kind in ("icar", "bym", "bym2")]
    for model, kind, families in models:
        own = {"type": kind} if kind else {}
        for family in families:
            name, censored = f"{kind or model}-{family}", CENSORED if family in COUNTS else {}
            yield name, Case(model, family, own)
            yield (
                f"{name}-everything",
                Case(model, family, own | REGRESSION | censored, missing=True, me=ME["car"]),
            )
            if family not in ("gaussian", "poisson"):
                continue
            yield f"{name}-lagged", Case(model, family, own | SLX | CENTERX)
            yield f"{name}-groups", Case(model, family, own | RE)
            yield f"{name}-missing", Case(model, family, own, missing=True)
            yield f"{name}-logit", Case(model, family, own | SLX, covariates=("p", "x"), me=ME["logit"])
            yield f"{name}-intercept_only", Case(model, family, own, covariates=())
            yield f"{name}-no_intercept", Case(model, family, own | RE, intercept=False)
            yield f"{name}-no_coefficient", Case(model, family, own | RE, covariates=(), intercept=False)
            yield f"{name}-prior_only", Case(model, family, own | PRIOR_ONLY, missing=True)
            yield f"{name}-prior_only_groups", Case(model, family, own | PRIOR_ONLY | RE, me=ME["student"])


def _censoring():
    for family in COUNTS:
        for point in (0, 9, (1, 9), (4, 4), 25, (3, 40)):
            name = f"censored-{family}-{'_'.join(map(str, np.atleast_1d(point)))}"
            yield name, Case("glm", family, {"censor_point": point})
            # Tight priors hold the expected counts far above or below the range.
            options = {"censor_point": point, "prior": TIGHT}
            yield f"{name}-above", Case("glm", family, options, shift=8)
            yield f"{name}-below", Case("glm", family, options, shift=-12)
        if family != "binomial":
            for side, shift in (("within", 0), ("above", 3), ("below", -6)):
                options = {"censor_point": (150, 500), "prior": TIGHT}
                yield f"censored-{family}-high-{side}", Case("glm", family, options, level=3.5, shift=shift)


def _measurement():
    for name, me in ME.items():
        covariates = ("p", "x") if "logit" in me else ("x", "z")
        yield f"me-{name}", Case("glm", "gaussian", {"slx": "~ p"}, covariates=covariates, me=me)
    yield "me-centered_no_intercept", Case("glm", "poisson", REGRESSION, intercept=False, me=ME["exact"])


def _spatial():
    dcar = {"style": "DCAR", "k": 2, "gamma": 0.3}
    for family in ("gaussian", "poisson"):
        for extra, options in (("", SLX), ("_groups", SLX | RE)):
            name = f"{family}{extra}"
            yield f"car-{name}-weighted", Case("car", family, options, "weighted")
            yield f"car-{name}-acar", Case("car", family, options, car={"style": "ACAR"})
            yield f"car-{name}-dcar", Case("car", family, options, "weighted", car=dcar)
        for model in ("car", "sar"):
            prior = COEFFICIENTS | {
                "tau": SCALE,
                f"{model}_scale": SCALE,
                f"{model}_rho": gs.uniform(-0.2, 0.7),
            }
            yield f"{model}-{family}-priors", Case(model, family, RE | {"prior": prior})
            yield f"{model}-{family}-large", Case(model, family, graph="large")
        yield f"sar-{family}-large_nearest", Case("sar", family, graph="large_nearest")
        for kind in ("SEM", "SDEM", "SLM", "SDLM") if family == "gaussian" else ("SEM", "SDEM"):
            yield f"{kind}-{family}-nearest", Case("sar", family, {"type": kind}, "nearest")
            yield f"{kind}-{family}-weighted", Case("sar", family, {"type": kind}, "weighted")
            options = {"type": kind} | RE
            yield (
                f"{kind}-{family}-nearest_all",
                Case("sar", family, options, "nearest", missing=True, me=EXACT),
            )
    for model in ("car", "sar"):
        prior = COEFFICIENTS | {f"{model}_scale": SCALE, f"{model}_rho": gs.uniform(0, 0.9)}
        yield f"{model}-gaussian-fast_priors", Case(model, "gaussian", {"prior": prior})
        yield f"{model}-small_counts", Case(model, "poisson", level=-2.5)
        yield f"{model}-large_counts", Case(model, "poisson", level=5)
        for zmp in (True, False):
            yield f"{model}-zmp_{zmp}", Case(model, "poisson", RE | {"zmp": zmp})
    for kind in ("icar", "bym", "bym2"):
        own, prior = {"type": kind}, COEFFICIENTS | {"spatial_scale": gs.normal(0.2, 0.4)}
        prior |= {"theta_scale": gs.normal(0.1, 0.7)} if kind == "bym" else {}
        yield f"{kind}-weighted", Case("icar", "poisson", own | SLX, "weighted")
        yield f"{kind}-connected", Case("icar", "poisson", own, "connected")
        yield f"{kind}-one_factor", Case("icar", "poisson", own | {"scale_factor": 1.7})
        yield (
            f"{kind}-factors",
            Case("icar", "poisson", own | {"scale_factor": [0.4, 2, 3, 0.5, 1]}, "weighted"),
        )
        yield f"{kind}-priors", Case("icar", "poisson", own | {"prior": prior})
    yield "bym2-large", Case("icar", "poisson", {"type": "bym2"}, "large", level=2)


def _bases():
    patterns = np.random.default_rng(3).normal(0.2, 1, (21, 4))
    prior = COEFFICIENTS | {"tau": SCALE, "sigma": gs.student_t(6, 0.5, 2), "nu": SHAPE}
    yield "glm-student_t-priors", Case("glm", "student_t", RE | SLX | {"prior": prior | TIGHT}, "nearest")
    yield "glm-negative_binomial-priors", Case("glm", NB, {"prior": COEFFICIENTS | {"dispersion": SHAPE}})
    yield "esf-priors", Case("esf", "student_t", RE | {"prior": prior | {"beta_ev": HORSESHOE}})
    yield "esf-own_patterns", Case("esf", "poisson", {"EV": patterns, "prior": {"beta_ev": HORSESHOE}})
    yield "esf-negative", Case("esf", "gaussian", {"nsa": True, "threshold": 0.5}, "weighted")
    for family in ("gaussian", "poisson", "binomial"):
        few, mixed = {"attractive": 4}, {"heterogeneity": family != "gaussian"}
        yield f"sglmm-{family}", Case("sglmm", family, few)
        options = few | mixed | {"method": "BSF", "repulsive": 2}
        yield f"sglmm-{family}-filter", Case("sglmm", family, options, "weighted", missing=True)
        prior = COEFFICIENTS | {"tau_s": SHAPE, "tau_h": gs.gamma2(3, 2)}
        yield f"sglmm-{family}-priors", Case("sglmm", family, few | mixed | {"prior": prior})
        yield f"sglmm-{family}-prior_only", Case("sglmm", family, few | mixed | PRIOR_ONLY | {"prior": prior})
        yield f"sglmm-{family}-no_intercept", Case("sglmm", family, few | mixed, intercept=False)


CASES = dict([*_every_model(), *_censoring(), *_measurement(), *_spatial(), *_bases()])

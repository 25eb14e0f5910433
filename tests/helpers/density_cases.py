"""The models whose log densities are checked, each built both by geostanpy and as a `DenseModel`."""

import sys
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pandas as pd
import support
from dense_models import DenseModel, standardized
from scipy import linalg, special

import geostanpy as gs

NB = "negative_binomial"
COUNTS = ("poisson", "binomial", NB)
INFLATED = ("zero_inflated_poisson", f"zero_inflated_{NB}")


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
    # Above 100 areas a field's basis is built in stages.
    "large_islands": linalg.block_diag(ISLANDS, support.lattice(9, 10).toarray()),
}


@dataclass
class Case:
    """A model; `options` go to its function as they are. `shift` is added to the offset of missing rows.

    With `times`, the table has any number of rows an area, in no order, and `empty` areas have none. `staged`
    makes the transforms treat every field as they do a large one. Some rows may be `unexposed`.
    """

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
    terms: tuple = ()
    times: tuple = ()
    empty: int = 0
    unexposed: bool = False
    staged: bool = False

    def table(self, ids):
        rng, area = np.random.default_rng(1), np.arange(len(ids))
        if self.times:
            area = rng.permutation(np.r_[area, rng.choice(area, 3 * len(ids))])
            area = area[area >= self.empty]
        n, family = len(area), self.family.removeprefix("zero_inflated_")
        x, z, trials = rng.normal(size=len(ids))[area], rng.normal(20, 5, n), rng.integers(6, 60, n)
        x, z = x.clip(-2.9, 1.29), z.clip(5.5, 34.5)  # within the bounds that some cases set
        offset = rng.uniform(-0.5, 0.5, n) + self.level + {"poisson": 2, NB: 2}.get(family, 0)
        eta = offset + 0.3 * x + 0.03 * (z - 20) + rng.normal(0, 0.5, n)
        if family == "binomial":
            y = rng.binomial(trials, special.expit(eta))
        else:
            y = rng.poisson(np.exp(eta)) if family in COUNTS else eta + rng.normal(size=n)
        if self.family in INFLATED:
            y[::3] = 0
        if self.unexposed:
            y[1::7], trials[1::7], offset[1::7] = 0, 0, 0 if family == "binomial" else -np.inf
        # Of every seven rows one is missing, and the marked ones are the first two of these.
        gaps = (np.arange(n) % 7 == 3) & (self.missing or "censor_point" in self.options)
        columns = {"y": np.where(gaps, np.nan, y), "x": x, "z": z, "n": trials, "area": ids[area]}
        columns |= {"o": offset + self.shift * gaps, "marked": gaps & (np.arange(n) < 14)}
        columns |= {"p": rng.beta(2, 3, len(ids))[area], "g": rng.choice(list("dbca"), n)}
        columns |= {"h": rng.permutation(n) % 3, "w": rng.gamma(2, 2, n)}
        columns |= {"t": rng.permutation(np.resize(self.times or range(4), n))}
        table = pd.DataFrame(columns)
        return table.assign(
            two=np.where(table.h == 1, "lung", "oral"), h1=1 * (table.h == 1), h2=table.h // 2
        )

    def measurement(self, ids):
        """Return the arguments of prep_me_data, in the dense model's form, and its result."""
        me, rng = dict(self.me), np.random.default_rng(2)
        sizes = {"x": 0.5, "z": 3, "p": 0.08}
        errors = {name: sizes[name] * rng.uniform(0.3, 1, len(ids)) for name in me.pop("of")}
        me["se"] = pd.DataFrame(errors, ids)
        if me.pop("exact", False):
            me["se"].iloc[[0, 4, 20], 0] = 0
        parts = None
        if "A" in me:
            parts = gs.prep_car_data(self.labelled(me["A"], ids), me.get("style", "WCAR"), quiet=True)
        details = {name: me[name] for name in ("prior", "logit", "bounds") if name in me}
        return me, gs.prep_me_data(me["se"], parts, **details)

    def labelled(self, A, ids):
        return pd.DataFrame(A, ids, ids) if self.times else A

    def build(self):
        """Return the Model that the model function would sample, and the dense model."""
        usual = {"glm": "standardized", "sar": "standardized", "sglmm": "connected"}
        A = GRAPHS[self.graph or usual.get(self.model, "islands")]
        ids, options = pd.RangeIndex(len(A)), {"family": self.family, **self.options}
        if self.times:
            ids, options["area"] = (
                pd.Index([f"a{k}" for k in np.random.default_rng(4).permutation(ids)]),
                "area",
            )
        data, given, me = self.table(ids), {"C": self.labelled(A, ids)}, {}
        if self.car:
            given = {"car_parts": gs.prep_car_data(given["C"], **self.car, quiet=True)}
        if self.me:
            me, given["ME"] = self.measurement(ids)
        outcome = "cbind(y, n - y)" if self.family == "binomial" else "y"
        right = " + ".join([str(int(self.intercept)), *self.covariates, "offset(o)", *self.terms])
        function = gs.sparse_sglmm if self.model == "sglmm" else getattr(gs, f"stan_{self.model}")
        with mock.patch.object(sys.modules[function.__module__], "fit_model") as fit:
            function(f"{outcome} ~ {right}", data, **given, **options, quiet=True)
        model, own = fit.call_args.args[1], dict(options.get("prior", {}))
        own.pop("defaults", None)
        priors = {name: prior for name, prior in model.priors.items() if not name.startswith("ME_")}
        if "alpha_phi" in priors and "intercept" in own:
            priors["alpha_phi"] = gs.normal(0, own["intercept"].scale)
        if me:
            defaults = {name[3:]: prior for name, prior in model.priors.items() if name.startswith("ME_")}
            me["prior"] = defaults | me.get("prior", {})
        EV = options.get("EV", model.patterns)
        if self.times and EV is not None:
            EV = EV[model.areas.ids.get_indexer(ids)]
        return model, DenseModel(self, data, A, ids, options, priors | own, me=me, EV=EV)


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


YEARS, FEW_YEARS = (2001, 2002, 2004, 2005), (1, 2, 3)
LEROUX, WEIGHTS, BYM2 = {"type": "leroux"}, {"weights": "w"}, {"type": "bym2"}
BY_AREA = {"of": ["x", "p"], "exact": True}


def _rows():
    """Several rows an area, weights, and the families with structural zeros."""
    fields = {"glm": {}, "car": {}, "leroux": LEROUX, "sar": {}, "esf": {}, "icar": {}, "bym2": BYM2}
    for name, own in fields.items():
        model = {"leroux": "car", "bym2": "icar"}.get(name, name)
        yield (
            f"area-{name}-gaussian",
            Case(model, "gaussian", own | WEIGHTS, times=YEARS, empty=2, missing=True),
        )
        family, options = COUNTS[len(name) % 3], own | REGRESSION | CENSORED
        me = BY_AREA | ({"A": ISLANDS} if own else {})
        yield f"area-{name}-everything", Case(model, family, options, times=YEARS, me=me, unexposed=True)
    yield "area-SDEM", Case("sar", "poisson", {"type": "SDEM"}, "nearest", ("x", "p"), times=YEARS)
    yield "area-dcar", Case("car", "poisson", SLX, "weighted", car={"style": "DCAR"}, times=YEARS)
    for model in ("glm", "car", "sar"):
        yield f"weights-{model}", Case(model, "gaussian", WEIGHTS, missing=True)
    yield "weights-student_t", Case("glm", "student_t", WEIGHTS | RE, missing=True)
    yield "bym-gaussian-rows", Case("icar", "gaussian", {"type": "bym"}, times=YEARS)
    yield "icar-gaussian", Case("icar", "gaussian")
    for family in ("gaussian", "poisson"):
        yield f"leroux-{family}", Case("car", family, LEROUX | SLX, "weighted")
    yield "leroux-prior_only", Case("car", "poisson", LEROUX | PRIOR_ONLY)
    for family in INFLATED:
        yield f"{family}-car", Case("car", family, unexposed=True, missing=True)
        for point in (0, 9, (2, 12)):
            yield f"{family}-{np.max(point)}", Case("glm", family, {"censor_point": point})


def _terms():
    groups = ("(1 | g)", "(0 + x | g)", "(1 | h)")
    for model, family in (
        ("glm", "poisson"),
        ("car", "gaussian"),
        ("esf", "student_t"),
        ("icar", "binomial"),
    ):
        yield f"groups-{model}", Case(model, family, terms=groups, missing=True)
    for kind in ("SEM", "SLM"):
        yield f"groups-{kind}", Case("sar", "gaussian", {"type": kind}, "nearest", terms=groups[:2])
    yield "groups-sglmm", Case("sglmm", "poisson", {"attractive": 4}, terms=groups[:1])
    yield "groups-nested", Case("glm", "gaussian", terms=("(1 | g)", "(1 | g:h)"), times=YEARS)
    yield "groups-areas", Case("glm", NB, terms=("(1 | area)", "(0 + z | area)", "(1 | t)"), times=YEARS)
    for kind in ("rw1", "rw2", "ar1"):
        terms = (f"{kind}(t)",)
        yield f"{kind}-glm", Case("glm", "gaussian", terms=terms, times=YEARS)
        yield f"{kind}-bym2", Case("icar", "poisson", BYM2, terms=terms, times=(3, 4, 8, 11))
        yield f"{kind}-long", Case("glm", "poisson", terms=terms, times=(*range(30), *range(33, 70)))
    yield "ar1-shortest", Case("glm", "poisson", terms=("ar1(t)", "st(t, type='ar1')"), times=(1, 2))
    yield "rw1-car-one_row", Case("car", "gaussian", terms=("rw1(t)",))
    for kind in ("1", "2", "3", "4", "2, order=2", "4, order=2", "'ar1'"):
        name, terms = "st-" + kind.replace(", order=", "_").strip("'"), (f"st(t, type={kind})",)
        yield name, Case("glm", "poisson", terms=terms, times=YEARS, empty=1)
        yield f"{name}-small", Case("car", "gaussian", LEROUX, "weighted", terms=terms, times=FEW_YEARS)
        if kind[0] not in "12":
            yield f"{name}-staged", Case("glm", "binomial", terms=terms, times=YEARS, staged=True)
    knorr_held = {"terms": ("rw1(t)", "st(t, type=4)"), "times": YEARS}
    yield "st-knorr_held", Case("icar", "poisson", BYM2 | CENSORED, **knorr_held)
    yield "st-prior_only", Case("sar", "poisson", PRIOR_ONLY, **knorr_held)
    yield "st-and_svc", Case("glm", "poisson", {}, "weighted", terms=("svc(z)", "st(t, type=3)"), times=YEARS)
    yield "svc-glm", Case("glm", "gaussian", terms=("svc(x)", "svc(z)"), times=YEARS, empty=1)
    yield "svc-car", Case("car", "poisson", CENTERX, "weighted", terms=("svc(z)",))
    for name, model, own in (("icar", "icar", {}), ("bym2", "icar", BYM2), ("leroux", "car", LEROUX)):
        yield f"{name}-staged", Case(model, "poisson", own | RE, "large_islands", level=2, staged=True)
    yield "svc-staged", Case("icar", "gaussian", {}, "large_islands", terms=("svc(z)",), staged=True)


def _outcomes():
    two, three = {"outcome": "two"}, {"outcome": "h", "prior": {"cor": gs.lkj(2.5)}}
    panel = {"covariates": ("x", "h1", "h2"), "times": YEARS}
    scales = {"prior": {"car_scale": gs.student_t([4, 9], [0, 0.2], [1, 0.5]), "cor": gs.lkj(0.8)}}
    yield "outcomes-two", Case("car", "poisson", two | scales | CENSORED, **panel, empty=1)
    yield "outcomes-two-gaussian", Case("car", "gaussian", two | LEROUX, "weighted", **panel)
    yield "outcomes-three", Case("car", "binomial", three | LEROUX, **panel, terms=("rw1(t)",))
    yield "outcomes-three-staged", Case("car", "poisson", three | SLX, **panel, staged=True, me={"of": ["x"]})
    yield "outcomes-four", Case("car", "poisson", {"outcome": "g"} | PRIOR_ONLY, times=YEARS)


def _priors():
    def case(model, family, options=None, terms=(), **priors):
        return Case(
            model, family, (options or {}) | {"prior": priors}, terms=terms, times=FEW_YEARS * bool(terms)
        )

    for on in (None, "variance", "precision"):
        every = {"terms": ("(1 | g)", "(1 | h)", "rw1(t)")}
        first = {"iid_g_scale": gs.normal(1, 2, on=on), "iid_h_scale": gs.student_t(4, 1, 2, on=on)}
        first |= {"rw1_t_scale": gs.cauchy(0.5, 2, on=on), "sigma": gs.gamma2(3, 2, on=on)}
        yield f"priors-on_{on}", case("glm", "gaussian", **every, **first)
        second = {"spatial_scale": gs.exponential(0.7, on=on), "theta_scale": gs.lognormal(0.3, 0.8, on=on)}
        second |= {"iid_g_scale": gs.inv_gamma(3, 0.4, on=on), "iid_h_scale": gs.pc(2, 0.1, on=on)}
        second |= {"rw1_t_scale": gs.uniform(0.2, 5, on=on), "sigma": gs.fixed(0.8, on=on)}
        yield f"priors-on_{on}-more", case("icar", "gaussian", {"type": "bym"}, **every, **second)
        yield f"priors-on_{on}-fast", case("car", "gaussian", car_scale=gs.uniform(0, 9, on=on))
    shares = {"pc": gs.pc(0.5, 1 / 3), "beta": gs.beta2(0.5, 0.7), "fixed": gs.fixed(0.6)}
    for name, share in (shares | {"uniform": gs.uniform(0.2, 0.9), "normal": gs.normal(0.7, 0.3)}).items():
        yield f"priors-bym2-{name}", case("icar", "poisson", BYM2, rho=share, spatial_scale=gs.pc(1, 0.01))
        if name in shares:
            yield f"priors-leroux-{name}", case("car", "poisson", LEROUX, car_rho=share)
            both = {"st_rho_space": share, "st_rho_time": share}
            yield f"priors-st-{name}", case("glm", "poisson", terms=("st(t, type='ar1')",), **both)
    for name, rho in {"one": gs.pc(0.4, 0.8), "zero": gs.pc(0.6, 0.1), "fixed": gs.fixed(-0.4)}.items():
        yield f"priors-ar1-{name}", case("glm", "poisson", terms=("ar1(t)",), ar1_t_rho=rho)
    yield "priors-st-one", case("glm", "poisson", terms=("st(t, type='ar1')",), st_rho_time=gs.pc(0.5, 0.9))
    yield "priors-svc", case("glm", "poisson", terms=("svc(x)",), svc_x_rho=gs.pc(0.3, 0.6))
    yield "priors-bym2-known_scale", case("icar", "poisson", BYM2, spatial_scale=gs.fixed(0.5))
    yield "priors-bym2-bounded_scale", case("icar", "poisson", BYM2, spatial_scale=gs.uniform(0.1, 2))
    yield "priors-all_fixed", case("sar", "poisson", sar_scale=gs.fixed(0.4), sar_rho=gs.fixed(0.5))
    yield "priors-no_dependence", case("car", "gaussian", car_rho=gs.fixed(0))
    yield "priors-lag-fixed", case("sar", "gaussian", {"type": "SLM"}, sar_rho=gs.fixed(-0.3))
    yield "priors-car-beta", case("car", "gaussian", RE, car_rho=gs.beta2(2, 3))
    heavy = {"intercept": gs.student_t(3, 0.4, 2), "beta": gs.student_t([3, 7], [0.2, 0], [0.5, 0.05])}
    yield "priors-student_t", case("icar", "poisson", **heavy)
    yield "priors-cauchy", case("sar", "gaussian", intercept=gs.cauchy(1, 3), beta=gs.cauchy(0, [1, 0.1]))
    yield "priors-inflated", case("glm", INFLATED[1], zero_prob=gs.beta2(2, 5), dispersion=gs.lognormal(1, 1))
    yield "priors-esf-known_sigma", case("esf", "student_t", sigma=gs.fixed(1.3), nu=gs.fixed(5))
    yield "priors-geostan", Case("icar", "poisson", {"prior": {"defaults": "geostan"}})
    own = {"location": gs.cauchy(0, 2), "scale": gs.inv_gamma(2, 1, on="variance"), "df": gs.fixed(6)}
    yield "priors-me", Case("glm", "student_t", me={"of": ["x"], "prior": own})


_GROUPS = _every_model, _censoring, _measurement, _spatial, _bases, _rows, _terms, _outcomes, _priors
CASES = dict(case for group in _GROUPS for case in group())

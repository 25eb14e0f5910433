"""Stan fits with made-up draws, and what they imply by dense NumPy, one draw at a time."""

import numpy as np
import pandas as pd
import support
from scipy import sparse

from geostanpy.bayes.regression import build_regression, lagged_design
from geostanpy.families import FAMILIES
from geostanpy.formula import build_design
from geostanpy.graph.areas import find_areas
from geostanpy.graph.core import row_standardize
from geostanpy.io.format1 import stan_fit

FORMULAS = {
    "poisson": "k ~ offset(log(E)) + x + z",
    "negative_binomial": "k ~ offset(log(E)) + x + z",
    "binomial": "cbind(k, m - k) ~ x + z",
}


def nearest(n, k=3, seed=0):
    """Asymmetric weights of unequal row sums, with one area that has no neighbours of its own."""
    rng = np.random.default_rng(seed)
    xy = rng.random((n, 2))
    order = np.linalg.norm(xy[:, None] - xy, axis=2).argsort(axis=1)[:, 1 : k + 1]
    W = np.zeros((n, n))
    np.put_along_axis(W, order, rng.uniform(0.6, 1, order.shape) / k, axis=1)
    W[n // 2] = 0
    return sparse.csr_array(W)


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    columns = {name: rng.normal(1, 1, n) for name in ("y", "x", "z", "v")}
    counts = {"k": rng.poisson(4, n) * 1.0, "m": rng.integers(15, 30, n), "E": rng.uniform(2, 6, n)}
    return pd.DataFrame(columns | counts | {"g": rng.choice(list("abc"), n)}, [f"a{i}" for i in range(n)])


def made_up(model="glm", family="gaussian", type=None, *, W=None, formula=None, data=None, **options):
    """Return a fit whose draws are random numbers. `options` also go to build_regression."""
    rng, A = np.random.default_rng(1), support.archipelago()
    W = (A if model == "sglmm" else row_standardize(A)) if W is None else W
    n, shape, rho = W.shape[0], options.pop("shape", (2, 20)), options.pop("rho", (-0.3, 0.8))
    geometry = options.pop("geometry", None)
    data = table(n) if data is None else data
    if options.pop("missing", False):
        data.loc[data.index[[1, 7]], ["y", "k"]] = np.nan
    design = build_design(formula or FORMULAS.get(family, "y ~ x + z + offset(v)"), data, FAMILIES[family])
    if slx := options.pop("slx", None):
        options["lagged"] = lagged_design(slx, data, design)
    regression = build_regression(design, data, FAMILIES[family], W, find_areas(data), **options)

    def normal(*size):
        return rng.normal(0.1, 0.2, shape + size)

    scalars = {"gaussian": ["sigma"], "student_t": ["sigma", "nu"], "negative_binomial": ["dispersion"]}
    draws = {name: np.exp(normal()) for name in scalars.get(family, [])}
    draws["coef"] = normal(len(regression.names))
    EV = np.linalg.qr(rng.normal(size=(n, 4)))[0] if model in ("esf", "sglmm") else None
    if EV is not None:
        draws["beta_ev"] = normal(4)
    if model == "sglmm":
        draws["tau_s"] = np.exp(normal())
        if "sigma" in draws:
            draws["tau_h"] = draws["sigma"] ** -2
    if model in ("car", "sar"):
        draws |= {f"{model}_rho": rng.uniform(*rho, shape), f"{model}_scale": np.exp(normal())}
    if model in ("car", "sar", "icar") and family != "auto_gaussian":
        draws["phi"] = normal(n)
    if type == "bym":
        draws["theta"] = normal(n)
    if family == "auto_gaussian" and not regression.observed.all():
        draws["y_missing"] = normal((~regression.observed).sum())
    if regression.groups is not None:
        draws |= {"alpha_re": normal(3), "alpha_tau": np.exp(normal())}
    if k := regression.uncertain.shape[1]:
        draws |= {"x_true": regression.uncertain.to_numpy().T + normal(k, n), "mu_x_true": normal(k)}
    M_inv = np.maximum(np.diff(W.indptr), 1.0) if model == "car" else None
    stats = {"diverging": np.zeros(shape, bool), "tree_depth": np.full(shape, 3)}
    state = {"M_inv": M_inv, "geometry": geometry, "dropped": [], "stats": stats, "max_treedepth": 10}
    state |= {"engine": "embedded", "engine_version": "0", "method": "nuts", "seed": 1, "prior_only": False}
    priors = dict.fromkeys(["beta_ev"] * (model == "esf") + ["tau_s"] * (model == "sglmm"))
    # The migration of format 1 gives the terms that a kind of model has.
    return stan_fit(
        model=model, type=type, C=W, EV=EV, priors=priors, regression=regression, draws=draws, **state
    )


def each_draw(fit):
    """Yield the parameters of each draw, with the linear predictor `eta` and the completed outcome `y`."""
    regression, W = fit._regression, fit.C.toarray()
    for key in np.ndindex(fit._draws["coef"].shape[:2]):
        draw = {name: values[key] for name, values in fit._draws.items()}
        data = fit.data.assign(**dict(zip(regression.uncertain, draw.get("x_true", []), strict=True)))
        eta = regression.design.offset.copy()
        for name, coef in zip(regression.names, draw["coef"], strict=True):
            if name == "intercept":
                eta += coef
                continue
            x = W @ data[name[2:]] if name.startswith("w.") else data[name].to_numpy()
            eta += coef * (x - regression.centered * x.mean())
        eta += draw.get("phi", 0) + draw.get("theta", 0) + (0 if fit.EV is None else fit.EV @ draw["beta_ev"])
        if regression.groups is not None:
            eta += draw["alpha_re"][regression.groups.codes]
        y = regression.y.copy()
        y[np.isnan(y)] = draw.get("y_missing", np.nan)
        yield draw | {"eta": eta, "y": y}


def joint_normal(fit, draw):
    """Return the mean and covariance of the outcome of a Gaussian CAR or SAR model."""
    inverse = np.linalg.inv(np.eye(fit.N) - draw[f"{fit.model}_rho"] * fit.C.toarray())
    covariance = (
        inverse / fit._specification.error.structure.M_inv if fit.model == "car" else inverse @ inverse.T
    )
    mean = inverse @ draw["eta"] if fit.type in ("SLM", "SDLM") else draw["eta"]
    return mean, covariance * draw[f"{fit.model}_scale"] ** 2

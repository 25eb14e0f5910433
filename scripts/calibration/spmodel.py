"""Three studies of splm, spglm, spautor and spgautor, on data simulated with NumPy alone.

coverage  How often 95% intervals hold the truth, with the variances taken as known and allowed for. The
          prediction rows are for the linear predictor of rows with no outcome.
sizes     How often each test of anova rejects at 5% when its hypothesis is true.
optima    Whether fits reach the highest peak that a dense search from many starts finds, or warn.
"""

import argparse
import fnmatch
import functools
import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import geostanpy as gs

SIDE, HIDDEN, TRIALS, DISPERSION = 12, 20, 10, 8.0
ROWS = SIDE**2
COEFFICIENTS = {"intercept": 0.5, "x": 0.4}
COVARIANCES = {
    "exponential": {"de": 0.5, "ie": 0.05, "range": 0.12},
    "car": {"de": 0.8, "ie": 0.0, "range": 0.8},
    "sar": {"de": 0.25, "ie": 0.0, "range": 0.6},
}
MODELS = [
    ("splm", "gaussian", "exponential"),
    ("spglm", "poisson", "exponential"),
    ("spglm", "binary", "exponential"),
    ("spglm", "Gamma", "exponential"),
    ("spgautor", "poisson", "car"),
    ("spgautor", "binomial", "sar"),
    ("spgautor", "negative_binomial", "car"),
]


def rook(side: int = SIDE) -> np.ndarray:
    row, column = np.divmod(np.arange(side**2), side)
    return 1.0 * (np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1)


def structure(kind: str, reach: float, places: np.ndarray) -> np.ndarray:
    """Return the covariance of a field with de = 1."""
    if kind in ("car", "sar"):
        A = rook(round(len(places) ** 0.5))
        filtered = np.eye(len(A)) - reach * A / A.sum(axis=1, keepdims=True)
        return np.linalg.inv(A.sum(axis=1)[:, None] * filtered if kind == "car" else filtered @ filtered.T)
    t = np.linalg.norm(places[:, None] - places, axis=2) / reach
    if kind == "spherical":
        return np.where(t < 1, 1 - 1.5 * t + 0.5 * t**3, 0)
    return np.sinc(t / np.pi) if kind == "wave" else np.exp(-(t**2) if kind == "gaussian" else -t)


def field(rng: np.random.Generator, kind: str, places: np.ndarray, de: float, ie: float, range: float) -> Any:
    S = de * structure(kind, range, places) + ie * np.eye(len(places))
    return np.linalg.cholesky(S) @ rng.normal(size=len(places))


def fit_to(formula: str, data: pd.DataFrame, family: str, kind: str, **options: Any) -> Any:
    areal = kind in ("car", "sar")
    options |= {"C": rook(round(len(data) ** 0.5))} if areal else {"xcoord": "east", "ycoord": "north"}
    if family != "gaussian":
        options["family"] = "binomial" if family == "binary" else family
    model = [[gs.spglm, gs.spgautor], [gs.splm, gs.spautor]][family == "gaussian"][areal]
    return model(formula, data, spcov_type=kind, quiet=True, **options)


def scatter(rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    places = rng.uniform(size=(n, 2))
    return pd.DataFrame({"east": places[:, 0], "north": places[:, 1], "x": rng.normal(size=n)}), places


def outcomes(rng: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    mean, share = np.exp(eta), 1 / (1 + np.exp(-eta))
    draw = {
        "gaussian": lambda: eta,
        "poisson": lambda: rng.poisson(mean),
        "binary": lambda: rng.binomial(1, share),
        "binomial": lambda: rng.binomial(TRIALS, share),
        "negative_binomial": lambda: rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean)),
        "Gamma": lambda: rng.gamma(DISPERSION, mean / DISPERSION),
    }
    return draw[family]().astype(float)


def trial(rng: np.random.Generator, family: str, kind: str, known: bool) -> dict[tuple[str, str], float]:
    """Simulate and fit one data set, and tell which intervals hold the truth."""
    data, places = scatter(rng, ROWS)
    data["o"] = np.log(rng.uniform(1, 6, ROWS)) * (family in ("poisson", "negative_binomial"))
    trend = data.o + COEFFICIENTS["intercept"] + COEFFICIENTS["x"] * data.x
    eta = trend.to_numpy() + field(rng, kind, places, **COVARIANCES[kind])
    hidden = np.sort(rng.choice(ROWS, HIDDEN, replace=False))
    data["y"] = np.where(np.isin(np.arange(ROWS), hidden), np.nan, outcomes(rng, family, eta))
    left, options = f"cbind(y, {TRIALS} - y)" if family == "binomial" else "y", {}
    if known:
        options["spcov_initial"] = gs.spcov_initial(kind, **COVARIANCES[kind], known="given")
        if family in ("negative_binomial", "Gamma"):
            options["dispersion_initial"] = gs.dispersion_initial(family, DISPERSION, known="given")
    fit, held = fit_to(f"{left} ~ x + offset(o)", data, family, kind, **options), {}
    for how in ("plugin", "satterthwaite" if family == "gaussian" else "integrated"):
        limits, predicted = fit.confint(uncertainty=how), fit.predict(interval="prediction", uncertainty=how)
        for name, true in COEFFICIENTS.items():
            held[name, how] = float(limits.lower[name] < true < limits.upper[name])
        held["prediction", how] = np.mean((predicted.lower < eta[hidden]) & (eta[hidden] < predicted.upper))
    return held


def chosen(cases: list[Any], pattern: str, seed: int) -> list[tuple[str, Any, np.random.Generator]]:
    """Return the name, case and random stream of the cases that match; each stream is always the same."""
    streams = np.random.default_rng(seed).spawn(len(cases))
    named = [(" ".join(case), case, rng) for case, rng in zip(cases, streams, strict=True)]
    return [item for item in named if fnmatch.fnmatch(item[0], pattern)]


def coverage(datasets: int, seed: int, known: bool = False, cases: str = "*") -> pd.DataFrame:
    """Return, for each model, parameter and kind of interval, the share that hold the truth."""
    rows = []
    for name, (_, family, kind), rng in chosen(MODELS, cases, seed):
        with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
            held = pd.DataFrame([trial(rng, family, kind, known) for _ in range(datasets)])
        for (parameter, how), shares in sorted(held.items(), key=lambda item: item[0]):
            label = parameter + f" ({how})" * (how != "plugin")
            rows.append([name, label, datasets, shares.mean(), shares.sem()])
    return pd.DataFrame(rows, columns=["model", "parameter", "datasets", "coverage", "error"])


def wald_tests(rng: np.random.Generator, family: str, kind: str, method: str = "reml") -> dict[str, Any]:
    """Test a covariate that is as smooth as the field, one that is not, and the intercept."""
    data, places = scatter(rng, 49)
    values = COVARIANCES[kind]
    data["smooth"] = field(rng, kind, places, **values)
    data = data.assign(o=1.5, y=outcomes(rng, family, 1.5 + field(rng, kind, places, **values)))
    fit = fit_to("y ~ x + smooth + offset(o)", data, family, kind, estmethod=method)
    table = gs.anova(fit)
    tests = {f"Wald, {term}": table.loc[[term]] for term in table.index}
    tests["Wald, joint"] = gs.anova(fit, terms=["x", "smooth"])
    known = fit.update(spcov_initial=gs.spcov_params(kind, **values))
    tests["control: smooth, known variances"] = gs.anova(known, terms="smooth")
    if method == "ml":
        tests["ratio, smooth"] = gs.anova(fit, fit.update(". ~ . - smooth", quiet=True))
    return tests


def group_tests(rng: np.random.Generator, family: str, kind: str) -> dict[str, Any]:
    """Test a treatment given to whole groups, of which there are nine."""
    group = np.arange(45) // 5
    data = pd.DataFrame({"g": group, "arm": (group % 3).astype(str)})
    data["y"] = outcomes(rng, family, 1.5 + rng.normal(0, 0.5, 9)[group] + rng.normal(0, 0.3, 45))
    return {"Wald, by group": gs.anova(fit_to("y ~ factor(arm)", data, family, kind, random="g")).iloc[1:]}


def field_tests(rng: np.random.Generator, family: str, kind: str) -> dict[str, Any]:
    """Test for spatial dependence where there is none."""
    data = scatter(rng, 64)[0]
    eta = 0.5 * data.x + (family == "poisson") + rng.normal(size=64) * (family == "gaussian")
    fit = fit_to("y ~ x", data.assign(y=outcomes(rng, family, eta.to_numpy())), family, kind)
    return {"ratio, against none": gs.anova(fit, fit.update(spcov_type="none", quiet=True))}


NULLS = {"covariates": wald_tests, "groups": group_tests, "field": field_tests}
NULLS["ml"] = functools.partial(wald_tests, method="ml")
TESTS = [
    ("covariates", "gaussian", "exponential"),
    ("covariates", "poisson", "car"),
    ("groups", "gaussian", "none"),
    ("field", "gaussian", "spherical"),
    ("field", "gaussian", "sar"),
    ("field", "poisson", "car"),
    ("field", "binary", "exponential"),
    ("ml", "gaussian", "exponential"),
]


def sizes(datasets: int, seed: int, cases: str = "*") -> pd.DataFrame:
    """Return the share of null data sets that each test rejects, and that the plain chi-square test would."""
    tables = []
    for name, (null, family, kind), rng in chosen(TESTS, cases, seed):
        with warnings.catch_warnings(action="ignore", category=gs.GeostanpyWarning):
            tests = pd.concat(
                pd.concat(NULLS[null](rng, family, kind), names=["test"]) for _ in range(datasets)
            )
        p_values = {
            "size": tests.p_value.to_numpy(),
            "chi-square": stats.chi2.sf(tests.statistic, tests["df"]),
        }
        shares = (pd.DataFrame(p_values, tests.index) < 0.05).groupby("test", sort=False).mean()
        tables.append(shares.reset_index().assign(model=name, datasets=datasets))
    return pd.concat(tables, ignore_index=True)[["model", "test", "datasets", "size", "chi-square"]]


def dense_reml(S: np.ndarray, data: pd.DataFrame, family: str) -> float:
    """Return the restricted log likelihood of Gaussian or Poisson data, with spmodel's constant."""
    y, X, inverse = data.y.to_numpy(), np.c_[np.ones(len(S)), data.x], np.linalg.inv(S)
    information = X.T @ inverse @ X
    P = inverse - inverse @ X @ np.linalg.solve(information, X.T @ inverse)
    value, w = np.linalg.slogdet(S)[1] + np.linalg.slogdet(information)[1], y
    if family == "poisson":
        w, step = np.log(y + 0.5), np.ones(1)
        while np.abs(step).max() > 1e-5:
            H = P + np.diag(np.exp(w))
            w = w + (step := np.linalg.solve(H, y - np.exp(w) - P @ w).clip(-2, 2))
        value += np.linalg.slogdet(H)[1] + 2 * np.sum(np.exp(w) + special.gammaln(y + 1) - y * w)
    return -(value + w @ P @ w + (len(y) - 2) * np.log(2 * np.pi)) / 2


def dense_peak(data: pd.DataFrame, places: np.ndarray, family: str, kind: str) -> float:
    """Score a grid, and climb from the best point at each of the five best ranges."""
    areal = kind in ("car", "sar")

    def depth(t: np.ndarray) -> float:
        de, ie = np.exp(t[0]) * np.array([1, 0] if areal else special.expit([t[2], -t[2]]))
        R = structure(kind, special.expit(t[1]) if areal else np.exp(t[1]), places)
        floor = 0 if areal else 1e-4 * max(de, family != "gaussian")
        return -dense_reml(de * R + max(ie, floor) * np.eye(len(R)), data, family)

    bounds = [(-9, 9), (-9, 9)] if areal else [(-9, 9), (-6, 6), (-10, 10)]
    reaches = np.linspace(-3, 7, 6) if areal else np.linspace(-4.5, 1, 23)
    others = list(itertools.product([-2, -0.5, 1], *([] if areal else [[-1.5, 0.5, 4]])))
    starts = [min(([scale, reach, *share] for scale, *share in others), key=depth) for reach in reaches]
    runs = [
        optimize.minimize(depth, t, method="L-BFGS-B", bounds=bounds, tol=1e-7)
        for t in sorted(starts, key=depth)[:5]
    ]
    return -min(run.fun for run in runs)


PEAKS = [("gaussian", kind) for kind in ("exponential", "gaussian", "spherical", "wave", "car", "sar")]
PEAKS += [("poisson", kind) for kind in ("exponential", "spherical", "car", "sar")]


def optima(datasets: int, seed: int, cases: str = "*") -> pd.DataFrame:
    """Count the fits that fall over 0.01 short of the dense search, with and without a warning about it.

    The data sets are shared among the cases, and their dependence runs from none to strong.
    """
    rows, models = [], chosen(PEAKS, cases, seed)
    for name, (family, kind), rng in itertools.islice(itertools.cycle(models), datasets):
        data, places = scatter(rng, 49)
        reach = rng.uniform(0, 0.99) if kind in ("car", "sar") else np.exp(rng.uniform(-3.5, -0.5))
        eta = 1 + 0.4 * data.x.to_numpy() + field(rng, kind, places, *rng.uniform(0.01, [0.8, 0.3]), reach)
        data["y"] = outcomes(rng, family, eta)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = fit_to("y ~ x", data, family, kind)
        gap = dense_peak(data, places, family, kind) - fit.loglik
        warned = not fit.converged or any("rival" in str(warning.message) for warning in caught)
        rows.append([name, 1, gap <= 0.01, gap > 0.01 and warned, gap > 0.01 and not warned, gap])
    table = pd.DataFrame(rows, columns=["model", "datasets", "matched", "warned", "silent", "gap"])
    totals = dict.fromkeys(table.columns[1:-1], "sum") | {"gap": "max"}
    return table.groupby("model", sort=False).agg(totals).reset_index()


if __name__ == "__main__":
    command = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    command.add_argument("study", nargs="?", default="coverage", choices=["coverage", "sizes", "optima"])
    command.add_argument("--datasets", type=int, default=200, help="simulated data sets")
    command.add_argument("--cases", default="*", help="a pattern, such as '*Gamma*'")
    command.add_argument("--seed", type=int, default=1)
    command.add_argument(
        "--known", action="store_true", help="coverage: hold the variances at their true values"
    )
    options = command.parse_args()
    study = {"coverage": coverage, "sizes": sizes, "optima": optima}[options.study]
    extra = {"known": options.known} if study is coverage else {}
    result = study(options.datasets, options.seed, cases=options.cases, **extra)
    print(result.to_string(index=False, float_format="{:.3f}".format))

"""Coverage of the 95% intervals of spglm and spgautor, on data simulated with NumPy alone.

The prediction rows count how often the interval for a row with no outcome holds its true linear predictor.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import geostanpy as gs

SIDE, HIDDEN, TRIALS, DISPERSION = 12, 10, 10, 8.0
ROWS = SIDE**2
COEFFICIENTS = {"intercept": 0.5, "x": 0.4}
COVARIANCES = {
    "exponential": {"de": 0.5, "ie": 0.05, "range": 0.12},
    "car": {"de": 0.8, "ie": 0.0, "range": 0.8},
    "sar": {"de": 0.25, "ie": 0.0, "range": 0.6},
}
MODELS = [
    ("spglm", "poisson", "exponential"),
    ("spglm", "binary", "exponential"),
    ("spglm", "Gamma", "exponential"),
    ("spgautor", "poisson", "car"),
    ("spgautor", "binomial", "sar"),
    ("spgautor", "negative_binomial", "car"),
]


def rook() -> np.ndarray:
    row, column = np.divmod(np.arange(ROWS), SIDE)
    return 1.0 * (np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1)


def latent_covariance(kind: str, places: np.ndarray) -> np.ndarray:
    A, (de, ie, reach) = rook(), COVARIANCES[kind].values()
    if kind == "car":
        return de * np.linalg.inv(np.diag(A.sum(axis=1)) - reach * A)
    if kind == "sar":
        filtered = np.eye(ROWS) - reach * A / A.sum(axis=1, keepdims=True)
        return de * np.linalg.inv(filtered @ filtered.T)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    return de * np.exp(-distances / reach) + ie * np.eye(ROWS)


def outcomes(rng: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    mean, share = np.exp(eta), 1 / (1 + np.exp(-eta))
    draw = {
        "poisson": lambda: rng.poisson(mean),
        "binary": lambda: rng.binomial(1, share),
        "binomial": lambda: rng.binomial(TRIALS, share),
        "negative_binomial": lambda: rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean)),
        "Gamma": lambda: rng.gamma(DISPERSION, mean / DISPERSION),
    }
    return draw[family]().astype(float)


def trial(rng: np.random.Generator, model: str, family: str, kind: str, known: bool) -> dict[str, float]:
    """Simulate and fit one data set, and tell which intervals hold the truth."""
    places, x = rng.uniform(size=(ROWS, 2)), rng.normal(size=ROWS)
    counted = family in ("poisson", "negative_binomial")
    offset = np.log(rng.uniform(1, 6, ROWS)) * counted
    field = np.linalg.cholesky(latent_covariance(kind, places)) @ rng.normal(size=ROWS)
    eta = offset + COEFFICIENTS["intercept"] + COEFFICIENTS["x"] * x + field
    y, hidden = outcomes(rng, family, eta), np.sort(rng.choice(ROWS, HIDDEN, replace=False))
    y[hidden] = np.nan
    data = pd.DataFrame({"y": y, "x": x, "o": offset, "east": places[:, 0], "north": places[:, 1]})
    left = f"cbind(y, {TRIALS} - y)" if family == "binomial" else "y"
    options = {"xcoord": "east", "ycoord": "north"} if model == "spglm" else {"C": rook()}
    options |= {"family": "binomial" if family == "binary" else family, "spcov_type": kind, "quiet": True}
    if known:
        options["spcov_initial"] = gs.spcov_initial(kind, **COVARIANCES[kind], known="given")
        if family in ("negative_binomial", "Gamma"):
            options["dispersion_initial"] = gs.dispersion_initial(family, DISPERSION, known="given")
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        fit = getattr(gs, model)(f"{left} ~ x + offset(o)", data, **options)
    limits, predicted = fit.confint(), fit.predict(interval="prediction")
    held = {
        name: float(limits.lower[name] < true < limits.upper[name]) for name, true in COEFFICIENTS.items()
    }
    return held | {"prediction": np.mean((predicted.lower < eta[hidden]) & (eta[hidden] < predicted.upper))}


def coverage(datasets: int, seed: int, known: bool = False) -> pd.DataFrame:
    """Return, for each model and parameter, the share of intervals that hold the truth."""
    tables = []
    for model, rng in zip(MODELS, np.random.default_rng(seed).spawn(len(MODELS)), strict=True):
        shares = pd.DataFrame([trial(rng, *model, known) for _ in range(datasets)]).mean()
        columns = {"parameter": shares.index, "datasets": datasets, "coverage": shares.to_numpy()}
        tables.append(pd.DataFrame({"model": " ".join(model)} | columns))
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--datasets", type=int, default=200, help="simulated data sets for each model")
    command.add_argument("--seed", type=int, default=1)
    command.add_argument("--known", action="store_true", help="hold the variances at their true values")
    print(coverage(**vars(command.parse_args())).to_string(index=False, float_format="{:.3f}".format))

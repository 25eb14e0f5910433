"""``gp()`` against the exact Matérn posterior, and against published fits.

    python scripts/calibration/point_fields.py generated [first seed] [count]
    python scripts/calibration/point_fields.py liberia | swiss_rain | pcod_spatial | pcod_spacetime | piemonte

Errors are the worst of each kind, in exact posterior sds, and include the Monte Carlo error of 4,000 draws.
"least sd" and "most sd" are ratios to the exact sds. The named cases read ``../shared/data``.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import geostanpy as gs

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "tests" / "helpers"))
import dense_fields as dense  # noqa: E402

OPTIONS = {"method": "ep", "seed": 1, "quiet": True, "cores": 1}


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(ROOT.parent / "shared" / "data" / f"{name}.csv")


def generated(first: str = "1000", count: str = "20") -> None:
    """Cross short and long ranges with spread and clustered places, at random sizes and levels of noise."""
    priors = dense.Priors(10, 0.04, 3)
    for seed in range(int(first), int(first) + int(count)):
        rng = np.random.default_rng(seed)
        range_ = rng.uniform(0.08, 0.2) if seed % 2 else rng.uniform(0.4, 1.2)
        n, noise, clustered = int(rng.integers(60, 250)), rng.uniform(0.15, 0.8), seed % 4 < 2
        rows = dense.survey(rng, n, range_, noise, clustered)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.process_time()
            fit = gs.stan_glm("y ~ x + gp(e, n)", rows[:n], prior=priors.for_fit(), **OPTIONS)
        case = {"n": n, "true range": range_, "noise": noise, "clustered": clustered}
        case |= {"seconds": time.process_time() - start, "warned": bool(caught)}
        X, places = np.c_[np.ones(len(rows)), rows.x], rows[["e", "n"]].to_numpy()
        case |= dense.gaussian(rows.y[:n].to_numpy(), X, places, priors).errors(fit, rows)
        for warning in caught:
            print(seed, warning.message, flush=True)
        print(seed, ", ".join(f"{name} {value:.3g}" for name, value in case.items()), flush=True)


def liberia() -> None:
    """River blindness in 90 villages, with 400 new places; the exact posterior has its own projection."""
    data, priors = read("liberia"), dense.Priors(np.sqrt(1000), 20, 1)
    formula = "cbind(npos, ntest - npos) ~ log(elevation) + gp(long, lat)"
    fit = gs.stan_glm(formula, data, family="binomial", prior=priors.for_fit(noise=False), **OPTIONS)
    long, lat = np.mgrid[-12:-7:20j, 4:9:20j].reshape(2, -1)
    rows = pd.concat([data, pd.DataFrame({"long": long, "lat": lat, "elevation": 150.0})], ignore_index=True)
    places = np.c_[111.32 * (rows.long + 9.5) * np.cos(np.radians(rows.lat)), 110.6 * rows.lat]
    X, grids = np.c_[np.ones(len(rows)), np.log(rows.elevation)], np.geomspace([15, 0.08], [3000, 3], 24).T
    exact = dense.binomial(data.npos.to_numpy(), data.ntest.to_numpy(), X, places, priors, *grids)
    print(fit.summary().round(3).to_string(), pd.Series(exact.errors(fit, rows)).round(2), sep="\n")


def validate(fit: gs.StanFit, new: pd.DataFrame, truth: pd.Series) -> None:
    predicted = fit.predict(new, seed=1)
    errors, sigma = predicted["mean"] - truth, fit.summary().loc["sigma", "mean"]
    covered = (errors.abs() < 1.96 * np.hypot(predicted["sd"], sigma)).mean()
    print(fit.summary().round(3).to_string())
    print(
        f"RMSE {np.sqrt(np.mean(errors**2)):.3f}, r {truth.corr(predicted['mean']):.3f}, cover {covered:.3f}"
    )


def swiss_rain() -> None:
    data = read("swiss_rain")
    new = data[data.train == 0]
    validate(gs.stan_glm("sqrt(rain) ~ gp(x, y)", data[data.train == 1], **OPTIONS), new, np.sqrt(new.rain))


def pcod_spatial(more: str = "") -> None:
    formula = f"present ~ depth_scaled + depth_scaled2 + gp(X, Y){more}"
    print(
        gs.stan_glm(formula, read("pcod"), family="binomial", iter=500, **OPTIONS)
        .summary()
        .round(3)
        .to_string()
    )


def pcod_spacetime() -> None:
    pcod_spatial(" + gp(X, Y, time=year, type='iid')")


def piemonte() -> None:
    data = read("piemonte_pm10")
    names = ["A", "UTMX", "UTMY", "WS", "TEMP", "HMIX", "PREC", "EMI"]
    data = data.assign(east=data.UTMX, north=data.UTMY)
    data[names] = (data[names] - data[names][data.train == 1].mean()) / data[names][data.train == 1].std()
    formula = f"log(PM10) ~ {' + '.join(names)} + gp(east, north, time=Date, type='ar1')"
    new = data[(data.train == 0) & data.PM10.notna()]
    validate(gs.stan_glm(formula, data[data.train == 1], iter=500, **OPTIONS), new, np.log(new.PM10))


if __name__ == "__main__":
    cases = [generated, liberia, swiss_rain, pcod_spatial, pcod_spacetime, piemonte]
    {case.__name__: case for case in cases}[sys.argv[1]](*sys.argv[2:])
    print(f"{time.process_time():.0f} CPU seconds")

"""Write one small saved fit of each kind, with the numbers it gives, for the compatibility test.

Existing files are never overwritten: they stand for the fits that users have saved. Run this after adding
a kind of fit or a format version, and commit the new files.

    python scripts/make_saved_fits.py [--output FOLDER]
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import geostanpy as gs
from geostanpy.io.archive import SUFFIX, VERSION

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "io" / "saved"
SIDE = 5
COUNTS, SCORES = "count ~ offset(log(size)) + x", "score ~ scale(x) + region"
STAN = {"iter": 40, "chains": 2, "seed": 1, "cores": 1, "quiet": True}


def table() -> pd.DataFrame:
    """Return the data, which are made of plain arithmetic so that no library's version can change them."""
    k = np.arange(SIDE**2)
    east, north = k % SIDE, k // SIDE
    x, noise, trend = (k * 7 % 11 - 5) / 4, (k * k * 5 % 13 - 6) / 6, (east + north - 4) / 3
    size = 20 + k * 3 % 7
    columns = {
        "x": x,
        "east": east,
        "north": north,
        "region": np.where(north < 2, "south", "north"),
        "size": size,
        "score": x + trend + noise,
        "count": np.floor(size * (4 + x + trend + noise) / 8),
        "high": (x / 3 + trend + noise > 0).astype(int),
    }
    return pd.DataFrame(columns, index=pd.Index([f"{area:03d}" for area in k], name="area"))


def panel() -> pd.DataFrame:
    """Return three rows an area, which serve as years or as outcomes."""
    data = table().reset_index()
    rows = [data.assign(year=k, count=data["count"] + (data["size"] + k) % (3 + k)) for k in range(3)]
    return pd.concat(rows, ignore_index=True)


def kinds() -> dict[str, Callable[[], Any]]:
    data, C = table(), gs.adjacency_matrix(SIDE, SIDE)
    points = {"xcoord": "east", "ycoord": "north", "spcov_type": "exponential", "quiet": True}
    poisson = {"family": "poisson", "C": C}
    suppressed = data.assign(count=data["count"].where(data["count"] > 7))
    ids = pd.DataFrame(C.toarray(), data.index, data.index)
    long = {"C": ids, "area": "area", "family": "poisson", **STAN}
    known = {"car_scale": gs.inv_gamma(1, 0.01, on="variance"), "car_rho": gs.fixed(0.5)}
    return {
        "stan_glm": lambda: gs.stan_glm(SCORES, data, C=C, slx="~ east", re="~ north", **STAN),
        "stan_glm_me": lambda: gs.stan_glm(
            "score ~ x", data, ME=gs.prep_me_data({"x": data["size"] / 100}), centerx=True, **STAN
        ),
        "stan_car": lambda: gs.stan_car(COUNTS, suppressed, censor_point=7, **poisson, **STAN),
        "stan_car_gaussian": lambda: gs.stan_car(SCORES, data, C=C, **STAN),
        "stan_car_laplace": lambda: gs.stan_car(COUNTS, data, method="laplace", **poisson, **STAN),
        "stan_sar": lambda: gs.stan_sar(SCORES, data, C=gs.row_standardize(C), type="SLM", **STAN),
        "stan_icar": lambda: gs.stan_icar(COUNTS, data, type="bym2", **poisson, **STAN),
        "stan_esf": lambda: gs.stan_esf(
            "cbind(count, size - count) ~ x", data, C=C, family="binomial", **STAN
        ),
        "sparse_sglmm": lambda: gs.sparse_sglmm(COUNTS, data, attractive=3, **poisson, **STAN),
        "stan_spacetime": lambda: gs.stan_icar(
            f"{COUNTS} + rw1(year) + st(year, type=4) + svc(x)", panel(), type="bym2", **long
        ),
        "stan_spacetime_ep": lambda: gs.stan_car(
            f"{COUNTS} + st(year, type='ar1') + (1 | region)",
            panel(),
            type="leroux",
            prior=known,
            method="ep",
            **long,
        ),
        "stan_outcomes": lambda: gs.stan_car(f"{COUNTS} + factor(year)", panel(), outcome="year", **long),
        "stan_zero_inflated": lambda: gs.stan_glm(
            f"{COUNTS} + (0 + x | region)", data, family="zero_inflated_poisson", **STAN
        ),
        "stan_spacetime_smooth": lambda: gs.stan_car(
            "count ~ offset(log(size)) + s(x, k=6) + (1 + year | north)", panel(), **long
        ),
        "stan_survey": lambda: gs.stan_glm(
            "I(count / (2 * size)) ~ x",
            data.assign(x=data["x"].where(data["size"] != 22)),
            C=C,
            family="proportion",
            se=data["size"] / 500,
            impute=["x"],
            **STAN,
        ),
        "stan_spacetime_lag": lambda: gs.stan_sar(
            "count ~ x", panel(), C=ids / 4, area="area", time="year", type="SLM", **STAN
        ),
        "stan_spacetime_fields": lambda: gs.stan_glm(
            f"{COUNTS} + gp(east, north) + gp(east, north, time=year, type='rw1')",
            panel(),
            prior={"gp_range": gs.pc_range(5, 0.05), "gp_year_range": gs.fixed(10)},
            method="laplace",
            **long | {"C": None, "iter": 10},
        ),
        "stan_spacetime_stations": lambda: gs.stan_glm(
            "score ~ x + gp(east, north, time=year, type='iid')",
            data.assign(year=np.arange(SIDE**2) % 15),
            prior={"gp_year_range": gs.fixed(3)},
            method="laplace",
            **STAN | {"iter": 10},
        ),
        "splm_local": lambda: gs.splm(SCORES, data, local={"neighbors": 5}, **points),
        "splm": lambda: gs.splm(SCORES, data, **points),
        "spglm": lambda: gs.spglm(COUNTS, data, family="poisson", **points),
        "spautor": lambda: gs.spautor(
            SCORES, data.assign(score=data["score"].where(data["x"] != 0)), C=C, spcov_type="sar", quiet=True
        ),
        "spgautor": lambda: gs.spgautor(COUNTS, suppressed, spcov_type="car", quiet=True, **poisson),
        "hglm": lambda: gs.hglm(COUNTS, data, family="poisson", random=[gs.CAR(C)], fix_disp=1, quiet=True),
        "copcar": lambda: gs.copcar(COUNTS, data, bootit=20, seed=1, cores=1, quiet=True, **poisson),
        "autologistic": lambda: gs.autologistic("high ~ x", data, C=C, bootit=20, seed=1, quiet=True),
        "autologistic_bayes": lambda: gs.autologistic(
            "high ~ x", data, C=C, method="Bayes", trainit=200, minit=200, maxit=200, seed=1, quiet=True
        ),
        "spatial_filter": lambda: gs.spatial_filter(SCORES, data, C=C),
    }


def results(fit: Any, kind: str) -> dict[str, dict[str, Any]]:
    """Return what a fit must go on giving: tables of numbers by column, with their row labels."""
    tables = {
        "summary": fit.summary(),
        "vcov": fit.vcov(),
        "fitted": fit.fitted(),
        "residuals": fit.residuals(),
    }
    if kind in ("spautor", "spgautor"):  # these predict the areas with no outcome
        tables["predict"] = fit.predict()
    elif kind.startswith(("stan_spacetime", "stan_outcomes")):
        tables["predict"] = fit.predict(panel().assign(x=lambda new: new["x"] / 2), seed=1)
    else:
        tables["predict"] = fit.predict(table().assign(x=lambda new: new["x"] / 2))
    frames = {name: pd.DataFrame(values).select_dtypes("number") for name, values in tables.items()}
    return {
        name: {
            "rows": [str(row) for row in frame.index],
            "columns": frame.rename(columns=str).to_dict("list"),
        }
        for name, frame in frames.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=FOLDER / f"v{VERSION}")
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", gs.ConvergenceWarning)  # the runs are short, to keep the files small
    for kind, make in kinds().items():
        path = folder / f"{kind}{SUFFIX}"
        if path.exists():
            print(f"kept  {path.name}")
            continue
        fit = make()
        path.with_suffix(".json").write_text(json.dumps(results(fit, kind)) + "\n", encoding="utf-8")
        fit.save(path)
        print(f"wrote {path.name} ({path.stat().st_size / 1000:.0f} kB)")


if __name__ == "__main__":
    main()

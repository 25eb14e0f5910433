"""Time the results of a Gaussian SAR lag model on rasters, against dense inverses where those fit."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import geostanpy as gs


def seconds(function: Callable[..., Any], *args: Any) -> float:
    start = time.process_time()
    function(*args)
    return time.process_time() - start


def main(quick: bool = False) -> None:
    rows = {}
    for side in (55,) if quick else (55, 300):
        parts = gs.prep_sar_data2(side, side, quiet=True)
        W, x = parts["W"], np.random.default_rng(1).normal(size=side**2)
        data = pd.DataFrame({"x": x, "y": gs.sim_sar(w=W, rho=0.7, mu=x, type="SLM", seed=2)})
        fit = gs.stan_sar("y ~ x", data, sar_parts=parts, type="SDLM", seed=1, quiet=True)
        rows[side**2] = times = {
            "impacts": seconds(fit.impacts),
            "predict": seconds(fit.predict, data),
            "fitted": seconds(fit.fitted),
            "100 simulations": seconds(fit.posterior_predict, 100),
        }
        if side < 100:
            times["one dense inverse"] = seconds(np.linalg.inv, np.eye(side**2) - 0.7 * W.toarray())
    print("CPU seconds for 4,000 draws; a dense method needs one inverse for each draw.")
    print(pd.DataFrame(rows).rename_axis(columns="areas").round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)

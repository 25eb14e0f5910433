"""The Poisson CAR and BYM2 against PyMC with nutpie (``pip install ".[benchmark]"``).

The PyMC models follow its examples on these two models: ``pm.CAR`` with a positive rho, and ``pm.ICAR`` with
a scale factor. They get centred, orthogonal covariates, and their compilation is timed apart. Name a map or
a model as arguments to run only those; nutpie takes very long over the counties' CAR.
"""

import importlib.util
import sys
from typing import Any

import numpy as np
from _measure import baselines, cpu_seconds, measure, model_call, show
from arviz_stats.base import array_stats
from scipy import sparse

from geostanpy.graph.spectrum import icar_scale


def pymc_model(model: str, case: Any) -> Any:
    import pymc as pm

    table, A, n = case.table, case.adjacency, len(case.table)
    x = table[case.covariates].to_numpy(float)
    X = np.linalg.qr(x - x.mean(axis=0))[0] * np.sqrt(n)
    with pm.Model() as built:
        mean = pm.Normal("intercept", 0, 10) + X @ pm.Normal("beta", 0, 5, shape=X.shape[1])
        sigma = pm.HalfNormal("sigma", 1)
        if model == "car":
            rho = pm.Beta("rho", 1, 1)
            W = sparse.csr_matrix(A) if n > 1000 else A.toarray()
            effect = pm.CAR("phi", mu=np.zeros(n), W=W, alpha=rho, tau=sigma**-2)
        else:
            rho, phi = pm.Beta("rho", 0.5, 0.5), pm.ICAR("phi", W=A.toarray().astype(int))
            noise = pm.Normal("theta", 0, 1, shape=n)
            effect = sigma * (pm.math.sqrt(1 - rho) * noise + pm.math.sqrt(rho / icar_scale(A)[0]) * phi)
        pm.Poisson("y", pm.math.exp(np.log(table.exposure.to_numpy()) + mean + effect), observed=table.y)
    return built


def nutpie_figures(model: str, case: Any, chains: int) -> dict[str, float]:
    import nutpie

    start = cpu_seconds()
    compiled = nutpie.compile_pymc_model(pymc_model(model, case))
    ready = cpu_seconds()
    draws = nutpie.sample(compiled, chains=chains, seed=1, cores=1, progress_bar=False).posterior
    seconds = cpu_seconds() - ready
    columns = [
        *(draws[name].values for name in ("intercept", "sigma", "rho")),
        *np.moveaxis(draws["beta"].values, 2, 0),
    ]
    ess = min(float(array_stats.ess(column)) for column in columns)
    return {"seconds": seconds, "ess": ess, "ess/s": ess / seconds, "compiling": ready - start}


def main(quick: bool = False, only: tuple[str, ...] = ()) -> None:
    if not (importlib.util.find_spec("pymc") and importlib.util.find_spec("nutpie")):
        print('PyMC or nutpie is not installed; run `pip install ".[benchmark]"`.')
        return
    for place in ("georgia",) if quick else ("georgia", "counties"):
        case, chains = baselines().case(place), 4 if place != "counties" else 1
        for model in ("car", "bym2"):
            if not set(only) <= {model, place}:
                continue
            measure(model_call(model, baselines().case("florida")), iter=100)  # imports, and stanc
            ours = measure(model_call(model, case), seed=1, chains=chains)[0]
            show(f"{model}, {place}: ours", ours)
            theirs = nutpie_figures(model, case, chains)
            show(f"{model}, {place}: nutpie", theirs | {"ratio": ours["ess/s"] / theirs["ess/s"]})


if __name__ == "__main__":
    main("--quick" in sys.argv, tuple(word for word in sys.argv[1:] if word != "--quick"))

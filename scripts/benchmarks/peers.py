"""The Poisson CAR and BYM2 against PyMC with nutpie (``pip install ".[benchmark]"``).

PyMC gets centred, orthogonal covariates, sparse pairwise differences in place of its dense ``pm.CAR`` and
``pm.ICAR``, a hard sum-to-zero constraint, and both parameterisations: the better one counts. Its compilation
is timed apart. Name a map or a model as arguments to run only those.
"""

import importlib.util
import sys
from typing import Any

import numpy as np
from _measure import baselines, cpu_seconds, measure, model_call, show
from arviz_stats.base import array_stats
from scipy import sparse

from geostanpy.graph.spectrum import icar_scale


def pymc_model(model: str, case: Any, centred: bool) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    table, A, n = case.table, case.adjacency, len(case.table)
    x, degree, (first, second) = (
        table[case.covariates].to_numpy(float),
        A.sum(axis=1),
        sparse.triu(A).nonzero(),
    )
    X = np.linalg.qr(x - x.mean(axis=0))[0] * np.sqrt(n)
    crude = np.log(table.y.sum() / table.exposure.sum())
    with pm.Model() as built:
        mean = pm.Normal("intercept", crude, 5) + X @ pm.Normal("beta", 0, 5, shape=X.shape[1])
        sigma, rho = pm.HalfNormal("sigma", 1), pm.Beta("rho", 1, 1)
        if model == "car":
            free = pm.Flat("free", shape=n)
            rate, z = (
                (crude + free, (crude + free - mean) / sigma) if centred else (mean + sigma * free, free)
            )
            spectrum = np.linalg.eigvalsh(A.toarray() / np.sqrt(np.outer(degree, degree)))
            form = pt.sum(degree * z**2) - 2 * rho * pt.sum(z[first] * z[second])
            pm.Potential("car", (pt.log1p(-rho * spectrum).sum() - form) / 2 - centred * n * pt.log(sigma))
        else:
            phi = pm.ZeroSumNormal("phi", 1000, shape=n, initval=np.zeros(n))
            pm.Potential("icar", -pt.sum((phi[first] - phi[second]) ** 2) / 2)
            mean, noise = mean + sigma * pt.sqrt(rho / icar_scale(A)[0]) * phi, sigma * pt.sqrt(1 - rho)
            rate = pm.Normal("rate", mean, noise) if centred else mean + noise * pm.Normal("theta", shape=n)
        pm.Poisson("y", pt.exp(np.log(table.exposure.to_numpy()) + rate), observed=table.y)
    return built


def nutpie_figures(model: str, case: Any, chains: int, centred: bool) -> dict[str, float]:
    import nutpie

    start = cpu_seconds()
    compiled = nutpie.compile_pymc_model(pymc_model(model, case, centred))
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
            for centred in (True, False):
                theirs = nutpie_figures(model, case, chains, centred)
                label = f"{model}, {place}: nutpie{', centred' * centred}"
                show(label, theirs | {"ratio": ours["ess/s"] / theirs["ess/s"]})


if __name__ == "__main__":
    main("--quick" in sys.argv, tuple(word for word in sys.argv[1:] if word != "--quick"))

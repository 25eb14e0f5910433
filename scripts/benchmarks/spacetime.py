"""Space-time models against the programs in ``textbook/``: least bulk ESS per CPU second, on one engine.

Ours run at default settings. The baselines run one chain, of 300 + 300 iterations for the slow Type IV.
Name a case as an argument to run only that.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import stanli
from _measure import cpu_seconds, measure, show
from arviz_stats.base import array_stats
from scipy import sparse

from geostanpy.graph.spectrum import icar_scale

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests" / "helpers"))
import spacetime_cases

#: Each case's program, and the parameters whose ESS counts.
CASES = {
    "glasgow_ar1": ("leroux_ar1", ["variance", "rho_space", "rho_time", "beta[1]", "beta[2]", "beta[3]"]),
    "spain_breast_type4": ("type4", ["sd_space", "sd_time", "sd_interaction", "rho"]),
}


def stan_data(table: pd.DataFrame, graph: pd.DataFrame) -> dict[str, Any]:
    """Return the data of either program."""
    table = table.assign(area=graph.index.get_indexer(table.iloc[:, 0])).sort_values(["year", "area"])
    A, n, T = graph.to_numpy(), len(graph), table["year"].nunique()
    x = table.filter(["jsa", "price", "pm10"]).to_numpy(float)
    ends = [(end + n * np.arange(T)[:, None]).ravel() + 1 for end in np.nonzero(np.triu(A))]
    path = sparse.csr_array(np.eye(T, k=1) + np.eye(T, k=-1))
    return {
        **{"n": n, "T": T, "m": len(ends[0]) // T, "p": x.shape[1], "from": ends[0], "to": ends[1]},
        "y": table["observed"].to_numpy(int),
        "log_exposure": np.log(table["expected"].to_numpy()),
        "X": np.linalg.qr(x - x.mean(axis=0))[0] * np.sqrt(n * T),
        "lambda": np.linalg.eigvalsh(np.diag(A.sum(axis=1)) - A),
        "area": table["area"].to_numpy() + 1,
        "time": np.arange(1, T + 1).repeat(n),
        "space_factor": float(icar_scale(sparse.csr_array(A))[0]),
        "time_factor": float(icar_scale(path)[0]),
    }


def textbook(name: str, table: pd.DataFrame, graph: pd.DataFrame, tuned: bool) -> dict[str, float]:
    """Time a baseline, without its translation by stanc, and give its first parameter's mean as a check."""
    (program, names), data = CASES[name], stan_data(table, graph)
    data = {key: value for key, value in data.items() if np.size(value)} | {"tuned": int(tuned)}
    model = stanli.Model(stan_file=str(Path(__file__).parent / "textbook" / f"{program}.stan"), data=data)
    start = cpu_seconds()
    length = 300 if program == "type4" else 1000
    fit = model.sample(chains=1, warmup=length, samples=length, seed=1, refresh=0)
    seconds = cpu_seconds() - start
    ess = min(float(array_stats.ess(fit.draws(name))) for name in ["intercept", *names])
    return {"seconds": seconds, "ess": ess, "ess/s": ess / seconds, names[0]: fit.draws(names[0]).mean()}


def main(quick: bool = False, only: tuple[str, ...] = ()) -> None:
    for name in only or list(CASES)[: 1 if quick else None]:
        call, table = spacetime_cases.call(name)
        measure(call, iter=20, chains=1)  # imports, and stanc
        ours = measure(call, seed=1)[0]
        show(f"{name}: ours", ours)
        for tuned in (False, True) if name == "glasgow_ar1" else (False,):
            theirs = textbook(name, table, call.keywords["C"], tuned)
            show(
                f"{name}: {'tuned' if tuned else 'textbook'}",
                theirs | {"ratio": ours["ess/s"] / theirs["ess/s"]},
            )


if __name__ == "__main__":
    main("--quick" in sys.argv, tuple(word for word in sys.argv[1:] if word != "--quick"))

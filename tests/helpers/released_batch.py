"""The jobs of ``tests/batch/saved``, which geostanpy 0.1.0 ran. Never write those folders anew."""

import libpysal
import numpy as np
import pandas as pd

import geostanpy as gs


def run(output, **options):
    rows = np.arange(18)
    columns = {"year": 2000 + rows // 9, "x": rows * 7 % 5 / 4, "y": 3 + rows * 5 % 11, "E": 8.0 + rows % 3}
    data = pd.DataFrame(columns, index=101 + rows % 9)
    data.columns = data.columns.astype(object)  # as in every version of pandas
    cells = np.column_stack(np.divmod(np.arange(9), 3))
    A = (abs(cells[:, None] - cells).sum(axis=2) == 1).astype(float)
    graph = libpysal.weights.full2W(A, ids=list(range(101, 110)))
    counts = {"formula": "y ~ offset(log(E)) + x", "chains": 1, "iter": 20}
    specs = {
        "car": counts
        | {"by": "year", "C": graph, "family": gs.poisson(), "prior": {"beta": gs.normal(0, 2)}},
        "laplace": counts | {"data": data[:9], "C": A, "family": "poisson", "method": "laplace"},
        "spautor": {
            "model": gs.spautor,
            "formula": "y ~ x",
            "data": data[:9],
            "C": A,
            "spcov_initial": gs.spcov_initial("car", range=0.5, known="range"),
        },
    }
    return gs.fit_many(gs.stan_car, specs, data, output=output, seed=3, cores=1, quiet=True, **options)

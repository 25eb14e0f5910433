"""A model that costs almost nothing and depends on its seed, for the tests of saving and batches."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geostanpy._fit import Fit, wald_table
from geostanpy._saveable import saveable
from geostanpy.families import gaussian
from geostanpy.formula import Design, build_design


@saveable("test.toy")
@dataclass(repr=False, eq=False)
class ToyFit(Fit):
    design: Design
    draws: np.ndarray
    extra: Any = None
    converged: bool = True

    @property
    def coef(self):
        return pd.Series(self.draws.mean(axis=0), self.design.names)

    def summary(self):
        return wald_table(self.coef, self.draws.std(axis=0))

    def vcov(self):
        return pd.DataFrame(self.draws, columns=self.design.names).cov()

    def fitted(self):
        return pd.Series(self.design.X @ self.coef.to_numpy(), self.design.index)

    def residuals(self):
        return self.design.y - self.fitted()

    def predict(self, newdata):
        return self.design.new_matrix(newdata) @ self.coef.to_numpy()

    def _heading(self):
        return [self.design.formula]

    def _diagnosis(self, rates=True):
        raise NotImplementedError


def toy(formula, data, *, seed=None, extra=None, log=None, pause=0.0, crash=False):
    """Least squares with noise. Each call leaves a file in the folder `log`, named after its seed."""
    if log is not None:
        Path(log, f"{seed}-{os.getpid()}-{time.monotonic_ns()}").touch()
    if crash:
        os._exit(1)
    time.sleep(pause)
    design = build_design(formula, data, gaussian())
    coef = np.linalg.lstsq(design.X, design.y)[0]
    rng = np.random.Generator(np.random.PCG64(seed))  # alike in workers, which SEED_SHIFT does not reach
    return ToyFit(design, rng.normal(coef, 0.01, (20, len(coef))), extra)


def panel(groups, n=12):
    """A long table: the same `n` areas in each of several years."""
    rng = np.random.default_rng(0)
    year, x = np.repeat(2000 + np.arange(groups), n), rng.normal(size=groups * n)
    areas = np.tile([f"{k:05d}" for k in range(n)], groups)
    return pd.DataFrame({"area": areas, "year": year, "x": x, "y": (year - 2000) * x + 1})

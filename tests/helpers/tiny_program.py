"""One small Stan program whose posterior is known exactly, for the tests of the engines."""

import numpy as np
import pytest
from stan_engines import ENGINES

from geostanpy.bayes.engines import (
    SamplerSettings,
    sample,
)

PROGRAM = """
functions {
  #include functions/outer.stan
}
// #include functions/absent.stan
data {
  int<lower=0> n;
  real spread;
  int<lower=0, upper=1> flag;
  array[2] int<lower=0, upper=1> flags;
  matrix[2, 3] centre;
  vector[2] limits;
  vector[0] none;
  matrix[0, 3] no_rows;
  matrix[5, 0] no_columns;
  array[0] int no_integers;
}
parameters {
  vector[n] x;
  vector[0] nothing;
  matrix[2, 3] M;
  real<lower=0> sigma;
  sum_to_zero_vector[3] s;
}
model {
  target += kernel(x / spread) + kernel(to_vector(M - centre)) + kernel(s) - sigma;
}
generated quantities {
  array[2] matrix[2, 3] both = {M, -M};
  vector[5] echo = [spread, flag, flags[2], limits[1], limits[2]]';
}
"""
CENTRE = np.arange(6.0).reshape(2, 3)
DATA = {
    "n": np.int32(2),
    "spread": 10 / 3,
    "flag": True,
    "flags": np.array([True, False]),
    "centre": np.asfortranarray(CENTRE),
    "limits": np.array([-np.inf, np.inf]),
    "none": np.zeros(0),
    "no_rows": np.zeros((0, 3)),
    "no_columns": np.zeros((5, 0)),
    "no_integers": np.zeros(0, dtype=int),
    "undeclared": 1.5,
}
START = {"x": [0.3, -0.2], "M": CENTRE + 0.1, "sigma": 0.7, "s": [0.5, -0.25, -0.25], "undeclared": 1}
VARIANCES = np.array([DATA["spread"] ** 2] * 2 + [1.0] * 9)  # roughly, on the unconstrained scale

on_both = pytest.mark.parametrize("engine", ENGINES)


@pytest.fixture(scope="module", name="program")
def program_fixture(tmp_path_factory):
    """The program, with its folder, the cache and the temporary folder all under awkward names."""
    root = tmp_path_factory.mktemp("engines") / "año de Zoë"
    (root / "functions").mkdir(parents=True)
    (root / "functions/outer.stan").write_text('#include "functions/inner.stan"\n')
    (root / "functions/inner.stan").write_text("real kernel(vector z) { return -0.5 * dot_self(z); }\n")
    (root / "tiny.stan").write_text(PROGRAM)
    (root / "tmp").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSTANPY_CACHE", str(tmp_path_factory.getbasetemp() / "caché de Zoë"))
        patch.setenv("TMPDIR", str(root / "tmp"))
        patch.setattr("tempfile.tempdir", None)
        yield root / "tiny.stan"
    assert not list((root / "tmp").iterdir())


def run(program, engine, *, data=DATA, start=START, inv_metric=None, keep=None, output_dir=None, **options):
    chosen = SamplerSettings(**{"seed": 1, "quiet": True} | options)
    more = {"inv_metric": inv_metric, "keep": keep, "output_dir": output_dir}
    return sample(program, data, [start] * chosen.chains, chosen, engine, **more)

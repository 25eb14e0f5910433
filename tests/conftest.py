import dataclasses
import gc
import os
import signal

# One thread for each test process: the suite runs one process a core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Looking for garbage among all that the suite imports would take several percent of its time.
gc.set_threshold(20_000, 20, 20)

import numpy as np  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def shift_seeds(shift):
    """Move every seed of NumPy's generators and of Stan, to show that no test rests on a lucky one."""
    from geostanpy.bayes import engines

    default_rng, sample = np.random.default_rng, engines.sample

    def shifted_rng(seed=None):
        return default_rng(seed + shift if isinstance(seed, int) and seed >= 0 else seed)

    def shifted_sample(program, data, inits, settings, *rest, **options):
        moved = dataclasses.replace(settings, seed=(settings.seed + shift) % 2**32)
        return sample(program, data, inits, moved, *rest, **options)

    np.random.default_rng, engines.sample = shifted_rng, shifted_sample


if shift := int(os.environ.get("SEED_SHIFT", "0")):
    shift_seeds(shift)

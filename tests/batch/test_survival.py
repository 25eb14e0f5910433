import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
import support
from stan_engines import needs_cmdstan

pytestmark = pytest.mark.skipif(os.name != "posix", reason="kills processes by signal")

# Each job would run for ever, and says so once it has begun.
ENDLESS = """
import os, pathlib, signal, sys, geostanpy, toy_model
signal.signal(signal.SIGINT, signal.default_int_handler)
folder, engine, cores = sys.argv[1:]

def model(formula, data, *, seed):
    if engine == "none":
        toy_model.toy(formula, data, seed=seed, log=folder + "/log", pause=600)
    options = {"engine": engine, "chains": 1, "quiet": True}
    data = data.assign(y=data.x**2)
    geostanpy.stan_glm(formula, data, iter=4, **options)
    pathlib.Path(folder, "log", str(seed)).touch()
    geostanpy.stan_glm(formula, data, iter=10**9, warmup=10**9 - 10, **options)

try:
    geostanpy.fit_many(
        model, "y ~ x", toy_model.panel(4), by="year", cores=int(cores), output=folder + "/out", quiet=True
    )
except KeyboardInterrupt:
    sys.exit(130)
"""


def test_dask_equals_the_local_run_and_survives_kills():
    pytest.importorskip("distributed")
    command = [sys.executable, support.ROOT / "scripts" / "check_batch.py", "--fits", "16"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    assert "the batch completes with the same results" in result.stdout


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("engine", "name", "cores"),
    [
        *(("none", name, 2) for name in ("SIGINT", "SIGTERM", "SIGKILL")),
        ("embedded", "SIGTERM", 1),
        *(pytest.param("cmdstan", name, 2, marks=needs_cmdstan) for name in ("SIGINT", "SIGTERM", "SIGKILL")),
        pytest.param("cmdstan", "SIGTERM", 1, marks=needs_cmdstan),
    ],
)
def test_a_stopped_batch_leaves_nothing_behind(tmp_path, engine, name, cores):
    for folder in ("log", "tmp"):
        (tmp_path / folder).mkdir()
    number = getattr(signal, name)
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS, tmp_path, engine, str(cores)],
        cwd=support.ROOT / "tests" / "helpers",
        env=os.environ | {"TMPDIR": str(tmp_path / "tmp"), "JOBLIB_TEMP_FOLDER": str(tmp_path / "tmp")},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as run:
        family = []
        try:
            while len(list((tmp_path / "log").iterdir())) < cores:
                assert run.poll() is None, run.stderr.read()
                time.sleep(0.1)
            time.sleep(0.5)
            family = psutil.Process(run.pid).children(recursive=True)
            (os.killpg if name == "SIGINT" else os.kill)(run.pid, number)  # a terminal tells the whole group
            printed = run.communicate(timeout=60)[1]
            assert any(not any(map(alive, family)) or time.sleep(0.1) for _ in range(600))
        finally:
            for process in [run, *filter(alive, family)]:
                process.kill()
    assert run.returncode == (130 if name == "SIGINT" else -number)
    if name != "SIGKILL":
        assert all(line.startswith("Compiling") for line in printed.splitlines())
        assert not list((tmp_path / "tmp").iterdir())
        assert {path.name for path in (tmp_path / "out").rglob("*")} <= {"fits", ".lock"}

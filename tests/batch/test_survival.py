import os
import subprocess
import sys
import time

import pytest
import support

pytestmark = pytest.mark.skipif(os.name != "posix", reason="kills processes by signal")
psutil = pytest.importorskip("psutil")

SLOW_BATCH = """
import sys, geostanpy, toy_model
geostanpy.fit_many(
    toy_model.toy, "y ~ x", toy_model.panel(4), by="year", cores=2, pause=600, log=sys.argv[1], quiet=True
)
"""


def test_dask_equals_the_local_run_and_survives_kills():
    pytest.importorskip("distributed")
    command = [sys.executable, support.ROOT / "scripts" / "check_batch.py", "--fits", "16"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    assert "the batch completes with the same results" in result.stdout


def test_local_workers_do_not_outlive_a_killed_run(tmp_path):
    with subprocess.Popen([sys.executable, "-c", SLOW_BATCH, tmp_path], cwd=support.ROOT / "tests") as run:
        while not any(tmp_path.iterdir()) and run.poll() is None:
            time.sleep(0.1)
        run.kill()
    worker = int(next(tmp_path.iterdir()).name.split("-")[1])

    def alive():
        try:
            return psutil.Process(worker).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while alive() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not alive()

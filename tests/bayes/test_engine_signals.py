"""Ctrl-C and SIGTERM leave no process or file behind, on either engine."""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tiny_program
from stan_engines import needs_cmdstan
from tiny_program import DATA, START, on_both, run

program_fixture = tiny_program.program_fixture


def interrupt(program, engine, cue, ready=lambda: True, number=signal.SIGINT, **environment):
    """Start a fit that would never end, and send a signal to Python alone once `cue` is printed."""
    script = f"""
import signal, sys
from numpy import inf
from geostanpy.bayes.engines import SamplerSettings, sample
signal.signal(signal.SIGINT, signal.default_int_handler)
settings = SamplerSettings(warmup=10**8, seed=1, cores=2, refresh=100)
sample(sys.argv[1], {plain(DATA)}, [{plain(START)}] * 4, settings, {engine!r})
"""
    command = [sys.executable, "-c", script, program]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, env=os.environ | environment, text=True
    ) as process:
        try:
            seen = ""
            while cue not in seen:
                seen += (letter := process.stderr.read(1))
                assert letter, seen
            assert eventually(ready)
            process.send_signal(number)
            printed = process.communicate(timeout=60)[1]
            assert "KeyboardInterrupt" in printed if number == signal.SIGINT else "Traceback" not in printed
            assert process.returncode == -number
        finally:
            process.kill()


def plain(values):
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def eventually(condition):
    return any(condition() or time.sleep(0.1) for _ in range(600))


def processes_naming(text):
    listing = subprocess.run(["ps", "-Aww", "-o", "args="], capture_output=True, check=True).stdout
    return [line for line in listing.decode(errors="replace").splitlines() if text in line]


needs_ps = pytest.mark.skipif(os.name != "posix" or not shutil.which("ps"), reason="needs signals and ps")


@needs_ps
@on_both
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_behind(program, engine, number):
    run(program, engine, warmup=20, draws=5)
    mark = program.parents[2].as_posix() + "/"  # which holds both the program and the cache
    chains = 2 if engine == "cmdstan" else 0
    interrupt(program, engine, "it/s]\nSampling", lambda: len(processes_naming(mark)) == 1 + chains, number)
    assert not processes_naming(mark)
    assert not list((program.parent / "tmp").iterdir())


@needs_ps
@needs_cmdstan
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_compiler(program, tmp_path, number):
    scratch = tmp_path / "scratch"
    scratch.mkdir()

    def compiling():
        return any("-x c++" in line for line in processes_naming(str(scratch)))

    interrupt(
        program, "cmdstan", "Compiling", compiling, number, TMPDIR=str(scratch), GEOSTANPY_CACHE=str(tmp_path)
    )
    assert eventually(lambda: not processes_naming(str(scratch)))
    assert not list(scratch.iterdir())
    assert {path.suffix for path in (tmp_path / "cmdstan").iterdir()} <= {".lock"}

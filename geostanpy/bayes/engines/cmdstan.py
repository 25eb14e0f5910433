"""The CmdStan engine: a compiled program, with a process for each chain.

cmdstanpy compiles the program. The processes are started here, because ``CmdStanModel.sample`` cannot be
made to stop them, draws a bar for each chain, and copies the draws.
"""

import contextlib
import itertools
import os
import re
import subprocess
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Array
from .compilation import executable
from .installation import find_cmdstan
from .programs import Program, to_json
from .samples import Samples
from .settings import Progress, Settings

_ITERATION = re.compile(r"Iteration:\s+(\d+)")
# The echo of the arguments, which says nothing about a failure.
_ECHO = re.compile(r"\s*(\w+ = .*|\w+)?")
_BLOCK = 2**19  # numbers parsed at a time


def sample(
    program: Program,
    data: Mapping[str, Any],
    inits: Sequence[Mapping[str, Any]],
    settings: Settings,
    inv_metric: Array | None,
) -> Samples:
    """Run NUTS on CmdStan."""
    method = _sampler_arguments(settings, inv_metric is not None)
    with _workspace(program, data, quiet=not settings.report_every) as space, Progress(settings) as progress:
        if inv_metric is not None:
            space.write("metric.json", to_json({"inv_metric": inv_metric}))

        def run_chain(chain: int) -> None:
            init = space.write(f"init{chain}.json", to_json(inits[chain]))
            arguments = [f"id={chain + 1}", f"init={init}", "random", f"seed={settings.seed}"]
            # Fifteen digits lose next to nothing, and are read several times faster than seventeen.
            arguments += ["output", f"file={chain}.csv", "sig_figs=15", f"refresh={settings.report_every}"]
            space.run([*arguments, *method], lambda iteration: progress.report(chain, iteration))

        with ThreadPoolExecutor(settings.workers) as pool:
            try:
                running = {pool.submit(run_chain, chain) for chain in range(settings.chains)}
                while running:
                    finished, running = wait(running, timeout=0.2, return_when="FIRST_EXCEPTION")
                    for future in finished:
                        future.result()
            finally:
                space.stop()
        names, table = _read(
            [space.folder / f"{chain}.csv" for chain in range(settings.chains)], settings.kept
        )
    split = sum(name.endswith("__") for name in names)
    return Samples.from_tables(names[split:], table[..., split:], names, table, space.cmdstan.version)


def log_density(
    program: Program, data: Mapping[str, Any], values: Sequence[Mapping[str, Any]]
) -> list[tuple[float, Array]]:
    """Evaluate the log density and its gradient at each point."""
    results = []
    with _workspace(program, data, quiet=True) as space:
        for point in values:
            file = space.write("point.json", to_json(point))
            output = ["output", "file=density.csv", "sig_figs=17"]
            space.run([*output, "method=log_prob", f"constrained_params={file}", "jacobian=1"])
            row = _read([space.folder / "density.csv"], 1)[1][0, 0]
            results.append((row[0], row[1:]))
    return results


def _sampler_arguments(settings: Settings, has_metric: bool) -> list[str]:
    adapt = [f"engaged={int(settings.warmup > 0)}", f"delta={settings.adapt_delta}"]
    if has_metric and not settings.adapt_metric:
        adapt += ["init_buffer=0", "window=0", f"term_buffer={settings.warmup}"]
    return [
        *("method=sample", f"num_warmup={settings.warmup}", f"num_samples={settings.draws}"),
        *(f"thin={settings.thin}", "adapt", *adapt),
        *("algorithm=hmc", "engine=nuts", f"max_depth={settings.max_treedepth}"),
        *(f"metric={settings.stan_metric(has_metric)}", f"stepsize={settings.step_size or 1}"),
        *(["metric_file=metric.json"] if has_metric else []),
    ]


class _Workspace:
    """Runs of one program on one set of data. Files go by bare names, so CmdStan never sees an odd path."""

    def __init__(self, program: Program, quiet: bool, folder: Path) -> None:
        self.cmdstan = find_cmdstan()
        self.folder = folder
        self._executable = executable(program, self.cmdstan, quiet)
        self._processes: list[subprocess.Popen[str]] = []
        self._stopped = False
        self._lock = threading.Lock()

    def write(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text, encoding="utf-8")
        return name

    def run(self, arguments: list[str], report: Callable[[int], None] = lambda _: None) -> None:
        # Windows finds CmdStan's TBB library through PATH.
        libraries = self.cmdstan.home / "stan" / "lib" / "stan_math" / "lib" / "tbb"
        with self._lock:
            if self._stopped:
                return
            process = subprocess.Popen(
                [self._executable, "data", "file=data.json", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                env=os.environ | {"PATH": os.pathsep.join([str(libraries), *os.get_exec_path()])},
                encoding="utf-8",
                errors="replace",
            )
            self._processes.append(process)
        messages: deque[str] = deque(maxlen=20)
        with process:
            for line in process.stdout or ():
                if found := _ITERATION.match(line):
                    report(int(found[1]))
                elif not _ECHO.fullmatch(line.rstrip()):
                    messages.append(line)
        if process.returncode:
            raise RuntimeError(
                f"Stan failed with exit code {process.returncode}:\n{''.join(messages).rstrip()}"
            )

    def stop(self) -> None:
        """End the runs under way, and let no other start."""
        with self._lock:
            self._stopped = True
        for process in self._processes:
            process.kill()
            process.wait()


@contextlib.contextmanager
def _workspace(program: Program, data: Mapping[str, Any], quiet: bool) -> Iterator[_Workspace]:
    with tempfile.TemporaryDirectory(prefix="geostanpy-") as folder:
        space = _Workspace(program, quiet, Path(folder))
        space.write("data.json", to_json(data))
        try:
            yield space
        finally:
            space.stop()


def _read(files: list[Path], rows: int) -> tuple[list[str], Array]:
    """Read Stan CSV files, a few lines at a time, into one table of shape (files, rows, columns)."""
    for chain, file in enumerate(files):
        with file.open(encoding="utf-8", errors="replace") as stream:
            lines = (line for line in stream if not line.startswith(("#", "\n")))
            names = next(lines, "").strip().split(",")
            if chain == 0:
                table = np.empty((len(files), rows, len(names)))
            done = 0
            while block := list(itertools.islice(lines, max(1, _BLOCK // len(names)))):
                if not block[-1].endswith("\n"):
                    break
                table[chain, done : done + len(block)] = np.loadtxt(block, delimiter=",", ndmin=2)
                done += len(block)
        if done != rows:
            raise RuntimeError(
                f"CmdStan's output is cut short. If {file.parents[1]} is full, set TMPDIR to another disk."
            )
    return names, table

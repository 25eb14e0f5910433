"""The CmdStan engine: a compiled program, with a process for each chain.

cmdstanpy compiles the program. The processes are started here, because ``CmdStanModel.sample`` cannot be
made to stop them, draws a bar for each chain, and copies the draws.
"""

import contextlib
import itertools
import re
import subprocess
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import replacing
from ..._types import Array
from .compilation import executable, source_for
from .installation import CmdStan, find_cmdstan
from .output import free_stem, run_folder
from .programs import StanFile, to_json
from .samples import Samples, kept_columns
from .settings import Progress, SamplerSettings

_ITERATION = re.compile(r"Iteration:\s+(\d+)")
# The echo of the arguments, which says nothing about a failure.
_ECHO = re.compile(r"\s*(\w+ = .*|\w+)?")
_BLOCK = 2**19  # numbers parsed at a time


def sample(
    program: StanFile,
    data: Mapping[str, Any],
    inits: Sequence[Mapping[str, Any]],
    settings: SamplerSettings,
    inv_metric: Array | None,
    keep: Collection[str] | None,
    destination: Path | None = None,
) -> Samples:
    """Run NUTS on CmdStan, and leave its files in `destination` if there is one."""
    with _workspace(program, data, destination) as space, Progress(settings) as progress:
        metric = None if inv_metric is None else space.write("inv_metric", {"inv_metric": inv_metric})
        method = _sampler_arguments(settings, metric)
        files = [f"{space.stem}_{chain + 1}.csv" for chain in range(settings.chains)]

        def run_chain(chain: int) -> None:
            init = space.write(f"init{chain + 1}", inits[chain])
            arguments = [f"id={chain + 1}", f"init={init}", "random", f"seed={settings.seed}"]
            # Fifteen digits lose next to nothing, and are read several times faster than seventeen.
            arguments += ["output", f"file={files[chain]}", "sig_figs=15", f"refresh={settings.report_every}"]
            arguments += ["save_cmdstan_config=1"]  # cmdstanpy finds a fit by these files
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
        names, table = _read([space.folder / file for file in files], settings.kept, keep)
    split = sum(name.endswith("__") for name in names)
    return Samples.from_tables(names[split:], table[..., split:], names, table, space.cmdstan.version)


def log_density(
    program: StanFile, data: Mapping[str, Any], values: Sequence[Mapping[str, Any]]
) -> list[tuple[float, Array]]:
    """Evaluate the log density and its gradient at each point."""
    results = []
    with _workspace(program, data) as space:
        for point in values:
            file = space.write("point", point)
            output = ["output", "file=density.csv", "sig_figs=17"]
            space.run([*output, "method=log_prob", f"constrained_params={file}", "jacobian=1"])
            row = _read([space.folder / "density.csv"], 1)[1][0, 0]
            results.append((row[0], row[1:]))
    return results


def _sampler_arguments(settings: SamplerSettings, metric_file: str | None) -> list[str]:
    has_metric = metric_file is not None
    adapt = [f"engaged={int(settings.warmup > 0)}", f"delta={settings.adapt_delta}"]
    windows = (0, 0, settings.warmup) if has_metric and not settings.adapt_metric else settings.short_windows
    if windows:
        adapt += map("{}={}".format, ("init_buffer", "window", "term_buffer"), windows)
    if settings.warmup:
        adapt.append("save_metric=1")
    return [
        *("method=sample", f"num_warmup={settings.warmup}", f"num_samples={settings.draws}"),
        *(f"thin={settings.thin}", "adapt", *adapt),
        *("algorithm=hmc", "engine=nuts", f"max_depth={settings.max_treedepth}"),
        *(f"metric={settings.stan_metric(has_metric)}", f"stepsize={settings.step_size or 1}"),
        *([f"metric_file={metric_file}"] if has_metric else []),
    ]


class _Workspace:
    """Runs of one program on one set of data. Files go by bare names, so CmdStan never sees an odd path."""

    def __init__(self, cmdstan: CmdStan, compiled: Path, folder: Path, stem: str) -> None:
        self.cmdstan, self.folder, self.stem = cmdstan, folder, stem
        self._executable = compiled
        self._processes: list[subprocess.Popen[str]] = []
        self._stopped = False
        self._lock = threading.Lock()

    def write(self, role: str, values: Mapping[str, Any]) -> str:
        """Write an input file, and return its name."""
        name = f"{self.stem}.{role}.json"
        with replacing(self.folder / name) as partial:
            partial.write_text(to_json(values), encoding="utf-8")
        return name

    def run(self, arguments: list[str], report: Callable[[int], None] = lambda _: None) -> None:
        with self._lock:
            if self._stopped:
                return
            process = subprocess.Popen(
                [self._executable, "data", f"file={self.stem}.data.json", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                env=self.cmdstan.environment(),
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
def _workspace(
    program: StanFile, data: Mapping[str, Any], destination: Path | None = None
) -> Iterator[_Workspace]:
    cmdstan, program = find_cmdstan(), program.for_data(data)
    compiled = executable(program, cmdstan)
    with run_folder(destination) as folder:
        space = _Workspace(cmdstan, compiled, folder, free_stem(destination, program.path.stem))
        (folder / f"{space.stem}.stan").write_text(source_for(program, cmdstan), encoding="utf-8")
        space.write("data", data)
        try:
            yield space
        finally:
            space.stop()


def _read(files: list[Path], rows: int, keep: Collection[str] | None = None) -> tuple[list[str], Array]:
    """Read Stan CSV files, a few lines at a time, into one table of shape (files, rows, columns)."""
    for chain, file in enumerate(files):
        with file.open(encoding="utf-8", errors="replace") as stream:
            lines = (line for line in stream if not line.startswith(("#", "\n")))
            names = next(lines, "").strip().split(",")
            if chain == 0:
                wanted = None if keep is None else {*keep, *(name for name in names if name.endswith("__"))}
                columns = kept_columns(names, wanted)
                table = np.empty((len(files), rows, len(columns)))
            done = 0
            while block := list(itertools.islice(lines, max(1, _BLOCK // len(names)))):
                if not block[-1].endswith("\n"):
                    break
                table[chain, done : done + len(block)] = np.loadtxt(
                    block, delimiter=",", ndmin=2, usecols=columns
                )
                done += len(block)
        if done != rows:
            raise RuntimeError(
                f"CmdStan's output is cut short. If {file.parents[1]} is full, make room there, or set "
                "TMPDIR (or `output_dir`, if given) to another disk."
            )
    return [names[column] for column in columns], table

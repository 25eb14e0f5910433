"""Spread jobs over local processes or a Dask cluster, and yield each outcome as it arrives.

Only a few tasks exist at a time, and no worker writes a file, so a cluster needs no shared disk.
"""

import functools
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, contextmanager
from itertools import islice
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import joblib

from .._files import remove_partial_files, scratch_folder
from .._runtime import held_signals
from .jobs import Job
from .worker import JobOutcome, Task, environment, run

_DIED = "The process running this job died, perhaps for lack of memory. Run it with fewer workers."


def run_locally(
    jobs: list[Job], task: Callable[[Job], Task], cores: int
) -> Generator[JobOutcome, None, None]:
    """Run jobs on `cores` cores in all. Where there are fewer jobs than cores, each job gets several."""
    workers = min(cores, len(jobs))
    if workers <= 1:
        yield from (run(task(job), cores) for job in jobs)
        return
    unfinished = {job.name: job for job in jobs}
    started: dict[str, Job] = {}

    def calls(chosen: list[Job]) -> Iterator[Any]:
        for job in chosen:
            started[job.name] = job
            yield joblib.delayed(_run_for)(os.getpid(), scratch, task(job), cores // workers)

    def outcomes(chosen: list[Job]) -> Generator[JobOutcome, None, None]:
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        results = None
        try:
            with _starting_workers():
                results = pool(calls(chosen))
            for outcome in results:
                del unfinished[outcome.name]
                yield outcome
        finally:
            if results is not None:
                with held_signals(), warnings.catch_warnings(action="ignore"):  # of the jobs cancelled
                    results.close()

    # Stopped workers are killed outright, so their temporary files are kept where this process finds them.
    with scratch_folder() as scratch:
        try:
            while unfinished:
                try:
                    yield from outcomes(list(unfinished.values()))
                except BrokenExecutor:
                    # A death breaks the whole pool. To find the cause, repeat alone each job under way.
                    for job in [job for name, job in started.copy().items() if name in unfinished]:
                        try:
                            yield from outcomes([job])
                        except BrokenExecutor as error:
                            yield JobOutcome.failure(unfinished.pop(job.name).name, error, _DIED)
        finally:
            for job in started.values():
                if job.name in unfinished and isinstance(files := job.arguments.get("output_dir"), str):
                    remove_partial_files(Path(files).expanduser())


@contextmanager
def _starting_workers() -> Iterator[None]:
    """Start processes deaf to Ctrl-C, which a terminal sends to them all. It is for this one to stop them."""
    # The helpers that clear up a pool's locks and folders after a signal need not warn that they do so.
    filters = ",".join(filter(None, [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"]))
    with held_signals(), environment(PYTHONWARNINGS=filters), ExitStack() as stack:
        if sys.platform != "win32":
            resource_tracker.ensure_running()  # starting it would undo the mask
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _run_for(parent: int, scratch: Path, task: Task, cores: int) -> JobOutcome:
    if os.getpid() == parent:  # joblib runs in the calling process where it cannot start others
        return run(task, cores)
    _exit_with(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    before, tempfile.tempdir = tempfile.tempdir, str(scratch)
    try:
        return run(task, cores)
    finally:
        tempfile.tempdir = before


@functools.cache
def _exit_with(parent: int) -> None:
    """End this worker, and any chains that it runs, when the process that started it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def run_on_dask(
    jobs: list[Job], task: Callable[[Job], Task], client: Any
) -> Generator[JobOutcome, None, None]:
    """Run jobs through a Dask client or scheduler address. Dask repeats the work of a lost worker."""
    try:
        import distributed
    except ImportError as error:
        raise ValueError('`client` needs Dask. Install it with `pip install "dask[distributed]"`.') from error
    if not isinstance(client, str | distributed.Client):
        raise ValueError(f"`client` must be a Dask Client or a scheduler's address, not {client!r}.")
    waiting = iter(jobs)
    names: dict[Any, str] = {}
    with ExitStack() as stack:
        if isinstance(client, str) and jobs:
            client = stack.enter_context(distributed.Client(client, set_as_default=False))
        stack.callback(lambda: [future.release() for future in names])
        while jobs:
            for job in islice(waiting, max(0, 2 * len(client.nthreads()) + 2 - len(names))):
                # As a closure, the task is opaque to Dask, which would search its arguments for others.
                future = client.submit(functools.partial(_run_on_worker, task(job)), pure=False)
                names[future] = job.name
            if not names:
                return
            for future in _finished(client, names):
                yield _outcome(future, names.pop(future))
                future.release()


def _finished(client: Any, futures: Any) -> Any:
    import distributed

    with client.as_current():
        return distributed.wait(list(futures), return_when="FIRST_COMPLETED").done


def _outcome(future: Any, name: str) -> JobOutcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        return JobOutcome.failure(name, error, _DIED)
    except CancelledError as error:
        raise ConnectionError("The Dask cluster stopped. Run the batch again to finish it.") from error


def _run_on_worker(task: Task) -> JobOutcome:
    from distributed import get_worker

    return run(task, get_worker().state.nthreads)

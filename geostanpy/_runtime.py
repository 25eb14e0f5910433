"""What every long task shares: its cores, random numbers, progress bar, cache and signals."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ._errors import check_integer
from ._types import Seed

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_SERIAL = ContextVar("serial", default=False)  # whether `in_threads` must keep to the calling thread
_CORES: ContextVar[int | None] = ContextVar("cores", default=None)  # as set by `using_cores`
_LONG = 50  # items that deserve a progress bar
_Result = TypeVar("_Result")


def core_count(cores: int | None = None) -> int:
    """Return `cores`, checked; by default ``GEOSTANPY_CORES``, or else the cores this process may use."""
    if cores is not None:
        return check_integer(cores, "cores")
    if limit_of_call := _CORES.get():
        return limit_of_call
    if limit := os.environ.get("GEOSTANPY_CORES", "").strip():
        return check_integer(int(limit) if limit.isdecimal() else limit, "GEOSTANPY_CORES")
    import joblib

    return joblib.cpu_count()


@contextmanager
def using_cores(cores: int | None) -> Iterator[None]:
    """Make a call's `cores` the default of `core_count`, for work that lies many calls below it."""
    token = _CORES.set(_CORES.get() if cores is None else core_count(cores))
    try:
        yield
    finally:
        _CORES.reset(token)


def in_threads(
    function: Callable[[Any], _Result],
    items: Sequence[Any],
    cores: int | None = None,
    quiet: bool | None = True,
) -> list[_Result]:
    """Return ``[function(item) for item in items]``, computed on up to `core_count` threads.

    The results do not depend on the number of threads, provided that `items` do not, and that `function`
    shares no random generator: BLAS keeps to one thread throughout. An error or Ctrl-C drops the items that
    have not begun, so each should be short. `quiet` is that of `progress_bar`.
    """
    if len(items) < 2 or _SERIAL.get():
        return [function(item) for item in items]
    threads = min(core_count(cores), len(items))

    def collect(results: Iterator[_Result]) -> list[_Result]:
        return list(
            results if len(items) < _LONG else progress_bar(None, quiet, iterable=results, total=len(items))
        )

    with one_thread():
        if threads == 1:
            return collect(map(function, items))
        context = copy_context()  # carries `_SERIAL` and NumPy's errstate into the threads
        pool = ThreadPoolExecutor(threads)
        try:
            return collect(pool.map(lambda item: context.copy().run(function, item), items))
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS and `in_threads` to one thread for a while."""
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController()
    several = any(library["num_threads"] != 1 for library in libraries.info())
    token = _SERIAL.set(True)
    try:
        with libraries.limit(limits=1) if several else nullcontext():
            yield
    finally:
        _SERIAL.reset(token)


def generator(seed: Seed) -> np.random.Generator:
    """Return the source of random numbers for a user's `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        return np.random.default_rng(check_integer(seed, "seed", 0))


def progress_bar(label: str | None, quiet: bool | None, **options: Any) -> Any:
    """Return a tqdm bar that appears only once the work has taken two seconds, and then leaves no trace.

    Unless `quiet` it shows, but only on a terminal or in a notebook. `options` override these defaults.
    """
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        **{"desc": label, "disable": bool(quiet) or not watched, "delay": 2, "leave": False} | options
    )


def cache_directory() -> Path:
    """Return the per-user cache: ``GEOSTANPY_CACHE``, or else the platform's usual place."""
    import platformdirs

    folder = os.environ.get("GEOSTANPY_CACHE") or platformdirs.user_cache_dir("geostanpy", appauthor=False)
    return Path(folder).expanduser().absolute()


class _Terminated(BaseException):
    """Unwinds the stack of a process that was told to end."""


@contextmanager
def _handling(numbers: list[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Handle some signals for a while. Python allows that in the main thread only."""
    main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if main}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Let SIGTERM or SIGHUP run the block's clean-up before it ends the process, as it would have at once.

    A signal that the program handles or ignores is left to it.
    """
    received: list[int] = []

    def unwind(number: int, _frame: Any) -> None:
        received.append(number)
        if len(received) == 1:  # a second must not cut the clean-up short
            raise _Terminated

    try:
        with _handling([n for n in _TERMINATING if signal.getsignal(n) is signal.SIG_DFL], unwind):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])
            raise SystemExit(128 + received[0])  # a container's first process outlives the signal


@contextmanager
def held_signals() -> Iterator[list[int]]:
    """Put off Python's handlers of Ctrl-C and termination until the block ends; give the signals waiting."""
    waiting: list[int] = []
    handled = [number for number in (signal.SIGINT, *_TERMINATING) if callable(signal.getsignal(number))]
    try:
        with _handling(handled, lambda number, _frame: waiting.append(number)):
            yield waiting
    finally:
        for number in dict.fromkeys(waiting):
            signal.raise_signal(number)

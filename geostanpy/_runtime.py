"""What every long task shares: its cores, random numbers, progress bar, cache and signals."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ._errors import check_integer
from ._types import Seed

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_SERIAL = ContextVar("serial", default=False)  # whether `in_threads` must keep to the calling thread
_PINNED = ContextVar("pinned", default=False)  # whether BLAS is already kept to one thread
_CORES: ContextVar[int | None] = ContextVar("cores", default=None)  # as set by `using_cores`
_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)  # set when a pool must end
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
    with _holding(_CORES, _CORES.get() if cores is None else core_count(cores)):
        yield


def in_threads(
    function: Callable[[Any], _Result],
    items: Sequence[Any],
    cores: int | None = None,
    quiet: bool | None = True,
) -> list[_Result]:
    """Return ``[function(item) for item in items]``, computed on up to `core_count` threads.

    The results do not depend on the number of threads, provided that `items` do not, and that `function`
    shares no random generator: BLAS keeps to one thread throughout. An error or Ctrl-C drops the items that
    have not begun, and ends the others at their next `checkpoint`. `quiet` is that of `progress_bar`.
    """
    if len(items) < 2 or _SERIAL.get():
        return [_checked(function, item) for item in items]
    results: list[Any] = [None] * len(items)
    places, stop = iter(range(len(items))), threading.Event()

    def work(processors: set[int]) -> None:
        try:
            with _bound_to(processors):
                for place in places:  # each thread takes the next item that is left
                    results[place] = _checked(function, items[place])
                    bar.update()
        except CancelledError:  # another thread has the reason
            pass
        except BaseException:
            stop.set()
            raise

    own, *others = _shares_of_processors(min(core_count(cores), len(items)))
    with (
        progress_bar(None, quiet or len(items) < _LONG, total=len(items)) as bar,
        one_thread(),
        _holding(_STOP, stop),
        ThreadPoolExecutor(len(others) or 1) as pool,
    ):
        try:
            # A copy of the context carries these settings and NumPy's errstate into each thread.
            futures = [pool.submit(copy_context().run, work, processors) for processors in others]
            work(own)
            for future in futures:
                future.result()
        finally:
            stop.set()
    return results


def _shares_of_processors(threads: int) -> list[set[int]]:
    """Divide the processors that may be used among some threads; an empty share means any of them.

    Threads that often wake each other, as they do for the interpreter's lock, may else be left on one.
    """
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if not 1 < threads <= len(allowed):
        return [set()] * threads
    return [set(allowed[k::threads]) for k in range(threads)]


@contextmanager
def _bound_to(processors: set[int]) -> Iterator[None]:
    """Keep the calling thread to some processors for a while, if the system allows."""
    with ExitStack() as stack:
        if processors and hasattr(os, "sched_setaffinity"):
            with suppress(OSError):
                before = os.sched_getaffinity(0)
                os.sched_setaffinity(0, processors)
                stack.callback(os.sched_setaffinity, 0, before)
        yield


def _checked(function: Callable[[Any], _Result], item: Any) -> _Result:
    checkpoint()
    return function(item)


def checkpoint() -> None:
    """In a thread of `in_threads`, give up the item if another has failed or the user has pressed Ctrl-C."""
    if (stop := _STOP.get()) is not None and stop.is_set():
        raise CancelledError


@contextmanager
def _holding(variable: ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@lru_cache(maxsize=1)
def _thread_pools(_modules: int) -> Any:
    """Find the loaded libraries' thread pools. That is slow, and new ones come only with new modules."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread for a while, which leaves the cores to `in_threads`."""
    if _PINNED.get():
        yield
        return
    libraries = _thread_pools(len(sys.modules))
    several = any(library["num_threads"] != 1 for library in libraries.info())
    with _holding(_PINNED, True), libraries.limit(limits=1) if several else nullcontext():
        yield


def without_threads() -> AbstractContextManager[None]:
    """Keep `in_threads` to the calling thread for a while, and leave BLAS as it is."""
    return _holding(_SERIAL, True)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS and `in_threads` to one thread for a while."""
    with one_blas_thread(), without_threads():
        yield


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property:
        """As in Python 3.12. That of 3.11 has one lock for all instances, so threads would take turns."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self.function, self.__doc__ = function, function.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.function.__name__, self.function(instance))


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

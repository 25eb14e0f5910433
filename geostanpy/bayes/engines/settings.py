"""The sampler's settings, and the progress bar they ask for."""

import threading
from dataclasses import dataclass
from typing import Any, Self

from ..._errors import check_between, check_choice, check_integer
from ..._runtime import core_count, progress_bar

_MINIMA = {"chains": 1, "warmup": 0, "draws": 1, "thin": 1, "seed": 0, "max_treedepth": 1}
_OPTIONAL_MINIMA = {"cores": 1, "refresh": 0}
# Stan counts iterations in a C int.
_MAXIMA = {"chains": 1024, "warmup": 2**30, "draws": 2**30 - 1, "thin": 2**30, "seed": 2**32 - 1}
#: Stan's own schedule needs this many iterations, and leaves the metric alone in a shorter warm-up.
FULL_WARMUP = 150


@dataclass(frozen=True, kw_only=True)
class SamplerSettings:
    """How to run NUTS; the same on both engines.

    Parameters
    ----------
    chains, warmup, draws, thin : int
        Each chain runs `warmup` and then `draws` iterations, and keeps every `thin`-th of the latter.
    seed : int
        From 0 to 2**32 - 1.
    cores : int, optional
        Chains to run at once. By default ``GEOSTANPY_CORES``, or else the cores this process may use.
    adapt_delta, max_treedepth, metric, step_size
        As in Stan. `step_size` is where adaptation starts, or the step size itself without warm-up.
    adapt_metric : bool
        If false, warm-up adapts only the step size and keeps the unit or supplied metric.
    refresh : int, optional
        Iterations between updates of the progress bar; 0 hides it.
    quiet : bool
        Hide the progress bar.
    """

    chains: int = 4
    warmup: int = 1000
    draws: int = 1000
    thin: int = 1
    seed: int
    cores: int | None = None
    adapt_delta: float = 0.8
    max_treedepth: int = 10
    metric: str = "diag_e"
    step_size: float | None = None
    adapt_metric: bool = True
    refresh: int | None = None
    quiet: bool = False

    def __post_init__(self) -> None:
        for name, minimum in (_MINIMA | _OPTIONAL_MINIMA).items():
            if name in _MINIMA or getattr(self, name) is not None:
                object.__setattr__(self, name, check_integer(getattr(self, name), name, minimum))
        for name, maximum in _MAXIMA.items():
            if (value := getattr(self, name)) > maximum:
                hint = " Four are usual; for more draws, raise `iter`." if name == "chains" else ""
                argument = "iter" if name == "draws" else name
                raise ValueError(f"`{argument}` must be at most {maximum:,}, not {value:,}.{hint}")
        check_between(self.adapt_delta, "adapt_delta", 0, 1)
        check_choice(self.metric, ["diag_e", "dense_e"], "metric")
        if self.step_size is not None:
            check_between(self.step_size, "step_size", 0)

    @property
    def kept(self) -> int:
        """Draws stored for each chain."""
        return -(-self.draws // self.thin)

    @property
    def workers(self) -> int:
        """Chains that run at once."""
        return min(self.chains, core_count(self.cores))

    @property
    def report_every(self) -> int:
        """Iterations between reports of progress; 0 if there is no bar."""
        if self.quiet:
            return 0
        return max(1, (self.warmup + self.draws) // 100) if self.refresh is None else self.refresh

    @property
    def short_windows(self) -> tuple[int, int, int] | None:
        """Split a warm-up too short for Stan's schedule: to settle, to learn variances, to tune the step."""
        if not (self.adapt_metric and self.metric == "diag_e" and 100 <= self.warmup < FULL_WARMUP):
            return None
        return 25, self.warmup - 60, 35

    def stan_metric(self, supplied: bool) -> str:
        """Name the metric to ask Stan for, given whether an initial one is supplied."""
        return self.metric if self.adapt_metric or supplied else "unit_e"


class Progress:
    """One bar for all chains, which may report from any thread."""

    def __init__(self, settings: SamplerSettings) -> None:
        total = settings.chains * (settings.warmup + settings.draws)
        options: dict[str, Any] = {"total": total, "delay": 0, "leave": True}
        if settings.report_every and settings.refresh:  # asked for, so shown in a log file too
            options["disable"] = False
        self._bar = progress_bar("Sampling", not settings.report_every, **options)
        self._done = [0] * settings.chains
        self._lock = threading.Lock()

    def report(self, chain: int, iterations: int) -> None:
        """Record how many iterations a chain (counted from 0) has made so far."""
        with self._lock:
            self._bar.update(iterations - self._done[chain])
            self._done[chain] = iterations

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

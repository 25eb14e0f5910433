"""The embedded engine: stanli interprets the program in this process, with a thread for each chain.

``stanli.Model.sample`` reports progress only by printing, and holds every draw three times. So this module
calls the C function beneath it, through stanli's private bindings; that is why its version is pinned.
"""

import contextlib
import ctypes
import functools
import re
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import stanli
from stanli import _dptr as pointer
from stanli import _lib as library

from ..._files import replacing
from ..._runtime import cache_directory, held_signals
from ..._types import Array
from .programs import StanFile, to_json
from .samples import Samples, kept_columns, variables
from .settings import FULL_WARMUP, Progress, SamplerSettings

# stanli has no options for the adaptation windows, but leaves the metric alone in a warm-up this short.
_STEP_SIZE_ONLY = FULL_WARMUP - 1
# The most numbers that one call stores, over all chains: 32 MB.
_BLOCK = 2**22
_STEP_SIZE = stanli.SAMPLER_COLUMNS.index("stepsize__")
# Stan's derivatives need a stack for each thread. stanli makes one for the thread that loads it and for those
# that it starts, but runs a lone worker on the caller's thread, where the lack of one crashes the process.
_LOADED_BY_MAIN = threading.current_thread() is threading.main_thread()


def sample(
    program: StanFile,
    data: Mapping[str, Any],
    inits: Sequence[Mapping[str, Any]],
    settings: SamplerSettings,
    inv_metric: Array | None,
    keep: Collection[str] | None,
) -> Samples:
    """Run NUTS on stanli, in blocks of draws so that its copies of them stay small."""
    model = _build(program, data, settings.seed)
    names = _column_names(model)
    columns = kept_columns(names, keep)
    positions = _unconstrain(model, inits)
    table = np.empty((settings.chains, settings.kept, len(columns)))
    stats = np.empty((settings.chains, settings.kept, len(stanli.SAMPLER_COLUMNS)))
    block = max(1, _BLOCK // (settings.chains * max(1, len(names))))
    with Progress(settings) as progress:
        chains = _Chains(model, len(names), settings, positions, inv_metric, progress)
        warmup = settings.warmup
        if settings.short_windows:
            settle, window, warmup = settings.short_windows
            chains.advance(settle - 1, 1)
            chains.learn_variances(window, block)
        while inv_metric is not None and not settings.adapt_metric and warmup > _STEP_SIZE_ONLY:
            # The last stage sets the step size, so it gets the most.
            stage = min(_STEP_SIZE_ONLY, max(25, warmup - _STEP_SIZE_ONLY))
            chains.advance(stage - 1, 1)
            warmup -= stage
        for start in range(0, settings.kept, block):
            rows = np.s_[:, start : start + block]
            draws = min(block * settings.thin, settings.draws - start * settings.thin)
            values, statistics = chains.advance(0 if start else warmup, draws, settings.thin)[1:]
            table[rows], stats[rows] = values[: settings.chains, :, columns], statistics[: settings.chains]
    kept = [names[column] for column in columns]
    return Samples.from_tables(kept, table, stanli.SAMPLER_COLUMNS, stats, stanli.__version__)


def log_density(
    program: StanFile, data: Mapping[str, Any], values: Sequence[Mapping[str, Any]]
) -> list[tuple[float, Array]]:
    """Evaluate the log density and its gradient at each point."""
    model = _build(program, data, seed=1)
    return [model.log_prob_grad(point) for point in _unconstrain(model, values)]


def evaluator(program: StanFile, data: Mapping[str, Any]) -> Callable[[Any], dict[str, Array]]:
    """Build a model once, and return the function from points to the values of its variables."""
    model = _build(program, data, seed=1)
    names, size = _column_names(model), model.n_unconstrained
    write = library.stanli_wa_row if library.stanli_wa_n_columns(model._m) else library.stanli_constrain

    def evaluate(points: Any) -> dict[str, Array]:
        rows = points if isinstance(points, np.ndarray) else _unconstrain(model, points).reshape(-1, size)
        if rows.ndim != 2 or rows.shape[1] != size:
            raise ValueError(f"The points must have shape (points, {size}), not {rows.shape}.")
        table = np.empty((len(rows), len(names)))
        for row, values in zip(np.ascontiguousarray(rows, dtype=float), table, strict=True):
            if write(ctypes.c_void_p(model._m), pointer(row), pointer(values)):
                values[:] = np.nan
        return variables(names, table)

    return evaluate


def _build(program: StanFile, data: Mapping[str, Any], seed: int) -> stanli.Model:
    model = stanli.Model(mir=_compile(program), data=to_json(data), seed=seed)
    # stanli checks only how many elements an array has, and would scramble a transposed matrix.
    for name, sizes in program.data_sizes().items():
        shape = np.shape(data.get(name, []))
        wanted = [int(size) if size.isdecimal() else data.get(size) for size in sizes]
        fits = len(shape) == len(sizes) and all(w in (None, s) for w, s in zip(wanted, shape, strict=True))
        if all(shape) and not fits:
            raise RuntimeError(
                f"Stan declares `{name}` with sizes [{', '.join(sizes)}], and was given {shape}."
            )
    return model


@functools.lru_cache(maxsize=32)
def _compile(program: StanFile) -> str:
    """Return stanc's intermediate form of a program. It is kept on disk too, where that is possible."""
    path = cache_directory() / "embedded" / f"{program.cache_name(stanli.__version__, stanli.build_id())}.mir"
    with contextlib.suppress(OSError):
        return path.read_bytes().decode()
    mir = stanli.stan_to_mir(program.path.read_text(encoding="utf-8"), program.path.parent)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            partial.write_bytes(mir.encode())
    return mir


def _unconstrain(model: stanli.Model, points: Sequence[Mapping[str, Any]]) -> Array:
    """Unconstrain each point. As in CmdStan, spare names are ignored and empty parameters are optional."""
    declared = {name.partition("[")[0] for name in model.constrained_names}
    empty: dict[str, list[float]] = {}
    rows: list[Array] = []
    while len(rows) < len(points):
        given = {name: value for name, value in points[len(rows)].items() if name in declared}
        try:
            rows.append(model.unconstrain(to_json(given | empty)))
        except ValueError as error:
            absent = re.search(r"no starting value for parameter (\w+)", str(error))
            if not absent or absent[1] in declared or absent[1] in empty:
                raise RuntimeError(str(error)) from None
            empty[absent[1]] = []
    return np.array(rows)


def _column_names(model: stanli.Model) -> list[str]:
    if count := library.stanli_wa_n_columns(model._m):
        name = library.stanli_wa_column_name
    else:
        count, name = library.stanli_n_constrained(model._m), library.stanli_constrained_name
    return [name(model._m, column).decode() for column in range(count)]


def _options(kind: Any, initialise: Any, **values: Any) -> Any:
    """Return one of stanli's option structs, with its own defaults in the fields not given."""
    options = kind()
    initialise(ctypes.byref(options))
    for name, value in values.items():
        getattr(options, name)  # a field that stanli lacks must not pass as a new attribute
        setattr(options, name, value)
    return options


class _Chains:
    """Chains that go on from where they stopped, each with its own step size and metric."""

    def __init__(
        self,
        model: stanli.Model,
        columns: int,
        settings: SamplerSettings,
        positions: Array,
        inv_metric: Array | None,
        progress: Progress,
    ) -> None:
        self.model, self.columns, self.settings, self.progress = model, columns, settings, progress
        # Elsewhere stanli must start threads, which takes two workers and, for one chain, a spare.
        fewest = 1 if _LOADED_BY_MAIN and threading.current_thread() is threading.main_thread() else 2
        self.count, self.workers = max(fewest, settings.chains), max(fewest, settings.workers)
        self.positions = np.resize(positions, (self.count, positions.shape[1]))
        self.step_sizes = np.full(self.count, settings.step_size or 1.0, dtype=float)
        self.metric = settings.stan_metric(inv_metric is not None)
        size = model.n_unconstrained
        unit = np.eye(size) if self.metric == "dense_e" else np.ones(size)
        if inv_metric is not None and inv_metric.shape != unit.shape:
            raise RuntimeError(
                f"The inverse metric has shape {inv_metric.shape}, and Stan needs {unit.shape}."
            )
        self.inv_metrics = np.array([unit if inv_metric is None else inv_metric] * self.count)
        self.iterations = 0
        self.first_id = 1  # an id selects a stream of random numbers, so none is used twice

    def learn_variances(self, draws: int, block: int) -> None:
        """Set each chain's metric from its next draws, shrunk as Stan shrinks it."""
        origin = self.positions[:, None]
        sums = np.zeros((2, *self.positions.shape))
        for start in range(0, draws, block):
            moves = self.advance(0, min(block, draws - start))[0] - origin
            sums += moves.sum(axis=1), (moves**2).sum(axis=1)
        variances = (sums[1] - sums[0] ** 2 / draws) / (draws - 1)
        self.inv_metrics = (draws * variances + 5e-3) / (draws + 5)
        self.step_sizes[:] = 1.0

    def advance(self, warmup: int, draws: int, thin: int = 1) -> tuple[Array, Array, Array]:
        """Adapt for `warmup` iterations and go on for `draws`; return positions, values and statistics."""
        settings = self.settings
        options = _options(
            stanli._SampleOpts,
            library.stanli_sample_opts_init,
            seed=settings.seed,
            chains=self.count,
            chain_id=self.first_id,
            warmup=warmup,
            samples=draws,
            thin=thin,
            delta=settings.adapt_delta,
            max_depth=settings.max_treedepth,
            inits=pointer(self.positions),
            num_threads=self.workers,
        )
        shape = (self.count, library.stanli_n_stored_draws(options))
        positions = np.empty((*shape, self.model.n_unconstrained))
        stats = np.empty((*shape, len(stanli.SAMPLER_COLUMNS)))
        table = np.empty((*shape, self.columns))
        tuning, _kept_alive = self._tuning(adapt=warmup > 0)
        self._run(options, tuning, positions, stats, table)
        stats[:, :, _STEP_SIZE] = self.step_sizes[:, None]
        self.positions = positions[:, -1].copy()
        self.iterations += warmup + draws
        self.first_id += settings.chains
        return positions, table, stats

    def _tuning(self, adapt: bool) -> tuple[ctypes.Structure, Array]:
        """Return the options for step size and metric, and an array that must live as long as they do."""
        metric = self.metric
        new = functools.partial(_options, stanli._MetricOpts, library.stanli_metric_opts_init)
        if adapt:
            initial = self.inv_metrics.copy()
            options = new(step_size=np.median(self.step_sizes[: self.settings.chains]), adapt_engaged=True)
            options.adapted_step_size = pointer(self.step_sizes)
            if metric != "unit_e":
                options.inv_metric, options.adapted_inv_metric = pointer(initial), pointer(self.inv_metrics)
        else:
            # stanli takes one step size for all chains, but a metric for each; and steps of size e
            # under the inverse metric M trace the same path as steps of size 1 under e^2 M.
            pairs = zip(self.step_sizes, self.inv_metrics, strict=True)
            initial = np.array([e**2 * (M + M.T) / 2 for e, M in pairs])
            options = new(inv_metric=pointer(initial), step_size=1.0, adapt_engaged=False)
            metric = "diag_e" if metric == "unit_e" else metric
        options.metric = stanli._METRICS.index(metric)
        return options, initial

    def _run(self, options: ctypes.Structure, tuning: ctypes.Structure, *outputs: Array) -> None:
        def report(chain_id: int, iteration: int, *_: Any) -> None:
            if (chain := chain_id - self.first_id) < self.settings.chains:
                self.progress.report(chain, self.iterations + iteration)

        callback = stanli._SampleProgressCallback(report)
        reports = (stanli._SampleReport * self.count)()
        interrupted, message = ctypes.c_int(0), ctypes.create_string_buffer(4096)
        # An exception raised in a callback would be lost, so signals wait while the chains stop.
        with held_signals() as waiting:
            poll = stanli._SamplePollCallback(lambda _: len(waiting))
            failed = library.stanli_sample_multi_metric(
                *(self.model._m, options, tuning, self.settings.report_every),
                *map(pointer, outputs),
                *(callback, None, poll, None, interrupted, reports, message, len(message)),
            )
        if interrupted.value:  # the program's own handler returned, but the chains are cut short
            raise KeyboardInterrupt
        if failed:
            raise RuntimeError(f"Stan failed: {message.value.decode(errors='replace')}")

"""The embedded engine: stanli interprets the program in this process, with a thread for each chain.

``stanli.Model.sample`` reports progress only by printing, and holds every draw three times. So this module
calls the C function beneath it, through stanli's private bindings; that is why its minor version is pinned.
"""

import contextlib
import ctypes
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import stanli
from stanli import _dptr as pointer
from stanli import _lib as library

from ..._files import replacing
from ..._runtime import cache_directory
from ..._types import Array
from .programs import Program, to_json
from .samples import Samples
from .settings import Progress, Settings

# stanli has no options for the adaptation windows, but leaves the metric alone in a warm-up this short.
_STEP_SIZE_ONLY = 149
# The most numbers that one call stores, over all chains: 32 MB.
_BLOCK = 2**22
_STEP_SIZE = stanli.SAMPLER_COLUMNS.index("stepsize__")


def sample(
    program: Program,
    data: Mapping[str, Any],
    inits: Sequence[Mapping[str, Any]],
    settings: Settings,
    inv_metric: Array | None,
) -> Samples:
    """Run NUTS on stanli, in blocks of draws so that its copies of them stay small."""
    model = _build(program, data, settings.seed)
    names = _column_names(model)
    positions = _unconstrain(model, inits)
    table = np.empty((settings.chains, settings.kept, len(names)))
    stats = np.empty((settings.chains, settings.kept, len(stanli.SAMPLER_COLUMNS)))
    block = max(1, _BLOCK // (settings.chains * max(1, len(names))))
    with Progress(settings) as progress:
        chains = _Chains(model, len(names), settings, positions, inv_metric, progress)
        warmup = settings.warmup
        while inv_metric is not None and not settings.adapt_metric and warmup > _STEP_SIZE_ONLY:
            stage = min(_STEP_SIZE_ONLY, warmup // 2)
            chains.advance(stage - 1, 1)
            warmup -= stage
        for start in range(0, settings.kept, block):
            rows = np.s_[:, start : start + block]
            draws = min(block * settings.thin, settings.draws - start * settings.thin)
            table[rows], stats[rows] = chains.advance(0 if start else warmup, draws)
    return Samples.from_tables(names, table, stanli.SAMPLER_COLUMNS, stats, stanli.__version__)


def log_density(
    program: Program, data: Mapping[str, Any], values: Sequence[Mapping[str, Any]]
) -> list[tuple[float, Array]]:
    """Evaluate the log density and its gradient at each point."""
    model = _build(program, data, seed=1)
    return [model.log_prob_grad(point) for point in _unconstrain(model, values)]


def _build(program: Program, data: Mapping[str, Any], seed: int) -> stanli.Model:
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
def _compile(program: Program) -> str:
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


class _Chains:
    """Chains that go on from where they stopped, each with its own step size and metric."""

    def __init__(
        self,
        model: stanli.Model,
        columns: int,
        settings: Settings,
        positions: Array,
        inv_metric: Array | None,
        progress: Progress,
    ) -> None:
        self.model, self.columns, self.settings, self.progress = model, columns, settings, progress
        self.positions = positions
        self.step_sizes = np.full(settings.chains, settings.step_size or 1.0, dtype=float)
        self.metric = settings.stan_metric(inv_metric is not None)
        size = model.n_unconstrained
        unit = np.eye(size) if self.metric == "dense_e" else np.ones(size)
        if inv_metric is not None and inv_metric.shape != unit.shape:
            raise RuntimeError(
                f"The inverse metric has shape {inv_metric.shape}, and Stan needs {unit.shape}."
            )
        self.inv_metrics = np.array([unit if inv_metric is None else inv_metric] * settings.chains)
        self.iterations = 0
        self.first_id = 1  # an id selects a stream of random numbers, so none is used twice

    def advance(self, warmup: int, draws: int) -> tuple[Array, Array]:
        """Adapt for `warmup` iterations and go on for `draws`; return the draws and their statistics."""
        settings = self.settings
        options = stanli._SampleOpts(
            seed=settings.seed,
            chains=settings.chains,
            chain_id=self.first_id,
            warmup=warmup,
            samples=draws,
            thin=settings.thin,
            delta=settings.adapt_delta,
            max_depth=settings.max_treedepth,
            init_radius=2.0,
            inits=pointer(self.positions),
            num_threads=settings.workers,
        )
        shape = (settings.chains, library.stanli_n_stored_draws(options))
        positions = np.empty((*shape, self.model.n_unconstrained))
        stats = np.empty((*shape, len(stanli.SAMPLER_COLUMNS)))
        table = np.empty((*shape, self.columns))
        tuning, _kept_alive = self._tuning(adapt=warmup > 0)
        self._run(options, tuning, positions, stats, table)
        stats[:, :, _STEP_SIZE] = self.step_sizes[:, None]
        self.positions = positions[:, -1].copy()
        self.iterations += warmup + draws
        self.first_id += settings.chains
        return table, stats

    def _tuning(self, adapt: bool) -> tuple[ctypes.Structure, Array]:
        """Return the options for step size and metric, and an array that must live as long as they do."""
        metric = self.metric
        if adapt:
            initial = self.inv_metrics.copy()
            options = stanli._MetricOpts(step_size=np.median(self.step_sizes), adapt_engaged=True)
            options.adapted_step_size = pointer(self.step_sizes)
            if metric != "unit_e":
                options.inv_metric, options.adapted_inv_metric = pointer(initial), pointer(self.inv_metrics)
        else:
            # stanli takes one step size for all chains, but a metric for each; and steps of size e
            # under the inverse metric M trace the same path as steps of size 1 under e^2 M.
            pairs = zip(self.step_sizes, self.inv_metrics, strict=True)
            initial = np.array([e**2 * (M + M.T) / 2 for e, M in pairs])
            options = stanli._MetricOpts(inv_metric=pointer(initial), step_size=1.0, adapt_engaged=False)
            metric = "diag_e" if metric == "unit_e" else metric
        options.metric = stanli._METRICS.index(metric)
        return options, initial

    def _run(self, options: ctypes.Structure, tuning: ctypes.Structure, *outputs: Array) -> None:
        def report(chain_id: int, iteration: int, *_: Any) -> None:
            self.progress.report(chain_id - self.first_id, self.iterations + iteration)

        callback = stanli._SampleProgressCallback(report)
        reports = (stanli._SampleReport * self.settings.chains)()
        interrupted, message = ctypes.c_int(0), ctypes.create_string_buffer(4096)
        with stanli._InterruptWatch() as watch:
            failed = library.stanli_sample_multi_metric(
                *(self.model._m, options, tuning, self.settings.report_every),
                *map(pointer, outputs),
                *(callback, None, watch.poll, None, interrupted, reports, message, len(message)),
            )
        if watch.tripped:
            watch.raise_interrupt()
        if failed:
            raise RuntimeError(f"Stan failed: {message.value.decode(errors='replace')}")

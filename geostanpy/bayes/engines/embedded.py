"""The embedded engine: stanli interprets the program in this process, with a thread for each chain.

``stanli.Model.sample`` reports progress only by printing, and holds every draw twice. So this module
calls the C function beneath it, through stanli's private bindings; that is why its minor version is pinned.
"""

import contextlib
import ctypes
import functools
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import stanli
from stanli import _dptr as pointer
from stanli import _lib as library

from ..._types import Array
from .programs import Program, cache_directory, to_json
from .samples import Samples
from .settings import Progress, Settings

# stanli has no options for the adaptation windows, but leaves the metric alone in a warm-up this short.
_STEP_SIZE_ONLY = 149


def sample(
    program: Program,
    data: str,
    inits: Sequence[Mapping[str, Any]],
    settings: Settings,
    inv_metric: Array | None,
) -> Samples:
    """Run NUTS on stanli."""
    model = stanli.Model(mir=_compile(program), data=data, seed=settings.seed)
    starts = _unconstrain(model, inits)
    names = _column_names(model)
    with Progress(settings) as progress:
        done, stage = 0, 0

        def report(chain: int, iteration: int) -> None:
            progress.report(chain, done + min(iteration, part.warmup if warming else iteration))

        hold_metric = inv_metric is not None and not settings.adapt_metric
        stages = max(1, -(-settings.warmup // _STEP_SIZE_ONLY)) if hold_metric else 1
        step_size = settings.step_size
        for stage in range(stages):
            warming = stage < stages - 1
            warmup = (settings.warmup + stage) // stages
            part = replace(
                settings, warmup=warmup, draws=1 if warming else settings.draws, step_size=step_size
            )
            table, stats, starts = _run(model, len(names), starts, part, inv_metric, stage, report)
            step_size = float(np.median(stats[:, 0, stanli.SAMPLER_COLUMNS.index("stepsize__")]))
            done += warmup
    return Samples.from_tables(names, table, stanli.SAMPLER_COLUMNS, stats, stanli.__version__)


def log_density(
    program: Program, data: str, values: Sequence[Mapping[str, Any]]
) -> list[tuple[float, Array]]:
    """Evaluate the log density and its gradient at each point."""
    model = stanli.Model(mir=_compile(program), data=data)
    return [model.log_prob_grad(point) for point in _unconstrain(model, values)]


@functools.lru_cache(maxsize=32)
def _compile(program: Program) -> str:
    """Return stanc's intermediate form of a program. It is kept on disk too, where that is possible."""
    path = cache_directory() / "embedded" / f"{program.cache_name(stanli.__version__, stanli.build_id())}.mir"
    with contextlib.suppress(OSError):
        return path.read_bytes().decode()
    mir = stanli.stan_to_mir(program.path.read_text(encoding="utf-8"), program.path.parent)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            whole = Path(folder, path.name)
            whole.write_bytes(mir.encode())
            whole.replace(path)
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


def _run(
    model: stanli.Model,
    columns: int,
    starts: Array,
    settings: Settings,
    inv_metric: Array | None,
    stage: int,
    report: Callable[[int, int], None],
) -> tuple[Array, Array, Array]:
    """Return the draws, the sampler's statistics and the chains' last positions."""
    first_chain = 1 + stage * settings.chains  # a chain's id selects its stream of random numbers
    options = stanli._SampleOpts(
        seed=settings.seed,
        chains=settings.chains,
        chain_id=first_chain,
        warmup=settings.warmup,
        samples=settings.draws,
        thin=settings.thin,
        delta=settings.adapt_delta,
        max_depth=settings.max_treedepth,
        init_radius=2.0,
        inits=pointer(starts),
        num_threads=settings.workers,
    )
    metric = stanli._MetricOpts(
        metric=stanli._METRICS.index(settings.stan_metric(inv_metric is not None)),
        step_size=settings.step_size or 1.0,
        adapt_engaged=settings.warmup > 0,
    )
    if inv_metric is not None:
        inv_metric = stanli._inv_metric_buffer(inv_metric, settings.metric, *starts.shape)
        metric.inv_metric = pointer(inv_metric)

    table = np.empty((settings.chains, settings.kept, columns))
    stats = np.empty((settings.chains, settings.kept, len(stanli.SAMPLER_COLUMNS)))
    positions = np.empty((settings.chains, settings.kept, model.n_unconstrained))
    callback = stanli._SampleProgressCallback(lambda chain, done, *_: report(chain - first_chain, done))
    interrupted, message = ctypes.c_int(0), ctypes.create_string_buffer(4096)
    with stanli._InterruptWatch() as watch:
        failed = library.stanli_sample_multi_metric(
            *(model._m, options, metric, settings.report_every),
            *(pointer(positions), pointer(stats), pointer(table)),
            *(callback, None, watch.poll, None, interrupted),
            *((stanli._SampleReport * settings.chains)(), message, len(message)),
        )
    if watch.tripped:
        watch.raise_interrupt()
    if failed:
        raise RuntimeError(f"Stan failed: {message.value.decode(errors='replace')}")
    return table, stats, positions[:, -1].copy()

"""Threads, and the size of memory."""

import _thread
import os
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest

import geostanpy as gs
from geostanpy._errors import _container_limits, available_memory
from geostanpy._runtime import checkpoint, in_threads, one_thread


def test_threads_keep_the_order_and_the_error_state():
    meeting = threading.Barrier(3, timeout=60)  # passes only if three run at once

    def work(item):
        meeting.wait()
        nested = in_threads(lambda _: threading.get_ident(), [0, 1], 2)
        return item, np.geterr()["over"], set(nested) == {threading.get_ident()}

    with np.errstate(over="raise"):
        assert in_threads(work, range(6), 3) == [(k, "raise", True) for k in range(6)]
    with one_thread():
        assert set(in_threads(lambda _: threading.get_ident(), range(6), 3)) == {threading.get_ident()}


@pytest.mark.parametrize(("stop", "error"), [(_thread.interrupt_main, KeyboardInterrupt), (min, TypeError)])
def test_threads_stop_at_an_interrupt_or_an_error(stop, error):
    begun, before = [], threading.active_count()

    def work(item):
        begun.append(item)
        time.sleep(0.05)
        if item == 2:
            stop()

    with pytest.raises(error):
        in_threads(work, range(40), 2)
    assert len(begun) < 40
    assert threading.active_count() <= before


def test_a_long_item_ends_at_its_checkpoint_and_the_caller_keeps_its_processors():
    processors, caller, begun = (
        getattr(psutil.Process(), "cpu_affinity", list),
        threading.get_ident(),
        threading.Event(),
    )
    before, steps = processors(), []

    def work(_):
        if threading.get_ident() == caller:
            begun.wait(60)
            raise KeyboardInterrupt
        begun.set()
        for step in range(3000):
            checkpoint()
            steps.append(step)
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        in_threads(work, range(2), 2)
    assert len(steps) < 3000
    assert processors() == before


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "2000"}),
        ("0::/job/step", {"job/memory.max": "2000", "job/step/memory.max": "max", "other/memory.max": "1"}),
        ("5:cpu:/a\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "2000"}),
        ("4:memory:/docker/unmounted", {"memory/memory.limit_in_bytes": "2000"}),
    ],
)
def test_limits_of_containers(tmp_path, groups, files):
    assert _container_limits(tmp_path) == []
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert _container_limits(tmp_path) == [2000]


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="The system does not limit address space.")
def test_a_limit_on_the_process_counts_less_what_is_taken(monkeypatch):
    limit = psutil.Process().memory_info().vms + 2 * 10**8
    monkeypatch.setattr(
        psutil.Process, "rlimit", lambda _, kind: (limit if kind == psutil.RLIMIT_AS else -1, -1)
    )
    assert available_memory() == pytest.approx(2e8, rel=0.2)


def test_memory_is_known_without_sysconf(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: type("Memory", (), {"total": 12345}))
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert available_memory() == 12345


@pytest.mark.parametrize(
    "call",
    [
        lambda data: gs.shape2mat(np.arange(20_000).reshape(-1, 2), method="knn", k=9000),
        lambda data: gs.shape2mat(data[["x", "z"]].to_numpy(), method="knn", t=10**9),
        lambda data: gs.prep_sar_data2(10**6, 10**6),
        lambda data: gs.prep_car_data2(10**6, 10**6),
        lambda data: gs.eigen_grid(10**6, 10**6),
        lambda data: gs.se_log([1.0], [0.1], nsim=10**12),
        lambda data: gs.autologistic("z ~ x", data, C=gs.adjacency_matrix(3), bootit=10**12),
        lambda data: gs.autologistic("z ~ x", data, C=gs.adjacency_matrix(3), minit=10**12, maxit=10**12),
        lambda data: gs.esv("x ~ 1", data, bins=10**12, xcoord="x", ycoord="z"),
        lambda data: gs.copcar("z ~ x", data, C=gs.adjacency_matrix(3), family="poisson", bootit=10**12),
        lambda data: gs.stan_glm("k ~ x", data, family="poisson", censor_point=10**12, quiet=True),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(call, monkeypatch):
    monkeypatch.setattr("geostanpy._errors.available_memory", lambda: 1e9)
    data = pd.DataFrame({"x": np.arange(9.0), "z": np.arange(9) % 2, "k": [np.nan, *range(8)]})
    with pytest.raises(ValueError, match="GB of memory"):
        call(data)

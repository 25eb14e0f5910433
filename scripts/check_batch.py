"""Check that a batch on Dask workers equals a local one, and survives being killed.

The workers are real processes on this machine's loopback interface. Needs Dask, and Linux or macOS.

    python scripts/check_batch.py [--fits 200]
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

import geostanpy as gs

SIDE = 16


def model(formula: str, data: pd.DataFrame, *, seed: int, signals: str, **options: Any) -> Any:
    """Fit an autologistic model and log the call. While there is a file `hold`, the middle job waits."""
    folder, year = Path(signals), data["year"].iloc[0]
    with (folder / "calls").open("a") as log:
        log.write(f"{year}\n")
    if year == 0 and (folder / "hold").exists():
        (folder / f"held-{os.getpid()}").touch()
        wait_for(lambda: not (folder / "hold").exists())
    return gs.autologistic(formula, data, bootit=20, seed=seed, cores=1, **options)


def wait_for(condition: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + 600
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("The batch made no progress.")
        time.sleep(0.05)
    return result


def batch(fits: int, root: Path, name: str, **where: Any) -> pd.DataFrame:
    rng, graph = np.random.default_rng(1), gs.adjacency_matrix(SIDE, SIDE)
    x = rng.normal(size=SIDE**2)
    outcomes = gs.rautologistic(x[:, None], graph, [0.5, 0.6], size=fits, seed=1, cores=1)
    years = np.repeat(np.arange(fits) - fits // 2, SIDE**2)
    table = pd.DataFrame({"year": years, "x": np.tile(x, fits), "z": outcomes.ravel()})
    return gs.fit_many(
        model, "z ~ x", table, by="year", C=graph, signals=str(root), output=root / name, quiet=True, **where
    )


def cluster(root: Path) -> LocalCluster:
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler still serves health pages: give them a free loopback port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(root / "dask"),
        silence_logs=50,
    )


def saved(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.glob("fits/[!.]*")}


def compare(table: pd.DataFrame, local: pd.DataFrame, folder: Path) -> None:
    pd.testing.assert_frame_equal(table, local, check_exact=True)
    assert saved(folder) == saved(folder.with_name("local")), "The saved fits differ."
    assert not list(folder.rglob(".partial*")), "A partial file is left."


def held_worker(root: Path) -> int:
    marker = wait_for(lambda: next(root.glob("held-*"), None))
    marker.unlink()
    return int(marker.name.removeprefix("held-"))


def check_undisturbed(fits: int, root: Path, local: pd.DataFrame, client: Client) -> None:
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    samples = []
    with ThreadPoolExecutor(1) as background:
        running = background.submit(batch, fits, root, "cluster", client=client.scheduler.address)
        while not running.done():
            time.sleep(0.1)
            samples.append(
                {
                    "fits": len(list(root.glob("cluster/fits/[!.]*"))),
                    "MB": sum(process.memory_info().rss for process in processes) / 1e6,
                    "tasks": len(client.cluster.scheduler.tasks),
                    "files": sum(len(files) for *_, files in os.walk(root / "tmp")),
                }
            )
    compare(running.result(), local, root / "cluster")
    use = pd.DataFrame(samples).query(f"fits >= {fits // 4}")
    first, last = use.iloc[0], use.iloc[-1]
    assert use["tasks"].max() <= 12, "Tasks pile up on the scheduler."
    assert last["files"] <= first["files"], "Temporary files pile up."
    print(f"{fits} fits on two Dask workers equal the local run, and so do their files, byte for byte.")
    for sample in (first, last):
        print("  After {fits:.0f} fits: {MB:.0f} MB in all, {files:.0f} temporary files.".format(**sample))
    print(f"  At most {use['tasks'].max()} tasks were on the scheduler at once.")


def check_killed_worker(fits: int, root: Path, local: pd.DataFrame, client: Client) -> None:
    (root / "hold").touch()
    with ThreadPoolExecutor(1) as background:
        running = background.submit(batch, fits, root, "worker", client=client)
        os.kill(held_worker(root), signal.SIGKILL)
        (root / "hold").unlink()
    compare(running.result(), local, root / "worker")
    print("With a worker killed in the middle of a fit, the batch completes with the same results.")


def check_killed_run(fits: int, root: Path, local: pd.DataFrame, client: Client) -> None:
    (root / "hold").touch()
    command = [sys.executable, __file__, "--fits", str(fits), "--victim", str(root)]
    with subprocess.Popen(command, start_new_session=True) as victim:
        try:
            held_worker(root)
            wait_for(lambda: len(list(root.glob("run/fits/[!.]*"))) >= fits // 2)
        finally:
            os.killpg(victim.pid, signal.SIGKILL)
    finished = {f"fits/{name}" for name in saved(root / "run")}
    for name in ("hold", "calls"):
        (root / name).unlink()
    compare(batch(fits, root, "run", client=client), local, root / "run")
    redone = sorted(map(int, (root / "calls").read_text().split()))
    assert redone == sorted(set(local["year"][~local["file"].isin(finished)])), "A finished fit was redone."
    print(
        f"With the whole run killed after {len(finished)} fits, a rerun makes just the other {len(redone)}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--victim", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.victim:
        with cluster(options.victim) as workers:
            batch(options.fits, options.victim, "run", client=workers.scheduler_address)
        return
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "tmp").mkdir()
        tempfile.tempdir = os.environ["TMPDIR"] = str(root / "tmp")
        local = batch(options.fits, root, "local", cores=1)
        assert (local["status"] == "done").all() and local["se"].notna().any()
        with cluster(root / "tmp") as workers, Client(workers) as client:
            for check in (check_undisturbed, check_killed_run, check_killed_worker):
                check(options.fits, root, local, client)


if __name__ == "__main__":
    main()

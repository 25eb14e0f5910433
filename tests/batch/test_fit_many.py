import errno
import os
import tracemalloc

import filelock
import numpy as np
import pandas as pd
import pytest
import support
import threadpoolctl
from toy_model import panel, toy

import geostanpy as gs
from geostanpy.batch.digest import digest
from geostanpy.formula.suppressed import SUPPRESSED

DATA = panel(4).set_index("area")


def run(specs="y ~ x", data=DATA, model=toy, **options):
    return gs.fit_many(model, specs, data, **{"by": "year", "cores": 1, "quiet": True} | options)


def calls(log):
    """Return the seeds of the jobs that have run since the last look."""
    files = list(log.iterdir())
    for file in files:
        file.unlink()
    return sorted(int(file.name.split("-")[0]) for file in files)


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").mkdir()
    return tmp_path / "log"


def test_each_group_gets_the_fit_that_a_single_call_gives(tmp_path):
    table = run(output=tmp_path)
    slopes = table[table.parameter == "x"]
    np.testing.assert_allclose(slopes.estimate, slopes.year - 2000, atol=0.01)
    for row in slopes.itertuples():
        alone = toy("y ~ x", DATA[DATA.year == row.year], seed=row.seed).summary()
        assert [row.estimate, row.se, row.lower, row.upper] == alone.loc["x"].tolist()[:4]
        pd.testing.assert_frame_equal(gs.load(tmp_path / row.file).summary(), alone)
    assert table.converged.all()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "estimates.csv").estimate, table.estimate, rtol=1e-12)


def test_a_job_depends_only_on_its_name_and_the_seed():
    table, fewer = run(), run(data=DATA[DATA.year > 2001])
    pd.testing.assert_frame_equal(table[4:].reset_index(drop=True), fewer)
    assert table.seed.nunique() == 4
    assert not set(table.seed) & set(run(seed=1).seed)
    assert table.seed[0] == 987578581  # a change here would alter every published batch


def test_forms_of_specification():
    assert run(["y ~ 1", "y ~ x"], by=None).job.tolist() == ["y ~ 1", "y ~ x", "y ~ x"]
    specs = {"flat": "y ~ 1", "first": {"formula": "y ~ 1", "data": DATA[:12], "by": None}}
    table = run(specs)
    assert table.job.tolist() == [*(f"flat, year={year}" for year in range(2000, 2004)), "first"]
    assert run([{"name": "a"}], formula="y ~ 1", by=None).job.tolist() == ["a"]
    assert "by_status" in run(data=DATA.rename(columns={"year": "status"}), by="status")


def test_a_column_given_as_an_argument_is_cut_to_the_group(tmp_path):
    file = run(extra=DATA.x, output=tmp_path).file.iloc[-1]
    pd.testing.assert_series_equal(gs.load(tmp_path / file).extra, DATA.x[-12:])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "yaer"}, "Did you mean 'year'"),
        ({"data": DATA.assign(year=np.nan)}, "grouping column 'year' is missing"),
        ({"puase": 1}, "Did you mean 'pause'"),
        ({"specs": ["y ~ x", {"formula": "y ~ x", "pause": 0}]}, "Give each specification a `name`"),
        ({"specs": [{"name": "a"}]}, "needs a `formula`"),
        ({"specs": []}, "nothing to fit"),
        ({"specs": 3}, "a formula or a dict"),
        ({"model": "stan_car"}, "must be a function"),
        ({"data": None}, "must be a DataFrame"),
        ({"seed": None}, "`seed` must be a whole number"),
        ({"cores": 0}, "`cores` must be a whole number"),
        ({"client": 1}, "not both"),
        ({"client": 1, "cores": None}, "must be a Dask Client"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, cause, log):
    with pytest.raises(ValueError, match=cause):
        run(log=log, **options)
    assert not calls(log)


def test_an_unlabelled_graph_needs_the_same_order_in_every_group():
    def model(formula, data, *, C):
        return toy(formula, data)

    assert run(model=model, C=support.lattice(3, 4)).job.nunique() == 4
    with pytest.raises(ValueError, match="same areas in the same order"):
        run(model=model, data=DATA.sample(frac=1, random_state=0), C=support.lattice(3, 4))


def test_a_rerun_does_only_what_is_missing_damaged_or_changed(tmp_path, log):
    out = tmp_path / "out"
    first = run(output=out, log=log)
    seeds, files = first.seed.unique().tolist(), [out / file for file in first.file.unique()]
    assert calls(log) == sorted(seeds)
    pd.testing.assert_frame_equal(run(output=out, log=log), first, check_exact=True)
    assert calls(log) == []

    files[0].unlink()
    files[1].write_bytes(files[1].read_bytes()[:-30])
    (out / "fits" / ".partial-0123.gsfit").touch()
    pd.testing.assert_frame_equal(run(output=out, log=log), first, check_exact=True)
    assert calls(log) == sorted(seeds[:2])
    assert sorted((out / "fits").iterdir()) == sorted(files)

    old = files[3].read_bytes()
    run(data=DATA.assign(y=DATA.y + 1e-9 * (DATA.year == 2003)), output=out, log=log)
    assert calls(log) == [seeds[3]]
    assert (out / "replaced" / f"{files[3].stem}.1.gsfit").read_bytes() == old

    for change in (
        {"specs": "y ~ 1"},
        {"specs": "y ~ 1", "extra": 1},
        {"seed": 5},
        {"seed": 5, "overwrite": 1},
    ):
        run(output=out, log=log, **change)
        assert len(calls(log)) == 4


def test_digests_follow_content():
    import libpysal

    def wrapper(scale):
        return lambda formula, data: toy(formula, data, extra=scale)

    def values():
        A = support.lattice(3)
        graphs = [A, 2 * A, libpysal.graph.Graph.from_sparse(A), libpysal.graph.Graph.from_sparse(2 * A)]
        frames = [DATA.copy(), DATA[::-1], DATA.rename(index=str.strip, columns=str.upper)]
        functions = [wrapper(1), wrapper(2), lambda: 1, lambda: 2, gs.poisson, gs.binomial]
        return [*graphs, *frames, *functions, gs.poisson(), gs.binomial(), gs.normal(0, 1), gs.normal(0, 2)]

    again = values()
    assert again[2].sparse.nnz == 24  # fills the graph's caches
    assert [digest(x) for x in values()] == [digest(x) for x in again]
    assert len({digest(x) for x in again}) == len(again)


def test_a_failed_job_is_recorded_and_tried_again(tmp_path):
    broken = DATA.assign(x=DATA.x.where(DATA.year != 2001))
    with pytest.warns(gs.GeostanpyWarning, match="1 of 4 jobs failed.*year=2001"):
        table = run(data=broken, output=tmp_path)
    assert table.groupby("year").status.first().tolist() == ["done", "failed", "done", "done"]
    assert "'x' is missing" in table.error.dropna().item()
    (record,) = (tmp_path / "failed").iterdir()
    assert "Traceback" in record.read_text()
    assert (run(output=tmp_path).status == "done").all()
    assert not record.exists()


def test_warnings_and_poor_convergence_reach_the_table():
    def model(formula, data):
        fit = toy(formula, data)
        if data.year.iloc[0] == 2002:
            fit.converged = False
            gs._errors.warn("Run longer.", gs.ConvergenceWarning)
        return fit

    with pytest.warns(gs.ConvergenceWarning, match="1 of 4 fits have not converged: 'year=2002'"):
        table = run(model=model)
    assert table.warnings[~table.converged].tolist() == ["Run longer."] * 2


def test_names_from_the_data_stay_inside_the_folder_and_stay_text(tmp_path):
    names = dict(zip(range(2000, 2004), ["../../up", "=HYPERLINK(1)", "CON", "con"], strict=True))
    table = run(data=DATA.assign(year=DATA.year.map(names)), output=tmp_path / "out")
    assert sorted(tmp_path.rglob("*.gsfit")) == sorted(
        tmp_path / "out" / file for file in table.file.unique()
    )
    assert table.file.str.lower().nunique() == 4
    assert "'=HYPERLINK(1)" in pd.read_csv(tmp_path / "out" / "estimates.csv").year.tolist()


def test_a_folder_in_other_use_is_refused(tmp_path):
    (tmp_path / "estimates.csv").write_text("mine")
    with pytest.raises(ValueError, match="would overwrite it"):
        run(output=tmp_path)
    assert (tmp_path / "estimates.csv").read_text() == "mine"
    (tmp_path / "busy").mkdir()
    with filelock.FileLock(tmp_path / "busy" / ".lock"), pytest.raises(ValueError, match="Another batch"):
        run(output=tmp_path / "busy")


def test_a_folder_that_cannot_be_written_is_refused_before_any_fit(tmp_path, log):
    (tmp_path / "fits").touch()
    (tmp_path / "other" / "estimates.csv" / "fits").mkdir(parents=True)
    for output in (tmp_path, tmp_path / "fits" / "below", tmp_path / "other"):
        with pytest.raises(ValueError, match="Cannot write"):
            run(output=output, log=log, overwrite=True)
    assert not calls(log)


@pytest.mark.parametrize("overwrite", [False, True])
def test_the_old_fit_stays_until_the_new_one_is_safe(tmp_path, monkeypatch, overwrite):
    file = tmp_path / run(by=None, output=tmp_path).file[0]
    old = file.read_bytes()

    def full(path, content):
        path.write_text("half")
        if content[:2] == b"PK":
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(type(file), "write_bytes", full)
    with pytest.raises(OSError) as failure:
        run(by=None, output=tmp_path, seed=1, overwrite=overwrite)
    assert failure.value.filename == str(file)
    assert list(tmp_path.rglob("*.gsfit")) == [file] and file.read_bytes() == old


def test_arrays_by_row_are_cut_to_the_group():
    def model(formula, data, *, weights, censored):
        np.testing.assert_array_equal([weights, censored], [data.x, data.y > 1])
        return toy(formula, data)

    table = run(model=model, weights=DATA.x.to_numpy(), censored=(DATA.y > 1).tolist())
    assert (table.status == "done").all()


def test_a_grouping_column_named_method_keeps_its_name():
    table = run(data=DATA.rename(columns={"year": "method"}), by="method")
    assert table.method.unique().tolist() == [2000, 2001, 2002, 2003] and "fit_method" in table


def test_suppressed_counts_stay_marked_in_each_group():
    def model(formula, data):
        gs.formula.suppressed.warn_of_suppressed(data, ["deaths"])
        return toy(formula, data)

    deaths = np.r_[SUPPRESSED, np.ones(11), np.nan, np.ones(35)]
    table = run(model=model, data=DATA.assign(deaths=deaths)).drop_duplicates("job")
    assert table.warnings.notna().tolist() == [True, False, False, False]
    assert digest(DATA.assign(deaths=deaths)) != digest(DATA.assign(deaths=np.where(deaths == 1, 1, np.nan)))


def test_what_is_said_of_a_shared_graph_reaches_every_job():
    import geopandas
    import shapely

    corners = np.tile([*range(11), 20], 2)
    data = geopandas.GeoDataFrame(DATA[:24], geometry=shapely.box(corners, 0, corners + 1, 1))
    data["y"] += np.sin(np.arange(24))
    table = run(model=gs.spautor, data=data, spcov_type="car")
    assert table.warnings.str.contains("1 island with no neighbours").all()


def test_memory_does_not_grow_with_the_fits(tmp_path):
    def model(formula, data):
        return toy(formula, data, extra=np.ones(250_000))

    tracemalloc.start()
    run(model=model, data=panel(20), output=tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * 2e6  # the twenty fits take 2 MB each


def test_local_workers_equal_one_process_and_do_not_oversubscribe(tmp_path):
    def model(formula, data, *, seed, cores):
        threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        return toy(formula, data, seed=seed, extra=(cores, os.environ["GEOSTANPY_CORES"], threads.pop()))

    before = dict(os.environ)
    table = run(model=model, cores=2, output=tmp_path / "two")
    pd.testing.assert_frame_equal(table, run(model=model, output=tmp_path / "one"), check_exact=True)
    assert {gs.load(tmp_path / "two" / file).extra for file in table.file} == {(1, "1", 1)}
    assert dict(os.environ) == before


def test_a_job_that_kills_its_process_fails_alone():
    specs = [{"name": name, "crash": name == "b"} for name in "abcdefg"]
    with pytest.warns(gs.GeostanpyWarning, match="1 of 7 jobs failed.*'b'.*died"):
        table = run(specs, formula="y ~ 1", by=None, cores=2)
    assert table.estimate.notna().sum() == 6

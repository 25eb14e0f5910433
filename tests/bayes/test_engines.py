"""Both engines, on one small program whose posterior is known exactly."""

import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from stan_engines import ENGINES, needs_cmdstan

from geostanpy._runtime import cache_directory
from geostanpy.bayes.engines import (
    Samples,
    Settings,
    cmdstan,
    compilation,
    embedded,
    engine_versions,
    evaluator,
    log_density,
    program_source,
    sample,
)
from geostanpy.bayes.engines.programs import load_program

PROGRAM = """
functions {
  #include functions/outer.stan
}
// #include functions/absent.stan
data {
  int<lower=0> n;
  real spread;
  int<lower=0, upper=1> flag;
  array[2] int<lower=0, upper=1> flags;
  matrix[2, 3] centre;
  vector[2] limits;
  vector[0] none;
  matrix[0, 3] no_rows;
  matrix[5, 0] no_columns;
  array[0] int no_integers;
}
parameters {
  vector[n] x;
  vector[0] nothing;
  matrix[2, 3] M;
  real<lower=0> sigma;
  sum_to_zero_vector[3] s;
}
model {
  target += kernel(x / spread) + kernel(to_vector(M - centre)) + kernel(s) - sigma;
}
generated quantities {
  array[2] matrix[2, 3] both = {M, -M};
  vector[5] echo = [spread, flag, flags[2], limits[1], limits[2]]';
}
"""
CENTRE = np.arange(6.0).reshape(2, 3)
DATA = {
    "n": np.int32(2),
    "spread": 10 / 3,
    "flag": True,
    "flags": np.array([True, False]),
    "centre": np.asfortranarray(CENTRE),
    "limits": np.array([-np.inf, np.inf]),
    "none": np.zeros(0),
    "no_rows": np.zeros((0, 3)),
    "no_columns": np.zeros((5, 0)),
    "no_integers": np.zeros(0, dtype=int),
    "undeclared": 1.5,
}
START = {"x": [0.3, -0.2], "M": CENTRE + 0.1, "sigma": 0.7, "s": [0.5, -0.25, -0.25], "undeclared": 1}
VARIANCES = np.array([DATA["spread"] ** 2] * 2 + [1.0] * 9)  # roughly, on the unconstrained scale

on_both = pytest.mark.parametrize("engine", ENGINES)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    """The program, with its folder, the cache and the temporary folder all under awkward names."""
    root = tmp_path_factory.mktemp("engines") / "año de Zoë"
    (root / "functions").mkdir(parents=True)
    (root / "functions/outer.stan").write_text('#include "functions/inner.stan"\n')
    (root / "functions/inner.stan").write_text("real kernel(vector z) { return -0.5 * dot_self(z); }\n")
    (root / "tiny.stan").write_text(PROGRAM)
    (root / "tmp").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOSTANPY_CACHE", str(root / "cache"))
        patch.setenv("TMPDIR", str(root / "tmp"))
        patch.setattr("tempfile.tempdir", None)
        yield root / "tiny.stan"
    assert not list((root / "tmp").iterdir())


def run(program, engine, *, data=DATA, start=START, inv_metric=None, keep=None, output_dir=None, **options):
    chosen = Settings(**{"seed": 1, "quiet": True} | options)
    more = {"inv_metric": inv_metric, "keep": keep, "output_dir": output_dir}
    return sample(program, data, [start] * chosen.chains, chosen, engine, **more)


def assert_posterior(samples):
    draws = samples.draws
    assert_allclose(draws["M"].mean(axis=(0, 1)), CENTRE, atol=0.1)
    assert_allclose(draws["M"].std(axis=(0, 1)), 1, rtol=0.08)
    assert_allclose(draws["x"].std(axis=(0, 1)), DATA["spread"], rtol=0.1)
    assert_allclose(draws["s"].var(axis=(0, 1)), 2 / 3, rtol=0.15)
    assert_allclose(draws["sigma"].mean(), 1, atol=0.1)


@on_both
def test_draws_have_the_declared_shapes_and_the_right_distribution(program, engine):
    samples = run(program, engine)
    draws, stats = samples.draws, samples.stats
    shapes = {"x": (2,), "M": (2, 3), "sigma": (), "s": (3,), "both": (2, 2, 3), "echo": (5,)}
    assert [(name, value.shape) for name, value in draws.items()] == [
        (name, (4, 1000, *shape)) for name, shape in shapes.items()
    ]
    assert_posterior(samples)
    assert_array_equal(draws["both"], np.stack([draws["M"], -draws["M"]], axis=2))
    assert_allclose(draws["echo"][3, 7], [10 / 3, 1, 0, -np.inf, np.inf], rtol=1e-14)
    assert len({id(value.base) for value in draws.values()}) == 1
    assert samples.version == engine_versions()[engine]

    squares = np.dstack([draws["x"] * 0.3, (draws["M"] - CENTRE).reshape(4, 1000, 6), draws["s"]]) ** 2
    assert_allclose(
        stats["lp"], -squares.sum(axis=2) / 2 - draws["sigma"] + np.log(draws["sigma"]), atol=1e-11
    )
    assert stats["diverging"].dtype == bool
    assert (stats["n_steps"] < 2 ** (stats["tree_depth"] + 1)).all()
    assert (stats["n_steps"] >= 2 ** stats["tree_depth"] - 1).all()
    assert_allclose((stats["energy"] + stats["lp"]).mean(), 11 / 2, rtol=0.05)  # the kinetic energy
    assert 0.75 < stats["acceptance_rate"].mean() < 0.97
    assert np.unique(stats["step_size"]).size == 4


@on_both
def test_log_density_is_exact(program, engine):
    points = [START, START | {"sigma": np.pi, "nothing": np.zeros(0), "M": CENTRE**2 / 7}]
    lp, gradient = log_density(program, DATA, points, engine)
    assert gradient.shape == (2, 11)
    for point, value, slope in zip(points, lp, gradient, strict=True):
        x, M, sigma, s = (np.array(point[name]) for name in ("x", "M", "sigma", "s"))
        squares = 0.09 * x @ x + ((M - CENTRE) ** 2).sum() + s @ s
        assert_allclose(value, -squares / 2 - sigma + np.log(sigma), rtol=1e-14)
        assert_allclose(slope[:9], [*(-0.09 * x), *(CENTRE - M).ravel("F"), 1 - sigma], rtol=1e-14)
        assert_allclose(slope[9:] @ slope[9:], s @ s, rtol=1e-14)


@on_both
def test_draws_depend_on_the_seed_and_not_on_cores_or_the_bar(program, engine):
    first, second, other = (
        run(program, engine, warmup=50, draws=50, thin=3, **options).draws["x"]
        for options in ({"cores": 1}, {"cores": 3, "quiet": False}, {"seed": 2**32 - 1})
    )
    assert first.shape == (4, 17, 2)
    assert_array_equal(first, second)
    assert not np.isin(other, first).any()
    assert not np.isin(first[0], first[1:]).any()


@on_both
@pytest.mark.parametrize(("chains", "cores"), [(4, 2), (4, 1), (1, 2)])
def test_fits_can_run_in_threads(program, engine, chains, cores):
    def fit(seed):
        return run(program, engine, seed=seed, warmup=100, draws=100, chains=chains, cores=cores).draws["x"]

    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(fit, range(3))), [fit(seed) for seed in range(3)])


@on_both
@pytest.mark.parametrize("metric", ["diag_e", "dense_e"])
def test_a_metric_is_kept_or_adapted_as_asked(program, engine, metric):
    def step_size(inv_metric, adapt_metric):
        if inv_metric is not None and metric == "dense_e":
            inv_metric = np.diag(inv_metric)
        samples = run(program, engine, metric=metric, inv_metric=inv_metric, adapt_metric=adapt_metric)
        assert_posterior(samples)
        return np.median(samples.stats["step_size"])

    assert 0.03 < step_size(100 * VARIANCES, False) < 0.09  # a tenth of what suits unit variances
    assert 0.3 < step_size(100 * VARIANCES, True) < 0.9


@on_both
@pytest.mark.parametrize("warmup", [100, 150, 200])
@pytest.mark.parametrize("metric", ["unit", "supplied", "adapted"])
def test_a_short_warm_up_tunes_the_sampler(program, engine, warmup, metric):
    spread = 1.0 if metric == "unit" else 20.0
    options = {"warmup": warmup, "draws": 250, "adapt_metric": metric == "adapted"}
    if metric == "supplied":
        options["inv_metric"] = np.array([spread**2] * 2 + [1.0] * 9)
    samples = run(program, engine, data=DATA | {"spread": spread}, **options)
    assert 0.72 < samples.stats["acceptance_rate"].mean() < 0.96
    assert samples.stats["n_steps"].mean() < 24  # over 40 where the metric ignores the spread
    assert_allclose(samples.draws["x"].std(), spread, rtol=0.15)


@on_both
def test_only_the_variables_to_keep_are_stored(program, engine):
    whole, part, none = (
        run(program, engine, warmup=20, draws=20, keep=keep) for keep in (None, ["both", "s", "nothing"], [])
    )
    assert (list(part.draws), none.draws) == (["s", "both"], {})
    for name, values in part.draws.items():
        assert_array_equal(values, whole.draws[name])
    assert_array_equal(none.stats["lp"], whole.stats["lp"])


@on_both
def test_columns_not_kept_are_never_all_in_memory(program, engine, monkeypatch):
    monkeypatch.setattr(embedded, "_BLOCK", 20_000)
    monkeypatch.setattr(cmdstan, "_BLOCK", 20_000)
    wide = {"data": DATA | {"n": 1000}, "start": START | {"x": np.zeros(1000)}, "keep": ["sigma"]}
    wide |= {"chains": 1, "warmup": 0, "max_treedepth": 1}
    run(program, engine, draws=1, **wide)
    tracemalloc.start()
    try:
        run(program, engine, draws=1000, **wide)
        assert tracemalloc.get_traced_memory()[1] < 2e6  # the whole table has 8 MB
    finally:
        tracemalloc.stop()


def test_variables_are_evaluated_at_given_points(program, tmp_path):
    evaluate = evaluator(program, DATA)
    values = evaluate([START, START | {"M": CENTRE}])
    assert_allclose(values["both"][1], [CENTRE, -CENTRE])
    assert_allclose(values["s"][0], START["s"])
    rows = np.asfortranarray(np.arange(22).reshape(2, 11))
    assert_allclose(evaluate(rows)["sigma"], np.exp([8, 19]))
    with pytest.raises(ValueError, match="shape"):
        evaluate(rows[:, 1:])
    (tmp_path / "bare.stan").write_text(bare := "parameters { real<lower=1> x; }")
    (tmp_path / "more.stan").write_text(bare + "transformed parameters { real y = 2 * x; }")
    assert evaluator(tmp_path / "bare.stan", {})(np.zeros((1, 1))) == {"x": [2]}
    assert evaluator(tmp_path / "more.stan", {})(np.zeros((1, 1))) == {"x": [2], "y": [4]}


def test_the_source_stands_alone(program, tmp_path):
    (tmp_path / "whole.stan").write_text(program_source(program))
    alone, included = (log_density(p, DATA, [START], "embedded") for p in (tmp_path / "whole.stan", program))
    assert_array_equal(alone[1], included[1])


@needs_cmdstan
@pytest.mark.filterwarnings("ignore:from_csv is deprecated")
@pytest.mark.parametrize(
    "options", [{}, {"adapt_metric": False}, {"warmup": 0}, {"inv_metric": VARIANCES, "adapt_metric": False}]
)
def test_cmdstanpy_reads_the_latest_run_in_the_output_folder(program, tmp_path, options, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))  # cmdstanpy keeps a folder there until exit
    import cmdstanpy

    folder = tmp_path / "año 1" / "out"
    first = run(program, "cmdstan", warmup=20, draws=10, chains=3, output_dir=folder)
    second = run(program, "cmdstan", **{"warmup": 20} | options, draws=12, chains=2, output_dir=folder)
    for place, samples in [(folder, second), (folder / "earlier-1", first)]:
        assert_array_equal(cmdstanpy.from_csv(place).stan_variable("M"), np.concatenate(samples.draws["M"]))
        assert (place / "tiny.stan").read_text() == program_source(program)
        assert '"spread":3.33' in (place / "tiny.data.json").read_text()
    before = sorted(folder.rglob("*"))
    for place in (folder, tmp_path / "new" / "folder"):
        with pytest.raises(RuntimeError):
            run(program, "cmdstan", data=DATA | {"flag": 2}, output_dir=place)
    assert sorted(folder.rglob("*")) == before and not (tmp_path / "new").exists()


@on_both
def test_the_unit_metric_is_kept(program, engine):
    narrow = {"data": DATA | {"spread": 0.05}, "start": START | {"x": [0, 0]}, "chains": 1, "draws": 5}
    assert run(program, engine, adapt_metric=False, **narrow).stats["step_size"].max() < 0.1
    assert run(program, engine, **narrow).stats["step_size"].min() > 0.2


@on_both
def test_chains_start_where_they_are_told_with_the_step_size_given(program, engine):
    starts = [START | {"M": CENTRE * chain} for chain in range(3)]
    chosen = Settings(chains=3, warmup=0, draws=1, seed=1, step_size=1e-7, max_treedepth=2, quiet=True)
    samples = sample(program, DATA, starts, chosen, engine)
    assert_allclose(samples.draws["M"][:, 0], [start["M"] for start in starts], atol=1e-5)
    assert_allclose(samples.stats["step_size"], 1e-7)
    assert_array_equal(samples.stats["tree_depth"], 2)


@pytest.mark.parametrize("options", [{}, {"metric": "dense_e"}, {"adapt_metric": False}])
def test_embedded_blocks_continue_the_chains(program, monkeypatch, options):
    whole = run(program, "embedded", draws=2999, thin=2, **options)
    monkeypatch.setattr(embedded, "_BLOCK", 4 * 29 * 7)
    blocks = run(program, "embedded", draws=2999, thin=2, **options)
    assert_array_equal(blocks.draws["x"][:, :7], whole.draws["x"][:, :7])
    assert_array_equal(blocks.stats["step_size"], whole.stats["step_size"])
    assert_posterior(blocks)
    for name in ("acceptance_rate", "n_steps"):
        assert_allclose(blocks.stats[name].mean(axis=1), whole.stats[name].mean(axis=1), rtol=0.06)


@needs_cmdstan
def test_cmdstan_output_is_read_in_blocks(program, monkeypatch):
    whole = run(program, "cmdstan", warmup=20, draws=20)
    monkeypatch.setattr(cmdstan, "_BLOCK", 120)
    assert_array_equal(run(program, "cmdstan", warmup=20, draws=20).draws["both"], whole.draws["both"])


@pytest.mark.parametrize("text", ["", "a,b\n1,2\n", "a,b\n1,2\n3,4.1"])
def test_output_cut_short_is_an_error(tmp_path, text):
    (tmp_path / "0.csv").write_text(text)
    with pytest.raises(RuntimeError, match="cut short"):
        cmdstan._read([tmp_path / "0.csv"], 2)


@on_both
def test_one_bar_is_all_that_is_printed(program, engine, capfd):
    run(program, engine, warmup=20, draws=20)
    capfd.readouterr()  # it may have compiled
    run(program, engine, warmup=20, draws=20)
    run(program, engine, warmup=20, draws=20, quiet=False, refresh=0)
    assert capfd.readouterr() == ("", "")
    run(program, engine, warmup=333, draws=20, quiet=False, inv_metric=VARIANCES, adapt_metric=False)
    out, err = capfd.readouterr()
    assert out == "" and err.count("\n") == 1
    assert all(line.startswith("Sampling") for line in err.strip().split("\r"))
    assert "1412/1412" in err


@on_both
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA | {"flag": 2}}, "flag"),
        ({"data": DATA | {"centre": CENTRE.T}}, "centre"),
        ({"data": DATA | {"spread": 0}}, "(?i)initial"),
        ({"start": START | {"sigma": -1}}, "sigma|Lower bounded"),
        ({"inv_metric": np.ones(3)}, "metric"),
        ({"inv_metric": -VARIANCES}, "(?i)metric"),
    ],
)
def test_failures_carry_stans_message(program, engine, change, message):
    with pytest.raises(RuntimeError, match=message):
        run(program, engine, **change)


@on_both
def test_a_syntax_error_is_reported(program, engine):
    broken = program.with_name("broken.stan")
    broken.write_text("model { misspelt ~ normal(0, 1); }")
    with pytest.raises(RuntimeError, match="misspelt"):
        run(broken, engine)


@on_both
def test_the_second_fit_compiles_nothing(program, engine, monkeypatch):
    first = run(program, engine, warmup=20, draws=5)
    embedded._compile.cache_clear()
    monkeypatch.setattr(compilation, "_build", None)
    monkeypatch.setattr("stanli.stan_to_mir", None)
    assert_array_equal(run(program, engine, warmup=20, draws=5).draws["x"], first.draws["x"])


def test_an_edit_to_an_included_file_takes_effect(program, tmp_path):
    shutil.copytree(program.parent / "functions", tmp_path / "functions")
    copy = Path(shutil.copy(program, tmp_path))
    before = log_density(copy, DATA, [START], "embedded")[1]
    assert load_program(copy).cache_name("1") == load_program(program).cache_name("1")
    assert load_program(copy).cache_name("1") != load_program(copy).cache_name("2")
    (tmp_path / "functions/inner.stan").write_text("real kernel(vector z) { return -dot_self(z); }")
    assert load_program(copy).cache_name("1") != load_program(program).cache_name("1")
    assert_allclose(log_density(copy, DATA, [START], "embedded")[1][0, :8], 2 * before[0, :8])


def test_the_embedded_engine_needs_no_cache(program, monkeypatch):
    monkeypatch.setenv("GEOSTANPY_CACHE", str(program / "below a file"))
    embedded._compile.cache_clear()
    assert cache_directory() == program / "below a file"
    assert run(program, "embedded", warmup=20, draws=5).draws["x"].shape == (4, 5, 2)


def interrupt(program, engine, cue, ready=lambda: True, number=signal.SIGINT, **environment):
    """Start a fit that would never end, and send a signal to Python alone once `cue` is printed."""
    script = f"""
import signal, sys
from numpy import inf
from geostanpy.bayes.engines import Settings, sample
signal.signal(signal.SIGINT, signal.default_int_handler)
settings = Settings(warmup=10**8, seed=1, cores=2, refresh=100)
sample(sys.argv[1], {plain(DATA)}, [{plain(START)}] * 4, settings, {engine!r})
"""
    command = [sys.executable, "-c", script, program]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, env=os.environ | environment, text=True
    ) as process:
        try:
            seen = ""
            while cue not in seen:
                seen += (letter := process.stderr.read(1))
                assert letter, seen
            assert eventually(ready)
            process.send_signal(number)
            printed = process.communicate(timeout=60)[1]
            assert "KeyboardInterrupt" in printed if number == signal.SIGINT else "Traceback" not in printed
            assert process.returncode == -number
        finally:
            process.kill()


def plain(values):
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def eventually(condition):
    return any(condition() or time.sleep(0.1) for _ in range(600))


def processes_naming(text):
    listing = subprocess.run(["ps", "-Aww", "-o", "args="], capture_output=True, check=True).stdout
    return [line for line in listing.decode(errors="replace").splitlines() if text in line]


needs_ps = pytest.mark.skipif(os.name != "posix" or not shutil.which("ps"), reason="needs signals and ps")


@needs_ps
@on_both
def test_ctrl_c_leaves_nothing_behind(program, engine):
    run(program, engine, warmup=20, draws=5)
    mark = program.parents[1].as_posix()
    chains = 2 if engine == "cmdstan" else 0
    interrupt(program, engine, "it/s]\nSampling", lambda: len(processes_naming(mark)) == 1 + chains)
    assert not processes_naming(mark)
    assert not list((program.parent / "tmp").iterdir())


@needs_ps
@needs_cmdstan
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_compiler(program, tmp_path, number):
    scratch = tmp_path / "scratch"
    scratch.mkdir()

    def compiling():
        return any("-x c++" in line for line in processes_naming(str(scratch)))

    interrupt(
        program, "cmdstan", "Compiling", compiling, number, TMPDIR=str(scratch), GEOSTANPY_CACHE=str(tmp_path)
    )
    assert eventually(lambda: not processes_naming(str(scratch)))
    assert not list(scratch.iterdir())
    assert {path.suffix for path in (tmp_path / "cmdstan").iterdir()} <= {".lock"}


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(1, 3), max_size=4), min_size=1, max_size=4))
def test_every_column_lands_at_its_index(shapes):
    cells = [(f"v{k}", index[::-1]) for k, shape in enumerate(shapes) for index in np.ndindex(*shape[::-1])]
    names = [".".join([name, *(str(i + 1) for i in index)]) for name, index in cells]
    table = np.arange(6.0 * len(names)).reshape(2, 3, -1)
    draws = Samples.from_tables(names, table, embedded.stanli.SAMPLER_COLUMNS, np.zeros((2, 3, 7)), "").draws
    for column, (name, index) in enumerate(cells):
        assert_array_equal(draws[name][:, :, *index], table[:, :, column])
        assert np.shares_memory(draws[name], table)


def test_workers(monkeypatch):
    monkeypatch.delenv("GEOSTANPY_CORES", raising=False)
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    assert [Settings(seed=1, chains=chains).workers for chains in (2, 4)] == [2, 3]
    monkeypatch.setenv("GEOSTANPY_CORES", "1")
    assert [Settings(seed=1, cores=cores).workers for cores in (None, 2, 9)] == [1, 2, 4]
    monkeypatch.setenv("GEOSTANPY_CORES", "many")
    with pytest.raises(ValueError, match="GEOSTANPY_CORES"):
        _ = Settings(seed=1).workers


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("chains", 0),
        ("chains", 10**6),
        ("warmup", 2**32 + 5),
        ("seed", 2**32),
        ("cores", -1),
        ("adapt_delta", 1),
        ("metric", "dense"),
        ("step_size", 0),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        Settings(**{"seed": 1, name: value})


def test_bad_calls_are_named(program):
    with pytest.raises(ValueError, match="Unknown Stan program 'absent'"):
        run("absent", "embedded")
    with pytest.raises(ValueError, match="`spread` must be numeric"):
        run(program, "embedded", data=DATA | {"spread": None})
    with pytest.raises(ValueError, match="1 sets of initial values for 4 chains"):
        sample(program, DATA, [START], Settings(seed=1), "embedded")


def test_declared_sizes_are_read(tmp_path):
    (tmp_path / "sizes.stan").write_text(
        "functions { real f(data real x) { return x; } } /* data { int a; } */ data { int<lower=0> n; // m;\n"
        "array[n, 2] vector<upper=n>[n > 1 ? n : 0] v; matrix[n + 1,n] X; vector[max(n, 1)] w; }"
        "transformed data { vector[n] t; }"
    )
    sizes = load_program(tmp_path / "sizes.stan").data_sizes()
    assert sizes == {"n": [], "v": ["n", "2", "n > 1 ? n : 0"], "X": ["n + 1", "n"]}

"""The engines' sources, caches and output files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tiny_program
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from stan_engines import needs_cmdstan, read_output
from tiny_program import DATA, START, VARIANCES, on_both, run

from geostanpy._runtime import cache_directory
from geostanpy.bayes.engines import (
    Samples,
    cmdstan,
    compilation,
    embedded,
    log_density,
    program_source,
)
from geostanpy.bayes.engines.programs import load_program

program_fixture = tiny_program.program_fixture


def test_the_source_stands_alone(program, tmp_path):
    (tmp_path / "whole.stan").write_text(program_source(program))
    alone, included = (log_density(p, DATA, [START], "embedded") for p in (tmp_path / "whole.stan", program))
    assert_array_equal(alone[1], included[1])


@needs_cmdstan
@pytest.mark.parametrize(
    "options", [{}, {"adapt_metric": False}, {"warmup": 0}, {"inv_metric": VARIANCES, "adapt_metric": False}]
)
def test_cmdstanpy_reads_the_latest_run_in_the_output_folder(program, tmp_path, options, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))  # cmdstanpy keeps a folder there until exit
    folder = tmp_path / "año 1" / "out"
    first = run(program, "cmdstan", warmup=20, draws=10, chains=3, output_dir=folder)
    second = run(program, "cmdstan", **{"warmup": 20} | options, draws=12, chains=2, output_dir=folder)
    for place, samples in [(folder, second), (folder / "earlier-1", first)]:
        assert_array_equal(read_output(place).stan_variable("M"), np.concatenate(samples.draws["M"]))
        assert (place / "tiny.stan").read_text() == program_source(program)
        assert '"spread":3.33' in (place / "tiny.data.json").read_text()
    before = sorted(folder.rglob("*"))
    for place in (folder, tmp_path / "new" / "folder"):
        with pytest.raises(RuntimeError):
            run(program, "cmdstan", data=DATA | {"flag": 2}, output_dir=place)
    assert sorted(folder.rglob("*")) == before and not (tmp_path / "new").exists()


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


def test_declared_sizes_are_read(tmp_path):
    (tmp_path / "sizes.stan").write_text(
        "functions { real f(data real x) { return x; } } /* data { int a; } */ data { int<lower=0> n; // m;\n"
        "array[n, 2] vector<upper=n>[n > 1 ? n : 0] v; matrix[n + 1,n] X; vector[max(n, 1)] w; }"
        "transformed data { vector[n] t; }"
    )
    sizes = load_program(tmp_path / "sizes.stan").data_sizes()
    assert sizes == {"n": [], "v": ["n", "2", "n > 1 ? n : 0"], "X": ["n + 1", "n"]}

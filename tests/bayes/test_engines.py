"""Sampling by both engines, on a program whose posterior is known exactly."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tiny_program
from numpy.testing import assert_allclose, assert_array_equal
from tiny_program import CENTRE, DATA, START, VARIANCES, on_both, run

from geostanpy.bayes.engines import (
    SamplerSettings,
    cmdstan,
    embedded,
    engine_versions,
    evaluator,
    log_density,
    sample,
)

program_fixture = tiny_program.program_fixture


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


@on_both
def test_the_unit_metric_is_kept(program, engine):
    narrow = {"data": DATA | {"spread": 0.05}, "start": START | {"x": [0, 0]}, "chains": 1, "draws": 5}
    assert run(program, engine, adapt_metric=False, **narrow).stats["step_size"].max() < 0.1
    assert run(program, engine, **narrow).stats["step_size"].min() > 0.2


@on_both
def test_chains_start_where_they_are_told_with_the_step_size_given(program, engine):
    starts = [START | {"M": CENTRE * chain} for chain in range(3)]
    chosen = SamplerSettings(chains=3, warmup=0, draws=1, seed=1, step_size=1e-7, max_treedepth=2, quiet=True)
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


@on_both
def test_one_bar_is_all_that_is_printed(program, engine, capfd):
    run(program, engine, warmup=20, draws=20)
    capfd.readouterr()  # it may have compiled
    run(program, engine, warmup=20, draws=20)
    run(program, engine, warmup=20, draws=20, quiet=False, refresh=0)
    run(program, engine, warmup=20, draws=20, quiet=False)  # the output is no terminal
    assert capfd.readouterr() == ("", "")
    run(
        program,
        engine,
        warmup=333,
        draws=20,
        quiet=False,
        refresh=3,
        inv_metric=VARIANCES,
        adapt_metric=False,
    )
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


def test_workers(monkeypatch):
    monkeypatch.delenv("GEOSTANPY_CORES", raising=False)
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    assert [SamplerSettings(seed=1, chains=chains).workers for chains in (2, 4)] == [2, 3]
    monkeypatch.setenv("GEOSTANPY_CORES", "1")
    assert [SamplerSettings(seed=1, cores=cores).workers for cores in (None, 2, 9)] == [1, 2, 4]
    monkeypatch.setenv("GEOSTANPY_CORES", "many")
    with pytest.raises(ValueError, match="GEOSTANPY_CORES"):
        _ = SamplerSettings(seed=1).workers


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
        SamplerSettings(**{"seed": 1, name: value})


def test_bad_calls_are_named(program):
    with pytest.raises(ValueError, match="Unknown Stan program 'absent'"):
        run("absent", "embedded")
    with pytest.raises(ValueError, match="`spread` must be numeric"):
        run(program, "embedded", data=DATA | {"spread": None})
    with pytest.raises(ValueError, match="1 sets of initial values for 4 chains"):
        sample(program, DATA, [START], SamplerSettings(seed=1), "embedded")

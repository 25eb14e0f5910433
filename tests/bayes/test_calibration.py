"""The calibration script still runs, and its verdicts follow the ranks."""

import importlib

import numpy as np
import pandas as pd
import pytest
import support

from geostanpy.bayes.engines import programs


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(support.ROOT / "scripts")
    monkeypatch.setenv("GEOSTANPY_ENGINE", "embedded")
    return importlib.import_module("calibration.stan_models")


@pytest.mark.parametrize("name", ["sar-gaussian-missing", "terms-slopes", "sglmm-binomial"])
def test_a_case_ranks_its_parameters(study, name):
    result = study.calibrate(name, 1, seed=1)
    assert not result.failures
    assert {"intercept", "x", "z", "log_lik"} < set(result.ranks)
    assert result.ranks.iloc[0].between(0, study.DRAWS).all()


def test_every_case_simulates_its_data(study):
    for case in study.CASES.values():
        made = study.Dataset(case, np.random.default_rng(0))
        assert np.isfinite(list(study.quantities(made, made.truth).values())).all()


def test_the_script_finds_every_study_and_runs_one(study):
    script = importlib.import_module("calibrate")
    for _, module, function, *_ in script.STUDIES.values():
        assert callable(getattr(importlib.import_module(f"calibration.{module}"), function))
    table = script.run("defaults-life-lag", 2, 1).set_index("parameter")
    assert abs(table.bias["sar_rho"]) < 4  # its standard error is 0.7


def test_each_deliberate_error_changes_only_a_copy(study):
    before = programs.load_program("icar").source
    for _, change in study.WRONG.values():
        with study.altered_programs(*change):
            assert change[2] in programs.load_program("icar").source
    assert programs.load_program("icar").source == before


@pytest.mark.parametrize(("shift", "spread"), [(0, 1), (0.5, 1), (0, 1.4), (0, 0.6)])
def test_only_a_calibrated_posterior_passes(study, shift, spread):
    rng, calibrated = np.random.default_rng(0), (shift, spread) == (0, 1)
    ranks = (rng.normal(shift, spread, (study.DRAWS, 200)) < rng.normal(size=200)).sum(axis=0)
    result = study.Result(pd.DataFrame({"x": ranks}), np.zeros(200, dtype=int), [])
    assert study.report({"car-poisson": result}) == calibrated
    assert study.report({"wrong-icar": result}) != calibrated

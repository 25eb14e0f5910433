"""The audit draws all that the package offers, sees a fault that is planted, and passes on a few models."""

import importlib
import itertools
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import support

from geostanpy.cli.command import MODELS
from geostanpy.families import FAMILIES
from geostanpy.terms import BUILDERS

sys.path.insert(0, str(support.ROOT / "scripts"))
from auditing import accuracy, gaps, generator, laws, routes, runner, steps, trial
from auditing.model import arguments_of

#: Models that are cheap, and that between them meet every law.
SAMPLE = [1, 3, 15, 69]
#: Arguments that cannot change a converged fit's numbers, beyond Monte Carlo error.
INERT = {
    "seed": "the law of routes changes it",
    "cores": "how many processes or threads share the work",
    "quiet": "what is printed",
    "sampling": "the length of chains, the engine, and which draws are kept",
    "start": "where hglm's iteration begins",
    "conv": "when it stops",
    "tol": "when the exchange sampler stops",
    "max_sweeps": "when perfect sampling gives up",
}


def test_every_function_family_term_and_argument_is_drawn():
    assert set(generator.FUNCTIONS) == set(MODELS)
    unseen = {("argument", name) for function in MODELS for name in arguments_of(function)}
    unseen -= {("argument", name) for name in ("formula", "data", *INERT)}
    unseen |= {("family", name) for name in FAMILIES if name != "auto_gaussian"}  # a Gaussian CAR or SAR
    unseen |= {("term", name) for name in BUILDERS} | {("step", step.name) for step in steps.STEPS}
    for seed, function in zip(range(3000), itertools.cycle(generator.FUNCTIONS)):
        m = generator.draw(seed, function, least_chance=0.5)
        unseen -= {("family", m.family)} | {("argument", name) for name in m.arguments}
        unseen -= {("term", name) for name in re.findall(r"\w+(?=\()|\|", m.formula)}
        unseen -= {("step", name) for name in m.tags}
        if not unseen:
            break
    assert not unseen, "Add a step for each of these to scripts/auditing/recipe.py"


def test_every_threshold_of_a_route_exists():
    for names in (names for route in routes.ROUTES.values() for names in route):
        assert routes.exists(names.split("|")[0]), f"Rename {names} in scripts/auditing/routes.py"


@pytest.mark.parametrize("seed", SAMPLE)
def test_a_generated_model_breaks_no_law(seed):
    record = runner.examine(generator.draw(seed))
    assert not record["broken"], "\n".join(record["scripts"].values())
    assert "fit" in record["held"]


def test_a_generated_surface_follows_predict():
    models = (generator.draw(seed, "stan_glm") for seed in itertools.count())
    model = next(
        m for m in models if m.terms == ["gp(east, north)"] and m.family == "poisson" and m.approximate
    )
    model.arguments["prior"] = "{'gp_range': gs.fixed(5)}"  # which keeps the mesh small
    record = runner.examine(model, ["surface_is_predict"])
    assert not record["broken"], "\n".join(record["scripts"].values())
    assert "surface_is_predict" in record["held"]


def test_the_sample_meets_every_other_law():
    met = {name for seed in SAMPLE for name in runner.chosen_laws(generator.draw(seed))}
    assert met | {"surface_is_predict"} == set(laws.LAWS)


def test_a_planted_fault_is_traced_to_its_cause_and_printed_as_a_script(tmp_path):
    models = (generator.draw(seed, "stan_glm") for seed in itertools.count())
    model = next(m for m in models if m.layout == "series" and m.continuous and m.has("rw1"))
    # A prior in fixed units, such as a wrong default would be.
    model.arguments["prior"] = f"{{'rw1_year_scale': gs.fixed({model.data['y'].std():.3g})}}"
    record = runner.examine(model, ["units_and_labels"])
    assert "after a change in the unit of y, fitted values differ" in record["broken"]["units_and_labels"]

    (tmp_path / "failure.py").write_text(script := record["scripts"]["units_and_labels"])
    assert len(script.splitlines()) < 25 and "auditing" not in script
    shown = subprocess.run(
        [sys.executable, tmp_path / "failure.py"], capture_output=True, text=True, check=True
    )
    assert len(set(shown.stdout.splitlines())) > 1


def test_posteriors_are_told_apart_only_beyond_monte_carlo_error():
    def gap(draws):
        return gaps.gaps(gaps.quantiles(draws, 1000, trial.FALSE_ALARM), exact)[1].max()

    rng = np.random.default_rng(0)
    exact, draws = (
        gaps.quantiles(rng.gamma(4, size=(4000, 300)), 4000, trial.FALSE_ALARM),
        rng.gamma(4, size=(1000, 300)),
    )
    assert gap(draws) < laws.SLACK / 2
    for wrong in (draws[:, 0] + 1.4, 4 + 0.3 * (draws[:, 0] - 4)):  # off by 0.7 sd, and far too narrow
        assert gap(np.column_stack([wrong, draws[:, 1:]])) > laws.SLACK


@pytest.mark.parametrize(
    ("covered", "warned", "passes"), [(0.95, 5, True), (0.85, 5, False), (0.95, 30, False)]
)
def test_the_summary_judges_coverage_and_warnings(covered, warned, passes):
    records = [
        {"seed": k, "ordinary": True, "held": [], "broken": {}, "excused": {"fit": ""} if k < warned else {}}
        | {"coverage": {"forecasts": covered + 0.05 * (-1) ** k}}
        for k in range(100)
    ]
    assert runner.report(pd.DataFrame(records)) == passes


def test_a_run_of_the_accuracy_mode_resumes_and_keeps_its_reference(tmp_path, monkeypatch, capsys):
    script, out = importlib.import_module("audit"), tmp_path / "results.jsonl"
    arguments = ["audit.py", "--accuracy", "--seeds", "1:2", "--cache", str(tmp_path), "--out", str(out)]
    monkeypatch.setattr(sys, "argv", arguments)
    assert script.main() == script.main() == 0
    assert len(out.read_text().splitlines()) == 1
    assert "Good fits that warn: 0 of 1" in capsys.readouterr().out

    (kept,) = tmp_path.glob("1-*.npz")
    reference = dict(np.load(kept))
    np.savez(
        kept, **reference | {name: reference[name] + reference["sd"] for name in ("value", "low", "high")}
    )
    assert accuracy.measure(generator.draw(1), tmp_path, "")["verdict"] == "off"

"""Every vignette runs in its quick mode, and writes the figures that its prose shows."""

import re
import runpy
import sys
import warnings

import pytest
import support
from matplotlib.image import imread
from stan_engines import needs_cmdstan

FOLDER = support.ROOT / "vignettes"
NAMES = sorted(path.name for path in FOLDER.glob("[!_]*.py"))


def shown(name):
    return set(re.findall(r"\]\(figures/([^)]+)\)", (FOLDER / name).read_text(encoding="utf-8")))


def run(name, engine, output, monkeypatch):
    monkeypatch.setenv("GEOSTANPY_ENGINE", engine)
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(output)])
    with warnings.catch_warnings():
        return runpy.run_path(str(FOLDER / name), run_name="__main__")


@pytest.mark.parametrize("name", NAMES)
def test_vignette_writes_its_figures(name, tmp_path, monkeypatch):
    run(name, "embedded", tmp_path, monkeypatch)
    assert shown(name)
    assert {path.name for path in tmp_path.glob("*.png")} == shown(name)
    for figure in shown(name):
        assert imread(tmp_path / figure)[..., :3].std() > 0.02, f"{figure} is blank"


@needs_cmdstan
def test_custom_model_runs_through_cmdstanpy(tmp_path, monkeypatch):
    draws = run("custom_stan_model.py", "cmdstan", tmp_path, monkeypatch)["draws"]
    assert "lp__" in draws
    assert 0.3 < draws["persistence"].mean() < 0.8


def test_index_shows_every_vignette_and_stored_figure():
    index = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert sorted(set(re.findall(r"\]\((\w+\.py)\)", index))) == NAMES
    stored = {path.name for path in (FOLDER / "figures").glob("*.png")}
    assert stored == shown("README.md") == set().union(*map(shown, NAMES))

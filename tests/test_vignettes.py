"""Every vignette runs, on short chains and small maps, and writes the figures that its prose shows."""

import re
import runpy
import warnings

import pytest
import support
from hurry import hurry
from matplotlib.image import imread
from stan_engines import needs_cmdstan

import geostanpy as gs

FOLDER = support.ROOT / "vignettes"
NAMES = sorted(path.name for path in FOLDER.glob("*.py"))

SMALLER = {
    "range(2015, 2023)": "range(2015, 2017)",
    "range(2013, 2021)": "[2013, 2020]",
    "patterns = 30, 75": "patterns = 20, 40",
    "length = 4, 1500": "length = 2, 150",
    "side = 60": "side = 30",
    "range(999)": "range(199)",
    "columns = 100, 150": "columns = 30, 45",
    "sample(chains=2,": "sample(chains=1, warmup=50, samples=50,",
    "bootit=200": "bootit=20",
    "dpi=200": "dpi=40",
}


def shown(name):
    return set(re.findall(r"\]\(figures/([^)]+)\)", (FOLDER / name).read_text(encoding="utf-8")))


def run(name, engine, output, monkeypatch):
    hurry(monkeypatch, engine)
    monkeypatch.chdir(output)
    source = (FOLDER / name).read_text(encoding="utf-8")
    for large, small in SMALLER.items():
        source = source.replace(large, small)
    (output / name).write_text(source, encoding="utf-8")
    with warnings.catch_warnings(action="ignore", category=gs.ConvergenceWarning):
        return runpy.run_path(name, run_name="__main__")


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

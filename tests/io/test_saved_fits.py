"""Fits saved by earlier versions must go on giving their numbers. See scripts/make_saved_fits.py."""

import ast
import importlib
import json
import pickle
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import support

import geostanpy as gs
from geostanpy._fit import Fit
from geostanpy._saveable import REGISTER, schema
from geostanpy.cli.command import MODELS
from geostanpy.io import archive

SCRIPT = support.ROOT / "scripts" / "make_saved_fits.py"
MAKER = runpy.run_path(str(SCRIPT))
CURRENT = [MAKER["FOLDER"] / f"v{archive.VERSION}" / f"{kind}{archive.SUFFIX}" for kind in MAKER["kinds"]()]
FILES = sorted({*CURRENT, *MAKER["FOLDER"].glob(f"v*/*{archive.SUFFIX}")})

WITHOUT_STAN = """
import pathlib, runpy, sys
sys.modules.update(stanli=None, cmdstanpy=None)
import geostanpy as gs
maker = runpy.run_path(sys.argv[1])
for path in map(pathlib.Path, sys.argv[2:]):
    fit = gs.load(path)
    maker["results"](fit, path.stem)
    assert len(gs.sp_diag(fit, maker["table"]()[["east", "north"]].to_numpy()).axes) >= 3
"""


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_fit_gives_its_numbers(path):
    assert path.exists(), "Run scripts/make_saved_fits.py, and commit the files."
    fit, expected = gs.load(path), json.loads(path.with_suffix(".json").read_text())
    for copy in (fit, pickle.loads(pickle.dumps(fit))):
        found = MAKER["results"](copy, path.stem)
        for name, table in expected.items():
            assert found[name]["rows"] == table["rows"]
            for column, values in table["columns"].items():
                np.testing.assert_allclose(
                    found[name]["columns"][column], values, rtol=1e-7, atol=1e-10, err_msg=f"{name}, {column}"
                )


def test_a_new_process_predicts_and_plots_with_no_stan_engine():
    command = [sys.executable, "-c", WITHOUT_STAN, SCRIPT, *CURRENT]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_every_model_and_class_of_fit_has_a_saved_example():
    assert set(MODELS) <= {path.stem for path in CURRENT}
    kept = {type(gs.load(path)) for path in CURRENT}
    assert {cls for tag, cls in REGISTER.items() if issubclass(cls, Fit) and tag != "test.toy"} == kept


def test_the_listed_modules_register_every_saveable_class():
    tags = [
        node.args[0].value
        for file in (support.ROOT / "geostanpy").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "saveable"
    ]
    assert len(set(tags)) == len(tags)
    code = f"from geostanpy.io import archive\nfor tag in {tags}: archive._saveable(tag)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_contributors_guide_lists_every_tag_with_its_keys():
    for module in archive.MODULES:
        importlib.import_module(f"geostanpy.{module}")
    page = (support.ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    table = page.split("### The keys of saved fits")[1]
    listed = dict(re.findall(r"^\| `(\w+)` \|.*\| (.*) \|$", table, re.MULTILINE))
    own = {tag: cls for tag, cls in REGISTER.items() if not tag.startswith("test.")}
    assert listed == {tag: ", ".join(schema(cls).values()) for tag, cls in own.items()}

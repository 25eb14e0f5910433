"""Folders that geostanpy 0.1.0 wrote resume, with nothing fitted again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import released_batch

import geostanpy as gs
from geostanpy.cli import main

SAVED = Path(__file__).parent / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")


def assert_untouched(folder, original):
    def fits(place):
        return {file.relative_to(place): file.read_bytes() for file in place.rglob("*.gsfit")}

    assert fits(folder).keys() == fits(original).keys() and fits(folder) == fits(original)
    old, new = (pd.read_csv(place / "estimates.csv") for place in (original, folder))
    pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, check_exact=True)


def test_from_python(tmp_path):
    folder = shutil.copytree(SAVED / "python", tmp_path / "results")
    table = released_batch.run(folder)
    assert_untouched(folder, SAVED / "python")
    assert table.drop_duplicates("job").method.tolist() == ["nuts", "nuts", "laplace", "reml"]
    for row in table[table.parameter == "x"].itertuples():
        assert gs.load(folder / row.file).coef["x"] == pytest.approx(row.estimate)


@pytest.mark.skipif(
    pd.__version__.startswith("2."), reason="the table was read into the text type of pandas 3"
)
def test_from_a_job_file_on_a_wonder_export(tmp_path):
    folder = shutil.copytree(SAVED / "command", tmp_path / "jobs")
    assert main(["batch", str(folder / "jobs.toml"), "--cores", "1", "--quiet"]) == 0
    assert_untouched(folder / "results", SAVED / "command" / "results")

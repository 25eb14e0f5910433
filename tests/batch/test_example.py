import runpy
import sys

import pandas as pd
import pytest
import support


def test_the_worked_example_recovers_its_effects(tmp_path, monkeypatch):
    monkeypatch.setenv("GEOSTANPY_CORES", "1")
    monkeypatch.setattr(sys, "argv", ["batch_example.py", "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(support.ROOT / "scripts" / "batch_example.py"), run_name="__main__")
    effects = pd.read_csv(tmp_path / "results" / "estimates.csv").query("parameter == 'poverty'")
    assert effects.estimate.tolist() == pytest.approx([0.05, 0.05, 0.2, 0.2], abs=0.07)

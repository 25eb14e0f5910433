"""The Stan engines as pytest parameters: ``@pytest.mark.parametrize("engine", ENGINES)``."""

import pytest

from geostanpy.bayes.engines import engine_versions

needs_cmdstan = pytest.mark.skipif(
    engine_versions()["cmdstan"] is None, reason="no usable CmdStan is installed"
)


def read_output(folder):
    """Read a run's files with cmdstanpy, by whichever name its version has for that."""
    import cmdstanpy

    return (getattr(cmdstanpy, "from_output_files", None) or cmdstanpy.from_csv)(folder)


ENGINES = [pytest.param("embedded"), pytest.param("cmdstan", marks=needs_cmdstan)]

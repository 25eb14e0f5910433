"""The Stan engines as pytest parameters: ``@pytest.mark.parametrize("engine", ENGINES)``."""

import pytest

from geostanpy.bayes.engines import engine_versions

needs_cmdstan = pytest.mark.skipif(
    engine_versions()["cmdstan"] is None, reason="no usable CmdStan is installed"
)
ENGINES = [pytest.param("embedded"), pytest.param("cmdstan", marks=needs_cmdstan)]

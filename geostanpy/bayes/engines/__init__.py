"""The boundary to Stan: the same programs run on CmdStan or on the embedded stanli."""

from .dispatch import choose_engine, engine_versions, evaluator, log_density, sample
from .programs import program_source, stan_directory, with_jacobians
from .samples import Samples
from .settings import SamplerSettings

__all__ = [
    "SamplerSettings",
    "Samples",
    "choose_engine",
    "engine_versions",
    "evaluator",
    "log_density",
    "program_source",
    "sample",
    "stan_directory",
    "with_jacobians",
]

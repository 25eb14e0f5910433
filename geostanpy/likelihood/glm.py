"""Names that have moved to `geostanpy.glm`."""

from ..glm.deviance import expected_weights, glm_residuals, unit_deviance
from ..glm.fitting import GLMResult, fit_glm, whiten

__all__ = ["GLMResult", "expected_weights", "fit_glm", "glm_residuals", "unit_deviance", "whiten"]

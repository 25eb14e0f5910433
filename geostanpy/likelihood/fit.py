"""Names that have moved to `geostanpy.glm`."""

from ..glm.fit import FullLikelihoodFit, LikelihoodFit

__all__ = ["FullLikelihoodFit", "LikelihoodFit"]

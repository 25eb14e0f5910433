"""Tell whether the chains have missed the small values of sigma that the posterior holds.

Where a term has an effect for each row, it can take up the noise. As sigma falls to zero that term is tied to
the data, in a funnel that chains may stay out of without diverging. See "The funnel of sigma" in
docs/methods.md.
"""

import numpy as np

from .._types import Array
from ..latent.system import Approximation

_LIMIT, _BAND = 0.025, 0.1  # the lower limit's level, and the top of a band above it that chains do explore
_LOOSE = 0.6  # the lower limit over the median, above which sigma is clear of zero
_PROBES = 16  # draws from the band
_MOST_RATIO = 2.0  # of densities, so that no single probe decides
_TOLERATED = 0.25  # posterior sds


def funnel_doubts(approximation: Approximation, values: dict[str, Array]) -> list[str]:
    """Return a doubt if draws of the hyperparameters put the lower limit of sigma too high."""
    hyper = approximation.hyper
    if "sigma" not in hyper.free or not approximation.terms:
        return []
    sigma = values["sigma"].ravel()
    limit, top, median = np.quantile(sigma, [_LIMIT, _BAND, 0.5])
    band = np.flatnonzero((limit < sigma) & (sigma <= top))
    if limit > _LOOSE * median or len(band) < _PROBES:
        return []

    def log_density(draw: int, at: float) -> float:
        """Return that of sigma itself, with the other hyperparameters as in a draw."""
        own = {name: values[name].ravel()[draw] for name in hyper.free} | {"sigma": at}
        return approximation.evaluate(hyper.coordinates(own), None)[0] - np.log(at)

    # Map the band onto the values below the limit. Their mass over its own is the mean ratio of densities,
    # times the ratio of lengths.
    probes = band[np.argsort(sigma[band])][(np.arange(_PROBES) * 2 + 1) * len(band) // (2 * _PROBES)]
    images = limit * (sigma[probes] - limit) / (top - limit)
    with np.errstate(all="ignore"):
        logs = [
            log_density(k, image) - log_density(k, sigma[k]) for k, image in zip(probes, images, strict=True)
        ]
        ratio = np.minimum(np.exp(logs), _MOST_RATIO).mean() * limit / (top - limit)
    # At the density of the band, the mass that the draws lack would move the limit by this much.
    shift = (ratio - _LIMIT / (_BAND - _LIMIT)) * (top - limit)
    if not shift > _TOLERATED * sigma.std():
        return []
    return [
        (
            "the chains have not reached the small values of sigma at which the effects take up the noise, "
            'so its lower limit is too high (method="ep" reaches them)'
        )
    ]

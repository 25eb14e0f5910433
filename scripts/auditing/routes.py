"""The sizes at which the package changes its route: the only private names that the audit uses.

Each route lists thresholds, with the value that forces it on small data. A threshold may have a second name,
after a bar, under which an earlier release has it.
"""

import importlib

ROUTES = {
    "large EP": {"latent.posterior._MOST_WORK": 0},
    "rotated solver": {"latent.rotated._COSTLY": 0},
    "rows not pooled": {"latent.pooling._MOST_LEFT": 0},
    "staged transforms": {
        "bayes.transforms.blocks.DENSE": 8,
        "bayes.transforms.blocks._HEAD": 5,
        "bayes.transforms.blocks._SMOOTH_HEAD": 20,
        "bayes.transforms.structured._MOST_DENSE": 0,
        "bayes.transforms.transform._SMALL": 0,
    },
    "short search for peaks": {"bayes.sampling._CHEAP": 0},
    "series for eigenvalues": {
        "graph.logdet._DENSE_LIMIT": 0,
        "graph.spectrum._DENSE": 10,
        "bayes.results.multiplier._DENSE": 0,
    },
    "narrow search": {"likelihood.spmodel.space.FEW_ROWS": 0},
}


def exists(name: str) -> bool:
    module, _, constant = f"geostanpy.{name}".rpartition(".")
    try:
        return hasattr(importlib.import_module(module), constant)
    except ModuleNotFoundError:
        return False


def forcing(*routes: str) -> str:
    """Write the head of a ``with`` statement that forces these routes, or else all."""
    patches = [
        f"patch('geostanpy.{name}', {value})"
        for route in routes or ROUTES
        for names, value in ROUTES[route].items()
        for name in filter(exists, names.split("|"))
    ]
    return f"with {', '.join(patches)}: " if patches else ""

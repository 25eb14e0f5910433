"""The canonical sparse graph, with its builders, spectra and factorisations."""

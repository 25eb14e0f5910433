"""Make the manual's code quick from outside, so that its text can run as printed."""

import dataclasses
import inspect

import support

import geostanpy as gs
from geostanpy.bayes import engines
from geostanpy.latent import integration, posterior

FEWER = {
    gs.autologistic: {"bootit": 20, "trainit": 200, "minit": 200, "maxit": 400},
    gs.copcar: {"bootit": 20},
}


def hurry_samplers(monkeypatch, engine="embedded"):
    """Shorten chains, trajectories and bootstraps."""
    support.shorten_chains(monkeypatch, engine)
    sample = engines.sample

    def shallow(program, data, inits, settings, *rest, **options):
        return sample(program, data, inits, dataclasses.replace(settings, max_treedepth=4), *rest, **options)

    monkeypatch.setattr(engines, "sample", shallow)
    for function, defaults in FEWER.items():
        for name, value in defaults.items():
            monkeypatch.setitem(inspect.unwrap(function).__kwdefaults__, name, value)


def hurry(monkeypatch, engine="embedded"):
    """Hurry the samplers, and integrate hyperparameters over few points."""
    hurry_samplers(monkeypatch, engine)
    integrate = posterior.integrate

    def brief(evaluate, hyper, peak, _, rng):
        return integrate(evaluate, hyper, peak, integration.Effort(least=1, most=1), rng)

    monkeypatch.setattr(posterior, "integrate", brief)
    monkeypatch.setitem(integration.GRIDS, 2, (2.0, 3.0))

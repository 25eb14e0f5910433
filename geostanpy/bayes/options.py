"""How to sample and what to keep: the options that every Stan model takes."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np

from .._errors import UnknownArgumentError, as_list, check_choice, check_integer, suggestion
from .._types import Seed
from .engines import Settings

_CONTROL = {
    "adapt_delta": "adapt_delta",
    "max_treedepth": "max_treedepth",
    "metric": "metric",
    "stepsize": "step_size",
    "step_size": "step_size",
}
#: Draws that `slim` removes.
LARGE = ("phi", "theta", "alpha_re", "x_true", "beta_ev")
#: Quantities that geostan stores, and that are computed on demand here.
_DERIVED = ("fitted", "log_lik", "log_lambda_mu", "log_lambda", "esf")


class Sampling(TypedDict, total=False):
    """Keyword arguments for the sampler; see `Options`."""

    chains: int
    iter: int
    warmup: int | None
    thin: int
    seed: Seed
    cores: int | None
    engine: str | None
    control: Mapping[str, Any] | None
    refresh: int | None
    quiet: bool
    slim: bool
    drop: str | Sequence[str] | None
    pars: str | Sequence[str] | None
    keep_all: bool


@dataclass
class Options:
    """The checked `Sampling` options, with their defaults. ``stan_glm`` documents them."""

    chains: int = 4
    iter: int = 2000
    warmup: int | None = None
    thin: int = 1
    seed: Seed = None
    cores: int | None = None
    engine: str | None = None
    control: Mapping[str, Any] | None = None
    refresh: int | None = None
    quiet: bool = False
    slim: bool = False
    drop: str | Sequence[str] | None = None
    pars: str | Sequence[str] | None = None
    keep_all: bool = False

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "Options":
        """Check the keyword arguments that a model function did not use."""
        known = [field.name for field in fields(cls)]
        for name in set(given) - set(known):
            hint = suggestion(name, [*known, *_MODEL_ARGUMENTS])
            raise UnknownArgumentError(f"Unknown argument {name!r}. {hint}")
        options = cls(**given)
        if isinstance(options.seed, np.random.Generator):
            options.seed = int(options.seed.integers(2**31))
        options.seed = secrets.randbits(31) if options.seed is None else options.seed
        options.settings()
        options.dropped()
        return options

    def settings(self, **defaults: Any) -> Settings:
        """Return the engine's settings; `control` overrides the model's `defaults`."""
        total = check_integer(self.iter, "iter", 2)
        warmup = total // 2 if self.warmup is None else check_integer(self.warmup, "warmup", 0)
        if warmup >= total:
            raise ValueError(f"`iter` counts the warm-up, so it must be above `warmup` ({warmup}).")
        if not isinstance(self.control or {}, Mapping):
            raise ValueError("`control` must be a dict, such as {'adapt_delta': 0.95}.")
        control = {
            _CONTROL[check_choice(k, _CONTROL, "control option")]: v for k, v in (self.control or {}).items()
        }
        if "metric" in control:
            control["adapt_metric"] = True
        passed = {
            name: getattr(self, name) for name in ("chains", "thin", "seed", "cores", "refresh", "quiet")
        }
        return Settings(warmup=warmup, draws=total - warmup, **passed, **(defaults | control))

    def dropped(self) -> list[str]:
        """Return the names of the draws not to keep."""
        named = [check_choice(name, [*LARGE, *_DERIVED], "name in `drop`") for name in as_list(self.drop)]
        return [name for name in LARGE if (self.slim or name in named) and name not in as_list(self.pars)]

    def kept_raw(self, raw: Sequence[str], natural: Sequence[str]) -> list[str]:
        """Return the sampler's own parameters to keep."""
        for name in as_list(self.pars):
            check_choice(name, [*raw, *natural, "intercept", "beta", "gamma", *_DERIVED], "name in `pars`")
        return [name for name in raw if self.keep_all or name in as_list(self.pars)]


_MODEL_ARGUMENTS = (
    "C",
    "slx",
    "re",
    "family",
    "prior",
    "ME",
    "centerx",
    "prior_only",
    "censor_point",
    "censored",
)

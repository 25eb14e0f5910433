"""How to sample and what to keep: the options that every Stan model takes."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any, TypedDict

import numpy as np

from .._errors import UnknownArgumentError, as_list, check_choice, check_integer, suggestion
from .._types import Seed
from .engines import SamplerSettings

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
    iter: int | None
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
    init: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
    output_dir: str | PathLike[str] | None


@dataclass
class Options:
    """The checked `Sampling` options, with their defaults. ``stan_glm`` documents them."""

    chains: int = 4
    iter: int | None = None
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
    init: Any = None
    output_dir: str | PathLike[str] | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "Options":
        """Check the keyword arguments that a model function did not use."""
        known = [field.name for field in fields(cls)]
        for name in set(given) - set(known):
            hint = suggestion(name, [*known, *_MODEL_ARGUMENTS])
            if name in _MODEL_ARGUMENTS:
                hint = "Other models take it, but this one does not. Leave it out, or use stan_car."
            raise UnknownArgumentError(f"Unknown argument {name!r}. {hint}")
        options = cls(**given)
        if isinstance(options.seed, np.random.Generator):
            options.seed = int(options.seed.integers(2**31))
        options.seed = secrets.randbits(31) if options.seed is None else options.seed
        options.settings()
        return options

    def settings(self, warmup: int = 1000, **defaults: Any) -> SamplerSettings:
        """Return the engine's settings; `iter`, `warmup` and `control` override the model's own."""
        total = 2000 if self.iter is None else check_integer(self.iter, "iter", 2)
        needed = (
            warmup
            if self.iter is None and self.warmup is None and "metric" not in (self.control or {})
            else None
        )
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
        return SamplerSettings(
            warmup=needed or warmup, draws=total - warmup, **passed, **(defaults | control)
        )

    def dropped(self, terms: Sequence[str]) -> list[str]:
        """Return the names of the draws not to keep, given those of the model's terms."""
        large = list(dict.fromkeys([*LARGE, *terms]))
        named = [check_choice(name, [*large, *_DERIVED], "name in `drop`") for name in as_list(self.drop)]
        return [name for name in large if (self.slim or name in named) and name not in as_list(self.pars)]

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
    "area",
    "weights",
    "se",
    "impute",
    "time",
    "method",
)

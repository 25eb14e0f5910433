"""The options of the likelihood fits. Their steps follow those of the `recipe`, which they import."""

from numpy.random import Generator

from .model import Model
from .recipe import PLAIN, on_map, only
from .steps import option, step

SMOOTH_KERNELS = ["exponential", "gaussian", "matern", "cauchy", "rquad", "spherical", "none"]
option("spcov_type", SMOOTH_KERNELS, 0.6, when=lambda m: m.layout == "points")
option("spcov_type", ["car", "sar", "sar"], 0.6, when=on_map)
option("estmethod", ["ml"], 0.3)
option(
    "estmethod",
    ["sv-wls"],
    0.3,
    when=lambda m: (
        m.function == "splm" and not m.has("random_intercept") and not m.given("spcov_type", "none")
    ),
)
option("sv_options", [{"bins": 10}], 0.7, when=lambda m: m.given("estmethod", "sv-wls"))
option(
    "anisotropy",
    [True],
    0.15,
    when=lambda m: not (m.given("estmethod", "sv-wls") or m.given("spcov_type", "none")),
)
option("local", [True], 0.2, when=lambda m: not m.given("estmethod", "sv-wls"))
option("row_st", [False], 0.2)
option("range_positive", [False], 0.3)
option("partition_factor", ["~ g"], 0.12, when=lambda m: not m.given("estmethod", "sv-wls"))
option("method", ["EQL1"], 0.5, when=lambda m: m.function == "hglm" and m.family == "poisson")
option("fix_disp", [1], 0.6, when=lambda m: m.family in ("poisson", "binomial"))
option("disp", ["~ z"], 0.6, when=lambda m: m.has("z") and m.layout == "panel" and not m.has("fix_disp"))
option("method", ["DT"], 0.5, when=lambda m: m.function == "copcar" and not m.has("sparse"))
option(
    "method",
    ["CE"],
    0.8,
    when=lambda m: m.function == "copcar" and m.family != "binomial" and "method" not in m.arguments,
)
option("m", [100], 1.0, when=lambda m: m.given("method", "CE"))
option("confint", ["sandwich"], 0.5)
option("bootit", [40], 1.0)
option("selection", ["none"], 0.3)
option("selection", ["t_test"], 0.8, when=lambda m: m.family == "binomial" and m.has("sparse"))
option("direction", ["backward"], 0.5, when=lambda m: not m.has("selection"))
option("candidates", [8], 0.5)
option("significance", [0.1], 0.3)
option("screen", [0.2], 0.3)


@step(0.6, argument="spcov_initial", when=lambda m: on_map(m) and not m.has("spcov_type"))
def nugget(m: Model, rng: Generator) -> None:
    m.arguments["spcov_initial"] = "gs.spcov_initial('car', ie=nan)"


@step(0.3, argument="dispersion_initial", when=lambda m: m.family not in PLAIN)
def known_dispersion(m: Model, rng: Generator) -> None:
    m.arguments["dispersion_initial"] = f"gs.dispersion_initial({m.family!r}, 20, known='dispersion')"


@step(0.4, when=only("autologistic"))
def exchange_sampler(m: Model, rng: Generator) -> None:
    settings = {"method": "Bayes", "trainit": 500, "minit": 2000, "maxit": 4000, "eta_max": 1.0}
    m.arguments = {"C": "graph"} | {name: repr(value) for name, value in settings.items()}
    if rng.random() < 0.5:
        m.arguments["sigma"] = "1e6"
        m.tags.add("informed")

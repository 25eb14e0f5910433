"""All that a generated model may have, in the order in which it is drawn.

To add a term or an argument, write one more `step`, or an `option` if it leaves the data as it is. One that
adds an effect stands before `outcome`. `Model` lists the tags by which a step tells the laws what to expect.
The options of the likelihood fits follow in `likelihood_options`.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import special

from . import effects
from .model import Model
from .steps import option, pick, step

PLAIN = ["gaussian", "poisson", "binomial"]
COUNTS = ["poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"]
AHEAD = 2  # years that are held back for forecasts
ROW_STANDARDISED = "graph.div(graph.sum(axis=1).clip(lower=1), axis=0)"


def only(*functions: str) -> Callable[[Model], bool]:
    return lambda m: m.function in functions


def strength(rng: Generator) -> float:
    """Draw the sd of an effect on the link scale, from nearly flat to steep."""
    return rng.choice([0.03, 0.15, 0.3, 0.5], p=[0.1, 0.3, 0.35, 0.25])


def by_group(m: Model, rng: Generator, column: str = "g") -> np.ndarray:
    return strength(rng) * rng.normal(size=len(m.data))[m.codes(column)]


def by_area(m: Model, rng: Generator) -> np.ndarray:
    return strength(rng) * effects.field(rng, m.graph)[0, m.codes("area")]


def between_rows(m: Model) -> np.ndarray:
    """Return the row-standardised weights between the rows, within each year."""
    W, area = m.graph.div(m.graph.sum(axis=1).clip(lower=1), axis=0).to_numpy(), m.codes("area")
    year = m.codes("year") if "year" in m.data else 0 * area
    return W[np.ix_(area, area)] * (year[:, None] == year)


def in_time(m: Model) -> bool:
    return "year" in m.data and not m.has("rw1", "rw2", "ar1")


def on_map(m: Model) -> bool:
    return m.layout in ("map", "panel")


# ---- The function, its graph and its spatial effect


@step(argument="family")
def family(m: Model, rng: Generator) -> None:
    m.arguments["family"] = repr(m.family)


@step(argument="C", when=on_map)
def graph(m: Model, rng: Generator) -> None:
    m.arguments["C"] = ROW_STANDARDISED if m.function in ("stan_glm", "stan_sar") else "graph"


@step(argument="area", when=lambda m: m.layout == "panel")
def area(m: Model, rng: Generator) -> None:
    m.arguments["area"] = "'area'"


option("type", ["bym", "bym2", "bym2"], 0.75, when=only("stan_icar"))
option("type", ["leroux"], 0.5, when=only("stan_car"))
option("type", ["SDEM"], 0.3, when=only("stan_sar"))


@step(when=lambda m: on_map(m) and m.function != "stan_glm")
def spatial_effect(m: Model, rng: Generator) -> None:
    m.hidden["eta"] += by_area(m, rng)
    if m.given("type", "bym", "bym2"):
        m.hidden["eta"] += by_group(m, rng, "area") / 2
    if m.function in ("stan_esf", "sparse_sglmm", "copcar", "autologistic", "spatial_filter"):
        m.tags.add("implicit")


def can_lag(m: Model) -> bool:
    return m.layout == "map" or m.takes("time")


@step(0.6, when=lambda m: m.function == "stan_sar" and m.family == "gaussian" and can_lag(m))
def lagged_outcome(m: Model, rng: Generator) -> None:
    m.arguments["type"] = repr(pick(rng, ["SLM", "SDLM"]))
    m.tags |= {"lag model", "implicit", "origin of y"}
    if m.layout == "panel":
        m.arguments["time"] = "'year'"
        m.tags.add("auto-normal")


@step(0.3, argument="car_parts", when=lambda m: "type" not in m.arguments)
def car_parts(m: Model, rng: Generator) -> None:
    del m.arguments["C"]
    m.arguments["car_parts"] = f"gs.prep_car_data(graph, {pick(rng, ['WCAR', 'ACAR'])!r}, quiet=True)"


@step(0.3, argument="sar_parts")
def sar_parts(m: Model, rng: Generator) -> None:
    m.arguments["sar_parts"] = f"gs.prep_sar_data({m.arguments.pop('C')}, quiet=True)"


@step(0.5, argument="outcome", when=lambda m: m.layout == "panel" and m.given("type", "leroux"))
def two_outcomes(m: Model, rng: Generator) -> None:
    m.data["cause"] = rng.choice(["heart", "lung"], len(m.data))
    m.hidden["eta"] += (m.data["cause"] == "lung") * (0.3 + by_area(m, rng))
    m.covariates.append("cause")
    m.arguments["outcome"] = "'cause'"


@step(when=lambda m: m.layout == "points")
def places(m: Model, rng: Generator) -> None:
    m.hidden["eta"] += 0.5 * effects.surface(rng, m.data[["east", "north"]].to_numpy(), rng.uniform(1, 3))
    m.arguments |= {"xcoord": "'east'", "ycoord": "'north'"}


# ---- Covariates: `x` belongs to the area, if there are areas, and `z` to the row


def covariate(m: Model, rng: Generator, name: str, values: np.ndarray) -> float:
    """Add a covariate in some unit, perhaps far from zero, and return its true coefficient."""
    unit, origin, slope = 10.0 ** rng.integers(-2, 5), pick(rng, [0, 3, 50]), pick(rng, [0, 0.2, -0.5])
    m.hidden[name] = values.round(2)
    m.data[name] = (unit * (origin + m.hidden[name])).round(6)
    m.hidden["eta"] += slope * m.hidden[name]
    m.covariates.append(name)
    return slope / unit


@step(when=lambda m: m.layout != "series")
def x(m: Model, rng: Generator) -> None:
    m.slope = covariate(m, rng, "x", rng.normal(size=len(m.graph))[m.codes("area")])
    if m.given("type", "SDEM", "SDLM"):
        m.tags.add("origin of x")  # an island's lag is zero


@step(0.45, when=lambda m: not m.given("type", "SDEM", "SDLM"))
def z(m: Model, rng: Generator) -> None:
    covariate(m, rng, "z", rng.normal(size=len(m.data)))


@step(0.2, argument="slx", when=lambda m: on_map(m) and not m.given("type", "SDEM", "SDLM"))
def slx(m: Model, rng: Generator) -> None:
    by_id = m.data.groupby("area")["x"].first()
    lags = m.graph @ by_id / m.graph.sum(axis=1).clip(lower=1)
    m.hidden["eta"] += 0.3 * ((lags - lags.mean()) / lags.std()).to_numpy()[m.codes("area")]
    m.arguments["slx"] = "'~ x'"
    m.tags.add("origin of x")


@step(
    0.3, argument="time", when=lambda m: m.layout == "panel" and m.has("z") and not m.has("slx", "lag model")
)
def slx_in_time(m: Model, rng: Generator) -> None:
    m.hidden["eta"] += 0.3 * between_rows(m) @ m.hidden["z"].to_numpy()
    m.arguments |= {"slx": "'~ z'", "time": "'year'"}
    m.tags.add("origin of z")


@step(0.06, argument="ME", when=on_map)
def measurement_error(m: Model, rng: Generator) -> None:
    se = m.data["x"].std() * rng.uniform(0.1, 0.4, len(m.graph))
    m.data["x_se"] = se[m.codes("area")].round(6)
    m.data["x"] = (m.data["x"] + (se * rng.normal(size=len(se)))[m.codes("area")]).round(6)
    m.arguments["ME"] = "gs.prep_me_data(pd.DataFrame({'x': data.x_se}))"


# ---- Latent terms


@step(0.4, term="rw2(year)", when=in_time)
def rw2(m: Model, rng: Generator) -> None:
    t = m.codes("year")
    trend = pick(rng, [0, 0.02, -0.04]) * (t - t.mean())
    m.add(
        "rw2(year)", trend + pick(rng, [0.003, 0.03, 0.1]) * effects.walk(rng.normal(size=t.max() + 1), 2)[t]
    )


@step(0.45, term="ar1(year)", when=in_time)
def ar1(m: Model, rng: Generator) -> None:
    t = m.codes("year")
    m.add("ar1(year)", strength(rng) * effects.autoregression(rng.normal(size=t.max() + 1), 0.7)[t])


@step(0.8, term="rw1(year)", when=in_time)
def rw1(m: Model, rng: Generator) -> None:
    t = m.codes("year")
    m.add("rw1(year)", strength(rng) * effects.walk(rng.normal(size=t.max() + 1))[t])


@step(0.35, term="st(year, type=4)", when=lambda m: m.layout == "panel" and not m.has("two_outcomes"))
def st(m: Model, rng: Generator) -> None:
    t, kind = m.codes("year"), pick(rng, [2, 3, 4, 4, "ar1", *([] if m.continuous else [1])])
    order = pick(rng, [1, 1, 2]) if kind in (2, 4) else 1
    table = effects.field(rng, m.graph, t.max() + 1, rho=0 if kind in (1, 2) else 0.9)
    if kind in (2, 4):
        table = effects.walk(table, order) / order**3
    if kind == "ar1":
        table = effects.autoregression(table, 0.7)
    if kind in (3, 4):
        table -= table.mean(axis=1, keepdims=True)
    m.add(f"st(year, type={kind!r}, order={order})", strength(rng) / 2 * table[t, m.codes("area")])


def has_bare_places(m: Model) -> bool:
    return m.function == "stan_glm" and on_map(m) and not m.has("st")


@step(0.3, term="gp(east, north)", when=has_bare_places)
def gp(m: Model, rng: Generator) -> None:
    places = m.data.groupby(m.codes("area"))[["east", "north"]].first().to_numpy()
    field = effects.matern(rng, places, rng.uniform(2, 6))[0]
    m.add("gp(east, north)", strength(rng) * field[m.codes("area")])


@step(0.2, term="gp(east, north, time=year)", when=lambda m: has_bare_places(m) and m.layout == "panel")
def gp_in_time(m: Model, rng: Generator) -> None:
    t, kind = m.codes("year"), pick(rng, ["ar1", "iid", "rw1"])
    places = m.data.groupby(m.codes("area"))[["east", "north"]].first().to_numpy()
    table = effects.matern(rng, places, rng.uniform(2, 6), t.max() + 1)
    table = {"ar1": effects.autoregression(table, 0.7), "iid": table, "rw1": table.cumsum(axis=0) / 2}[kind]
    m.add(f"gp(east, north, time=year, type={kind!r})", strength(rng) * table[t, m.codes("area")])


@step(0.15, term="svc(z)", when=lambda m: m.layout == "panel" and m.has("z"))
def svc(m: Model, rng: Generator) -> None:
    m.add("svc(z)", by_area(m, rng) * m.hidden["z"])


@step(0.35, term="s(z)", when=lambda m: on_map(m) and m.has("z") and not m.has("svc"))
def smooth(m: Model, rng: Generator) -> None:
    z, kind = m.hidden["z"], pick(rng, ["", ", k=8", ", k=8, by=sex", ", k=10, cyclic=True"])
    sign = 1
    if "sex" in kind:
        m.data["sex"] = np.resize(["f", "m"], len(m.data))
        m.covariates.append("sex")
        sign = np.where(m.data["sex"] == "f", 1, -0.5)
    if "cyclic" in kind:
        m.tags.add("implicit")  # the true curve need not meet itself at the ends of the fitted rows
    else:
        m.covariates.remove("z")  # the curve holds its slope
    m.add(f"s(z{kind})", strength(rng) * sign * np.sin(pick(rng, [1, 2]) * z))


@step(0.4, term="(1 + z | g)", when=lambda m: m.layout == "panel" and m.has("z") and not m.has("svc"))
def correlated_slope(m: Model, rng: Generator) -> None:
    level = by_group(m, rng)
    m.add("(1 + z | g)", level + (pick(rng, [0, 0.7, -0.7]) * level + by_group(m, rng)) * m.hidden["z"])


@step(0.2, term="(1 | g)", when=lambda m: on_map(m) and not m.has("correlated_slope"))
def varying_intercept(m: Model, rng: Generator) -> None:
    m.add("(1 | g)", by_group(m, rng))


@step(0.08, argument="re", when=lambda m: on_map(m) and not m.has("varying_intercept", "correlated_slope"))
def re(m: Model, rng: Generator) -> None:
    m.hidden["eta"] += by_group(m, rng)
    m.arguments["re"] = "'~ g'"


@step(
    0.25, term="(0 + z | g)", when=lambda m: on_map(m) and m.has("z") and not m.has("svc", "correlated_slope")
)
def varying_slope(m: Model, rng: Generator) -> None:
    m.data["z"] = m.hidden["z"] * 10.0 ** rng.integers(0, 4)  # the groups' lines cross where z is zero
    m.add("(0 + z | g)", by_group(m, rng) * m.hidden["z"])
    m.tags.add("origin of z")


@step(0.3, argument="randcov_initial")
def random_intercept(m: Model, rng: Generator) -> None:
    m.hidden["eta"] += by_group(m, rng)
    m.arguments["random"] = "'~ g'"
    if rng.random() < 0.5:
        start = "data.y.var() / 4" if m.continuous else 0.1
        m.arguments["randcov_initial"] = f"gs.randcov_initial(g={start})"


@step(when=only("hglm"))
def random_effects(m: Model, rng: Generator) -> None:
    column = ", 'area'" if m.layout == "panel" else ""
    terms = [pick(rng, [f"gs.CAR(graph{column})", f"gs.SAR({ROW_STANDARDISED}{column})"])]
    if rng.random() < 0.5:
        m.hidden["eta"] += by_group(m, rng)
        terms.append("gs.IID('g')")
    m.arguments["random"] = f"[{', '.join(terms)}]"


# ---- The outcome


@step()
def noise(m: Model, rng: Generator) -> None:
    m.hidden["noise"] = pick(rng, [0.1, 0.3, 0.6])


@step(0.35, argument="weights", when=lambda m: m.continuous and not m.has("lag model"))
def weights(m: Model, rng: Generator) -> None:
    relative = np.exp(0.8 * rng.normal(size=len(m.data)))
    m.data["w"] = (relative * pick(rng, [1, 20_000])).round(3)
    m.hidden["noise"] /= np.sqrt(relative)
    m.arguments["weights"] = "data.w"


@step(
    0.3,
    argument="se",
    when=lambda m: m.family == "gaussian" and on_map(m) and not m.has("lag model", "weights"),
)
def known_errors(m: Model, rng: Generator) -> None:
    m.hidden["noise"] *= np.exp(0.6 * rng.normal(size=len(m.data)))
    if m.layout == "map" and rng.random() < 0.3:
        m.hidden.loc[m.hidden.index[:2], "noise"] = 0
    if m.function in ("stan_glm", "stan_esf"):
        m.hidden["eta"] += by_group(m, rng, "area")
    m.arguments["se"] = "'y_se'"


@step(when=lambda m: m.family in COUNTS)
def exposure(m: Model, rng: Generator) -> None:
    """Give populations that differ widely, and from about one event a row to thousands."""
    events = pick(rng, [30, 300, 3000] if m.layout == "series" else [1.5, 8, 8, 40, 40, 3000])
    sizes = np.exp(0.8 * rng.normal(size=len(m.graph)))[m.codes("area")] if "area" in m.data else 1.0
    rate = pick(rng, [1, 1e-3])
    m.data["E"] = np.round(events * sizes / rate, 2)
    m.hidden["eta"] += np.log(rate)
    m.covariates.append("offset(log(E))")
    if events < 2:
        m.tags.add("sparse")


@step(when=lambda m: m.family == "binomial")
def trials(m: Model, rng: Generator) -> None:
    binary = m.function in ("autologistic", "copcar") or (len(m.data) > 60 and rng.random() < 0.3)
    m.data["n"] = 1 if binary else 1 + rng.poisson(pick(rng, [10, 60, 2000]), len(m.data))
    if binary:
        m.tags.add("sparse")
    else:
        m.response = "cbind(y, n - y)"
        m.hidden["eta"] += pick(rng, [0, -1.5])


@step()
def outcome(m: Model, rng: Generator) -> None:
    eta, noise = m.hidden["eta"].to_numpy(), m.hidden["noise"].to_numpy()
    size = np.asarray(m.data.get("E", m.data.get("n", 1)))
    y, truth = effects.outcomes(rng, m.family, eta, size, noise)
    if m.has("lag model"):
        y = np.linalg.solve(np.eye(len(y)) - 0.5 * between_rows(m), y)
    if m.continuous:  # as a share, a score or a sum of money
        unit, origin = pick(rng, [0.01, 1, 1, 3000]), 0 if m.has("lag model") else pick(rng, [0, 5, 80])
        y, truth, m.slope = unit * (origin + y), unit * (origin + truth), unit * m.slope
        if m.has("known_errors"):
            m.data["y_se"] = (unit * noise).round(8)
    m.data["y"], m.hidden["truth"] = np.round(y, 6).astype(float), truth


@step(0.35, when=lambda m: m.has("known_errors"))
def proportions(m: Model, rng: Generator) -> None:
    truth, size = special.expit(m.hidden["eta"] - 1), rng.integers(40, 2000, len(m.data))
    share = rng.binomial(size, truth) / size
    m.data["y"], m.hidden["truth"] = share, truth
    m.data["y_se"] = np.sqrt(np.maximum(share * (1 - share), 0.5 / size) / size)
    m.family, m.arguments["family"] = "proportion", "'proportion'"
    m.tags.add("informed")


# ---- What is seen of it


@step(0.07, argument="impute", when=lambda m: on_map(m) and not any("(x" in term for term in m.terms))
def gaps_in_x(m: Model, rng: Generator) -> None:
    lacking = rng.permutation(len(m.graph)) < len(m.graph) // 5
    m.data["x"] = m.data["x"].mask(lacking[m.codes("area")])
    m.arguments["impute"] = "['x']"


@step(when=lambda m: "year" in m.data)
def later_years(m: Model, rng: Generator) -> None:
    later = m.data["year"] > m.data["year"].max() - AHEAD
    m.data, m.future = m.data[~later].copy(), m.data[later].assign(y=np.nan)


@step(0.3, when=lambda m: m.layout == "panel" and "time" not in m.arguments)
def unbalanced(m: Model, rng: Generator) -> None:
    """Drop a quarter of the rows, but keep one for each area, and the first area whole."""
    shuffled = m.data.iloc[rng.permutation(len(m.data))]
    needed = ~shuffled["area"].duplicated() | (shuffled["area"] == m.graph.index[0])
    m.data = shuffled[needed | (rng.random(len(shuffled)) > 0.25)].sort_index()


@step(0.25, argument="censor_point", when=lambda m: not m.continuous and not m.has("sparse"))
def censoring(m: Model, rng: Generator) -> None:
    lowest, highest = pick(rng, [0, 1]), int(np.clip(m.data["y"].quantile(0.3), 2, 9))
    m.data["suppressed"] = m.data["y"].between(lowest, highest)
    m.data.loc[m.data["suppressed"], "y"] = np.nan
    m.arguments["censor_point"] = repr((1, highest) if lowest else highest)
    if rng.random() < 0.5:
        m.arguments["censored"] = "data.suppressed"


def can_miss(m: Model) -> bool:
    """Tell whether a blank outcome means a missing one."""
    complete = m.function in ("copcar", "autologistic", "spatial_filter")
    return not complete and ("censored" in m.arguments or not m.has("censoring"))


@step(0.2, when=can_miss)
def missing(m: Model, rng: Generator) -> None:
    m.data.loc[rng.random(len(m.data)) < 0.1, "y"] = np.nan


# ---- Priors and methods of the Bayesian fits

option("centerx", [True], 0.2)
option("nsa", [True], 0.3)
option("threshold", [0.4], 0.3)
option("method", ["BSF"], 0.4, when=only("sparse_sglmm"))
option("attractive", [5, 10], 1.0)
option("repulsive", [2], 0.7)
option("heterogeneity", [True], 0.6, when=lambda m: m.family == "poisson")


@step(0.4, argument="EV", when=lambda m: not m.has("nsa", "threshold"))
def patterns(m: Model, rng: Generator) -> None:
    m.arguments["EV"] = "gs.make_EV(graph)"


@step(0.15, argument="scale_factor", when=lambda m: m.given("type", "bym2"))
def scale_factor(m: Model, rng: Generator) -> None:
    m.arguments["scale_factor"] = "0.6"


@step(0.2, when=lambda m: m.function == "stan_icar" and not m.has("proportions"))
def own_priors(m: Model, rng: Generator) -> None:
    unit = "data.y.std()" if m.continuous else "1"
    scale = pick(
        rng, [f"gs.pc(2 * {unit}, 0.01)", f"gs.student_t(4, 0, {unit})", f"gs.exponential(1 / {unit})"]
    )
    share = ", 'rho': gs.beta2(2, 2)" if m.given("type", "bym2") else ""
    m.arguments["prior"] = f"{{'spatial_scale': {scale}{share}}}"


@step(
    0.03,
    argument="prior_only",
    when=lambda m: m.layout == "map" and "prior" not in m.arguments and not m.has("smooth"),
)
def prior_only(m: Model, rng: Generator) -> None:
    m.arguments["prior_only"] = "True"
    m.tags |= {"implicit", "informed"}


@step(when=lambda m: m.function in ("stan_car", "stan_sar") and m.family == "gaussian")
def spatial_errors(m: Model, rng: Generator) -> None:
    """Such a model has correlated errors in place of a field, unless something asks for a field."""
    if m.layout == "map" and not m.has("weights", "known_errors") and not m.given("type", "leroux"):
        m.tags |= {"auto-normal", "implicit"}


option("zmp", [True, False], 0.12, when=lambda m: not m.continuous and not m.given("type", "leroux"))


@step(argument="method", when=lambda m: m.takes("re"))
def approximation(m: Model, rng: Generator) -> None:
    if not m.has("measurement_error", "gaps_in_x", "prior_only", "auto-normal", "zmp"):
        m.arguments["method"] = repr(pick(rng, [*["ep"] * 10, "laplace", "auto"]))

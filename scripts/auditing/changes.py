"""Changes to the data or the call that must leave the answer as it is."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from .model import Model
from .recipe import can_miss
from .steps import pick, stream

#: Ways to write the years of a table ``d``.
CALENDARS = [
    "pd.to_datetime(d.year.astype(str) + '-07-01')",
    "pd.PeriodIndex.from_ordinals(d.year - 1400, freq='M')",
    "d.year.astype(str)",
    "pd.Categorical(d.year, ordered=True)",
    "5 * (d.year - 2000)",
]


@dataclass
class Change:
    """One change, as Python text.

    Attributes
    ----------
    table : str
        Makes the new table from the old one, ``d``. It is applied to later years too, if they are compared.
    before : str
        A line to run first.
    back : str
        Carries new fitted values, in the braces, back to the old unit.
    arguments, without, extra
        Arguments of the call to change, and a term to leave out of its formula or to add.
    """

    name: str
    table: str = "d"
    before: str = ""
    back: str = "{}"
    arguments: dict[str, str | None] = field(default_factory=dict)
    without: str = ""
    extra: str = ""


def rescaled(m: Model, column: str, factor: float) -> str:
    columns = [name for name in (column, f"{column}_se") if name in m.data]
    return f"d.assign({', '.join(f'{name}={factor} * d.{name}' for name in columns)})"


def units(m: Model) -> Iterator[Change]:
    """Yield changes of unit and of origin."""
    rng = stream(m.seed, "units")
    if m.continuous or m.family in ("Gamma", "inverse_gaussian"):
        factor = pick(rng, [0.001, 1000])
        yield Change("the unit of y", rescaled(m, "y", factor), back=f"{{}} / {factor}")
    if m.continuous and not m.has("origin of y"):
        shift = f"{100 * factor * m.data['y'].std():.2g}"
        yield Change("the origin of y", f"d.assign(y=d.y + {shift})", back=f"({{}} - {shift})")
    for name in (name for name in ("x", "z") if name in m.data):
        if not m.has(f"origin of {name}"):
            yield Change(
                f"the origin of {name}", f"d.assign({name}=d.{name} + {30 * m.data[name].std():.2g})"
            )
        yield Change(f"the unit of {name}", rescaled(m, name, pick(rng, [0.001, 1000])))
    if "w" in m.data:
        yield Change("the unit of the weights", rescaled(m, "w", 1e-4 if m.data["w"].mean() > 100 else 1e4))
    if "E" in m.data:
        yield Change("the unit of exposure", rescaled(m, "E", 0.001), back="{} / 1000")
    if "east" in m.data:
        yield Change("the coordinates", "d.assign(east=5e5 + 1000 * d.east, north=4e6 + 1000 * d.north)")


def labels(m: Model) -> Iterator[Change]:
    """Yield changes of order and of labels."""
    rng = stream(m.seed, "labels")
    if "year" in m.data:
        yield Change("the type of the years", f"d.assign(year={pick(rng, CALENDARS)})")
    if "area" in m.data:
        new = pick(rng, ["range(37001, 37001 + len(ids))", "[f'zone {k}' for k in range(len(ids))]"])
        before = f"new = dict(zip(ids[::-1], {new})); graph = graph.rename(index=new, columns=new)"
        table = "d.assign(area=d.area.map(new)).rename(index=new)"
        yield Change("the ids of areas", table, before)
        yield Change("the order of the graph", before="graph = graph.iloc[::-1, ::-1]")
        yield Change("the labels of groups", "d.assign(g=d.g.map(lambda g: f'group {9 - int(g[1:])}'))")
    yield Change("the order of rows", "d.sample(frac=1, random_state=1)")


def equal_likelihoods(m: Model) -> Iterator[Change]:
    """Yield other tables, and other spellings, with the same likelihood."""
    by_area = {"area": "'area'"} if m.layout == "map" else {}
    has_rows = (m.layout != "map" or m.takes("re")) and not m.has("auto-normal")
    if has_rows and m.bayesian and not m.has("censoring"):
        if m.family == "poisson":
            before = (
                "part = np.random.RandomState(1).binomial(data.y.fillna(0).astype(int), 0.3) + 0 * data.y"
            )
            parts = "d.assign(y=part, E=0.3 * d.E), d.assign(y=d.y - part, E=0.7 * d.E)"
            table = f"pd.concat([{parts}], ignore_index=True)"
            yield Change("each count split in two", table, before, arguments=by_area)
        if m.family == "binomial" and len(m.data) < m.data["n"].sum() < 2000:
            table = "d.loc[d.index.repeat(d.n)].reset_index(drop=True)"
            yield Change(
                "a row for each trial",
                f"{table}.assign(n=1, y=lambda d: (d.y - d.groupby('row').cumcount()).clip(0, 1))",
                arguments=by_area,
            )
    if has_rows and can_miss(m):
        blank = "y=nan, suppressed=False" if m.has("censoring") else "y=nan"
        table = f"pd.concat([d, d.sample(5, random_state=1).assign({blank})], ignore_index=True)"
        yield Change("added rows with no outcome", table, arguments=by_area)
    if m.has("varying_intercept"):
        yield Change("`re` for (1 | g)", arguments={"re": "'~ g'"}, without="(1 | g)")
    if m.has("re"):
        yield Change("(1 | g) for `re`", arguments={"re": None}, extra="(1 | g)")
    if m.continuous and m.takes("weights") and not m.has("weights", "known_errors", "auto-normal"):
        yield Change("weights of one", arguments={"weights": "np.ones(len(data))"})

"""Give each column a name of its own, where headings repeat or take two rows."""

from collections import Counter

from .._errors import listing, warn
from .columns import Row, as_text


def distinct_names(header: Row, above: Row | None) -> Row:
    """Return the names of a header, given the row of headings `above` it if there is one.

    A blank takes the heading above it. A name that repeats is put after its group's heading, or else after
    the nearest name to its left that does not repeat, or else is numbered: whichever tells all apart.
    """
    names = _words(header)
    upper = (_words(above) if above else []) + [""] * len(names)
    names = [name or heading for name, heading in zip(names, upper, strict=False)]
    uses = Counter(filter(None, names))
    repeated = [k for k, name in enumerate(names) if uses[name] > 1]
    if not repeated:
        return Row(header.line, [*names])
    for groups in (_carried(upper), _carried([name if uses[name] == 1 else "" for name in names])):
        new = {k: f"{groups[k]}: {names[k]}" for k in repeated if groups[k]}
        if len(set(new.values()) - uses.keys()) == len(repeated):
            break
    else:
        new = {k: f"{names[k]}_{names[: k + 1].count(names[k])}" for k in repeated}
    warn(
        f"Line {header.line} repeats the name {listing(dict.fromkeys(names[k] for k in repeated), 3)}, "
        f"so those columns are named {listing(new.values(), 3)}."
    )
    return Row(header.line, [new.get(k, name) for k, name in enumerate(names)])


def _words(row: Row) -> list[str]:
    return [" ".join(as_text(cell).split()) for cell in row.cells]


def _carried(headings: list[str]) -> list[str]:
    """Carry each heading over the blanks to its right, as a merged cell spans them."""
    carried = [""]
    for heading in headings:
        carried.append(heading or carried[-1])
    return carried[1:]

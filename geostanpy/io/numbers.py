"""Read numbers as people write them, and tell when a spelling has two meanings."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache

#: The cell that stands for a suppressed count, once a reader has recognised it.
HIDDEN = "\x02"
#: Spellings of "no value", in lower case, that count as such in a column of numbers.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", ".", "..", "-", "--"}
    | {"\u2013", "\u2014", ":", HIDDEN}
)
_CURRENCY = r"[$\u20ac\u00a3\u00a5]"
_DRESSED = re.compile(rf"([-+]?)(?:{_CURRENCY} ?)?([-+]?)(.*?)(?: ?{_CURRENCY}| ?(%))?")
_WIDE = re.compile(r"[\uff01-\uff5e\u00a0\u2009\u202f]")
_PLAINER = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


def _grammar(mark: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{groups}])(?:\d{{3}}(?P=group))*\d{{3}}"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if "," in groups else ""
    return re.compile(
        rf"(?:(?P<whole>\d+|{grouped}{lakhs})|(?=[{mark}]\d))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d{{1,3}})?",
        re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ", '"), ",": _grammar(",", ". '")}


def parse_number(cell: str | float, decimal: str) -> float | None:
    """Return the number that a cell spells with this decimal mark, or None. ``5%`` is 0.05."""
    return _parse(cell, decimal) if isinstance(cell, str) else float(cell)


@lru_cache(maxsize=4096)
def _parse(cell: str, decimal: str) -> float | None:
    if not cell.isascii():  # wide digits and narrow spaces, but not a footnote's superscript
        cell = _WIDE.sub(lambda found: unicodedata.normalize("NFKC", found[0]), cell).translate(_PLAINER)
    dressed = _DRESSED.fullmatch(cell)
    if dressed is None or (dressed[1] and dressed[2]):
        return None
    sign, body = dressed[1] + dressed[2], dressed[3]
    if body.lower() in ("inf", "infinity"):
        return float(sign + body)
    if (parts := _GRAMMARS[decimal].fullmatch(body)) is None:
        return None
    whole = re.sub(r"\D", "", parts["whole"] or "0")
    plain = f"{sign}{whole}.{parts['fraction'] or 0}{parts['exponent'] or ''}"
    return float(Decimal(plain).scaleb(-2)) if dressed[4] else float(plain)


def is_number(cell: str | float) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def is_missing(cell: str | float) -> bool:
    """Tell whether a cell is blank or a common spelling of a missing number."""
    return isinstance(cell, str) and cell.lower() in MISSING


def is_value(cell: str | float) -> bool:
    """Tell whether a cell can stand in a column of numbers."""
    return is_missing(cell) or is_number(cell)


def decimal_evidence(cells: Iterable[str | float]) -> dict[str, str]:
    """Return a cell that proves each decimal mark, and under ``"?"`` one that reads two ways."""
    found: dict[str, str] = {}
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if point != comma:
                found.setdefault("." if comma is None else "," if point is None else "?", cell)
    return found


def stray_text(cells: Iterable[str | float]) -> list[str]:
    """Return the different pieces of text in a column whose other values are mostly numbers."""
    values = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    text = [str(cell) for cell in values if not is_number(cell)]
    words = [cell for cell in text if not is_number(cell.strip("()<>*-"))]  # as in (12), <5, 12* and 12-
    return text if 2 * len(words) <= len(values) else []

"""The pieces of a page. All their text is plain, and the template escapes it."""

import base64
import io
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_MOST_DECIMALS = 15


@dataclass
class Table:
    """Rows of text, each of which starts with its heading."""

    columns: list[str]
    rows: list[list[str]]
    caption: str = ""


@dataclass
class Picture:
    """A PNG file in base 64, with its caption."""

    caption: str
    png: str


@dataclass
class Section:
    """A part of a page under one heading. What it has is shown in the order of its fields."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    #: Lines in a fixed width, as the fit prints them.
    printout: list[str] = field(default_factory=list)
    definitions: list[tuple[str, str]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    #: Small print.
    note: str = ""
    #: Whether the maps and the table of areas follow, on the page of a single fit.
    before_maps: bool = False
    #: Whether the pictures come before the tables.
    pictures_first: bool = False


def picture(caption: str, figure: Figure) -> Picture:
    """Render a figure for the page."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has every script
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode())


def number(value: Any) -> str:
    """Write a number with about four digits, or a list of them; nothing for a missing one."""
    if np.ndim(value):
        return ", ".join(map(number, value))
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else ""
    size = abs(value)
    return ("\u2212" if value < 0 else "") + (f"{size:,.0f}" if 1000 <= size < 1e12 else f"{size:.4g}")


def decimals_for(width: float) -> int:
    """Return the number of decimal places that divides a width into at least twenty steps."""
    return int(np.clip(np.ceil(-np.log10(width / 20)), 0, _MOST_DECIMALS))


def with_interval(values: Any, decimals: int | None = None) -> list[str]:
    """Write an estimate and its two limits, by default as precisely as the interval's width warrants."""
    estimate, lower, upper = map(float, values)
    width = min(upper - lower, lower) if lower > 0 else upper - lower
    if decimals is None and not (0 < width < np.inf and abs(upper) < 1e12):
        texts = [number(value) for value in (estimate, lower, upper)]
    else:
        decimals = decimals_for(width) if decimals is None else decimals
        rounded = np.round([estimate, lower, upper], decimals) + 0.0
        texts = ["" if np.isnan(x) else f"{x:,.{decimals}f}".replace("-", "\u2212") for x in rounded]
    return [texts[0], f"{texts[1]} to {texts[2]}" if texts[1] and texts[2] else ""]

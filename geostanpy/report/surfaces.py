"""The sections of a point model's page that show its surface and its districts. They show no point."""

from typing import Any

import numpy as np
import pandas as pd
import xarray

from ..plots.canvas import caption, in_words
from ..plots.surfaces import layers_of, plot_surface
from ..surfaces.districts import is_districts
from .blocks import Picture, Section, Table, decimals_for, number, picture, with_interval

_SURE = 0.95  # a probability from which a district is said to be above the threshold
_MOST_LAYERS = 6  # that are drawn
_WIDE = 1.8  # width over height, from which maps are too small side by side
_INTERVAL = ["mean", "2.5%", "97.5%"]


def check_results(surface: Any, districts: Any) -> None:
    """Refuse anything but the results of a fit's ``surface`` and ``aggregate``."""
    if surface is not None and not (isinstance(surface, xarray.Dataset) and {"mean", "sd"} <= set(surface)):
        raise ValueError("`surface` must be the result of fit.surface(grid).")
    if districts is not None and not (
        is_districts(districts) and set(_INTERVAL) <= set(getattr(districts, "columns", ()))
    ):
        raise ValueError(
            "`districts` must be the result of fit.aggregate(districts, ...), with the default `probs`."
        )


def surface_section(surface: xarray.Dataset, districts: Any) -> Section:
    """Draw the surface, within the borders of any districts."""
    low, high = with_interval([np.nan, surface["mean"].min(), surface["mean"].max()])[1].partition(" to ")[
        ::2
    ]
    text = f"The maps show what the model expects at each place. Its estimates run from {low} to {high}."
    borders = None if districts is None else districts.geometry.drop_duplicates()
    layers = layers_of(surface)
    shown = surface.isel({name: slice(-_MOST_LAYERS if name == layers[0] else -1, None) for name in layers})
    if shown.sizes != surface.sizes:
        text += f" Only the last values of {in_words(layers)} are drawn."
    note = f"{surface.attrs.get('note', '')} The places of the data are not in this file.".strip()
    return Section("Surface", [text], pictures=_pictures(shown, borders), note=note, before_maps=True)


def districts_section(table: Any) -> Section:
    """Map and list the districts; of several times, the maps show the last."""
    layers = [name for name in table.attrs.get("layers", []) if name in table.index.names]
    latest, when = table, ""
    if layers:
        key, latest = list(table.groupby(layers, sort=False))[-1]
        when = f" for {caption(key)}"
    known = latest.dropna(subset="mean")
    labels = known.index.droplevel(layers) if layers else known.index
    sentences = [f"Of the {len(latest):,} districts, {len(known):,} have an estimate{when}."]
    for word, at in (("highest", np.argmax), ("lowest", np.argmin)) if len(known) > 1 else ():
        estimate, interval = with_interval(known[_INTERVAL].iloc[k := at(known["mean"])])
        sentences.append(f"The {word} is for {caption(labels[k])}: {estimate} (95% interval {interval}).")
    if "exceedance" in table:
        sentences.append(
            f"In {(known['exceedance'] >= _SURE).sum():,} of them the value is above {_threshold(table)} "
            f"with a probability of {_SURE:.0%} or more."
        )
    return Section(
        "Districts",
        [" ".join(sentences)],
        tables=[_listing(table)],
        pictures=_pictures(latest, None),
        note=table.attrs.get("note", ""),
        before_maps=True,
        pictures_first=True,
    )


def _threshold(result: Any) -> str:
    threshold = result.attrs.get("threshold")
    return "the threshold" if threshold is None else f"{threshold:,.10g}"


def _pictures(result: Any, borders: Any) -> list[Picture]:
    captions = {
        "mean": "The estimate.",
        "sd": "Its uncertainty: darker is less certain.",
        "exceedance": f"The probability of being above {_threshold(result)}.",
    }
    figures = {name: plot_surface(result, name, borders=borders) for name in captions if name in result}
    if figures["mean"].get_figwidth() > _WIDE * figures["mean"].get_figheight():
        whole = plot_surface(result, list(figures), borders=borders)
        return [picture(" ".join(captions[name] for name in figures), whole)]
    return [picture(captions[name], figure) for name, figure in figures.items()]


def _listing(table: Any) -> Table:
    """Write every district's estimate, to the precision that most of the intervals warrant."""
    widths = table["97.5%"] - table["2.5%"]
    decimals = decimals_for(widths[widths > 0].quantile(0.1)) if (widths > 0).any() else None
    pairs = [with_interval(row, decimals) for row in table[_INTERVAL].to_numpy()]
    text = pd.DataFrame(pairs, columns=["Estimate", "95% interval"])
    if "unreliable" in table:
        text["Estimate"] += np.where(table["unreliable"] & table["mean"].notna(), " (unreliable)", "")
    columns = {
        "exceedance": (f"Probability above {_threshold(table)}", "{:.0%}".format),
        "exposure": ("Population", number),
        "count": ("Expected count", number),
        "covered": ("Area covered", "{:.0%}".format),
    }
    for name, (heading, write) in columns.items():
        if name in table:
            text[heading] = ["" if pd.isna(x) else write(x) for x in table[name]]
    rows = [[caption(label), *row] for label, row in zip(table.index, text.to_numpy(), strict=True)]
    return Table(["District", *text.columns], rows, table.attrs.get("unit", ""))

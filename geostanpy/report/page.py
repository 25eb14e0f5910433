"""Write the report of a fit, or of a batch, as one HTML file."""

import base64
import hashlib
import io
import warnings
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .._errors import warn
from .._files import check_writable, replacing
from .._fit import Fit
from ..bayes.results import StanFit
from ..io.archive import SUFFIX, load
from ..plots import sp_diag
from ..plots.effects import plot_trend
from .folder import Job, comparisons, read_jobs
from .layers import Maps
from .table import outline_of
from .words import describe, estimate_rows

# What keeps the page of a large batch to a size that can be mailed.
_MOST_CELLS, _MOST_DIAGNOSED, _MOST_OPENED = 250_000, 6, 200
_CAPTIONS = {
    "fitted": "Fitted against observed values. Suppressed and missing outcomes are left out.",
    "moran": "Each area's residual against its neighbours'. A flat line means no pattern is left.",
    "map": "The residuals on the map.",
    "periods": "Spatial autocorrelation of the residuals at each time.",
    "lags": "Autocorrelation of the residuals over time, within areas.",
}


def write_report(
    source: Fit | str | PathLike[str],
    path: str | PathLike[str],
    shape: Any = None,
    *,
    names: Any = None,
    title: str | None = None,
    threshold: float | None = None,
    per: float | None = None,
    age: str | None = None,
    standard: Any = None,
    data_source: str | None = None,
) -> Path:
    """Write the report of a fit, a saved fit or a batch's folder, as one HTML file that loads nothing else.

    Parameters
    ----------
    source : fit, str or path
        A fit, the file of a saved one, or the ``output`` folder of `fit_many`.
    path, shape, names, title, threshold, per, age, standard
        As in `Fit.report`.
    data_source : str, optional
        Where the data came from: the `source` of `Fit.report`.

    Returns
    -------
    Path
    """
    target = Path(path).expanduser()
    if target.suffix.lower() == SUFFIX:
        raise ValueError(
            f"{str(path)!r} is the name of a saved fit. Give the report a name that ends in .html."
        )
    if not isinstance(source, Fit | str | PathLike):
        raise ValueError(
            f"A report needs a fit, a saved fit or a batch's folder, not a {type(source).__name__}."
        )
    maps, options = Maps(), {"shape": shape, "names": names, "threshold": threshold}
    options["scale"] = {"per": per, "age": age, "standard": standard}
    with replacing(target) as partial:
        check_writable(target.parent, "path")
        if isinstance(source, Fit) or not Path(source).expanduser().is_dir():
            fit: Any = source if isinstance(source, Fit) else load(source)
            maps.add(fit, None, **options)
            content: dict[str, Any] = {
                "fit": _section(fit, shape, options["scale"]),
                "title": f"Report on {fit.formula}",
            }
        else:
            content = _batch(Path(source).expanduser(), maps, options)
        if maps.lacking:
            content["lacking"] = f"{'Some fits have' if maps.layers else 'There are'} no maps: {maps.lacking}"
            warn(content["lacking"])
        content |= {} if title is None else {"title": str(title)}
        content["source"] = data_source
        partial.write_text(_render(content, maps), encoding="utf-8", errors="replace", newline="\n")
    return target


def _section(fit: Any, shape: Any, scale: dict[str, Any], figures: bool = True) -> dict[str, Any]:
    """Return the text and the figures of one fit."""
    about = outline_of(fit)
    section: dict[str, Any] = describe(fit, about) | {"figures": [], "trend": None, "undrawn": None}
    if not figures:
        return section
    try:
        if isinstance(fit, StanFit) and about.time is not None:
            section["trend"] = _picture(
                "The whole map over time, with its 95% band.", plot_trend(fit, **scale)
            )
        panels = sp_diag(fit, shape, plot=False)
    except ValueError as error:
        return section | {"undrawn": str(error)}
    return section | {
        "figures": [_picture(text, panels[key]) for key, text in _CAPTIONS.items() if key in panels]
    }


def _batch(folder: Path, maps: Maps, options: dict[str, Any]) -> dict[str, Any]:
    jobs, sections, unmapped = read_jobs(folder), [], 0
    done = [job for job in jobs if job.file is not None]
    for k, job in enumerate(done):
        section = _brief(job)
        room = maps.cells < _MOST_CELLS and _vertices_fit(maps)
        if job.file is not None and k < _MOST_OPENED:
            fit = load(job.file)
            if room:
                maps.add(fit, job.name, **options)
            section |= _section(fit, options["shape"], options["scale"], len(done) <= _MOST_DIAGNOSED)
        unmapped += not room or k >= _MOST_OPENED
        sections.append(section)
    return {
        "title": f"Report on the fits in \u201c{folder.resolve().name}\u201d",
        "jobs": sections,
        "failed": [job for job in jobs if job.file is None],
        "comparisons": [_picture(*each) for each in comparisons(done)] if done else [],
        "unmapped": unmapped,
        "undiagnosed": len(done) > _MOST_DIAGNOSED,
    }


def _vertices_fit(maps: Maps) -> bool:
    """Tell whether there is room for the outlines of another map."""
    return len(maps.maps) < 2 or sum(len(path) for each in maps.maps for path in each["paths"]) < 4e6


def _brief(job: Job) -> dict[str, Any]:
    """Return what a job's record says, without opening its fit."""
    converged, estimates = job.record.get("converged") is not False, estimate_rows(job.estimates)
    return {
        "name": job.name,
        "warnings": job.record.get("warnings"),
        "converged": converged,
        "estimates": estimates,
    }


def _picture(caption: str, figure: Figure) -> dict[str, str]:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has every script
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return {"caption": caption, "png": base64.b64encode(buffer.getvalue()).decode()}


def _render(content: dict[str, Any], maps: Maps) -> str:
    import jinja2

    from .. import __version__

    def asset(name: str) -> str:
        return (files(__package__) / name).read_text(encoding="utf-8")

    def digest(text: str) -> str:
        return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    data = {"maps": maps.maps, "layers": maps.layers} if maps.layers else None
    return environment.from_string(asset("page.html")).render(
        content,
        data=data,
        script=asset("maps.js"),
        style=asset("page.css"),
        digest=digest,
        version=__version__,
    )

"""Write the report of a fit, or of a batch, as one HTML file."""

import base64
import hashlib
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from .._errors import warn
from .._files import check_writable, replacing
from .._fit import Fit
from ..io.archive import SUFFIX, load
from .blocks import Section, picture
from .folder import comparisons, read_jobs
from .layers import Maps
from .sections import SECTIONS
from .subject import Subject
from .surfaces import check_results, districts_section, surface_section
from .words import cautions, estimate_table, outcome_name

# What keeps the page of a large batch to a size that can be mailed.
_MOST_CELLS, _MOST_DRAWN, _MOST_OPENED = 250_000, 6, 200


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
    surface: Any = None,
    districts: Any = None,
) -> Path:
    """Write the report of a fit, a saved fit or a batch's folder, as one HTML file that loads nothing else.

    Parameters
    ----------
    source : fit, str or path
        A fit, the file of a saved one, or the ``output`` folder of `fit_many`.
    path, shape, names, title, threshold, per, age, standard, surface, districts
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
    options: dict[str, Any] = {"shape": shape, "names": names, "threshold": threshold, "source": data_source}
    subject_of: Callable[[Fit], Subject] = partial(Subject, per=per, age=age, standard=standard, **options)
    maps, is_one_fit = Maps(), isinstance(source, Fit) or not Path(source).expanduser().is_dir()
    if has_surface := surface is not None or districts is not None:
        check_results(surface, districts)
        if not is_one_fit or any(x is not None for x in (shape, names, threshold, per, age, standard)):
            raise ValueError(
                "`surface` and `districts` are for one fit, and are shown as they are. Leave out `shape`, "
                "`names`, `age` and `standard`, and give `threshold` and `per` to surface() and aggregate()."
            )
    with replacing(target) as unfinished:
        check_writable(target.parent, "path")
        if is_one_fit:
            subject = subject_of(source if isinstance(source, Fit) else load(source))
            content = _of_surface(subject, surface, districts) if has_surface else _single(subject, maps)
        else:
            assert not isinstance(source, Fit)
            content = _batch(Path(source).expanduser(), maps, subject_of)
        content |= {"source": data_source, "mapped": any("paths" in each for each in maps.maps)}
        if maps.lacking:
            content["lacking"] = (
                f"{'Some fits have' if content['mapped'] else 'There are'} no maps: {maps.lacking}"
            )
            warn(content["lacking"])
        content |= {} if title is None else {"title": str(title)}
        unfinished.write_text(_render(content, maps), encoding="utf-8", errors="replace", newline="\n")
    return target


def _sections(subject: Subject) -> list[Section]:
    return [section for write in SECTIONS if (section := write(subject)) is not None]


def _single(subject: Subject, maps: Maps) -> dict[str, Any]:
    maps.add(subject)
    where = " by area" if subject.has_places and not subject.points else ""
    return {
        "title": f"Report on {outcome_name(subject.fit)}{where}",
        "measure": f"{subject.label}. {subject.measure.note}",
        "cautions": cautions(subject.fit),
        "sections": _sections(subject),
    }


def _of_surface(subject: Subject, surface: Any, districts: Any) -> dict[str, Any]:
    """Put a surface and its districts in the place of the findings and maps of the fitted points."""
    subject.hides_points = True
    shown = [] if surface is None else [surface_section(surface, districts)]
    shown += [] if districts is None else [districts_section(districts)]
    unit = (districts if surface is None else surface).attrs.get("unit", subject.label)
    return {
        "title": f"Report on {outcome_name(subject.fit)}",
        "measure": f"{unit}.",
        "cautions": cautions(subject.fit),
        "sections": shown + [section for section in _sections(subject) if not section.before_maps],
    }


def _batch(folder: Path, maps: Maps, subject_of: Callable[[Fit], Subject]) -> dict[str, Any]:
    jobs, described, unmapped = read_jobs(folder), [], 0
    done = [job for job in jobs if job.file is not None]
    for k, job in enumerate(done):
        room = k < _MOST_OPENED and maps.cells < _MOST_CELLS and _vertices_fit(maps)
        sections = [Section("Parameters", tables=[estimate_table(job.estimates)])]
        if job.file is not None and k < _MOST_OPENED:
            subject = subject_of(load(job.file))
            subject.has_pictures = len(done) <= _MOST_DRAWN
            if room:
                maps.add(subject, job.name)
            sections = _sections(subject)
        unmapped += not room
        record = {
            "warnings": job.record.get("warnings"),
            "converged": job.record.get("converged") is not False,
        }
        described.append({"name": job.name, "sections": sections, **record})
    return {
        "title": f"Report on the fits in \u201c{folder.resolve().name}\u201d",
        "jobs": described,
        "failed": [job for job in jobs if job.file is None],
        "comparisons": [picture(*each) for each in comparisons(done)] if done else [],
        "unmapped": unmapped,
        "undrawn": len(done) > _MOST_DRAWN,
    }


def _vertices_fit(maps: Maps) -> bool:
    """Tell whether there is room for the outlines of another map."""
    return len(maps.maps) < 2 or sum(len(path) for each in maps.maps for path in each.get("paths", [])) < 4e6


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
        script="".join(map(asset, ["values.js", "maps.js", "table.js", "page.js"])),
        style=asset("page.css"),
        digest=digest,
        version=__version__,
    )

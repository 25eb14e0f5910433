"""``geostanpy report``: one HTML page for a saved fit or a batch."""

import argparse
from pathlib import Path

from ..io.archive import SUFFIX
from ..io.maps import read_map
from ..report import write_report
from .command import REPORT_OPTIONS


def run(options: argparse.Namespace) -> None:
    """Write the report, by default beside the fit or in the batch's folder."""
    source = Path(options.fit).expanduser()
    if not source.exists():
        raise ValueError(f"There is no saved fit or folder {str(source)!r}.")
    default = source / "report.html" if source.is_dir() else source.with_suffix(".html")
    target = Path(options.output).expanduser() if options.output else default
    if target.exists() and not options.overwrite:
        raise ValueError(f"{str(target)!r} exists. Choose another --output, or add --overwrite.")
    if (source / f"fit{SUFFIX}").is_file():  # the folder that `geostanpy fit` wrote
        source /= f"fit{SUFFIX}"
    shape = None if options.map is None else read_map(options.map, id=options.id, layer=options.layer)
    described = {name: getattr(options, name) for name in REPORT_OPTIONS}
    written = write_report(source, target, shape, data_source=described.pop("source"), **described)
    if not options.quiet:
        print(f"Wrote {written}")

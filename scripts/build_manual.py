"""Build the manual into ``site/``, running every page's code and every vignette for its outputs.

Jupyter runs the code, Zensical makes the site from ``build/manual``, and equations become MathML, so that the
site loads nothing from outside. An error in any code, or a broken link, fails the build.
"""

import argparse
import html
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from latex2mathml.converter import convert
from manual import notebooks

ROOT = Path(__file__).resolve().parents[1]
PAGES, OUTPUTS, SITE = ROOT / "build" / "manual", ROOT / "build" / "outputs", ROOT / "site"
GALLERY = PAGES / "gallery"
SOURCES = sorted((ROOT / "docs").glob("*.md")) + sorted((ROOT / "vignettes").glob("*.py"))

ABBREVIATION = re.compile(r"^\*\*([A-Z][A-Z0-9]+)\*\* \((.+)\)$", re.MULTILINE)
VIGNETTE_ENTRY = re.compile(r"^## \[(.+?)\]\((\w+)\.py\)\n+(.+?)\n+(!\[.*?\))$", re.DOTALL | re.MULTILINE)
TABLE_ROW = re.compile(r"^\| .*`.*$", re.MULTILINE)
PRIME = "\N{PRIME}"
#: Operators that latex2mathml takes for letters, and bars that browsers would space as operators.
SPACING = {
    "<mi>(log|exp|tanh|&#x000B1;)</mi>": r'<mo lspace="0.15em" rspace="0.15em">\1</mo>',
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    '<mo( stretchy="false")?>&#x0007C;': '<mo stretchy="false" lspace="0" rspace="0">|',
}
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def run_code(sources: list[Path], reuse: bool) -> None:
    sockets = {"transport": "ipc", "ip": str(Path(tempfile.gettempdir(), f"geostanpy-manual-{os.getpid()}"))}
    kernel = AsyncKernelManager(**({} if sys.platform == "win32" else sockets))
    try:
        for source in sources:
            notebook, kept = notebooks.read(source), OUTPUTS / source.name
            if not notebooks.code_cells(notebook) or (reuse and notebooks.restore(notebook, kept)):
                continue
            print(f"Running {source.relative_to(ROOT)}", flush=True)
            shutil.rmtree(kept, ignore_errors=True)
            notebooks.run(notebook, kernel, kept)
    finally:
        if kernel.has_kernel:
            run_sync(kernel.shutdown_kernel)()


def write_page(source: Path) -> None:
    """Write a page or a vignette with its outputs, and with the glossary's abbreviations as tooltips."""
    notebook, kept = notebooks.read(source), OUTPUTS / source.name
    page = (GALLERY if source.suffix == ".py" else PAGES) / f"{source.stem}.md"
    if notebooks.restore(notebook, kept):
        for made in [*kept.glob("*.png"), *kept.glob("*.html")]:
            shutil.copy(made, page.parent / ("figures" if made.suffix == ".png" else "examples"))
    text = notebooks.as_markdown(notebook, page)
    if source.suffix == ".py":
        shutil.copy(source, GALLERY)
        notebooks.write_download(notebook, page.with_suffix(".ipynb"))
        title, body = text.split("\n", 1)
        links = f"[notebook]({source.stem}.ipynb){{download}} or a [script]({source.name}){{download}}"
        text = f"{title}\n\nDownload this as a {links}.\n{body}"
    text = re.sub(r"\]\(\.\./vignettes/(\w+)\.py\)", r"](gallery/\1.md)", text)
    text = text.replace("](../vignettes/README.md)", "](gallery/index.md)")
    text = TABLE_ROW.sub(lambda row: row[0].replace(r"\|", "|"), text)  # only GitHub needs the escapes
    glossary = (ROOT / "docs" / "glossary.md").read_text(encoding="utf-8")
    tooltips = "".join(f"\n*[{short}]: {long}" for short, long in ABBREVIATION.findall(glossary))
    page.write_text(f"{text}{tooltips}\n", encoding="utf-8")


def write_gallery() -> None:
    """Turn each entry of the vignettes' own index into a card."""
    entries = VIGNETTE_ENTRY.findall((ROOT / "vignettes" / "README.md").read_text(encoding="utf-8"))
    cards = [
        f"- [{figure}]({name}.md)\n\n    **[{title}]({name}.md)**\n\n    {' '.join(summary.split())}\n"
        for title, name, summary, figure in entries
    ]
    opening = "# Gallery\n\nWhole analyses, with their outputs. Each downloads as a notebook."
    grid = ['<div class="grid cards gallery" markdown>\n', *cards, "</div>\n"]
    (GALLERY / "index.md").write_text(f"{opening}\n\n" + "\n".join(grid), encoding="utf-8")


def as_mathml(found: re.Match[str]) -> str:
    tag, latex = found.groups()
    # A prime is already raised, and as a superscript Chromium draws it too small to see.
    latex = re.sub("'+", lambda primes: rf"\text{{{PRIME * len(primes[0])}}}", html.unescape(latex))
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    for written, spaced in SPACING.items():
        mathml = re.sub(written, spaced, mathml)
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        sys.exit(f"{unknown[0]} has no MathML, in: {latex}")
    return f'<{tag} class="equation">{mathml}</{tag}>'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reuse", action="store_true", help="run only pages whose code has changed")
    parser.add_argument("--only", nargs="*", metavar="NAME", help="run only these, such as index or kriging")
    given = parser.parse_args()
    if unknown := set(given.only or []) - {source.stem for source in SOURCES}:
        parser.error(f"no page or vignette is named {', '.join(sorted(unknown))}")
    run_code([path for path in SOURCES if given.only is None or path.stem in given.only], given.reuse)

    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    for folder in (PAGES / "examples", GALLERY / "examples", GALLERY / "figures"):
        folder.mkdir(parents=True)
    for source in SOURCES:
        write_page(source)
    write_gallery()

    # A page that was not run lacks its figures, so links are checked only when all were.
    strict = ["--strict"] if given.only is None else []
    if subprocess.run([sys.executable, "-m", "zensical", "build", "--clean", *strict], cwd=ROOT).returncode:
        sys.exit("The site did not build; see above.")
    for page in SITE.rglob("*.html"):
        page.write_text(EQUATION.sub(as_mathml, page.read_text(encoding="utf-8")), encoding="utf-8")
    print(f"Open {SITE / 'index.html'}")


if __name__ == "__main__":
    main()

"""Run a page or a vignette as a Jupyter notebook, and write it back as Markdown with its outputs."""

import base64
import html
import re
import tempfile
from pathlib import Path

import jupytext
import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

SNIPPET = re.compile(r"^```python\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
SAVED_FIGURE = re.compile(r"\]\(figures/([^)]+)\)")

#: Runs unseen before each notebook, since all share one kernel to spare the imports.
SET_UP = """
%reset -f
%env GEOSTANPY_ENGINE=embedded
%matplotlib inline
%config InlineBackend.figure_format = "retina"
__import__("os").chdir({folder!r})
__import__("pandas").set_option(
    "display.max_rows", 16, "display.min_rows", 6, "display.max_columns", 20, "display.width", 110,
    "display.precision", 4, "display.notebook_repr_html", False,
)
"""
#: Of standard error, only warnings are shown, without their paths: the rest is progress bars.
WARNING = re.compile(r"\b(?!Tqdm)\w+Warning: .*?(?=\n  |\Z)", re.DOTALL)


def read(path: Path) -> NotebookNode:
    """Read a vignette's cells, or split a page at its Python snippets."""
    if path.suffix == ".py":
        return jupytext.read(path, fmt="py:percent")
    parts = SNIPPET.split(path.read_text(encoding="utf-8"))
    cells = [new_code_cell(part) if i % 2 else new_markdown_cell(part) for i, part in enumerate(parts)]
    return new_notebook(cells=cells)


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def run(notebook: NotebookNode, kernel: AsyncKernelManager, kept: Path) -> None:
    """Run the code in an empty folder, and keep its outputs, figures and reports in `kept`."""
    with tempfile.TemporaryDirectory() as folder:
        enter = new_code_cell(SET_UP.format(folder=folder))
        leave = new_code_cell(f"__import__('os').chdir({tempfile.gettempdir()!r})")
        cells = [new_code_cell(cell.source) for cell in code_cells(notebook)]
        client = NotebookClient(new_notebook(cells=[enter, *cells, leave]), km=kernel, record_timing=False)
        client.execute()
        client.kc.stop_channels()
        kept.mkdir(parents=True, exist_ok=True)
        for made in [*Path(folder).glob("*.png"), *Path(folder).glob("*.html")]:
            (kept / made.name).write_bytes(made.read_bytes())
    nbformat.write(new_notebook(cells=client.nb.cells[1:-1]), kept / "outputs.ipynb")


def restore(notebook: NotebookNode, kept: Path) -> bool:
    """Give the cells the outputs in `kept`, if those came from the same code."""
    if not (kept / "outputs.ipynb").exists():
        return False
    cells, earlier = code_cells(notebook), nbformat.read(kept / "outputs.ipynb", as_version=4).cells
    if [cell.source for cell in cells] != [cell.source for cell in earlier]:
        return False
    for cell, ran in zip(cells, earlier, strict=True):
        for output in ran.outputs:
            if output.get("name") == "stderr":
                output.text = "".join(f"{warning}\n" for warning in WARNING.findall(output.text))
        cell.outputs = [output for output in ran.outputs if output.get("text") != ""]
    return True


def as_markdown(notebook: NotebookNode, page: Path) -> str:
    """Return the prose, code and outputs, and write displayed figures to ``figures/`` beside the page."""
    blocks = []
    for cell in notebook.cells:
        if cell.cell_type != "code":
            blocks.append(cell.source)
            continue
        blocks.append(f"```python\n{cell.source}\n```")
        printed, figures = "", []
        for output in cell.outputs:
            if output.output_type == "stream":
                printed += output.text
            elif "image/png" in output.data:
                figures.append(base64.b64decode(output.data["image/png"]))
            else:
                printed += output.data["text/plain"] + "\n"
        if printed.strip():
            blocks.append(f'<pre class="output"><code>{html.escape(printed.rstrip())}</code></pre>')
        for figure in figures:
            name = f"figures/{page.stem}-{len(blocks)}.png"
            (page.parent / name).write_bytes(figure)
            blocks.append(f"![The figure that the code above draws]({name})")
    return "\n\n".join(blocks) + "\n"


def write_download(notebook: NotebookNode, path: Path) -> None:
    """Write a notebook that stands alone, with the figures that its prose shows attached."""
    for cell in notebook.cells:
        if cell.cell_type != "markdown":
            continue
        for name in SAVED_FIGURE.findall(cell.source):
            if (figure := path.parent / "figures" / name).exists():
                picture = {"image/png": base64.b64encode(figure.read_bytes()).decode()}
                cell.setdefault("attachments", {})[name] = picture
        cell.source = SAVED_FIGURE.sub(r"](attachment:\1)", cell.source)
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(notebook, path)

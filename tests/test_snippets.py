"""Every Python snippet of the manual runs as printed: top to bottom, in an empty folder."""

import re
import warnings

import pytest
import support
from hurry import hurry

import geostanpy as gs

SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.name: snippets
    for path in [support.ROOT / "README.md", *sorted((support.ROOT / "docs").glob("*.md"))]
    if (snippets := SNIPPET.findall(path.read_text(encoding="utf-8")))
}


@pytest.mark.parametrize("page", PAGES)
def test_the_snippets_run_without_a_warning(page, tmp_path, monkeypatch):
    hurry(monkeypatch)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gs.GeostanpyWarning)
        for snippet in PAGES[page]:
            exec(compile(snippet, page, "exec"), namespace)
    # Chains so short cannot converge, nor tell a Pareto k.
    texts = [str(found.message) for found in caught if found.category is gs.GeostanpyWarning]
    assert [
        text for text in texts if not re.search("Pareto k|not pass its checks|The refits gave", text)
    ] == []

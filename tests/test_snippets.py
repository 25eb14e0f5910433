"""Every Python snippet of the manual runs as printed: top to bottom, in an empty folder."""

import doctest
import os
import re
import warnings

import pytest
import support
from hurry import hurry_samplers

import geostanpy as gs

SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.name: snippets
    for path in [support.ROOT / "README.md", *sorted((support.ROOT / "docs").glob("*.md"))]
    if (snippets := SNIPPET.findall(path.read_text(encoding="utf-8")))
}
MODELS = [
    *(gs.stan_glm, gs.stan_car, gs.stan_sar, gs.stan_icar, gs.stan_esf, gs.sparse_sglmm),
    *(gs.splm, gs.spglm, gs.spautor, gs.spgautor, gs.hglm, gs.autologistic, gs.copcar, gs.spatial_filter),
]
#: What chains so short must say. The approximate methods are not hurried, and so have no excuse.
OF_SHORT_CHAINS = re.compile(
    "R-hat of|effective sample size|draws diverged|tree depth|After maxit"
    "|Pareto k|not pass its checks|The refits gave|fits have not converged"
)


def warnings_of(snippets, page):
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gs.GeostanpyWarning)
        for snippet in snippets:
            exec(compile(snippet, page, "exec"), namespace)
    texts = [str(found.message) for found in caught if issubclass(found.category, gs.GeostanpyWarning)]
    if os.environ.get("SEED_SHIFT"):  # the page's simulated data is then another, which may be on a boundary
        texts = [text for text in texts if not text.startswith("The estimate is on a boundary")]
    return [text for text in texts if "second peak" in text or not OF_SHORT_CHAINS.search(text)]


@pytest.mark.parametrize("page", PAGES)
def test_the_snippets_run_without_a_warning(page, tmp_path, monkeypatch):
    hurry_samplers(monkeypatch)
    monkeypatch.chdir(tmp_path)
    assert warnings_of(PAGES[page], page) == []


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_the_example_of_each_model_runs_without_a_warning(model, monkeypatch):
    hurry_samplers(monkeypatch)
    lines = [example.source for example in doctest.DocTestParser().get_examples(model.__doc__)]
    assert any(f"gs.{model.__name__}(" in line for line in lines)
    assert warnings_of(lines, model.__name__) == []


def test_the_navigation_has_every_page_and_vignette():
    settings = (support.ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    listed = re.findall(r"([\w/-]+)\.md$", settings, re.MULTILINE)
    pages = [path.stem for path in (support.ROOT / "docs").glob("*.md")]
    vignettes = [f"gallery/{path.stem}" for path in (support.ROOT / "vignettes").glob("*.py")]
    assert sorted(listed) == sorted([*pages, *vignettes, "gallery/index"])


def test_a_snippet_that_does_not_converge_is_seen():
    snippet = """
import geostanpy as gs, pandas as pd
separated = pd.DataFrame({"x": range(-10, 10), "y": [0] * 10 + [1] * 10})
gs.stan_glm("y ~ x", separated, family="binomial", prior={"beta": gs.normal(0, 9)}, method="laplace", seed=1)
"""
    assert any("may be unreliable" in text for text in warnings_of([snippet], "a page"))

"""The HTML report: what its file holds, and what a browser makes of it."""

import json
import re
import shutil
from contextlib import contextmanager

import geopandas
import numpy as np
import pytest
import shapely
import support
from matplotlib.colors import to_hex
from panel_cases import HOSTILE, QUICK, causes, counties, long_table, panel, pooled

import geostanpy as gs
from geostanpy.plots.maps import Atlas
from geostanpy.report import geometry, write_report

FLAGS = ["gpu", "quic", "background-networking", "component-update", "sync"]


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return panel()[1].report(
        tmp_path_factory.mktemp("report") / "deaths.html", title=HOSTILE, threshold=0.0055
    )


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        pytest.skip("Chromium is not on the path")
    with api.sync_playwright() as driver:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in FLAGS)]
        yield driver.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def no_pictures(monkeypatch):
    """Leave out the rendering of figures, which takes most of a report's time."""
    monkeypatch.setattr(
        "geostanpy.report.page._picture", lambda caption, figure: {"caption": caption, "png": ""}
    )


@contextmanager
def opened(browser, path, **options):
    """Open a report, which must ask for no other file and cause no error."""
    page, faults = browser.new_page(offline=True, **options), []
    page.on("request", lambda x: x.url.startswith(("data:", path.as_uri())) or faults.append(x.url))
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.message))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert faults == []


def test_hovering_and_the_slider(browser, report):
    table, fit = panel()
    draws = 1e5 * pooled(table, fit, ["year", "fips"])
    with opened(browser, report) as page:
        assert page.title() == page.inner_text("h1") == HOSTILE and not page.locator("img[src=x]").count()
        assert page.locator("#maps svg").count() == 3
        for step, year in [(3, 2014), (0, 2010)]:
            page.fill("#time", str(step))
            page.hover("#maps path[data-area='11']")
            name, *lines = page.inner_text("#tip").splitlines()
            own = draws.loc[year, "c11"]
            numbers = re.findall(r"(?:: |to )(?:over |under )?([\d,.]+)", " ".join(lines))
            expected = [own.mean(), *np.quantile(own, [0.025, 0.975]), 100 * (own > 550).mean()]
            assert name == f"{HOSTILE}, {year}" and lines[0].startswith("Crude rate per 100,000")
            assert [float(x.replace(",", "")) for x in numbers] == pytest.approx(expected, abs=1)
        year, area = draws.mean(axis=1).idxmax()
        page.fill("#time", str(draws.index.unique("year").get_loc(year)))
        brightest = data_of(report)["layers"][0]["panels"][0]["colours"][-1]
        assert page.get_attribute(f"#maps path[data-area='{int(area[1:])}']", "color") == to_hex(brightest)
        page.fill("#time", "1")
        page.fill("#find", "town 5")
        assert page.inner_text("#tip") == "Town 5, 2011\nNo value"


def test_scrolling_clears_only_what_was_pointed_at_before(browser, report):
    with opened(browser, report, viewport={"width": 800, "height": 400}) as page:
        page.fill("#find", "town 5")
        page.evaluate("dispatchEvent(new Event('scroll'))")
        assert page.is_visible("#tip")
        page.evaluate("scrollBy(0, 30); dispatchEvent(new Event('scroll'))")
        assert page.is_hidden("#tip")


def test_a_phone_needs_no_sideways_scrolling(browser, report):
    row = panel()[0].query("hidden").iloc[0]
    with opened(browser, report, viewport={"width": 340, "height": 700}, has_touch=True) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 340
        page.fill("#time", str([2010, 2011, 2012, 2014].index(row["year"])))
        page.tap(f"#maps path[data-area='{int(row['fips'][1:])}']")
        assert "Count suppressed" in page.inner_text("#tip")
        box = page.locator("#tip").bounding_box()
        assert 0 <= box["x"] <= 340 - box["width"]


def test_the_page_describes_the_fit_and_links_to_nothing(report):
    text, fit = report.read_text("utf-8"), panel()[1]
    for phrase in [
        "Poisson counts",
        "first-order random walk",
        "were suppressed",
        "<dt>spatial_scale</dt>",
        "<dt>age65+</dt><dd>Normal, with mean 0",
        *fit.summary().index,
    ]:
        assert phrase in text
    assert not re.search(r"https?:|url\(|@import", re.sub(r'base64,[^"]*', "", text))
    assert HOSTILE not in text and text.count("</script>") == 2


def test_the_file_does_not_depend_on_a_suppressed_count(tmp_path):
    table = long_table().set_index("fips")
    table["hidden"] = table.index == "c03"
    pages = []
    for count in (2, 7):
        table.loc["c03", "deaths"] = count
        fit = gs.stan_car(
            "deaths ~ 1",
            table,
            censored="hidden",
            censor_point=9,
            **QUICK | {"method": "ep"},
        )
        pages.append(fit.report(tmp_path / "report.html").read_bytes())
    assert pages[0] == pages[1]
    # Without an exposure, the fitted value would be an estimate of the count itself.
    (layer,) = data_of(tmp_path / "report.html")["layers"]
    assert [x is None for x in layer["upper"]] == table["hidden"].tolist()


def test_a_batch_has_its_failures_and_one_map_for_all_jobs(browser, tmp_path, no_pictures):
    table = causes()[0].set_index("fips").sort_index().replace({"cause": {"oral": "=" + HOSTILE}})
    specs = {"good": "deaths ~ offset(log(E))", "bad": "deaths ~ `<b>absent</b>`"}
    with pytest.warns(gs.GeostanpyWarning, match="failed"):
        gs.fit_many(
            gs.spatial_filter,
            specs,
            table,
            by="cause",
            family="poisson",
            output=tmp_path,
            cores=1,
            quiet=True,
        )
    path = write_report(tmp_path, tmp_path / "all.html", counties(), names="name")
    assert [len(data_of(path)[key]) for key in ("maps", "layers")] == [1, 2]
    with opened(browser, path) as page:
        assert "Jobs done: 2" in page.inner_text(".status") and "<b>absent</b>" in page.inner_text("dl")
        assert sum(HOSTILE in name for name in page.locator("summary").all_inner_texts()) == 1
        tips = set()
        for layer in "01":
            page.select_option("#layer", layer)
            page.hover("#maps path[data-area='0']")
            tips.add(page.inner_text("#tip"))
        assert len(tips) == 2 and all(tip.startswith("Town 0\nRelative risk") for tip in tips)


def test_detailed_borders_are_thinned_and_no_area_is_lost(monkeypatch):
    monkeypatch.setattr(geometry, "_MOST_VERTICES", 2000)
    angle = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    ragged = np.exp(1j * angle) * (1 + np.random.default_rng(0).normal(0, 0.002, 3000))
    discs = [shapely.Polygon(np.c_[ragged.real + 3 * k, ragged.imag]) for k in range(5)]
    found = geometry.svg_map(
        Atlas(geopandas.GeoSeries([*discs, shapely.box(0, 2, 1e-5, 2.00001)])), np.arange(6)
    )
    rings = [
        np.array(re.findall(r"-?\d+", path), float).reshape(-1, 2).cumsum(axis=0) for path in found["paths"]
    ]
    assert sum(map(len, rings)) <= 2000 and len(rings[-1]) >= 3
    radius = found["width"] / 14 / 1.008
    assert [shapely.Polygon(ring).area for ring in rings[:5]] == pytest.approx(
        [np.pi * radius**2] * 5, rel=0.02
    )


def test_a_fit_without_shapes_or_draws_by_area_still_gets_a_report(tmp_path, no_pictures):
    table, graph = long_table().set_index("fips"), support.lattice(3, 4)
    for data, slim, reason in [
        (table, True, "`slim`"),
        (table.drop(columns="geometry"), False, "no geometry"),
    ]:
        fit = gs.stan_car("deaths ~ offset(log(population))", data.sort_index(), C=graph, slim=slim, **QUICK)
        with pytest.warns(gs.GeostanpyWarning, match=f"no maps.*{reason}"):
            text = fit.report(tmp_path / "report.html").read_text("utf-8")
        assert "car_scale" in text and reason in text and "<script" not in text


def test_bad_input_leaves_an_old_report_alone(tmp_path):
    fit, path = causes()[1], tmp_path / "old.html"
    path.write_text("old")
    for call, message in [
        (lambda: fit.report(path, names="nam"), "Did you mean 'name'"),
        (lambda: fit.report(path, threshold="high"), "`threshold`"),
        (lambda: fit.report(tmp_path / "absent" / "x.html"), "folder"),
        (lambda: fit.report(tmp_path / "fit.gsfit"), "name of a saved fit"),
        (lambda: write_report(tmp_path, path), "holds no saved fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]

"""The HTML report: what its file holds, and what a browser makes of it."""

import io
import re

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import support
from made_up_fits import made_up
from matplotlib.colors import to_hex
from pages import data_of, downloaded, numbers_after, opened, words_of
from panel_cases import HOSTILE, QUICK, causes, counties, long_table, panel, pooled

import geostanpy as gs
from geostanpy.plots.maps import Atlas
from geostanpy.report import geometry, write_report


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return panel()[1].report(
        tmp_path_factory.mktemp("report") / "deaths.html", title=HOSTILE, threshold=0.0055
    )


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
        darkest = data_of(report)["layers"][0]["panels"][0]["colours"][-1]
        assert page.get_attribute(f"#maps path[data-area='{int(area[1:])}']", "color") == to_hex(darkest)
        page.fill("#time", "1")
        page.fill("#find", "town 5")
        assert page.inner_text("#tip") == "Town 5, 2011\nNo value"


def test_the_table_sorts_filters_and_downloads_by_keyboard(browser, report):
    table, fit = panel()
    draws = 1e5 * pooled(table, fit, ["fips", "year"])
    ratios = draws.div(1e5 * pooled(table, fit, ["year"]), level="year")
    names, latest = counties()["name"], draws.xs(2014, level="year").mean(axis=1)
    with opened(browser, report) as page:
        found = pd.read_csv(io.StringIO(downloaded(page))).dropna(subset="estimate").set_index(["id", "year"])
        shown = page.locator("#areas tbody th")
        page.keyboard.press("Tab")  # to the table, then over its headings
        for key in ["Tab", "Tab", "Tab", "Enter"]:
            page.keyboard.press(key)
        assert page.inner_text("[aria-sort=descending]") == "Estimate"
        assert shown.all_inner_texts() == list(names[latest.sort_values(ascending=False).index])
        page.keyboard.press("Space")
        assert shown.all_inner_texts() == list(names[latest.sort_values().index])
        page.press("#only", "ArrowDown")
        high = ratios.xs(2014, level="year").quantile(0.025, axis=1) > 1
        assert high.any() and set(shown.all_inner_texts()) == set(names[high])
        page.press("#only", "ArrowUp")
        page.fill("#filter", "C07")
        assert shown.all_inner_texts() == ["Town 7"] and len(downloaded(page).splitlines()) == 5
    found = found.loc[draws.index]
    for own, columns, step in [
        (draws, "estimate lower upper", 1),
        (ratios, "ratio ratio_lower ratio_upper", 0.01),
    ]:
        expected = [own.mean(axis=1), *np.quantile(own, [0.025, 0.975], axis=1)]
        np.testing.assert_allclose(found[columns.split()].T, expected, atol=step / 2)
    assert (found["unreliable"] == fit.aggregate(["fips", "year"])["unreliable"]).all()
    assert (found["suppressed"] == table.groupby(["fips", "year"])["hidden"].any()).all()
    assert set(found["measure"].str[:30]) == {"Crude rate per 100,000. For al"}


def test_text_stays_text_in_the_csv(browser, tmp_path, no_pictures):
    names = [
        "=1+1",
        "+A1",
        "-2",
        "@SUM(A1)",
        "\t=1",
        'a"b,c;=1',
        "two\nlines",
        "007",
        "1-2",
        "1E5",
        "\u00e9",
        "x",
    ]
    data = counties().set_axis([f"{k:05}" for k in range(12)]).assign(name=names, y=np.arange(12) % 5 - 9.0)
    path = gs.spatial_filter("y ~ 1", data).report(
        tmp_path / "page.html", names=data["name"], source="=HYPERLINK(1)"
    )
    with opened(browser, path) as page:
        found = pd.read_csv(io.StringIO(downloaded(page)), dtype={"id": str}).set_index("id").loc[data.index]
    guarded = [0, 1, 2, 3, 4, 7, 8, 9]
    assert list(found["area"]) == [f"'{name}" if k in guarded else name for k, name in enumerate(names)]
    assert list(found["id_as_text"]) == [f"'{code}" for code in data.index]
    assert set(found["source"]) == {"'=HYPERLINK(1)"} and (found["estimate"] < 0).all()


def test_findings_come_first_and_follow_from_the_draws(report):
    table, fit = panel()
    text, whole = words_of(report), 1e5 * pooled(table, fit, ["year"])
    headings = ["Findings", "Maps", "Table of areas", "Covariates", "Data", "Model", "Parameters", "Priors"]
    assert re.findall("<h2>(.*?)</h2>", report.read_text("utf-8")) == [
        *headings,
        "Convergence",
        "Diagnostics",
    ]

    def summary(draws):
        return [draws.mean(), *np.quantile(draws, [0.025, 0.975])]

    assert numbers_after("100,000 was", text, 3) == pytest.approx(summary(whole.loc[2014]), abs=0.5)
    change = 100 * (whole.loc[2014] / whole.loc[2010] - 1)
    stated = numbers_after(re.search("(?:change f|F)rom year 2010", text)[0], text, 3)
    assert stated == pytest.approx(summary(-change if "fell" in text else change), abs=0.5)
    ratios = 1e5 * pooled(table, fit, ["year", "fips"]).loc[2014] / whole.loc[2014]
    lower, upper = np.quantile(ratios, [0.025, 0.975], axis=1)
    assert numbers_after("Of the", text, 3) == [12, (lower > 1).sum(), (upper < 1).sum()]
    expected = np.quantile(np.exp(fit.as_matrix("age65+")), [0.5, 0.025, 0.975])
    assert "age, against 0-64" in text and "Rate ratio" in text
    assert numbers_after("65+|", text, 3) == pytest.approx(expected, abs=0.006)


def test_areas_that_are_all_alike_do_not_stand_out(tmp_path, no_pictures):
    fit = gs.stan_glm("deaths ~ offset(log(population))", long_table(year=[1, 2]), area="fips", **QUICK)
    assert "none is credibly higher than that, and none is lower" in words_of(fit.report(tmp_path / "a.html"))


@pytest.mark.parametrize(
    ("scale", "phrase"), [("rows", "row-standardised, so"), (1, "are binary"), (3, "6 and 12")]
)
def test_a_lag_model_gives_impacts_and_the_scaling_of_its_weights(scale, phrase, tmp_path, no_pictures):
    A = support.lattice(3, 4)
    W, rho = (gs.row_standardize(A), (0.4, 0.6)) if scale == "rows" else (scale * A, (0.03, 0.05))
    fit = made_up("sar", "auto_gaussian", "SLM", W=W, rho=rho, formula="y ~ x + z")
    text = words_of(fit.report(tmp_path / "a.html", counties().set_axis(fit.data.index)))
    multipliers = np.array(
        [np.linalg.inv(np.eye(12) - r * W.toarray()) for r in fit.as_matrix("sar_rho")[:, 0]]
    )
    slope = fit.as_matrix("x")[:, 0]
    direct, total = slope * np.trace(multipliers, axis1=1, axis2=2) / 12, slope * multipliers.sum((1, 2)) / 12
    expected = [x.mean() for x in (direct, total - direct, total)]
    assert numbers_after("\nx|", text, 9)[::3] == pytest.approx(expected, abs=0.005)
    assert phrase in text and "change in the outcome" not in text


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
        "were suppressed. The model takes each to lie from 0 to 9",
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
    found = geometry.svg_map(Atlas(geopandas.GeoSeries([*discs, shapely.box(0, 2, 1e-5, 2.00001)], crs=3857)))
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
        assert "car_scale" in text and reason in text and ("Table of areas" in text) != slim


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

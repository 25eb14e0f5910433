"""Read the page of a report."""

import html
import json
import re
from contextlib import contextmanager


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def words_of(path):
    """Return the text outside the scripts, with a bar between the cells of tables."""
    body = path.read_text("utf-8").partition("<main>")[2].partition("</main>")[0]
    return html.unescape(re.sub(r"<[^>]*>", "", re.sub("</t[hd]>", "|", body))).replace("\u2212", "-")


def numbers_after(phrase, text, count):
    found = re.findall(r"-?\d[\d,]*\.?\d*", text.split(phrase, 1)[1].replace("95%", ""))
    return [float(x.replace(",", "")) for x in found[:count]]


def downloaded(page):
    """Press the button for the CSV file by keyboard, and return the file."""
    with page.expect_download() as download:
        page.press("#download", "Enter")
    return download.value.path().read_text(encoding="utf-8-sig")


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

"""The HTML report, in a real browser where there is one."""

import json
import re
import shutil

import pytest
from conftest import blobs

import torchelastic as te

NAME = '</script><img src=x onerror="window.broken=1"><!-- FINDINGS'


@pytest.fixture
def report(run, tmp_path):
    names = [NAME, *"bcdefgh"]
    te.write_outlines("shapes.npz", te.Outlines(blobs(8), names, ["<b>&amp;", "two"] * 4))
    run("experiment=statistics", "data=shapes.npz", "n=30")
    return tmp_path / "out/report.html"


def test_it_is_self_contained_and_keeps_names_as_data(report):
    page = report.read_text("utf-8")
    assert "<img" not in page
    assert re.findall(r"https?://[^\"]*", page) == ["http://www.w3.org/2000/svg"]
    data = json.loads(re.search(r'id="findings">(.*?)</script>', page)[1])
    assert [shape["name"] for shape in data["shapes"]][:2] == [NAME, "b"]


def test_it_works_in_a_browser(report):
    browser_path = shutil.which("chromium") or shutil.which("google-chrome")
    if browser_path is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path)
        page, errors = browser.new_context(offline=True).new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(report.as_uri())
        assert page.locator("#read figcaption").all_text_contents() == [NAME, *"bcdefgh"]
        page.locator("#space .shape").last.hover()
        assert page.locator("#tip").inner_text() == "h (two)"
        page.locator("#legend button").last.click()
        assert page.locator("#space .faded .shape").count() == 4
        moving = page.locator("#modes figure").first.locator("polygon").last
        before = moving.get_attribute("points")
        page.locator("#modes input").first.fill("24")
        assert moving.get_attribute("points") != before
        assert page.locator("#groups figcaption").first.text_content().startswith("<b>&amp;")
        assert page.locator("#test").inner_text().startswith("p = ")
        assert page.locator("#unusual figure").count() == 8
        assert (page.evaluate("window.broken"), errors) == (None, [])
        browser.close()

"""The site works as plain files in a browser. `make docs` runs the tutorials, so they are not run here."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_site_has_its_pictures_equations_and_search_with_no_network(browser):
    options = ["-q", "-W", "-c", ROOT / "docs", "-d", "pages", "-D", "nb_execution_mode=off"]
    subprocess.run([sys.executable, "-m", "sphinx", *options, ROOT, "site"], check=True)
    site, tab, faults = Path("site").absolute(), browser.new_page(), []
    tab.on("request", lambda request: request.url.startswith(site.as_uri()) or faults.append(request.url))
    tab.on("requestfailed", lambda request: faults.append(request.url))
    tab.on("pageerror", lambda error: faults.append(str(error)))
    for page in site.rglob("*.html"):
        tab.goto(page.as_uri())

    tab.goto((site / "docs/reference/theory.html").as_uri())
    assert tab.locator("div.equation svg").first.bounding_box()["width"] > 200
    assert "$" not in tab.inner_text("article")

    tab.goto((site / "search.html").as_uri() + "?q=Zeno")
    tab.wait_for_selector("ul.search a[href*='how-to/clicks-and-jumps']")
    assert faults == []

"""The report, opened from a file in Chromium."""

import os
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import pcdist
from pcdist.report.html import report

QUIET = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)


@pytest.fixture(scope="module")
def browser():
    found = shutil.which("chromium") or shutil.which("chromium-browser")
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=found, args=QUIET)
        yield launched
        launched.close()


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's report. The page must fetch nothing and log no error."""
    page, faults, file = browser.new_page(), [], tmp_path / "report.html"
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda sent: sent.url == file.as_uri() or faults.append(sent.url))

    def opened(result):
        file.write_text(report(result), encoding="utf-8")
        page.goto(file.as_uri())
        expect(page.locator("#search")).to_be_enabled(timeout=60_000)
        return page

    yield opened
    page.close()
    assert faults == []


def rows(page):
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return page.locator("#columns tbody tr").evaluate_all(cells)


def test_the_table_says_why_each_column_stayed_or_left(show, results, awkward_names):
    result = results["select"]
    page, frame = show(result), result.to_frame()
    expect(page.locator("h1")).to_contain_text("4 of 123 columns stay associated with y")
    expect(page.locator("#warnings")).to_contain_text("Constant, and so set aside: flat.")
    first = awkward_names[0]
    assert rows(page)[0] == [first, f"{frame.statistic[first]:.3f}", "", "Kept: no witness exists."]
    for name, expected in {
        "echo": [f"{frame.statistic['echo']:.3f}", "1", f"No clear association given {first}."],
        "twin": ["", "0", f"An exact copy of {first}."],
        "flat": ["", "0", "Constant."],
        "gene11": [
            f"{frame.statistic['gene11']:.3f}",
            "0",
            "Too weakly correlated with the response.",
        ],
    }.items():
        page.fill("#search", name.upper())
        assert rows(page)[0] == [name, *expected]
    page.fill("#search", ".*")
    expect(page.locator("#status")).to_have_text("No column matches.")


def test_pages_and_the_filter_reach_every_column(show, results):
    page = show(results["select"])
    seen = rows(page)
    while page.is_enabled("#next"):
        page.click("#next")
        seen += rows(page)
    assert len({row[0] for row in seen}) == len(seen) == 123
    page.select_option("#reason", "kept")
    expect(page.locator("#status")).to_have_text("1 to 4 of 4")


@pytest.mark.parametrize("kind", ["select", "path", "stability", "fit"])
def test_names_stay_text_and_pictures_load(show, results, awkward_names, kind):
    page = show(results[kind])
    assert page.title().startswith("pcdist: ")
    widths = page.locator("img").evaluate_all("images => images.map(one => one.naturalWidth)")
    assert len(widths) == (3 if kind == "select" else 4)
    assert min(widths) > 500
    assert {row[0] for row in rows(page)[:4]} == {*awkward_names[:3], r"=1+1 基因\x1b[31m"}
    if kind != "select":
        for name in awkward_names[:3]:
            expect(page.locator("#decision")).to_contain_text(name)


def test_very_many_columns_make_few_elements(show):
    X = np.random.default_rng(0).standard_normal((30, 100_000), np.float32)
    page = show(pcdist.select(X, X[:, 77_777] + 0.3 * X[:, 0], alpha=1e-6))
    expect(page.locator("#status")).to_have_text("1 to 50 of 100,000")
    assert page.locator("*").count() < 500
    page.fill("#search", "x99999")
    assert [row[0] for row in rows(page)] == ["x99999"]


def test_the_report_of_terms_leads_with_the_gains_and_the_shapes(show, terms, awkward_names):
    page = show(terms)
    sections = page.locator("section").evaluate_all("all => all.map(one => one.id)")
    assert sections == ["warnings", "kept", "shapes", "aside", "method", "all"]
    assert page.title().startswith("pcdist: ")
    assert page.locator("img").evaluate("only => only.naturalWidth") > 500
    expect(page.locator("#kept td").first).to_have_text(awkward_names[1])
    expect(page.locator("#aside")).to_contain_text("a column with IDs")
    z = terms.to_frame().statistic["noise"]
    assert rows(page)[4:] == [
        ["noise", f"{z:.3f}", "It adds too little to the kept columns."],
        ["flat", "", "Constant."],
    ]


def test_a_plain_report_leads_with_the_gains(show, awkward_frame):
    result = pcdist.select(awkward_frame.iloc[:, ::-1].drop(columns="twin"), refine=True)
    table = show(result).locator("#kept table").first
    gains = table.locator("td:nth-child(2)").all_text_contents()
    assert gains == [f"{gain:.1%}" for gain in sorted(result.gains.values(), reverse=True)]
    assert gains != [f"{gain:.1%}" for gain in result.gains.values()]

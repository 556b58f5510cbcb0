"""Every kind of page in headless Chromium: no errors, no requests, and keys only as text."""

import os
import re
import shutil
from dataclasses import dataclass, field

import pytest

import reservekit
from reservekit.artifacts.report.views.statement import statement_page
from tests.support.live_logs import live_log
from tests.support.pages import COLUMN, COMMANDS, HOSTILE, SPELT, page_of, write_market, write_page
from tests.support.statements import CASES, number

pytestmark = pytest.mark.browser

WIDTHS = (1280, 360)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "Chromium is not on the PATH: install it, or name it in $CHROMIUM"
    with sync_playwright() as playwright:
        # Chromium's sandbox refuses to run as root.
        yield playwright.chromium.launch(
            executable_path=program, args=QUIET, chromium_sandbox=os.geteuid() != 0
        )


@dataclass
class Visit:
    errors: list[str] = field(default_factory=list)
    requests: list[str] = field(default_factory=list)
    too_wide: list[int] = field(default_factory=list)
    text: str = ""
    active: int = 0
    charts: int = 0


def visit(browser, path):
    seen = Visit()
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.on("console", lambda message: seen.errors.append(message.text))
        page.on("pageerror", lambda error: seen.errors.append(error.message))
        page.on("dialog", lambda dialog: (seen.errors.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: seen.requests.append(request.url))
        page.goto(path.as_uri())
        seen.requests.remove(path.as_uri())
        seen.text = page.inner_text("body")
        seen.active = page.locator("script, img, iframe, a, object, [onerror]").count()
        drawn = page.locator("figure svg").all()
        seen.charts = sum(each.bounding_box()["height"] > 100 for each in drawn)
        for width in WIDTHS:
            page.set_viewport_size({"width": width, "height": 800})
            if page.evaluate("document.documentElement.scrollWidth") > width:
                seen.too_wide.append(width)
    return seen


def assert_sound(seen):
    assert (seen.errors, seen.requests, seen.active, seen.too_wide) == ([], [], 0, [])


def test_the_checks_catch_a_bad_page(browser, tmp_path):
    path = tmp_path / "bad.html"
    path.write_text('<img src="missing.png"><script>boom()</script><p style="width: 500px">x</p>')
    seen = visit(browser, path)
    assert "boom is not defined" in seen.errors
    assert seen.requests == [(tmp_path / "missing.png").as_uri()]
    assert (seen.active, seen.too_wide) == (2, [360])


@pytest.mark.parametrize("command", COMMANDS)
def test_hostile_keys_are_text(browser, cli, tmp_path, command):
    write_market(tmp_path, HOSTILE, HOSTILE, 4000, COLUMN)
    seen = visit(browser, write_page(cli, tmp_path, command, "--by", COLUMN))
    assert_sound(seen)
    assert seen.charts > 0 or command == "evaluate"
    if command != "simulate-ab":  # Its page shows no keys.
        assert [key for key in (*SPELT, COLUMN) if key not in seen.text] == []


@pytest.mark.parametrize("segments", [3, 5000])
@pytest.mark.parametrize(
    "command", ["optimize-single", "optimize-lazy", "evaluate", "compare", "monitor"]
)
def test_a_page_stays_small_at_any_number_of_segments(browser, cli, tmp_path, command, segments):
    write_market(tmp_path, [f"slot {at}" for at in range(segments)], list("abcd"), 15_000)
    path = write_page(cli, tmp_path, command, "--by", "slot")
    assert_sound(visit(browser, path))
    assert path.stat().st_size < 400_000


@pytest.mark.parametrize("width", WIDTHS)
def test_monitor_leads_with_its_sentence_and_its_gain_and_draws_the_days(browser, tmp_path, width):
    result = None
    for day in range(12):
        log = live_log(0, 6000, [0.8, 0.8, 0.8, 3.0], day=day, prices=[5, 1, 1, 1])
        result = reservekit.monitor(log, by="slot", history=result, to_currency="EUR")
    (path := tmp_path / "page.html").write_text(page_of(result))
    assert_sound(seen := visit(browser, path))
    assert seen.charts == 4
    with browser.new_context(offline=True, viewport={"width": width, "height": 700}) as context:
        page, live = context.new_page(), result.report["live"]
        page.goto(path.as_uri())
        box = page.locator("h1").bounding_box()
        assert (page.inner_text("h1"), box["y"] + box["height"] < 350) == (live["summary"], True)
        figure, currency = page.locator(".stats .value").first.inner_text().split()
        assert (round(number(figure)), currency) == (round(live["cumulative"]["money"]), "EUR")
        titles = page.locator("figure h2").all_inner_texts()
        assert titles == ["Running gain in EUR", "Lift", "Floors", "Sell-through"]
        assert len(re.findall(r"\b\d+ Mar", page.locator("figure svg").first.text_content())) >= 3
        losing = page.locator("tbody tr").first
        assert re.fullmatch(r"s3\s.*loses", losing.inner_text(), re.DOTALL)
        assert losing.bounding_box()["width"] <= width


def colours(page, selector, part):
    """The red, green and blue of one CSS property in each element that matches."""
    read = "(all, part) => all.map(each => getComputedStyle(each)[part])"
    found = page.locator(selector).evaluate_all(read, part)
    return [tuple(map(int, re.findall(r"\d+", each)[:3])) for each in found]


@pytest.mark.parametrize("case", CASES)
def test_a_statement_fits_a_phone_and_one_sheet_and_is_legible_in_the_dark(browser, tmp_path, case):
    (path := tmp_path / "statement.html").write_text(statement_page(statement := CASES[case]()))
    assert_sound(visit(browser, path))
    months = [each for each in statement["months"] if each["money"]]
    for scheme in ("light", "dark"):
        phone = {"viewport": {"width": 360, "height": 640}, "color_scheme": scheme}
        with browser.new_context(offline=True, **phone) as context:
            page = context.new_page()
            page.goto(path.as_uri())
            assert page.locator(".step").bounding_box()["y"] < 400
            hidden = "all => all.filter(each => each.scrollWidth > each.clientWidth).length"
            assert page.locator(".scroll").evaluate_all(hidden) == 0
            (paper,), (ink,) = (
                colours(page, "header", "backgroundColor"),
                colours(page, "h1", "color"),
            )
            assert (sum(paper) - sum(ink)) * (1 if scheme == "light" else -1) > 500
            fills = colours(page, ".upright i", "backgroundColor")
            for month, (red, green, _) in zip(months, fills, strict=True):
                assert (green > red) == (month["certainty"] == "gain")
                assert (red > green) == (month["certainty"] == "loss")
            for size in ("A4", "Letter"):
                margin = dict.fromkeys(("top", "right", "bottom", "left"), "1cm")
                assert (
                    len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=size, margin=margin))) == 1
                )

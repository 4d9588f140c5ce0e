"""The page in the system's Chromium."""

import contextlib
import csv
import re
import shutil

import pytest

from bmsd.daemon.store.database import HistoryRow
from bmsd.outputs.mqtt.local_broker import HOST
from bmsd.report.wording import ENDED_BY_RESTART
from tests.daemon.lived import minute, zero_page
from tests.outputs.feeds import HeldFeed, dry_run_state, long_string, site, stored
from tests.support import PATIENCE_S

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=PATIENCE_S * 1000)

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
MARKUP = '<img src=x onerror="document.title=1"></b>\u202e' + "long" * 100
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def tab():
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        page = browser.new_page(timezone_id="UTC")
        page.clock.install(time="2001-01-01")  # far from the daemon's
        yield page
        browser.close()


@pytest.fixture
def page(tab):
    """It fails the test on a script error, a breach of the policy or a request to another host."""
    problems = []
    listeners = {
        "pageerror": lambda error: problems.append(error),
        "console": lambda said: "Failed to load" in said.text or problems.append(said.text),
        "request": lambda request: request.url.startswith(f"http://{HOST}:") or problems.append(request.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    tab.set_viewport_size({"width": 1200, "height": 900})
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    tab.goto("about:blank")
    assert not problems


@contextlib.contextmanager
def showing(page, *feeds, **keys):
    with site(*feeds, **keys) as port:
        page.goto(f"http://{HOST}:{port}/")
        yield


def test_it_tells_why_each_cell_is_or_is_not_bleeding_and_follows_the_pack(page):
    feed = HeldFeed(voltage_v=15.91, temperatures_c={"die": 31.2, "ts1": None})
    with showing(page, feed):
        expect(page.locator(".why")).to_have_text(
            ["the lowest cell", "bleeding", "waiting its turn", "level enough"]
        )
        expect(page.locator("#status")).to_have_text("Live · no alarms")
        expect(page.locator("#voltage b")).to_have_text("15.91 V")
        expect(page.locator("#temperatures dd")).to_have_text(["31.2 °C", "–"])
        lowest, high = (page.locator(".bar i").nth(i).bounding_box() for i in (0, 1))
        assert lowest["x"] + lowest["width"] == pytest.approx(high["x"], abs=1)  # either side of the mean

        cells = [
            cell | {"budget_mah": 12.5, "time_left_s": 5400, "capacity_ah": 9.5}
            for cell in feed.state["cells"]
        ]
        feed.state = feed.state | {
            "cells": cells,
            "balancing": feed.state["balancing"] | {"time_left_s": 9000},
        }
        page.clock.fast_forward(1000)
        expect(page.locator("tbody tr").first).to_contain_text("12.5 mAh1 h 30 min9.50 Ah")
        expect(page.locator("#left b")).to_have_text("2 h 30 min")


def test_it_is_honest_about_a_silent_chip_a_stuck_loop_and_a_daemon_that_has_gone(page):
    silent, stuck = HeldFeed("silent"), HeldFeed("stuck")
    silent.fall_silent()
    stuck.online, stuck.age_s = False, 600
    banner, bleeding = page.locator("#banner"), page.locator("[data-kind=bleeding]")
    with showing(page, silent, stuck, HeldFeed()):
        expect(banner).to_have_text("Stale: the chip gives no readings.")
        expect(page.locator("#alarms")).to_contain_text("no answer from 0x08")
        expect(page.locator("#voltage b")).to_have_text("–")
        assert not {"NaN", "null", "undefined"} & set(page.inner_text("body").split())
        page.get_by_role("link", name="stuck", exact=True).click()
        expect(banner).to_have_text("Stale: no new readings. What you see is 10 min old.")
        expect(bleeding).to_have_count(0)
        page.get_by_role("link", name="shed").click()
        expect(bleeding).to_have_count(1)
        expect(banner).to_be_hidden()
    page.clock.fast_forward(120_000)
    expect(banner).to_have_text("Stale: bmsd does not answer. What you see is 2 min old.")
    expect(page.locator("#status")).to_have_text("Stale")
    expect(page.locator("#left b")).to_have_text("–")
    expect(bleeding).to_have_count(0)


def test_any_text_stays_text_and_hundreds_of_cells_fit_a_phone(page):
    alarm = {"name": MARKUP, "level": "critical", "message": MARKUP}
    feed = HeldFeed(alarms=[alarm], cells=long_string(400), temperatures_c={MARKUP: 1}, chip={MARKUP: MARKUP})
    feed.state["balancing"]["reason"] = MARKUP
    feed.events = [{"schema": 1, "time": "never", "kind": "notice", **alarm}]
    page.set_viewport_size({"width": 360, "height": 700})
    with showing(page, feed):
        for selector in ("#alarms", "#summary", "#events", "#temperatures", "#chip"):
            expect(page.locator(selector)).to_contain_text(MARKUP)
        expect(page.locator("main img")).to_have_count(0)
        expect(page.locator("tbody tr")).to_have_count(400)
        expect(page.locator("#tally")).to_contain_text("bleeding: 100")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        why = page.locator(".why").first.bounding_box()
        assert why["x"] + why["width"] < 360


def test_history_runs_left_to_right_through_clock_steps_and_holes(page):
    times = (
        [1e9 + i / 5 for i in range(20)] + [500 + i / 5 for i in range(20)] + [2e9 + i / 5 for i in range(20)]
    )
    rows = [HistoryRow(t, None, 16, 50, 20, () if i == 7 else (4, 4, 4, 4.04)) for i, t in enumerate(times)]
    with showing(page, HeldFeed(), history=lambda pack, hours: rows if hours == 6 else []):
        chart = page.locator("figure").first
        expect(chart.locator(".line")).to_have_count(4)
        expect(chart.locator(".jump")).to_have_count(2)
        expect(page.locator("figcaption", has_text="Current")).to_have_count(0)
        path = chart.locator(".line").last.get_attribute("d")
        xs = [float(point.split()[0]) for point in path.replace("M", "L").split("L")[1:]]
        assert (path.count("M"), len(xs), xs) == (4, 59, sorted(xs))
        chart.locator("svg").hover(position={"x": 400, "y": 5})
        expect(chart.locator("output")).to_contain_text("cell 4 30 mV")
        page.get_by_role("button", name="30 d").click()
        expect(page.locator("#history-note")).to_contain_text("Nothing yet")


def test_it_follows_the_colour_scheme(page):
    def brightness(scheme):
        page.emulate_media(color_scheme=scheme)
        return int(page.evaluate("getComputedStyle(document.body).backgroundColor")[4:].split(",")[0])

    with showing(page, HeldFeed()):
        assert brightness("dark") < 50 < 200 < brightness("light")


def test_it_tells_why_a_limit_is_reduced(page):
    limits = {"charge_voltage_v": 16.8, "charge_current_a": 2, "discharge_current_a": 10}
    limits |= {
        "charge_voltage_reason": "configured",
        "charge_current_reason": "too_cold",
        "stage": "bulk",
        "wants_full_charge": True,
    }
    feed = HeldFeed(charge_fet=None, discharge_fet=None)
    feed.state["limits"] |= limits
    with showing(page, feed):
        expect(page.locator("#limits dd")).to_have_text(
            ["16.80 V", "2.0 A · too cold", "10.0 A", "bulk · a full charge is due"]
        )


def chart_of(page, title):
    return page.locator("figure", has=page.locator("figcaption", has_text=title))


def three_days():
    """In rows of five minutes. Cell 2 bleeds, and at noon of the second day cell 3 was high for a moment."""
    rows = [minute(n, span_s=300, bled_mah=(0, 1, 0, 0)) for n in range(3 * 288)]
    rows[432] = minute(432, span_s=300, bled_mah=(0, 1, 0, 0), cells_max_v=(3.3, 3.3, 3.75, 3.3))
    return rows


@pytest.mark.parametrize("width", [1280, 390])
def test_a_year_shows_an_excursion_which_can_be_zoomed_into_and_downloaded(page, tmp_path, width):
    page.set_viewport_size({"width": width, "height": 900})
    with stored(tmp_path, three_days()) as store, showing(page, HeldFeed(), archive=store):
        page.get_by_role("button", name="1 y").click()
        expect(page.locator("#since")).to_have_value(re.compile("2026-01-01T00:"))
        extremes = chart_of(page, "Highest and lowest")
        expect(extremes.locator("svg")).to_contain_text("3.8")
        expect(extremes.locator(".legend li")).to_have_text(["highest", "lowest"])
        expect(chart_of(page, "Bled").locator(".legend li")).to_have_text(["cell 2"])
        for title, told in (
            ("Pack voltage", "12.00 V"),
            ("Power", "−60 W"),
            ("Energy", "0 Wh in, 1440 Wh out"),
        ):
            chart_of(page, title).locator("svg").hover()
            expect(chart_of(page, title).locator("output")).to_contain_text(told)
        assert page.evaluate("document.documentElement.scrollWidth") == width

        extremes.locator("svg").hover()
        box = extremes.locator("svg").bounding_box()
        page.mouse.move(box["x"] + 46 + 0.4 * (box["width"] - 52), box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 46 + 0.6 * (box["width"] - 52), box["y"] + 50)
        page.mouse.up()
        expect(page.locator("#since")).to_have_value(re.compile("2026-01-02T0[45]"))
        expect(page.locator("#until")).to_have_value(re.compile("2026-01-02T1[89]"))
        page.get_by_role("button", name="Zoom out").click()
        expect(page.get_by_role("button", name="1 y")).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#charts")).to_have_attribute("aria-busy", "false")

        page.fill("#since", "2026-01-02T11:00")
        page.fill("#until", "2026-01-02T13:00")
        with page.expect_download() as download:
            page.get_by_role("link", name="Download CSV").click()
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
        assert download.value.suggested_filename == "shed-simulated.csv"
        assert [row["cell_3_max_v"] for row in rows] == [""] * 12 + ["3.75"] + [""] * 11
        page.fill("#since", "2020-01-01T00:00")
        page.fill("#until", "2020-01-02T00:00")
        expect(page.locator("#history-note")).to_have_text("Nothing was recorded then.")


def test_damaged_history_is_drawn_as_far_as_it_reads_and_says_so(page, tmp_path):
    rows = [minute(n, (3.1234 if n == 150 else 3.3,) * 4) for n in range(300)]
    with stored(tmp_path, rows) as store:
        zero_page(tmp_path, (31234).to_bytes(2, "little") * 4)
        with showing(page, HeldFeed(), archive=store):
            expect(page.locator("#history-note")).to_contain_text("part of the store is damaged")
            expect(page.locator("figure").first.locator(".jump")).to_have_count(1)


def test_the_event_log_goes_back_past_the_latest_and_can_be_searched(page, tmp_path):
    event = {"schema": 1, "time": "2026-01-01T00:00:00Z", "kind": "notice", "name": "n", "level": "info"}
    events = [event | {"message": f"number {n}."} for n in range(700)]
    events[3] |= {"kind": "alarm_raised", "name": "cell_overvoltage", "level": "critical"}
    events[42] |= {"kind": "resumed", "name": "paused"}
    feed, items = HeldFeed(), page.locator("#events li")
    feed.events = events[-100:]
    with stored(tmp_path, events=events[:-2]) as store, showing(page, feed, archive=store):
        expect(items).to_have_count(100)
        page.get_by_role("button", name="Show older").click()
        expect(page.locator("#log-note")).to_have_text("700 of 700")
        expect(items).to_have_count(500)
        expect(items.first).to_contain_text("number 699.")
        page.select_option("#level", "critical")
        expect(items).to_have_text([re.compile("cell overvoltage raisednumber 3.")])
        page.select_option("#level", "info")
        page.fill("#search", "Number 42.")
        expect(items).to_have_text([re.compile("resumednumber 42.")])


def test_another_pack_in_trouble_is_named_at_the_top_in_solid_red(page):
    well, silent = HeldFeed(), HeldFeed("van")
    silent.fall_silent()
    well.amiss, well.dry_run = {"mqtt": "no broker"}, True
    page.emulate_media(color_scheme="light")
    with showing(page, well, silent):
        trouble = page.locator("#troubles li")
        expect(trouble).to_contain_text(["no answer from 0x08"])
        for loud in (trouble, page.locator("nav a", has_text="van")):
            expect(loud).to_have_css("background-color", "rgb(196, 38, 46)")
        assert trouble.bounding_box()["y"] < page.locator("#tiles").bounding_box()["y"]
        expect(page).to_have_title("van is in trouble · shed · simulated · bmsd")
        expect(page.locator("#alarms")).to_contain_text("no broker")
        expect(page.locator(".mark:visible")).to_have_text(["Simulated", "Dry run"])


def test_a_full_pack_tells_its_charge_and_no_time_to_full(page):
    with showing(page, HeldFeed(remaining_ah=10, time_to_empty_s=None, time_to_full_s=0)):
        expect(page.locator("#outlook")).to_have_text("Charge left10.0 Ah")


def test_it_tells_how_long_the_charge_lasts_and_how_worn_the_pack_is_on_a_phone(page):
    feed = HeldFeed(remaining_ah=4.2, time_to_empty_s=9000, health_pct=93.2)
    feed.state["totals"]["cycles"] = 412.34
    page.set_viewport_size({"width": 390, "height": 800})
    with showing(page, feed):
        expect(page.locator("#outlook")).to_have_text("Empty in2 h 30 min4.2 Ah left")
        expect(page.locator("#totals")).to_contain_text("Full cycles412.3Health93 %")
        expect(page.locator("#thresholds")).to_contain_text(f"{feed.pack.alarms.cell_max_v:.2f} V")
        charge, table = page.locator("td[data-title=Charge]").first, page.locator("#cells .scroll")
        expect(charge).to_be_hidden()
        assert table.evaluate("each => each.scrollWidth === each.clientWidth")
        page.get_by_role("button", name="Details").click()
        expect(charge).to_be_visible()
        assert table.evaluate("each => each.scrollWidth === each.clientWidth")


def test_a_cleared_alarm_reads_as_past_and_a_dry_run_not_as_a_pause(page):
    feed = HeldFeed(**dry_run_state())
    event = {"schema": 1, "time": "2026-01-01T00:00:00Z", "kind": "alarm_cleared", "level": "info"}
    feed.events = [
        event | {"name": "store", "message": ENDED_BY_RESTART},
        event | {"name": "spread", "message": "cells differ by 60 mV"},
    ]
    with showing(page, feed):
        expect(page.locator("#events bdi")).to_have_text(["(was: cells differ by 60 mV)", ENDED_BY_RESTART])
        expect(page.locator("#balancing")).to_have_text("dry run")
        expect(page.locator("#summary")).to_have_text("would bleed cell 2")

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from bmsd.battery.counters import Totals
from bmsd.outputs.web import metrics
from bmsd.report.feed import Feed
from tests.outputs.feeds import HeldFeed
from tests.support import ROOT, sim_pack


def families(*feeds):
    return list(text_string_to_metric_families(metrics.render(feeds).decode()))


def label_values(pack, name=None, **others):
    return [pack, *filter(None, [name]), *others.values()]


def scrape(*feeds):
    """Values by (name, labels' values...)."""
    samples = [sample for family in families(*feeds) for sample in family.samples]
    found = {(each.name.removeprefix("bmsd_"), *label_values(**each.labels)): each.value for each in samples}
    assert len(found) == len(samples), "Prometheus refuses a series that comes twice"
    return found


def test_values_are_in_base_units():
    feed = HeldFeed(soc_pct=88.1, spread_mv=46, current_a=-2.5, temperatures_c={"die": 31.2})
    feed.state["cells"][1].update(voltage_v=4.031, budget_mah=10, capacity_ah=2, resistance_mohm=25)
    feed.state["totals"].update(charged_wh=1e6)
    feed.counted = Totals(charged_wh=2)  # a counter starts from zero in each process
    expected = {
        ("online", "shed"): 1,
        ("soc_ratio", "shed"): 0.881,
        ("spread_volts", "shed"): 0.046,
        ("current_amperes", "shed"): -2.5,
        ("lifetime_charged_joules", "shed"): 3.6e9,
        ("charged_joules_total", "shed"): 7200,
        ("simulated", "shed"): 1,
        ("temperature_celsius", "shed", "die"): 31.2,
        ("balancing_state", "shed", "active"): 1,
        ("balancing_state", "shed", "idle"): 0,
        ("cell_voltage_volts", "shed", "2"): 4.031,
        ("cell_bleeding", "shed", "1"): 0,
        ("cell_bleeding", "shed", "2"): 1,
        ("cell_budget_coulombs", "shed", "2"): 36,
        ("cell_capacity_coulombs", "shed", "2"): 7200,
        ("cell_resistance_ohms", "shed", "2"): 0.025,
    }
    found = scrape(feed)
    assert {key: found.get(key) for key in expected} == pytest.approx(expected)


def test_an_unknown_value_has_no_sample():
    found = scrape(HeldFeed(current_a=None, temperatures_c={"ts1": None, "ts2": math.nan, "die": 30}))
    assert ("current_amperes", "shed") not in found
    assert [key[2] for key in found if key[0] == "temperature_celsius"] == ["die"]


def test_a_silent_chip_leaves_its_alarm_and_no_measurement():
    feed = HeldFeed()
    feed.fall_silent()
    found = scrape(feed)
    assert found["online", "shed"] == 0
    assert any(key[:3] == ("alarm", "shed", "link") for key in found)
    assert not [key for key in found if key[0].endswith(("_volts", "_amperes", "_ratio", "_celsius"))]


def test_a_feed_that_has_stopped_or_not_begun_tells_only_that():
    stopped = HeldFeed()
    stopped.online = stopped.reporting = False
    for feed in (stopped, Feed(sim_pack())):
        assert {key[0] for key in scrape(feed)} == {"online", "pack_info", "missed_polls_total"}


def test_an_output_that_does_not_get_through_is_told():
    feed = HeldFeed()
    assert scrape(feed)["output_troubles", "shed"] == 0
    feed.amiss = {"mqtt": "no broker"}
    assert (scrape(feed)["output_trouble", "shed", "mqtt"], scrape(feed)["output_troubles", "shed"]) == (1, 1)


def test_packs_share_each_family():
    found = families(HeldFeed("shed"), HeldFeed("van"))
    assert len({family.name for family in found}) == len(found)
    assert all({sample.labels["pack"] for sample in family.samples} == {"shed", "van"} for family in found)


@given(st.text('a"\\\n {},=é#', min_size=1))
def test_any_text_survives_as_a_label(name):
    assert scrape(HeldFeed(temperatures_c={name: 20}))["temperature_celsius", "shed", name] == 20


def test_every_metric_is_documented():
    page = (ROOT / "docs/monitoring/dashboards.md").read_text()
    single = [each for each in vars(metrics).values() if isinstance(each, metrics.Metric)]
    every = (*single, *metrics.PACK, *metrics.COUNTERS, *metrics.CELL)
    assert not [m.name for m in every if f"`bmsd_{m.name}`" not in page]

import json
import re
import tomllib

import pytest

from bmsd.chips import CHIPS, FAMILIES
from bmsd.chips.commissioning import ChipSteps, Step
from bmsd.commissioning._wording import celsius_range
from tests.boards import BOARDS, PACKS, accuracy_v
from tests.commissioning.rig import Rig
from tests.support import ROOT

CHAINS = {"bq7961x": "BQ7961x", "bq79606": "BQ79606A"}  # they share a page, with a table each


@pytest.mark.parametrize("name", BOARDS)
async def test_a_sound_board_passes_and_needs_no_lines(name):
    rig = Rig(name)
    report = await rig.run()
    assert report.failures == []
    assert {row.step for row in report.results} == set(Step)
    if report.configuration:  # only a chip that the driver calibrates is left with offsets worth a line
        ((table, keys),) = tomllib.loads(report.configuration)["pack"].items()
        assert (table, list(keys)) == ("offsets", ["cells_mv"])
        assert 1 < max(map(abs, keys["cells_mv"])) <= 1000 * accuracy_v(rig.pack.chip)
    can = rig.driver.capabilities
    due = {
        "identity",
        "link",
        "cells",
        "stack",
        "thermometers",
        "faults",
        "cell_offsets",
        "temperature_offsets",
        "stop",
    }
    due |= {"trips", "mask", "bleed_wiring", "bleed_current"} if can.can_bleed else set()
    due |= {"lease"} if can.lease_s else set()
    due |= {"current_zero", "current_sign", "current_gain"} if can.measures_current else set()
    assert due <= {row.step for row in report.results if row.outcome == "pass"}
    assert json.loads(json.dumps(report.as_json(), allow_nan=False))["passed"] is True

    assert rig.chip.bleeding == 0
    assert all(mask.bit_count() <= 1 for mask in rig.bench.masks)
    if can.can_bleed:
        assert [seconds > 0 for seconds in rig.bench.bled_s] == [False] + [True] * (rig.pack.cells - 1)
        for step in ("mask", "bleed_wiring"):
            assert "cell 1: bmsd never bleeds the lowest cell" in rig.rows(step, "could not tell")


async def test_without_a_meter_nothing_is_asked_and_nothing_is_claimed():
    rig = Rig("bq76942")
    await rig.run(meter=False)
    assert rig.asked == []
    assert rig.rows("lease", "pass")
    for step in ("cell_offsets", "bleed_wiring", "bleed_current", "current_sign"):
        assert [row.outcome for row in rig.report.results if row.step == step] == ["could not tell"]


async def test_a_family_that_brings_no_steps_gets_all_the_common_ones(monkeypatch):
    monkeypatch.setattr(type(CHIPS["bq76940"]), "load_steps", lambda family: ChipSteps)
    rig = Rig("bq76940", balancing={"external_fets": True})
    await rig.run()
    assert rig.failed == set()
    assert "does not show its trips" in rig.rows("trips", "could not tell")
    assert "no timer" in rig.rows("lease", "could not tell")
    assert not [text for text in rig.told if "Timing the lease" in text]
    assert "cells 2-13" in rig.rows("bleed_wiring", "pass")


def test_the_manual_explains_every_step():
    page = (ROOT / "docs/setup/commission.md").read_text()
    assert re.findall(r"(?m)^\| `([a-z_]+)` \|", page) == list(Step)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_each_unconfirmed_assumption_names_its_step_or_why_it_has_none(family):
    assert any(pack.chip in family.parts for pack in PACKS.values())
    chain = CHAINS.get(family.name)
    page = (ROOT / f"docs/chips/{'daisy-chains' if chain else family.name}.md").read_text()
    section = page.partition("## Unconfirmed on silicon\n")[2].partition("\n## ")[0]
    assert not re.search(r"(?m)^[-*] ", section), "an assumption belongs in the table"
    if chain:
        section = section.partition(f"### Assumptions about the {chain}\n")[2].partition("\n### ")[0]
    head, _, *rows = (line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("|"))
    assert "commission.md" in head[-1]
    assert rows
    for row in rows:
        assert len(row) == len(head), row
        if not re.fullmatch(r"None: (\S+ ){3,}\S+", row[-1]):
            steps = re.match(r"`\w+`(, `\w+`)*", row[-1])
            assert steps, row
            assert set(re.findall(r"\w+", steps[0])) <= set(Step), row


@pytest.mark.parametrize(
    ("readings", "told"),
    [((25.0, 25.04), "25.0 °C"), ((25.0,), "25.0 °C"), ((26.1, 25.0), "25.0 to 26.1 °C")],
)
def test_equal_temperatures_are_not_given_as_a_range(readings, told):
    assert celsius_range(readings) == told

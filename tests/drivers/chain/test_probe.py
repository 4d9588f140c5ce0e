import pytest

from bmsd_drivers.bq7961x.probe import probe as probe_bq7961x
from bmsd_drivers.bq79606.probe import probe as probe_bq79606
from tests.drivers.chain.rig import Rig, settings


def probe(rig):
    if rig.settings.chip == "bq79606":
        return probe_bq79606(rig.bus, rig.clock, rig.chip.wakeup if rig.settings.wake != "none" else None)
    return probe_bq7961x(rig.bus, rig.clock)


def test_the_probe_finds_the_wiring_and_bleeds_nothing(keys):
    rig = Rig(**keys)
    finding = probe(rig)
    assert finding.settings == {k: keys[k] for k in ("chip", "cells", "thermistors", "bridge") if k in keys}
    assert settings(**finding.settings).board == rig.settings.board
    assert finding.cells_v == pytest.approx(rig.bench.cells_v, abs=2e-4)
    assert (finding.error_rate, rig.bench.masks, rig.chip.forbidden_writes) == (0, [0], [])
    assert "woken and addressed" in finding.notes[0]


@pytest.mark.parametrize(("chip", "cells"), [("bq79606", 5), ("bq79614", 13), ("bq79612", [6] * 64)])
def test_it_finds_chains_from_one_device_to_the_longest(chip, cells):
    assert probe(Rig(chip=chip, cells=cells)).settings == {"chip": chip, "cells": cells}


def test_it_measures_a_noisy_link_and_points_at_a_dead_input():
    rig = Rig(chip="bq79616", cells=8)
    rig.bench.cells_v[2], rig.bus.faults.flip_rate = 0, 0.05
    finding = probe(rig)
    assert 0.03 < finding.error_rate < 0.2
    assert "Input 3 of device 1 has no cell" in finding.notes[1]


def test_another_family_or_silence_is_no_finding(keys):
    rig = Rig(**keys)
    other = probe_bq7961x if rig.settings.chip == "bq79606" else probe_bq79606
    assert other(rig.bus, rig.clock) is None
    assert probe(rig)
    assert other(rig.bus, rig.clock) is None
    assert not rig.chip.forbidden_writes
    rig.bus.faults.silent = True
    assert probe(rig) is None

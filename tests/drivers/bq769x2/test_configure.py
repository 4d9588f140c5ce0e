import pytest

from bmsd_drivers import DriverError
from bmsd_drivers.bq769x2 import Bq769x2, configure
from bmsd_drivers.bq769x2.registers import Field
from tests.drivers.bq769x2.rig import Rig, names, opened

WANTED = {Field.FET_EN: 1, Field.CUV_ENABLED: 1, Field.CUV_THRESHOLD: 56, Field.UTD_THRESHOLD: -20}


def held(chip):
    return chip.fets_enabled, chip.memory[0x9261], chip.memory[0x9275], chip.memory[0x92A9]


@pytest.mark.parametrize("crc", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_settings_arrive_whole_over_a_noisy_link(crc, seed):
    rig = Rig(crc=crc)
    rig.bus.faults.random.seed(seed)
    rig.bus.faults.refuse_rate = rig.bus.faults.flip_rate = 0.05
    configure.apply(rig.link(), WANTED)
    assert held(rig.chip) == (True, 0x8C, 56, 0xEC)
    assert not rig.chip.config_update and rig.chip.forbidden == []


@pytest.mark.parametrize("failure", [KeyboardInterrupt, DriverError])
def test_config_update_is_left_after_a_failure_and_the_fets_come_last(failure):
    def fail_at_the_enable_bit(write):
        if write.startswith(b"\x3e\x61"):
            raise failure

    rig = Rig()
    link, rig.bus.before = rig.link(), fail_at_the_enable_bit
    with pytest.raises(failure):
        configure.apply(link, WANTED)
    assert not rig.chip.config_update and held(rig.chip) == (False, 0x88, 56, 0xEC)


def test_a_value_that_does_not_read_back_is_an_error():
    rig = Rig()
    link = rig.link()
    rig.bus.before = lambda write: rig.chip.memory.write(0x9275, b"\x32")
    with pytest.raises(DriverError, match="did not take the value for CUV_THRESHOLD"):
        configure.apply(link, WANTED)
    assert not rig.chip.config_update


async def test_without_the_opt_in_a_difference_is_only_flagged():
    rig = await opened(options={"settings": WANTED})
    assert names((await rig.poll()).flags) == ["settings_differ"]
    assert held(rig.chip) == (False, 0x88, 50, 0)


async def test_with_the_opt_in_settings_are_restored_after_each_reset_and_only_then():
    rig = await opened(options={"settings": WANTED, "reapply": True})
    assert names((await rig.poll()).events) == ["settings_applied"]
    rig.chip.reset()
    reading = await rig.poll()
    assert (names(reading.events), reading.flags) == (["chip_reset", "settings_applied"], ())
    assert held(rig.chip) == (True, 0x8C, 56, 0xEC) and reading.charge_fet
    assert (await rig.poll(60)).events == () and not rig.chip.asleep
    await rig.open(settings={Field.CUV_THRESHOLD: 52}, reapply=True)
    assert names((await rig.poll()).flags) == ["settings_differ"]


async def test_a_restore_that_a_pulled_cable_cut_short_is_finished_later():
    def pull_at_exit(write):
        rig.bus.faults.silent |= write.startswith(b"\x3e\x92")

    rig = Rig()
    rig.bus.before = pull_at_exit
    with pytest.raises(DriverError, match="may still be in CONFIG_UPDATE"):
        await rig.open(settings=WANTED, reapply=True)
    rig.bus.before, rig.bus.faults.silent = lambda write: None, False
    await rig.driver.open()
    assert (await rig.poll()).discharge_fet


async def test_a_map_that_would_leave_a_cell_unprotected_is_not_restored():
    rig = Rig(14)
    driver = Bq769x2(rig.bus, 13, settings={Field.VCELL_MODE: 0x8FFF}, reapply=True, clock=rig.clock)
    await driver.open()
    assert names((await driver.read()).events) == ["settings_refused"]
    assert rig.chip.memory.read(0x9304, 2) == b"\0\0"

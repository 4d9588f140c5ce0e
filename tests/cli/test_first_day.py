"""From a BQ76952 as TI ships it to a protected, working pack, by the manual's example and the CLI alone."""

import re
import signal
import tomllib

import pytest
from structlog.testing import capture_logs

from bmsd_drivers.bq769x2.emulator_power import PowerPath
from tests.chips.bq769x2_pack import EmulatedPack, alarms
from tests.support import ROOT

PAGE = (ROOT / "docs/chips/bq769x2.md").read_text()
EXAMPLE = re.search(r"## From a fresh board to a working pack\n.*?```toml\n(.*?)```", PAGE, re.DOTALL)[1]
BOARD = tomllib.loads(EXAMPLE)["pack"][0]
SETTINGS = BOARD.pop("chip_settings")
del BOARD["bus"]
both_sides = pytest.mark.parametrize("side", ["high", "low"])


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A board with an inverter on its terminals: 10 mF, behind 33 ohms while it predischarges."""

    def make(side, crc=True, otp=None, port=None, **settings):
        pack = EmulatedPack(tmp_path, monkeypatch, shunt_mohm=0.5, crc=crc, otp=otp)
        if port:
            pack.mqtt["port"] = port
        pack.chip.power = PowerPath(side, load_farad=0.01, predischarge_ohm=33)
        given = {
            key: value
            for key, value in (SETTINGS | {"fet_side": side} | settings).items()
            if value is not None
        }
        return pack.configure(**BOARD, chip_settings=given)

    return make


def run_daemon(pack, script, monkeypatch):
    """`bmsd run`. The script runs beside it, and yields the seconds that it wants to let pass."""
    resumes_s = 0

    def before(write):
        nonlocal resumes_s
        if write == b"\x00" and pack.clock.now() >= resumes_s:  # a sample begins
            pack.wait(0)
            seconds = next(script, None)
            if seconds is None:
                pack.bus.before = lambda write: None
                signal.raise_signal(signal.SIGTERM)
            else:
                resumes_s = pack.clock.now() + seconds

    pack.bus.before = before
    monkeypatch.setattr("bmsd.daemon.log.configure", lambda *_: None)
    monkeypatch.setattr("os._exit", lambda _: None)  # what the daemon does when its exit is slow
    with capture_logs() as log:
        assert pack.bmsd("run").exit_code == 0
    return str(log)


@both_sides
def test_a_fresh_board_becomes_a_protected_working_pack(fresh, side, broker, monkeypatch):
    pack, seen = fresh(side, port=broker.port), {}
    bench = pack.bench

    def day():
        for name, current_a, seconds in [
            ("load", -100, 3),
            ("overload", -150, 3),
            ("lightened", -20, 15),
            ("charge", 40, 3),
        ]:
            bench.current_a = current_a
            yield seconds
            seen[name] = pack.chip.shunt_a
        bench.temperature_c = -3
        yield 5
        seen["frost"] = pack.chip.shunt_a
        bench.temperature_c, bench.cells_v[7] = 25, 3.72
        yield 15
        seen["overcharge"] = pack.chip.shunt_a
        bench.cells_v[7], bench.current_a = 3.3, -20
        pack.chip.reset()
        yield 10
        seen["after a reset"] = pack.chip.shunt_a
        bench.current_a = 0

    assert pack.flows_a(-20) == 0
    assert pack.bmsd("check").exit_code == 0
    assert "false -> true" in pack.bmsd("chip", "diff").stdout
    applied = pack.apply()
    assert applied.exit_code == 0 and "charge FET is on, and the discharge FET is on" in applied.stdout
    assert "holds what the configuration declares" in pack.bmsd("chip", "diff").stdout

    log = run_daemon(pack, day(), monkeypatch)
    assert seen == {
        "load": -100,
        "overload": 0,
        "lightened": -20,
        "charge": 40,
        "frost": 0,
        "overcharge": 0,
        "after a reset": -20,
    }
    assert "tries again after 10 s" in log and "were restored" in log and "SCD protection" not in log

    pack.wait(600)  # the daemon has stopped, and the chip sleeps
    assert pack.chip.asleep and pack.flows_a(40) == 40 and pack.chip.forbidden == []


@both_sides
async def test_without_predischarge_the_inverter_trips_the_short_circuit_protection(fresh, side):
    pack = fresh(side, predischarge=None)
    assert "SCD protection has tripped" in pack.apply().stdout
    assert "predischarge" in alarms(await pack.run(20))["scd"].message
    assert pack.flows_a(-20) == 0


def test_a_low_side_boards_fets_follow_the_chip_only_once_fet_side_says_so(fresh):
    pack = fresh("low", fet_side=None)
    assert pack.apply().exit_code == 0 and pack.flows_a(-20) == 0


def test_low_side_pins_are_not_driven_from_a_regulator_that_is_off(fresh):
    result = fresh("low", crc=False).apply()
    assert result.exit_code == 2 and "REG1" in result.stderr
    pack = fresh("low", crc=False, fet_pin_supply="reg18")
    assert pack.apply().exit_code == 0 and pack.flows_a(-20) == -20


def test_low_side_pins_keep_the_polarity_that_the_boards_maker_gave_them(fresh):
    pack = fresh("low", otp={0x9301: b"\x2a\x2a"})
    assert pack.apply().exit_code == 0 and pack.chip.memory.read(0x9301, 2) == b"\x2a\x2a"


def test_a_pin_with_another_job_is_not_made_to_drive_a_fet(fresh):
    result = fresh("low", otp={0x9302: b"\x01"}).apply()
    assert result.exit_code == 2 and "the ddsg pin" in result.stderr


def test_low_side_fets_stay_open_while_their_pins_are_set_up(fresh):
    pack, flowed = fresh("low"), set()
    pack.bench.current_a = -20
    pack.bus.before = lambda write: pack.chip.config_update and flowed.add(pack.chip.shunt_a)
    assert pack.apply().exit_code == 0 and flowed == {0}


async def test_without_timed_recovery_apply_and_the_alarm_say_that_it_takes_a_charger(fresh):
    pack = fresh("high", overload_recovery=None)
    assert "until a charger" in pack.apply().stderr
    assert (pack.flows_a(-150), pack.flows_a(-20)) == (0, 0)
    assert "until a charger" in alarms(await pack.run(30))["ocd1"].message
    pack.flows_a(5)
    pack.wait(15)
    assert pack.flows_a(-20) == -20


def test_parallel_fets_are_not_closed_for_the_other_paths_current(fresh):
    pack = fresh("high", parallel_fets=True)
    assert pack.apply().exit_code == 0 and not pack.chip.memory[0x9308] & 1


def test_apply_says_so_when_the_chip_waits_for_a_host_to_release_its_fets(fresh):
    pack = fresh("high", otp={0x9308: b"\x2d"})
    assert "FET_INIT_OFF" in pack.apply().stdout and pack.flows_a(-20) == 0

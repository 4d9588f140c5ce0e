import math
import tomllib

import pytest
from click.testing import CliRunner

from bmsd.chips import CHIPS, pack_settings
from bmsd.cli import main, probe
from bmsd_drivers import Clock, VirtualClock
from bmsd_drivers.bench import Bench
from bmsd_drivers.bus import uart
from bmsd_drivers.bus.mock_uart import MockUart
from bmsd_drivers.bus.pty_server import PtyServer
from bmsd_drivers.errors import BaudError
from tests.drivers.bq769x2.rig import FETS_ON, Rig, Tap
from tests.drivers.bus.adapter import Adapter


def bmsd(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def said(result):
    return " ".join(result.stderr.split())


def emulated(chip, cells, clock, **keys):
    table = {"name": "a", "chip": chip, "bus": "sim", "cells": cells, "chemistry": "nmc", "capacity_ah": 5}
    pack = pack_settings(table | keys)
    return pack.emulate(Bench([3.9] * pack.cells), clock).chip


@pytest.fixture
def checked(tmp_path):
    """The [[pack]] that a probe printed, once `bmsd check` has accepted it."""

    def check(result):
        assert result.exit_code == 0, result.output
        (config := tmp_path / "bmsd.toml").write_text(result.stdout)
        assert bmsd("check", "-c", config).exit_code == 0
        return tomllib.loads(result.stdout)["pack"][0]

    return check


@pytest.fixture
def on_i2c(tmp_path, monkeypatch):
    """Probes a device node that has this bus behind it, in the time of this clock."""

    def run(bus, clock, *words):
        monkeypatch.setattr(probe, "Clock", lambda: clock)
        return bmsd("probe", Adapter(tmp_path, monkeypatch, bus).path, *words)

    return run


@pytest.mark.parametrize("chip", CHIPS)
def test_every_simulated_chip_gives_a_configuration_that_check_accepts(chip, checked):
    result = bmsd("probe", "sim", "--chip", chip.upper())
    assert checked(result)["chip"] == chip
    assert "Link errors: 0.0%" in result.stderr


def test_what_is_guessed_is_marked_and_what_is_given_is_not(checked):
    guessed = bmsd("probe", "--bus", "sim", "--chip", "bq76952")
    assert [line.split()[0] for line in guessed.stdout.splitlines() if "GUESS" in line] == [
        "chemistry",
        "capacity_ah",
    ]
    given = bmsd("probe", "sim", "--chip", "bq76952", "--chemistry", "LFP", "--capacity-ah", 280)
    assert "GUESS" not in given.stdout
    assert (checked(given)["chemistry"], checked(given)["capacity_ah"]) == ("lfp", 280)


@pytest.mark.parametrize("crc", [True, False])
def test_a_bq769x2s_wiring_is_found_and_the_chip_is_left_as_it_was(on_i2c, checked, crc):
    rig = Rig(5, chip="bq76942", inputs=[1, 2, 4, 7, 10], crc=crc, otp={**FETS_ON, 0x92FF: b"\x0f"})
    rig.clock.sleep(60)
    memory = rig.chip.memory.read(0x9180, 512)
    result = on_i2c(rig.bus, rig.clock)
    pack = checked(result)
    assert (pack["chip"], pack["inputs"]) == ("bq76942", [1, 2, 4, 7, 10])
    assert pack["thermistors"] == {"ts1": "cell", "ts3": "fet"}
    assert f"with{'' if crc else 'out'} CRC" in said(result) and "in SLEEP" in said(result)
    assert "These protections are off: under-voltage" in said(result)
    assert rig.chip.asleep and rig.chip.memory.read(0x9180, 512) == memory and rig.chip.forbidden == []
    assert not any(write.startswith("60") for write in rig.bus.writes)  # nothing was committed


@pytest.mark.parametrize(
    ("prepare", "note"),
    [
        (lambda rig: setattr(rig.chip, "sealed", True), "sealed"),
        (lambda rig: setattr(rig.chip, "deepsleep", True), "DEEPSLEEP"),
        (lambda rig: setattr(rig.chip, "config_update", True), "CONFIG_UPDATE"),
        (lambda rig: setattr(rig.bench, "temperature_c", -math.inf), "expects a thermistor on ts1"),
        (lambda rig: rig.bench.cells_v.__setitem__(1, 0), "Inputs [2] should each carry a cell"),
        (lambda rig: rig.chip.memory.write(0x9304, b"\xff\x80"), "does not protect the cells on inputs [9,"),
        (lambda rig: rig.chip.memory.write(0x9335, b"\x01"), "balances by itself"),
        (lambda rig: rig.chip.memory.write(0x9339, b"\x3c"), "over 30 s"),
        (lambda rig: setattr(rig.bus.faults, "flip_rate", 0.1), "dtoverlay=i2c-gpio"),
    ],
)
def test_a_boards_trouble_is_explained_and_a_sound_board_has_none_of_it(on_i2c, checked, prepare, note):
    sound, troubled = Rig(), Rig()
    prepare(troubled)
    result = on_i2c(troubled.bus, troubled.clock)
    assert checked(result)["cells"] == 16
    assert note in said(result) and note not in said(on_i2c(sound.bus, sound.clock))


def test_the_error_rate_is_measured(on_i2c):
    rig = Rig()
    rig.bus.faults.refuse_rate = 0.1
    percent = float(said(on_i2c(rig.bus, rig.clock)).partition("Link errors: ")[2].partition("%")[0])
    assert 5 < percent < 15


def test_a_pis_own_controller_is_warned_of_before_it_has_made_errors(on_i2c, tmp_path, monkeypatch):
    (adapter := tmp_path / "sys" / "i2c-1").mkdir(parents=True)
    (adapter / "name").write_text("bcm2835 (i2c@7e804000)\n")
    monkeypatch.setattr(probe, "ADAPTERS", adapter.parent)
    rig = Rig()
    assert "clock stretching" in said(on_i2c(rig.bus, rig.clock))


@pytest.mark.parametrize("words", [(), ("--chip", "bq76952")])
@pytest.mark.parametrize("crc", [True, False])
def test_a_bq769x0_at_the_same_address_is_never_written_to(on_i2c, checked, words, crc):
    clock = VirtualClock()
    bus = Tap(emulated("bq76930", 8, clock, crc=crc))
    clock.sleep(1)
    result = on_i2c(bus, clock, *words)
    assert (checked(result)["chip"], bus.writes) == ("bq76930", [])
    assert ("not the bq76952 that you named" in said(result)) == bool(words)


def test_a_smart_battery_is_found_unasked(on_i2c, checked):
    clock = VirtualClock()
    assert checked(on_i2c(Tap(emulated("sbs", 3, clock)), clock))["cells"] == 3


def test_an_unusual_address_is_found_when_named_and_silence_is_explained(on_i2c, checked):
    rig = Rig(address=0x28)
    result = on_i2c(rig.bus, rig.clock)
    assert (result.exit_code, result.stdout) == (1, "") and "pulling TS2 low" in said(result)
    assert checked(on_i2c(rig.bus, rig.clock, "--address", "0x28"))["address"] == 0x28


def test_silence_is_explained_only_for_the_chip_that_was_named(on_i2c):
    rig = Rig(address=0x28)
    told = said(on_i2c(rig.bus, rig.clock, "--chip", "sbs"))
    assert "system-present pin" in told and "Check SDA" in told and "TS2" not in told


def test_a_chain_is_found_on_a_serial_port(tmp_path, checked):
    with PtyServer(emulated("bq79616", [16, 9], Clock()), tmp_path / "serial0") as server:
        pack = checked(bmsd("probe", server.path))
    assert (pack["chip"], pack["cells"], pack["bus"]) == ("bq79616", [16, 9], server.path)


class WakeupWire:
    """The far end of a second port, whose zero bytes are pulses on WAKEUP."""

    def __init__(self, server):
        self._server = server

    def receive(self, data):
        with self._server.lock:
            self._server.chip.wakeup.pulse(469e-6)
        return []


def test_a_bq79606_that_is_shut_down_is_found_through_its_wake_port(tmp_path, checked):
    wake_port = str(tmp_path / "wake")
    chip = emulated("bq79606", [6, 4], Clock(), wake="uart", wake_port=wake_port)
    with PtyServer(chip, tmp_path / "serial0") as server, PtyServer(WakeupWire(server), wake_port):
        pack = checked(bmsd("probe", server.path, "--wake-port", wake_port))
    assert (pack["cells"], pack["wake"], pack["wake_port"]) == ([6, 4], "uart", wake_port)


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ("--chip bq79606", {"wake": "none"}),
        ("--wake-gpio 0", {"wake": "gpio", "wake_gpio": {"line": 0}}),
        ("--wake-gpio 17 --wake-inverted", {"wake": "gpio", "wake_gpio": {"line": 17, "active_low": False}}),
    ],
)
def test_a_bq79606_s_configuration_says_how_it_is_woken(checked, words, keys):
    assert keys.items() <= checked(bmsd("probe", "sim", *words.split())).items()


def test_a_wake_line_that_cannot_be_opened_is_explained(tmp_path):
    pytest.importorskip("gpiod")
    with PtyServer(emulated("bq79606", 6, Clock()), tmp_path / "serial0") as server:
        result = bmsd("probe", server.path, "--wake-gpio", 17, "--wake-gpio-chip", tmp_path / "gpiochip9")
    assert result.exit_code == 1 and "gpiodetect" in result.stderr


def test_a_port_without_one_megabaud_still_finds_a_bq79606(tmp_path, checked, monkeypatch):
    clock = VirtualClock()
    port = MockUart(emulated("bq79606", 6, clock), clock)
    set_baud = port.set_baud

    def up_to_half_a_megabaud(baud):
        if baud > 500_000:
            raise BaudError(f"cannot run at {baud} baud")
        set_baud(baud)

    port.set_baud = up_to_half_a_megabaud
    monkeypatch.setattr(probe, "Clock", lambda: clock)
    with monkeypatch.context() as patch:
        patch.setattr(uart, "SerialPort", lambda path: port)
        result = bmsd("probe", tmp_path / "ttyUSB0")
    assert checked(result)["baud"] == 500_000


@pytest.mark.parametrize(("name", "hint"), [("i2c-1", "Is I2C enabled?"), ("ttyUSB0", "plugged in")])
def test_a_missing_device_is_explained_by_its_kind(tmp_path, name, hint):
    result = bmsd("probe", tmp_path / name)
    assert (result.exit_code, result.stdout) == (1, "") and hint in result.stderr


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("", "name one bus"),
        ("sim --bus other", "name one bus"),
        ("sim", "--chip"),
        ("sim --chip bq76952 --address 0x80", "7-bit"),
        ("sim --chip bq79616 --address 8", "has no --address"),
        ("sim --wake-gpio 17 --address 8", "has no --address"),
        ("sim --chip bq79616 --wake-gpio 17", "only a bq79606"),
        ("sim --wake-gpio 17 --wake-port /dev/ttyS1", "either"),
        ("sim --wake-inverted", "Add --wake-gpio"),
        ("port --wake-port port", "second port"),
        ("sim --chip bq76952 --capacity-ah nan", "capacity-ah"),
    ],
)
def test_bad_usage_exits_2(words, hint):
    result = bmsd("probe", *words.split())
    assert result.exit_code == 2 and hint in result.stderr


def test_the_note_on_protections_speaks_of_this_board_alone():
    note = said(bmsd("probe", "sim", "--chip", "bq76952"))
    assert (
        "short circuit, hot charging, hot discharging, cold charging. To turn them on, give their limits in "
        "[pack.chip_settings]"
    ) in note

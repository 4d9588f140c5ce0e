import errno
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from bmsd_drivers import BusyError, Clock, DriverError, LinkError
from bmsd_drivers.bench import Bench
from bmsd_drivers.bq769x2 import Bq769x2
from bmsd_drivers.bq769x2.emulator import Bq769x2Emulator
from bmsd_drivers.bus.i2c import LinuxI2C
from bmsd_drivers.bus.mock import MockI2C
from tests.drivers.bus.adapter import Adapter

CELLS_V = (2.92, *[3.7] * 15)
CLOCK = Clock(speed=50)


@pytest.fixture
def adapter(tmp_path, monkeypatch):
    return Adapter(tmp_path, monkeypatch, MockI2C(Bq769x2Emulator(Bench(CELLS_V), CLOCK)))


@pytest.fixture
def bus(adapter):
    with closing(LinuxI2C(str(adapter.path))) as bus:
        bus.open(0x08)
        yield bus


def open_descriptors():
    return len(list(Path("/proc/self/fd").iterdir()))


def test_a_read_is_one_ioctl_so_that_it_has_a_repeated_start(adapter, bus):
    assert bus.transfer(0x08, b"\x14", 4) == bytes.fromhex("68 33 0B 31")
    assert adapter.calls == [[(0x08, 0, 1), (0x08, 1, 4)]]


def test_a_write_is_one_message_with_its_zero_bytes(adapter, bus):
    assert bus.transfer(0x08, bytes.fromhex("3E 9A 42 00 00")) == b""
    assert adapter.calls == [[(0x08, 0, 5)]]
    assert not adapter.bus.chip.sleep_allowed


def test_a_nack_names_the_address_and_the_bus(adapter, bus):
    with pytest.raises(LinkError, match=f"no answer from 0x09 on {adapter.path}"):
        bus.transfer(0x09, b"\x14", 2)


@pytest.mark.parametrize("crc", [True, False])
async def test_the_driver_reads_and_bleeds_through_smbus2_on_its_worker(adapter, crc):
    chip = adapter.bus.chip
    chip.crc, before = crc, open_descriptors()
    async with Bq769x2(LinuxI2C(str(adapter.path)), cells=16, clock=CLOCK) as driver:
        await driver.bleed(0b101)
        await CLOCK.until(CLOCK.now() + 1)
        reading = await driver.read()
    assert (reading.cells_v, reading.bleeding) == (CELLS_V, 0b101)
    assert (chip.bleeding, open_descriptors()) == (0, before)
    assert max(length for call in adapter.calls for _, _, length in call) > 32  # beyond an SMBus block


def test_a_missing_device_asks_whether_i2c_is_enabled(tmp_path):
    with pytest.raises(DriverError, match="Is I2C enabled"):
        LinuxI2C(str(tmp_path / "i2c-9")).open(0x08)


def test_a_denied_device_names_the_group_to_join(tmp_path, monkeypatch):
    def deny(*_):  # a file's mode would not stop root
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(DriverError, match="usermod -aG i2c"):
        patch.setattr(os, "open", deny)
        LinuxI2C(str(tmp_path / "i2c-1")).open(0x08)


def test_the_real_ioctl_refuses_a_file_that_is_no_adapter_and_nothing_leaks(tmp_path):
    (path := tmp_path / "notes.txt").touch()
    before = open_descriptors()
    with pytest.raises(DriverError, match="not an I2C adapter"):
        LinuxI2C(str(path)).open(0x08)
    assert open_descriptors() == before


def test_an_adapter_without_plain_transfers_is_refused(adapter):
    adapter.functions &= ~1
    with pytest.raises(DriverError, match="SMBus calls only"):
        LinuxI2C(str(adapter.path)).open(0x08)


def test_a_closed_bus_refuses_transfers(bus):
    bus.close()
    with pytest.raises(DriverError, match="not open"):
        bus.transfer(0x08, b"\x14", 2)


@pytest.mark.parametrize("through_link", [False, True])
def test_a_chip_has_one_owner_at_a_time(adapter, bus, tmp_path, through_link):
    (link := tmp_path / "battery").symlink_to(adapter.path)
    with closing(LinuxI2C(str(link if through_link else adapter.path))) as second:
        with pytest.raises(BusyError, match="in use by another process"):
            second.open(0x08)
        second.open(0x0B)  # another chip on the same bus is free
        bus.open(0x08)  # the owner may claim it again
        bus.close()
        second.open(0x08)


def test_the_lock_dies_with_a_killed_process(adapter):
    holder = (
        "import sys, smbus2.smbus2 as s; from bmsd_drivers.bus.i2c import LinuxI2C\n"
        "s.ioctl = lambda fd, request, functions: setattr(functions, 'value', 1)\n"
        "bus = LinuxI2C(sys.argv[1]); bus.open(8); print(flush=True); input()"
    )
    command = [sys.executable, "-c", holder, str(adapter.path)]
    with closing(LinuxI2C(str(adapter.path))) as bus:
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            with pytest.raises(BusyError):
                bus.open(0x08)
            process.kill()
        bus.open(0x08)

import fcntl
import os
import struct
import termios
from contextlib import nullcontext

import pytest
import serial

from bmsd_drivers import BusyError, DriverError
from bmsd_drivers.bus.uart import SerialPort


@pytest.fixture
def pty():
    master, slave = os.openpty()
    port = SerialPort(os.ttyname(slave))
    port.open()
    yield master, slave, port
    port.close()
    os.close(master)
    os.close(slave)


def baud_of(fd):
    """What the kernel has, which `termios.tcgetattr` cannot tell for a rate of one's own."""
    return struct.unpack_from("I", fcntl.ioctl(fd, serial.serialposix.TCGETS2, bytes(44)), 40)[0]


@pytest.mark.parametrize(("low_s", "baud"), [(0.00225, 4000), (0.00275, 3273), (18e-6, 500_000)])
def test_a_pulse_is_a_zero_byte_at_the_rate_that_gives_its_width(pty, low_s, baud):
    master, slave, port = pty
    write, rates = port.write, []
    port.write = lambda data: (rates.append(baud_of(slave)), write(data))
    port.pulse(low_s)
    assert (rates, os.read(master, 9), baud_of(slave)) == ([baud], b"\0", 1_000_000)


def test_a_port_that_lacks_the_rate_sends_no_pulse_of_the_wrong_width(pty, monkeypatch):
    master, slave, port = pty

    def refuse(self, baud):
        raise ValueError(baud)

    monkeypatch.setattr(serial.Serial, "_set_special_baudrate", refuse)
    port.pulse(0.00225)
    port.write(b"x")
    assert (os.read(master, 9), baud_of(slave)) == (b"x", 1_000_000)
    with pytest.raises(DriverError, match="cannot run at 250000 baud"):
        port.set_baud(250_000)


def test_a_refused_opener_changes_neither_the_rate_nor_the_bytes_waiting(pty):
    master, slave, port = pty
    port.set_baud(125_000)
    os.write(master, b"reply")
    before = termios.tcgetattr(slave)
    with pytest.raises(BusyError, match="systemctl stop"):
        SerialPort(port.name).open()
    assert (termios.tcgetattr(slave), baud_of(slave), port.read(1)) == (before, 125_000, b"reply")


def test_what_cannot_be_opened_is_explained(tmp_path):
    (tmp_path / "file").touch()
    for name, why in (("gone", "by-id"), ("file", "not a serial port"), (".", "directory")):
        with pytest.raises(DriverError, match=why):
            SerialPort(str(tmp_path / name)).open()


@pytest.mark.parametrize(("nearest", "refused"), [(921_600, True), (993_000, False)])
def test_an_adapter_that_silently_takes_another_rate_is_named_as_the_cause(
    pty, monkeypatch, nearest, refused
):
    """Linux reports no error for a rate that an adapter lacks: a CP2102 runs 1 Mbaud at 921,600."""
    port, configure = pty[2], serial.Serial._reconfigure_port

    def rounded(self, force_update=False):
        self._baudrate = nearest
        configure(self, force_update)

    monkeypatch.setattr(serial.Serial, "_reconfigure_port", rounded)
    with pytest.raises(DriverError, match="cannot run at 1000000 baud") if refused else nullcontext():
        port.set_baud(1_000_000)
    assert baud_of(pty[1]) == nearest

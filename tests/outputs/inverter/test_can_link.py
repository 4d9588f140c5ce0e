"""slcan over a real pty, and python-can's SocketCAN over a socket that behaves as the kernel's queue does."""

import asyncio
import errno
import os
import socket
import struct
import time
from itertools import pairwise
from pathlib import Path

import pytest

from bmsd.outputs.inverter import member
from bmsd_drivers.bus.uart import SerialPort
from tests.outputs.inverter.lines import linked
from tests.support import eventually

pytestmark = pytest.mark.usefixtures("hurried")
KEEP_ALIVE = b"t30580000000000000000\r"


def open_files():
    return len(list(Path("/proc/self/fd").iterdir()))


async def test_frames_go_at_500_kbit_without_waiting_for_the_inverter(line):
    async with linked(line.path):
        await eventually(lambda: line.sets() >= 2)
    assert line.text.startswith(b"C\rS6\r")
    assert b"t35E850594C4F4E202020\r" in line.text
    assert line.read().endswith(b"\rC\r")


async def test_frames_stop_with_the_control_loop_and_return_with_it(line, monkeypatch):
    async with linked(line.path) as output:
        await eventually(line.sets)
        monkeypatch.setattr(member, "GRACE_S", -1)  # the next poll is overdue as it comes
        output.poll()
        stopped_at = line.sets()
        await asyncio.sleep(0.2)
        assert line.sets() <= stopped_at + 1  # one may have been on its way
        monkeypatch.setattr(member, "GRACE_S", 600)
        output.poll()
        await eventually(lambda: line.sets() > stopped_at + 3)


async def test_frames_stop_at_once_when_the_event_loop_hangs(line):
    async with linked(line.path):
        await eventually(line.sets)
        hung_at = line.sets()
        time.sleep(0.2)
        assert line.sets() <= hung_at + 1


async def test_a_pulled_adapter_is_an_alarm_until_it_is_back(line):
    async with linked(line.path) as output:
        await eventually(line.sets)
        descriptors = open_files()
        line.unplug()
        await eventually(lambda: "does not exist" in output.trouble())
        assert output.status("shed") == "no inverter"
        assert output.flags("barn") == ()
        line.plug()
        await eventually(lambda: line.sets() and not output.trouble())
        assert open_files() <= descriptors


async def test_an_adapter_that_takes_nothing_is_an_alarm_until_it_does(line):
    async with linked(line.path) as output:
        await eventually(line.sets)
        await eventually(lambda: line.jam() or "cannot send" in output.trouble())
        jammed_at = line.sets()
        await eventually(lambda: line.sets() > jammed_at + 2 and not output.trouble())


async def test_frames_that_wait_in_the_serial_driver_are_dropped_on_closing(line, monkeypatch):
    dropped = []
    monkeypatch.setattr("serial.Serial.out_waiting", 22)  # a pty never reports any
    monkeypatch.setattr("serial.Serial.reset_output_buffer", lambda port: dropped.append(port.name))
    async with linked(line.path):
        await eventually(line.sets)
    assert str(line.path) in dropped


async def test_a_port_that_another_process_holds_is_left_alone(line):
    other = SerialPort(str(line.path))
    other.open()
    async with linked(line.path) as output:
        await eventually(lambda: "in use" in output.trouble())
        assert line.read() == b""
        other.close()
        await eventually(line.sets)


@pytest.mark.usefixtures("impatient")
async def test_noise_and_other_batteries_are_no_inverter_and_the_adapter_is_started_again(line):
    noise = bytes(range(256)) + b"t3\rtZZZ8\r\a" + b"t35181402AC08AC08C201\r"
    async with linked(line.path) as output:
        await eventually(lambda: line.write(noise) or "no inverter is heard" in output.trouble())
        await eventually(lambda: line.read().count(b"S6\r") > 1)
        await eventually(lambda: line.write(noise + KEEP_ALIVE) or not output.trouble())


@pytest.mark.parametrize(("protocol", "is_wrong"), [("pylontech", True), ("victron", False)])
async def test_a_victron_that_would_override_the_limits_is_noticed(line, protocol, is_wrong):
    async with linked(line.path, protocol) as output:
        await eventually(line.sets)
        line.write(b"t30781234567856494300\r")
        heard_at = line.sets()
        await eventually(lambda: line.sets() > heard_at + 3)
        assert ('protocol = "victron"' in output.trouble()) == is_wrong


@pytest.mark.usefixtures("impatient")
async def test_a_dry_run_does_not_touch_the_adapter(line):
    async with linked(line.path, dry_run=True) as output:
        await asyncio.sleep(0.2)
        assert (line.read(), output.trouble()) == (b"", "")


async def test_a_simulated_pack_does_not_open_a_port_that_may_be_real(tmp_path):
    (port := tmp_path / "ttyUSB0").touch()
    async with linked(port) as output:
        await eventually(lambda: "a simulated pack must not" in output.trouble())
    async with linked(port, allow_simulated=True) as output:
        await eventually(lambda: "not a serial port" in output.trouble())


class Wire:
    """A CAN interface. While nobody acknowledges, ten frames queue up, and then sending fails."""

    def __init__(self):
        self.sent, self.is_acknowledged, self.queued, self.bind_error, self.far = [], True, 0, None, None

    def create_socket(self):
        wire = self

        class Raw(socket.socket):
            def send(self, data):
                wire.queued = 0 if wire.is_acknowledged else wire.queued + 1
                if wire.queued > 10:
                    raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))
                wire.sent.append((time.monotonic(), struct.unpack_from("=I", data)[0]))
                return len(data)

        near, self.far = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        return Raw(fileno=near.detach())

    def bind_socket(self, raw, channel):
        if self.bind_error:
            raw.close()
            raise OSError(self.bind_error, os.strerror(self.bind_error))


@pytest.fixture
def wire(monkeypatch):
    wire = Wire()
    for name in ("create_socket", "bind_socket"):
        monkeypatch.setattr(f"can.interfaces.socketcan.socketcan.{name}", getattr(wire, name))
    return wire


@pytest.mark.parametrize(("protocol", "gap_s"), [("victron", 0.002), ("sma", 0.2)])
async def test_socketcan_frames_have_11_bit_identifiers_and_are_spaced(wire, protocol, gap_s):
    async with linked("vcan0", protocol):
        await eventually(lambda: len(wire.sent) >= 3)
    assert [identifier for _, identifier in wire.sent[:3]] == [0x351, 0x355, 0x356]
    assert all(later - sooner >= gap_s for (sooner, _), (later, _) in pairwise(wire.sent))


async def test_what_is_left_of_a_slow_set_is_dropped_for_fresh_limits(wire, monkeypatch):
    monkeypatch.setattr("bmsd.outputs.inverter.can_port.STALE_S", 0.15)  # under one of SMA's gaps
    async with linked("vcan0", "sma"):
        await eventually(lambda: len(wire.sent) >= 2)
    assert {identifier for _, identifier in wire.sent} == {0x351}


async def test_a_full_queue_is_an_alarm_until_the_inverter_is_back(wire):
    wire.is_acknowledged = False
    async with linked("vcan0") as output:
        await eventually(lambda: "Is the inverter on" in output.trouble())
        wire.is_acknowledged = True
        await eventually(lambda: len(wire.sent) > 20 and not output.trouble())


async def test_a_missing_interface_is_waited_for(wire):
    wire.bind_error = errno.ENODEV
    async with linked("vcan0") as output:
        await eventually(lambda: "cannot open vcan0: there is no such interface" in output.trouble())
        wire.bind_error = None
        await eventually(lambda: wire.sent and not output.trouble())


@pytest.mark.usefixtures("impatient")
async def test_an_inverter_is_heard_on_socketcan(wire):
    async with linked("vcan0") as output:
        await eventually(lambda: wire.sent and "no inverter is heard" in output.trouble())
        await eventually(lambda: wire.far.send(struct.pack("=IB11x", 0x305, 8)) and not output.trouble())


async def test_a_simulated_pack_sends_nothing_on_a_real_interface(wire):
    async with linked("can0") as output:
        await eventually(lambda: "a simulated pack must not" in output.trouble())
    assert wire.far is None


async def test_a_poll_sends_the_set_that_is_nearly_due_but_not_one_that_is_far_off(line, monkeypatch):
    monkeypatch.setattr("bmsd.outputs.inverter.can_link.PERIOD_S", 600)
    async with linked(line.path) as output:
        await eventually(line.sets)
        output.poll()
        await asyncio.sleep(0.1)
        assert line.sets() == 1
        monkeypatch.setattr("bmsd.outputs.inverter.can_link.LEEWAY", 1.0)
        output.poll()
        await eventually(lambda: line.sets() == 2)

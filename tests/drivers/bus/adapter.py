"""A stand-in for the kernel's i2c-dev: it decodes smbus2's ioctl arguments as the kernel would."""

import ctypes
import errno
import os
import struct

import smbus2.smbus2

from bmsd_drivers import LinkError

I2C_FUNCS, I2C_RDWR, I2C_M_RD = 0x0705, 0x0707, 0x0001  # linux/i2c-dev.h and linux/i2c.h
MESSAGE = struct.Struct("HHHP")  # struct i2c_msg


class Adapter:
    """A file to open as the device node, with a mock bus behind it."""

    def __init__(self, folder, monkeypatch, bus):
        self.path, self.bus = folder / "i2c-1", bus
        self.functions = 0x0EFF0009  # what a Raspberry Pi reports
        self.calls = []  # each a list of (address, flags, length)
        self.path.touch()
        monkeypatch.setattr(smbus2.smbus2, "ioctl", self.ioctl)

    def ioctl(self, fd, request, argument):
        assert os.path.samestat(os.fstat(fd), self.path.stat())
        if request == I2C_FUNCS:
            argument.value = self.functions
            return
        assert request == I2C_RDWR
        first, count = struct.unpack_from("PI", bytes(argument))
        messages = list(MESSAGE.iter_unpack(ctypes.string_at(first, count * MESSAGE.size)))
        self.calls.append([message[:3] for message in messages])
        (address, flags, length, buffer), *reads = messages
        assert flags == 0 and [read[:2] for read in reads] in ([], [(address, I2C_M_RD)])
        try:
            reply = self.bus.transfer(address, ctypes.string_at(buffer, length), sum(r[2] for r in reads))
        except LinkError:
            raise OSError(errno.EREMOTEIO, os.strerror(errno.EREMOTEIO)) from None
        for read in reads:
            ctypes.memmove(read[3], reply, read[2])

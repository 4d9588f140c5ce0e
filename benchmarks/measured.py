"""`bmsd`, unchanged down to smbus2's ioctl, which goes to an emulator in another process instead.

The bus is a plain file, and the emulator listens beside it at `<file>.sock`.
"""

import sys

sys.modules["rich"] = None  # as in baseline.py

import ctypes
import os
import socket

from smbus2 import smbus2

from bmsd.cli import main

_peers: dict[int, socket.socket] = {}


def ioctl(fd: int, request: int, argument: ctypes.c_uint32 | smbus2.i2c_rdwr_ioctl_data) -> None:
    if request == smbus2.I2C_FUNCS:  # the first call after each open
        argument.value = smbus2.I2cFunc.I2C
        _peers[fd] = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        _peers[fd].connect(os.readlink(f"/proc/self/fd/{fd}") + ".sock")  # noqa: PTH115
        return
    write, size = argument.msgs[0], argument.msgs[1].len if argument.nmsgs > 1 else 0
    _peers[fd].send(bytes((write.addr, size)) + bytes(write))
    reply = _peers[fd].recv(256)
    if not reply[0]:
        raise OSError(121, os.strerror(121))
    if size:
        ctypes.memmove(argument.msgs[1].buf, reply[1:], size)


smbus2.ioctl = ioctl
main(prog_name="bmsd")

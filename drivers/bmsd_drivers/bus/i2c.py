"""I2C through Linux's /dev/i2c-N."""

import errno
import fcntl
import os
import struct
from functools import lru_cache
from typing import Protocol

from smbus2 import I2cFunc, SMBus, i2c_msg

from ..errors import BusyError, DriverError, LinkError

_WHY_NOT_OPEN = {
    errno.ENOENT: "it does not exist. Is I2C enabled? Try `sudo raspi-config nonint do_i2c 0`",
    errno.EACCES: "permission denied. Join the group that owns it: `sudo usermod -aG i2c $USER`",
    errno.ENOTTY: "it is not an I2C adapter. `i2cdetect -l` lists them",
}


class I2CBus(Protocol):
    name: str

    def open(self, address: int) -> None:
        """Open the bus if need be, and claim this 7-bit address against other processes."""

    def transfer(self, address: int, write: bytes, read: int = 0) -> bytes:
        """Write, then read `read` bytes after a repeated START. Raises LinkError."""

    def close(self) -> None: ...


class LinuxI2C:
    """Raw I2C_RDWR transfers: SMBus calls stop at 32 bytes, and a Pi has no SMBus block read."""

    def __init__(self, path: str) -> None:
        self.name = path
        self._smbus: SMBus | None = None
        # Polls repeat the same few transfers, and building one costs more than making it.
        self._messages = lru_cache(16)(_build_messages)

    def open(self, address: int) -> None:
        self._smbus = self._smbus or self._open_adapter()
        assert self._smbus.fd is not None
        # Byte `address` of the device node stands for the chip. A lock on the node itself follows
        # symlinks, needs no shared directory and dies with the process.
        byte = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, address, 1, 0)
        try:
            fcntl.fcntl(self._smbus.fd, fcntl.F_OFD_SETLK, byte)
        except (BlockingIOError, PermissionError):
            raise BusyError(
                f"{address:#04x} on {self.name} is in use by another process. "
                "Is the service running? Try `sudo systemctl stop bmsd`."
            ) from None

    def _open_adapter(self) -> SMBus:
        smbus = SMBus()
        try:
            smbus.open(self.name)
        except OSError as error:
            smbus.close()
            why = _WHY_NOT_OPEN.get(error.errno or 0, error.strerror)
            raise DriverError(f"cannot open {self.name}: {why}.") from error
        if not smbus.funcs & I2cFunc.I2C:
            smbus.close()
            raise DriverError(f"{self.name} does SMBus calls only. Use an adapter with plain I2C transfers.")
        return smbus

    def transfer(self, address: int, write: bytes, read: int = 0) -> bytes:
        if self._smbus is None:
            raise DriverError(f"{self.name} is not open")
        messages = self._messages(address, write, read)
        try:
            self._smbus.i2c_rdwr(*messages)
        except OSError as error:
            raise LinkError(f"no answer from {address:#04x} on {self.name} ({error.strerror})") from error
        return bytes(messages[1]) if read else b""

    def close(self) -> None:
        if self._smbus is not None:
            self._smbus.close()
            self._smbus = None


def _build_messages(address: int, write: bytes, read: int) -> list[i2c_msg]:
    return [i2c_msg.write(address, write), *([i2c_msg.read(address, read)] if read else [])]

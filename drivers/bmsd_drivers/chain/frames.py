"""The frames of the BQ79606A, BQ7961x and BQ79600, free of I/O."""

from collections.abc import Container
from enum import IntEnum

MAX_WRITE, MAX_READ = 8, 128
REPLY_OVERHEAD = 6  # length, device, register and CRC


class Group(IntEnum):
    """The first byte of a read of several devices."""

    STACK = 0xA0  # all but the base
    BROADCAST = 0xC0


Target = int | Group  # a plain number is one device's address
_SINGLE, _WRITE = 0x80, 0x10


def _remainder(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value


_CRC_TABLE = tuple(map(_remainder, range(256)))


def crc16(data: bytes) -> int:
    """CRC-16/MODBUS. Over a whole good frame it is 0."""
    crc = 0xFFFF
    for byte in data:
        crc = crc >> 8 ^ _CRC_TABLE[crc & 0xFF ^ byte]
    return crc


def _command(kind: int, target: Target, register: int, data: bytes) -> bytes:
    head = [target | kind] if isinstance(target, Group) else [_SINGLE | kind, target]
    body = bytes(head) + register.to_bytes(2) + data
    return body + crc16(body).to_bytes(2, "little")


def read_frame(target: Target, register: int, size: int) -> bytes:
    if not 1 <= size <= MAX_READ:
        raise ValueError(f"a read takes 1 to {MAX_READ} bytes, not {size}")
    return _command(0, target, register, bytes([size - 1]))


def write_frame(target: Target, register: int, data: bytes) -> bytes:
    if not 1 <= len(data) <= MAX_WRITE:
        raise ValueError(f"a write takes 1 to {MAX_WRITE} bytes, not {len(data)}")
    return _command(_WRITE | len(data) - 1, target, register, data)


class Replies:
    """Picks the replies to one read out of a stream that may also hold noise, fragments and echoes."""

    def __init__(self, addresses: Container[int], register: int, size: int) -> None:
        self.data: dict[int, bytes] = {}  # by address
        self._addresses, self._register, self._size = addresses, register.to_bytes(2), size
        self._rest = b""

    def feed(self, data: bytes) -> None:
        stream, at, length = self._rest + data, 0, self._size + REPLY_OVERHEAD
        while at + length <= len(stream):
            if (
                stream[at] == self._size - 1
                and stream[at + 1] in self._addresses
                and stream.startswith(self._register, at + 2)
                and not crc16(frame := stream[at : at + length])
            ):
                self.data[frame[1]] = frame[4:-2]
                at += length
            else:
                at += 1
        self._rest = stream[at:]

"""The CRC-8 of SMBus, which TI's I2C monitors use too: polynomial 0x07, start 0, unreflected."""


def _remainder(byte: int) -> int:
    for _ in range(8):
        byte = (byte << 1 ^ 0x07 if byte & 0x80 else byte << 1) & 0xFF
    return byte


CRC8_TABLE = bytes(map(_remainder, range(256)))  # also the CRC of each single byte, for `bytes.translate`


def crc8(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc = CRC8_TABLE[crc ^ byte]
    return crc

"""A real port returns from `write` at once, and the bytes leave afterwards."""

from tests.drivers.chain.rig import Rig


class SlowWire:
    """Gives a mock UART's bytes their time on the wire, and counts frames sent into a pending reply."""

    def __init__(self, bus, clock, baud):
        self._write, self._read, self._clock, self._byte_s = bus.write, bus.read, clock, 10 / baud
        self._awaited, self._sent_s = False, 0.0
        self.collisions = 0
        bus.write, bus.read = self.write, self.read

    def write(self, frame):
        self.collisions += self._awaited and self._clock.now() < self._sent_s
        self._sent_s = max(self._sent_s, self._clock.now()) + len(frame) * self._byte_s
        self._awaited = not frame[0] & 0x10
        self._write(frame)

    def read(self, timeout_s):
        left_s = max(0, self._sent_s - self._clock.now())
        self._clock.sleep(min(left_s, timeout_s))
        if left_s > timeout_s:
            return b""
        self._awaited = False
        return self._read(timeout_s - left_s)


async def test_the_longest_chain_at_the_lowest_rate_is_not_hurried():
    rig = Rig(chip="bq79606", cells=[6] * 64, baud=125_000)
    wire = SlowWire(rig.bus, rig.clock, 125_000)
    await rig.opened()
    mask = sum(1 << 6 * device + device % 2 * 2 for device in range(64))  # a frame for each device
    (reading,) = await rig.poll(mask, 1)
    assert (reading.bleeding, reading.details["link_retries"], wire.collisions) == (mask, 0, 0)

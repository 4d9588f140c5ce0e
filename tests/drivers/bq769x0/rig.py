"""A driver on an emulated board, in virtual time."""

from bmsd_drivers import VirtualClock
from bmsd_drivers.bench import Bench
from bmsd_drivers.bq769x0 import Bq769x0
from bmsd_drivers.bq769x0.emulator import Bq769x0Emulator
from bmsd_drivers.bus.mock import MockI2C

THIRTEEN = (1, 2, 3, 4, 5, 6, 7, 8, 10, 11, 12, 13, 15)
OCD, SCD, OV, UV, OVRD_ALERT, XREADY = 0x01, 0x02, 0x04, 0x08, 0x10, 0x20


class Wire(MockI2C):
    """Records frames, and lets a test act on the next write that starts with a given register."""

    def __init__(self, chip):
        super().__init__(chip)
        self.frames = []
        self.on_write = {}

    def transfer(self, address, write, read=0):
        if not read and write[0] in self.on_write:
            write = self.on_write.pop(write[0])(write) or write
        self.frames.append((write, read))
        return super().transfer(address, write, read)

    @property
    def written(self):
        return [write for write, read in self.frames if len(write) > 1 or not read]


class Rig:
    def __init__(self, part="bq76940", inputs=THIRTEEN, *, chip=None, **options):
        self.clock = VirtualClock(100.0)
        self.bench = Bench([3.6 + 0.02 * i for i in range(len(inputs))])
        groups = {"bq76920": 1, "bq76930": 2, "bq76940": 3}[part]
        self.chip = Bq769x0Emulator(
            self.bench, self.clock, groups, inputs, **{"fets_on": True, **(chip or {})}
        )
        self.bus = Wire(self.chip)
        self._part, self._options = part, {"shunt_mohm": 1.0, **options}
        self.driver = self.new_driver()
        self.events = []

    def new_driver(self, **options):
        cells = len(self.bench.cells_v)
        return Bq769x0(self.bus, self._part, cells, clock=self.clock, **{**self._options, **options})

    @property
    def fets(self):
        return self.chip.registers[0x05] & 0x03

    async def start(self):
        await self.driver.open()
        return await self.run(0)

    async def run(self, seconds):
        """Poll once a second, as the daemon does, and return the last reading."""
        for second in range(seconds + 1):
            if second:
                await self.driver.wait_until(self.clock.now() + 1)
            reading = await self.driver.read()
            self.events += [event.name for event in reading.events]
        return reading


def flags(reading):
    return [flag.name for flag in reading.flags]

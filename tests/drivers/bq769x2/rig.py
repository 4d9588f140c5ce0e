"""An emulated board with a tap on its wire."""

from bmsd_drivers import VirtualClock
from bmsd_drivers.bench import Bench
from bmsd_drivers.bq769x2 import Bq769x2
from bmsd_drivers.bq769x2.emulator import Bq769x2Emulator
from bmsd_drivers.bq769x2.protocol import CONFIGURING, GATING, MONITORING, Link
from bmsd_drivers.bus.mock import MockI2C, flip

FETS_ON = {0x9343: b"\x50\x00"}


class Tap(MockI2C):
    def __init__(self, chip):
        super().__init__(chip)
        self.writes = []  # those that carry data, in hex
        self.damage = None  # (transfer, bit): flip that bit of what the host sends in that transfer
        self.before = lambda write: None

    def transfer(self, address, write, read=0):
        self.before(write)
        if len(write) > 1:
            self.writes.append(write.hex(" ").upper())
        if self.damage and self.damage[0] == self.transfers:
            write = flip(write, self.damage[1])
        return super().transfer(address, write, read)


class Rig:
    def __init__(self, cells=16, clock=None, **board):
        self.clock = clock or VirtualClock()
        self.bench = Bench([(3700 + 3 * n) / 1000 for n in range(cells)])
        self.chip = Bq769x2Emulator(self.bench, self.clock, **board)
        self.bus = Tap(self.chip)

    async def open(self, **options):
        self.driver = Bq769x2(self.bus, len(self.bench.cells_v), clock=self.clock, **options)
        await self.driver.open()
        return self.driver

    def link(self, allowed=MONITORING | GATING | CONFIGURING):
        link = Link(self.bus, self.clock, allowed=allowed)
        link.identify()
        self.bus.writes.clear()
        return link

    async def poll(self, seconds=1.0, bleed=None):
        if bleed is not None:
            await self.driver.bleed(bleed)
        self.clock.sleep(seconds)
        return await self.driver.read()


async def opened(cells=16, options=None, **board):
    rig = Rig(cells, **board)
    await rig.open(**options or {})
    return rig


def names(flags):
    return [flag.name for flag in flags]

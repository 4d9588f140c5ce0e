"""Register values of six real packs, and a way to put a driver on any pack.

A to E were published with ArminJo/Smart-Battery-Module-Info_For_Arduino, and F in issue 22 of
laszlodaniel/SmartBatteryHack. What was not captured is refused, unless a reading cannot do without it.
"""

from bmsd_drivers import VirtualClock
from bmsd_drivers.bench import Bench
from bmsd_drivers.bus.mock import MockI2C
from bmsd_drivers.sbs import SmartBattery
from bmsd_drivers.sbs.emulator import SmartBatteryEmulator

_ = None
REAL = {  # A: ThinkPad T41. B: HP. C: a vacuum cleaner. D: failed. E: Sony, flat. F: a corrupt gauge.
    0x20: (b"SANYO\x0002", b"DP-SDI51", b"Panasonic", b"SMP", b"Sony Corp.", _),
    0x21: (b"IBM-08K8193", b"DAVOS", b"F164A1028", b"bq20z451", b"VGP-BPS8   ", _),
    0x00: (_, 0x0000, 0xC000, 0x6443, 0x0100, _),
    0x03: (0x8000, 0x6081, 0x0000, 0x6001, 0x8000, 0x6081),
    0x1A: (0x0031, 0x0021, 0x0031, 0x0031, 0x0031, 0x0031),
    0x08: (2980, 2947, 2940, 3013, 2933, 2996),
    0x09: (11371, 11467, 15814, 7405, 5476, 10876),
    0x0A: (0, 0, 0, 0, 0, 0),
    0x0D: (_, 51, 81, 100, 0, 100),
    0x0E: (_, 42, 75, 0, 0, 1021),
    0x0F: (0, 2148, 3132, 0, 0, 65336),
    0x10: (1347, 4215, 3877, 0, 6655, 65336),
    0x18: (4752, 5100, 4200, 6700, 6660, 6400),
    0x14: (2800, 3570, 2000, 0, 3800, 2500),
    0x15: (12600, 12600, 16800, 0, 12600, 12600),
    0x19: (10800, 10800, 14400, 7500, 11100, 11100),
    0x16: (_, 0x00C0, 0x00C0, 0x4AE0, 0x0290, 0x02C0),
    0x17: (_, 277, 215, 612, 106, 2),
    0x1B: (0x30BA, 0x38B9, 0x2B4F, 0x414A, 0x3C6F, 0x5099),
    0x1C: (1, 1, 1, 1, 1, 1),
    0x2F: (_, 0x06B0, _, _, _, _),
    0x3F: (12493, 3826, 3954, 3729, 0, 3626),
    0x3E: (_, 3823, 3956, 3676, 34312, 3621),
    0x3D: (_, 3819, 3952, 0, 32768, 3629),
    0x3C: (_, 0, 3952, 0, 2287, 0),
}
CELLS = {"A": 3, "B": 3, "C": 4, "D": 2, "E": 3, "F": 3}


class Wire(MockI2C):
    """Records each transfer as (written, reply)."""

    def __init__(self, chip):
        super().__init__(chip)
        self.frames = []

    def transfer(self, address, write, read=0):
        self.frames.append((write, None))
        self.frames[-1] = write, (reply := super().transfer(address, write, read))
        return reply


class Rig:
    def __init__(self, family="bq40z50", cells=4, **chip):
        self.clock = VirtualClock()
        self.bench = Bench([3.7 + 0.02 * i for i in range(cells)])
        self.chip = SmartBatteryEmulator(self.bench, self.clock, family, **chip)
        self.bus = Wire(self.chip)

    def driver(self, cells=None, **options):
        return SmartBattery(self.bus, cells or len(self.bench.cells_v), clock=self.clock, **options)

    async def read(self, cells=None, **options):
        self.clock.sleep(1)
        async with self.driver(cells, **options) as driver:
            return await driver.read()


def real_pack(letter):
    column = "ABCDEF".index(letter)
    answers = dict.fromkeys(range(256)) | {command: values[column] for command, values in REAL.items()}
    return Rig("other", CELLS[letter], pec=letter != "B", answers=answers)


def flags(reading):
    return [flag.name for flag in reading.flags]

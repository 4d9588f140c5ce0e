import os
import signal

import pytest
from click.testing import CliRunner

from bmsd.cli import main, stop
from bmsd.config import load_config
from bmsd.daemon import hardware, log
from bmsd_drivers import VirtualClock
from bmsd_drivers.bench import Bench
from bmsd_drivers.chain import ChainBoard

CHAIN = 'chip = "bq79606"\ncells = 6\nwake = "none"\nthermistors = [1]'
I2C = 'chip = "bq76952"\ncells = 6'


class Cells(Bench):
    """15 Ah cells that fall `mv_per_2_pct` as 300 mAh is bled at 150 mA."""

    def __init__(self, mv_per_2_pct):
        super().__init__([3.39, 3.39, 3.43, 3.43, 3.39, 3.38])
        self.volts_per_s, self.watch = mv_per_2_pct / 1000 / 7200, lambda: None

    def voltages(self, closed=0):
        self.watch()
        return [v - s * self.volts_per_s for v, s in zip(self.cells_v, self.bled_s, strict=True)]


@pytest.fixture
def bmsd(tmp_path, monkeypatch):
    """Runs commands on one emulated board, which outlives them."""

    def connect(chip, mv_per_2_pct=30):
        path = tmp_path / "bmsd.toml"
        path.write_text(
            f'[[pack]]\nname = "kart"\nbus = "/dev/null"\nchemistry = "nmc"\ncapacity_ah = 15\n{chip}\n'
            "poll_interval_s = 5\n[pack.balancing]\nbleed_resistance_ohm = 22.8\nmax_cells = 2\n"
        )
        cells, clock = Cells(mv_per_2_pct), VirtualClock()
        bus = load_config(path).pack[0].emulate(cells, clock)
        for module in (hardware, stop):
            monkeypatch.setattr(module, "make_driver", lambda pack: pack.driver(bus, clock))
        monkeypatch.setattr(log, "configure", lambda **_: None)

        def run(line):
            return CliRunner().invoke(main, [*line.split(), "-c", str(path)], catch_exceptions=False)

        run.cells, run.clock, run.bus = cells, clock, bus
        return run

    return connect


@pytest.mark.parametrize(
    ("mv_per_2_pct", "hours", "ending"), [(25, 2, "its time is up"), (60, 1, "it is at or under 3.4 V")]
)
def test_the_15_ah_example_ends_after_2_h_or_at_3_40_v_whichever_comes_first(
    bmsd, mv_per_2_pct, hours, ending
):
    run = bmsd(CHAIN, mv_per_2_pct)
    result = run("balance --cells 3 --time 2h --stop-v 3.40")
    assert (result.exit_code, result.stdout) == (0, f"cell 3 stopped: {ending}\n")
    assert run.cells.bled_s == pytest.approx([0, 0, hours * 3600, 0, 0, 0], rel=0.01)
    assert run.bus.chip.bleeding == 0


def test_neighbours_take_turns_and_each_gets_its_time(bmsd):
    run = bmsd(I2C)
    assert run("balance --cells 3-4 --time 10min").exit_code == 0
    assert not [mask for mask in run.cells.masks if mask & mask >> 1]
    assert run.cells.bled_s[2:4] == pytest.approx([600 * 0.85] * 2, rel=0.05)


def test_cells_that_the_chip_bleeds_in_turns_each_get_their_whole_time(bmsd):
    run = bmsd(CHAIN, mv_per_2_pct=1)
    assert run("balance --cells 1,4 --time 10min").exit_code == 0
    assert run.cells.bled_s == pytest.approx([600, 0, 0, 600, 0, 0], rel=0.03)


def test_unattended_says_what_it_gives_up_and_goes_on_after_the_exit_until_stop(bmsd):
    run = bmsd(CHAIN, mv_per_2_pct=1)
    result = run("balance --cells 3,4 --time 2h --stop-v 3.40 --unattended")
    assert result.exit_code == 0
    assert "gives up" in result.stderr
    coolest_c = ChainBoard((16,), pullup_ohm=10_000).celsius(0.24)  # the top of OTCB's range
    assert f"with 10 kΩ pull-ups not below {coolest_c:.0f} °C" in result.stderr
    assert "cell 4 bleeds for 120 min, or down to 3.4 V" in result.stdout
    run.clock.sleep(3600)
    assert run.bus.chip.bleeding in (0b100, 0b1000)
    assert run("stop").stdout == "kart: nothing is bleeding\n"
    assert run.bus.chip.bleeding == 0


def test_a_signal_stops_the_bleeding(bmsd):
    run = bmsd(I2C)
    signals = [signal.SIGTERM]
    run.cells.watch = lambda: run.cells.bled_s[2] > 60 and signals and os.kill(os.getpid(), signals.pop())
    result = run("balance --cells 3 --time 2h")
    assert (result.exit_code, run.bus.chip.bleeding) == (1, 0)
    assert 60 < run.cells.bled_s[2] < 600


def test_a_sensor_that_fails_meanwhile_ends_the_run(bmsd):
    run = bmsd(I2C)
    run.cells.watch = lambda: run.cells.bled_s[2] > 60 and setattr(run.cells, "temperature_c", -float("inf"))
    result = run("balance --cells 3 --time 2h")
    assert result.exit_code == 1
    assert "ts1: open, shorted" in result.stderr
    assert run.cells.bled_s[2] < 80


@pytest.mark.parametrize(
    ("chip", "line", "status", "said"),
    [
        (I2C, "--cells 6 --time 1h", 1, "emptiest cell is never bled"),
        (CHAIN, "--cells 6 --time 1h --unattended", 1, "emptiest cell is never bled"),
        (CHAIN, "--cells 1,3,5 --time 1h --unattended", 2, "max_cells"),
        (I2C, "--cells 3 --time 1h --unattended", 2, "no timers"),
        (I2C, "--cells 7 --time 1h", 2, "no cell 7"),
        (I2C, "--cells 0 --time 1h", 2, "count upward from 1"),
        (I2C, "--cells three --time 1h", 2, "not a cell number"),
        (I2C, "--cells 3", 2, "--time"),
        (I2C, "--cells 3 --time 20", 2, "needs a unit"),
        (I2C, "--cells 3 --stop-v 3.0", 2, "under the floor"),
        (I2C, "--cells 3 --stop-v nan", 2, "nan"),
        (I2C, "--cells 3 --time 1h --pack van", 2, "Choose with --pack: kart"),
        ('chip = "bq76930"\ncells = 6', "--cells 3 --time 1h", 2, "allow_untimed_bleed"),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_a_request_that_is_unsafe_or_unclear_bleeds_nothing(bmsd, chip, line, status, said):
    run = bmsd(chip)
    result = run(f"balance {line}")
    assert (result.exit_code, run.cells.masks) == (status, [0])
    assert said in result.stderr


def test_stop_says_when_it_cannot_reach_the_chip(bmsd):
    run = bmsd(I2C)
    run.bus.faults.silent = True
    result = run("stop")
    assert result.exit_code == 1
    assert "kart: could not make sure that nothing bleeds: no answer from 0x08" in result.stderr

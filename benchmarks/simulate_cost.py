"""CPU of `simulate` a cell and step, against `replay` a cell and sample. The target is at most twice.

Both run the same pack, use and strategy, so the controller does like work. Exits 1 on a miss.
"""

import sys
import tempfile
import time
from pathlib import Path

from click.testing import CliRunner

from bmsd.cli import main as bmsd
from bmsd.lab.meter import Meter
from bmsd.lab.scenario import Scenario, load_scenario
from bmsd.lab.simulation import simulate
from bmsd.lab.usage import Usage

TARGET, ROUNDS = 2.0, 3


def write_log(scenario: Scenario, path: Path) -> int:
    """The pack without a balancer, as a logger would save it. Returns the number of samples."""
    truth = scenario.build(0)
    usage, meter = Usage(scenario, truth, 0), Meter(scenario, truth, 0)
    lines = [
        ",".join(
            ["time_s", "current_a", "temperature_c", *(f"cell_{n + 1}_v" for n in range(len(truth.soc)))]
        )
    ]
    for now_s in range(0, round(scenario.days * 86_400), round(scenario.step_s)):
        truth.advance(now_s, 0)
        reading, cells_v = meter.read(now_s, 0), truth.terminal_v()
        values = (now_s, reading.current_a, truth.thermistor_c(0), *reading.cells_v)
        lines.append(",".join(f"{value:.3f}" for value in values))
        truth.current_a = usage.regulate(usage.offer_a(now_s, min(cells_v), max(cells_v)), scenario.step_s)
    path.write_text("\n".join(lines) + "\n")
    return len(lines) - 1


def main() -> int:
    scenario = load_scenario("lfp-solar").model_copy(update={"days": 4})
    cells, replay_us, simulate_us = scenario.pack.cells, [], []
    with tempfile.TemporaryDirectory() as folder:
        samples = write_log(scenario, log := Path(folder, "log.csv"))
        arguments = ["replay", str(log), "--chemistry=lfp", "--capacity-ah=100", f"--output={folder}/out.csv"]
        for _ in range(ROUNDS):
            began_s = time.process_time()
            if (result := CliRunner().invoke(bmsd, arguments, catch_exceptions=False)).exit_code:
                sys.exit(result.output)
            between_s = time.process_time()
            steps = simulate(scenario, "soc").steps
            replay_us.append(1e6 * (between_s - began_s) / samples / cells)
            simulate_us.append(1e6 * (time.process_time() - between_s) / steps / cells)
    ratio = min(simulate_us) / min(replay_us)
    print(
        f"simulate {min(simulate_us):.1f} µs a cell and step; replay {min(replay_us):.1f} a cell and sample"
    )
    print(f"ratio {ratio:.2f}; the target is at most {TARGET:g}")
    return ratio > TARGET


if __name__ == "__main__":
    sys.exit(main())

"""`bmsd replay` on a log and on one ten times longer: ten times the time, and no more memory."""

import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CELLS, CAPACITY_AH, SHORT_ROWS = 16, 10, 10_000
MAX_TIME_RATIO, MAX_MEMORY_RATIO = 12, 1.05


def write_log(path: Path, rows: int) -> None:
    """A row a second from a pack that is cycled every four hours."""
    with path.open("w") as file:
        print(
            "time_s,current_a,temperature_c", *(f"cell_{n + 1}_v" for n in range(CELLS)), sep=",", file=file
        )
        for time_s in range(rows):
            phase = 2 * math.pi * time_s / 14_400
            amps = -4 * math.sin(phase)
            volts = 3.8 + 0.2 * math.cos(phase) + 0.01 * amps
            cells = (f"{volts + 0.003 * (n % 7):.3f}" for n in range(CELLS))
            print(time_s, f"{amps:.3f}", 25, *cells, sep=",", file=file)


def cost(log: Path, *options: str) -> tuple[float, float]:
    """CPU seconds and peak MiB."""
    command = [sys.executable, "-m", "bmsd", "replay", str(log), "--chemistry", "nmc", *options]
    command += ["--capacity-ah", str(CAPACITY_AH), "--output", str(log.with_suffix(".out"))]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"replay failed on {log}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> int:
    missed = False
    print(
        "| Options | Rows | CPU, s | Less start-up, µs a cell and row | Memory, MiB |\n|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        logs = {rows: Path(folder, f"{rows}.csv") for rows in (2, SHORT_ROWS, 10 * SHORT_ROWS)}
        for rows, log in logs.items():
            write_log(log, rows)
        for options in ((), ("--plot", f"{folder}/plot.png")):
            label = " ".join(("--output", *options[:1]))
            (start_s, _), short, long = (cost(log, *options) for log in logs.values())
            for rows, (cpu_s, mib) in ((SHORT_ROWS, short), (10 * SHORT_ROWS, long)):
                each_us = 1e6 * (cpu_s - start_s) / rows / CELLS
                print(f"| {label} | {rows} | {cpu_s:.1f} | {each_us:.1f} | {mib:.0f} |")
            missed |= long[0] > MAX_TIME_RATIO * short[0] or long[1] > MAX_MEMORY_RATIO * short[1]
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

"""What a process costs, read from outside it."""

import compileall
import os
import re
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def cpu_s(pid: int) -> float:
    """CPU time so far, over all threads."""
    return time.clock_gettime(~pid << 3 | 2)  # as clock_getcpuclockid(3) makes the id on Linux


def proc_field(pid: int, file: str, name: str) -> int:
    match = re.search(rf"^{name}:\s+(\d+)", Path(f"/proc/{pid}/{file}").read_text(), re.MULTILINE)
    assert match
    return int(match[1])


def rss_mib(pid: int) -> float:
    return proc_field(pid, "status", "VmRSS") / 1024


def compile_packages(tree: Path = ROOT) -> None:
    """As pip does when it installs them. Compiling at each start would count as the product's cost."""
    for package in ("bmsd", "drivers"):
        compileall.compile_dir(tree / package, quiet=1)


def run_bmsd(*arguments: object, tree: Path = ROOT) -> tuple[float, float]:
    """CPU seconds and peak MiB of one command, from the source in this tree."""
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0], file=sys.stderr)"
    script = f"import atexit, sys; atexit.register(lambda: {peak}); import bmsd.__main__"
    before = os.times()
    done = subprocess.run(
        [sys.executable, "-P", "-c", script, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": f"{tree}:{tree / 'drivers'}"},
        check=True,
        capture_output=True,
    )
    after = os.times()
    used_s = after.children_user + after.children_system - before.children_user - before.children_system
    return used_s, int(done.stderr.split()[-1]) / 1024

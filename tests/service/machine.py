"""A Debian root booted under systemd-nspawn, with loopback as its only network."""

import contextlib
import os
import subprocess
import time
from pathlib import Path

PATIENCE_S = 120
_ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "HOME": "/root", "LANG": "C.UTF-8"}


def sh(*command, status=0, **options):
    """What the command printed. `status` is the one that it must end with; None takes any."""
    done = subprocess.run(
        list(map(str, command)),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1800,
        **options,
    )
    assert status in (None, done.returncode), (
        f"{command} ended with {done.returncode}:\n{done.stdout[-4000:]}"
    )
    return done.stdout.strip()


def until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "it did not happen in time"
        time.sleep(0.3)
    return result


class Machine:
    def __init__(self, root, init_pid):
        self.root, self._init_pid = root, init_pid

    def run(self, script, status=0):
        return sh("nsenter", "-a", "-t", self._init_pid, "sh", "-ec", script, status=status, env=_ENVIRONMENT)

    def write(self, path, text):
        (file := self.root / path.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    def show(self, name):
        return self.run(f"systemctl show --value -p {name} bmsd")

    def journal(self, options=""):
        """The service's lines since `mark`."""
        return self.run(f"journalctl --sync; journalctl -q -u bmsd -o cat --since @{self._since_s} {options}")

    def mark(self):
        self._since_s = f"{time.time():.6f}"


def _init_of(nspawn):
    assert nspawn.poll() is None, "systemd-nspawn has ended"
    for pid in sh("pgrep", "-x", "-P", nspawn.pid, "systemd", status=None).split():
        if Path(f"/proc/{pid}/root/run/systemd/private").exists():
            return pid
    return None


@contextlib.contextmanager
def booted(root, *options):
    command = [
        "systemd-nspawn",
        "-bq",
        "--register=no",
        "--keep-unit",
        "--private-network",
        "-D",
        root,
        *options,
    ]
    # systemd can filter devices in a container only with BPF, under cgroup v2.
    command.append("--system-call-filter=bpf")
    environment = os.environ | {"SYSTEMD_NSPAWN_UNIFIED_HIERARCHY": "1"}
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, env=environment
    ) as nspawn:
        try:
            machine = Machine(root, until(lambda: _init_of(nspawn)))
            until(lambda: machine.run("systemctl is-system-running", status=None) in ("running", "degraded"))
            yield machine
        finally:
            nspawn.terminate()  # an orderly shutdown

"""Install bmsd on Debian's ARM Python under qemu, run the tests, and level a simulated pack.

Usage: python -m tools.arm armhf|arm64

arm.toml says what is installed and what is left out. It all happens in build/arm, and needs no root.
$TESTS holds further arguments for pytest, such as a folder.
"""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build" / "arm"
TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
HOST_TOOLS = ("apt-get", "dpkg", "mosquitto", "tar")
DEBIAN_PACKAGES = ("python3-venv", "libstdc++6")
# The host's other architectures, and its hooks, which would refresh its own package caches.
CLEARED_APT_KEYS = ("APT::Architectures", "APT::Update::Post-Invoke", "APT::Update::Post-Invoke-Success")
# Not bmsd/ and drivers/: the tests can find only the installed copy.
COPIED = ("benchmarks", "config", "docs", "systemd", "tests", "tools", "pyproject.toml", "README.md")
QUIETLY = ("--quiet", "--disable-pip-version-check")
STEP_LIMIT_S = 1200
TEST_LIMIT_S = 600
SUITE_LIMIT_S = 7200
LEVELLING = "tests/cli/test_demo.py::test_off_a_terminal_it_ends_by_itself_once_level[bq76952]"
IDENTIFY = """
import platform, struct, sys, bmsd, bmsd_drivers
found = platform.machine(), 8 * struct.calcsize("P")
print("Python {} on {}, {} bits".format(platform.python_version(), *found))
if found != (sys.argv[1], int(sys.argv[2])):
    sys.exit("That is not the machine that was asked for.")
for package in bmsd, bmsd_drivers:
    if not package.__file__.startswith(sys.prefix):
        sys.exit(f"{package.__file__} is not the installed copy.")
"""


class StepError(Exception):
    pass


def quoted(*words: object) -> str:
    return shlex.join(map(str, words))


def run(*command: object, cwd: Path = ROOT, limit_s: float = STEP_LIMIT_S) -> None:
    """Nothing in the command's process group outlives it."""
    words = [str(word) for word in command]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    process = subprocess.Popen(words, cwd=cwd, env=environment, stdin=subprocess.DEVNULL, process_group=0)
    try:
        if process.wait(limit_s):
            raise StepError(f"Status {process.returncode} from: {quoted(*words):.400}")
    except subprocess.TimeoutExpired:
        raise StepError(f"No end after {limit_s} s to: {quoted(*words):.400}") from None
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def fresh(folder: Path) -> Path:
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir(parents=True)
    return folder


def unpack(architecture: str, root: Path, *request: str) -> None:
    """Fetch from the host's apt sources, with lists and a status of its own, and unpack into `root`."""
    if root.exists():
        return
    state = fresh(root.with_suffix(".partial"))
    for folder in ("lists/partial", "archives/partial", "root/usr/lib"):
        (state / folder).mkdir(parents=True)
    (state / "root/lib").symlink_to("usr/lib")  # as on an installed Debian
    (state / "status").touch()
    (state / "apt.conf").write_text(
        f'Dir::State "{state}"; Dir::State::status "{state}/status"; Dir::Cache "{state}";\n'
        f'APT::Architecture "{architecture}"; APT::Sandbox::User "root"; Debug::NoLocking "true";\n'
        + "".join(f"#clear {key};\n" for key in CLEARED_APT_KEYS)
    )
    apt = ("apt-get", "-qq", "-c", state / "apt.conf")
    run(*apt, "update", "--error-on=any")
    run(*apt, *request, cwd=state / "archives")
    for package in sorted(state.glob("archives/*.deb")):
        files = subprocess.check_output(["dpkg", "--fsys-tarfile", package])
        subprocess.run(["tar", "-x", "--keep-directory-symlink"], input=files, cwd=state / "root", check=True)
    (state / "root").rename(root)  # only now, so that half a download is never taken for a whole one
    shutil.rmtree(state)


def install(name: str) -> None:
    """From binary wheels alone, as systemd/install.sh does. The ARM Python's own pip chooses them."""
    machine, root = TABLE["machine"][name], WORK / name / "root"
    host = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    unpack(host, WORK / name / "qemu", "download", "qemu-user-static")
    unpack(name, root, "install", "--download-only", "--no-install-recommends", *DEBIAN_PACKAGES)
    qemu = (WORK / name / "qemu/usr/bin" / machine["qemu"], "-cpu", machine["cpu"], "-L", root)
    real, venv = (root / "usr/bin/python3").resolve(), fresh(WORK / name / "venv")
    python = venv / "bin/python"
    run(*qemu, real, "-m", "venv", "--without-pip", venv)

    run(sys.executable, "-m", "pip", "wheel", *QUIETLY, "--no-deps", "--wheel-dir", venv, ROOT)
    (wheel,) = venv.glob("bmsd-*.whl")
    (pip_wheel,) = root.glob("usr/share/python-wheels/pip-*.whl")
    shutil.unpack_archive(pip_wheel, root / "pip", "zip")
    pip = (*qemu, "-0", python, real, root / "pip/pip", "install", *QUIETLY, "--no-compile")
    pip += ("--only-binary", ":all:", "-c", "constraints.txt")
    run(*pip, f"{wheel}[{','.join(machine['extras'])}]")
    run(*pip, *TABLE["test_packages"])

    # With a script in its place, `sys.executable` runs without binfmt_misc. Not before now: pip reads that
    # file's ELF header, and takes no armv7 wheel unless it says hard float.
    python.unlink()
    python.write_text(f'#!/bin/sh\nexec {quoted(*qemu)} -0 "$0" {quoted(real)} "$@"\n')
    python.chmod(0o755)
    tree = fresh(WORK / name / "tree")
    run("cp", "-R", *COPIED, tree)
    run(python, "-c", IDENTIFY, machine["uname"], machine["bits"], cwd=tree)
    run(venv / "bin/bmsd", "--version")


def pytest(name: str, *arguments: str) -> None:
    # A test that hangs ends its worker, which xdist counts as a failure and replaces.
    limit = ("-o", f"faulthandler_timeout={TEST_LIMIT_S}", "-o", "faulthandler_exit_on_timeout=true")
    command = (WORK / name / "venv/bin/python", "-m", "pytest", "-q", "-rfEs", "-n", 1, *limit)
    run(*command, *arguments, cwd=WORK / name / "tree", limit_s=SUITE_LIMIT_S)


def level(name: str) -> None:
    pytest(name, "-m", "slow", LEVELLING)


def test(name: str) -> None:
    entries = [entry for entry in TABLE["left_out"] if entry.get("only_on", name) == name]
    tests = [test for entry in entries for test in entry["tests"]]
    options = [f"--deselect={test}" if "::" in test else f"--ignore={test}" for test in tests]
    pytest(name, *options, *shlex.split(os.environ.get("TESTS", "")))


def main(name: str) -> int:
    if name not in TABLE["machine"]:
        sys.exit(f"Name one architecture: {' or '.join(TABLE['machine'])}.")
    for tool in HOST_TOOLS:
        if not shutil.which(tool, path=f"{os.environ.get('PATH', '')}:/usr/sbin"):
            sys.exit(f"{tool} is missing. This needs a Debian host, and: sudo apt install mosquitto")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    for step in (install, level, test):
        start_s = time.monotonic()
        try:
            step(name)
        except StepError as error:
            print(f"{error}\n{step.__name__} FAILED")
            return 1
        print(f"{step.__name__} passed in {time.monotonic() - start_s:.0f} s", flush=True)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main(" ".join(sys.argv[1:])))
    except KeyboardInterrupt:
        sys.exit(130)

"""Which bmsd this is. Upgrades come by `git pull`, so the version alone does not tell."""

import contextlib
import functools
import json
import subprocess
import sys
from importlib.metadata import distribution, version
from pathlib import Path

__all__ = ["commit", "describe_version"]

_SOURCE = Path(__file__).resolve().parents[1]


@functools.cache
def commit() -> str | None:
    """As git tells of a working tree, or as pip or the installer noted. The first call blocks."""
    with contextlib.suppress(OSError, ValueError, subprocess.SubprocessError):
        if (_SOURCE / ".git").exists():
            describe = ["git", "-C", str(_SOURCE), "describe", "--always", "--dirty", "--exclude", "*"]
            return subprocess.run(describe, capture_output=True, text=True, timeout=5).stdout.strip() or None
        return _commit_of_git_url() or Path(sys.prefix, "commit").read_text().strip() or None
    return None


def _commit_of_git_url() -> str | None:
    """pip records where a package came from (PEP 610)."""
    origin = json.loads(distribution("bmsd").read_text("direct_url.json") or "{}")
    return origin.get("vcs_info", {}).get("commit_id", "")[:7] or None


def describe_version() -> str:
    return f"{version('bmsd')} (commit {commit()})" if commit() else version("bmsd")

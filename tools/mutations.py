"""Break the safety path in every small way, and see that a test notices.

Usage: python -m tools.mutations [PART ...]

mutations.toml names the parts, their tests, and the mutations that may survive. It all happens in a copy.
docs/development/evidence.md gives the method.
"""

import ast
import contextlib
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TABLE = Path(__file__).with_suffix(".toml")
COPIED = ("bmsd", "config", "drivers", "tests")
CONSTANT_FACTORS = (2, 0.5)

# Every mutation starts pytest afresh, so it is given nothing that these tests can do without.
PYTEST_OPTIONS = ["--tb=no", "--assert=plain", "-p", "no:cacheprovider", "-p", "pytest_asyncio.plugin"]
PYTEST_ENVIRONMENT = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONDONTWRITEBYTECODE": ""}


@dataclass(frozen=True, order=True)
class Mutation:
    """It is known by its text and not by a number, so that edits elsewhere leave its reason standing."""

    where: str  # the function, or the module of a constant
    was: str
    now: str


class Copy:
    """A copy of the project in which one part is mutated."""

    def __init__(self, folder: Path, part: dict) -> None:
        self._folder = folder
        self._sources = part["sources"]
        self._tests = part["tests"]
        self._left_out = part.get("left_out", ())
        for name in COPIED:
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        settings = {
            "source_paths": ["bmsd"],
            "only_mutate": self._sources,
            "also_copy": ["config"],
            "pytest_add_cli_args": PYTEST_OPTIONS,
            "pytest_add_cli_args_test_selection": self._tests,
            "use_git_change_detection": False,
        }
        lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
        pyproject = (ROOT / "pyproject.toml").read_text()
        (folder / "pyproject.toml").write_text("\n".join([pyproject, "[tool.mutmut]", *lines]))

    def mutate_functions(self) -> tuple[int, list[Mutation]]:
        """The number of mutations, and the survivors. One that timed out or met no test has survived."""
        self._mutmut("run", "--max-children", "1")
        count, survivors = 0, []
        for line in self._mutmut("results", "--all", "true").splitlines():
            name, result = line.strip().split(": ")
            if _function_of(name) in self._left_out:
                continue
            count += 1
            if result != "killed":
                survivors.append(self._describe(name))
        return count, survivors

    def mutate_constants(self) -> tuple[int, list[Mutation]]:
        """Likewise for the named thresholds, which mutmut leaves alone."""
        unchanged = self._pytest()
        if unchanged.returncode != 0:
            sys.exit(f"The tests fail without a mutation:\n{unchanged.stdout}")
        count, survivors = 0, []
        for source in self._sources:
            path = self._folder / source
            text = path.read_text()
            for was, now, mutated in scale_constants(text):
                _rewrite(path, mutated)
                count += 1
                if self._pytest().returncode == 0:
                    survivors.append(Mutation(path.stem, was, now))
            _rewrite(path, text)
        return count, survivors

    def _describe(self, name: str) -> Mutation:
        """As `mutmut show` does, which takes a second to start."""
        from mutmut.mutation.diff_apply import get_diff_for_mutant

        source = name.rpartition(".")[0].replace(".", "/") + ".py"
        with contextlib.chdir(self._folder):
            return read_diff(name, get_diff_for_mutant(name, path=source))

    def _pytest(self) -> subprocess.CompletedProcess[str]:
        return self._run("pytest", "-qx", *PYTEST_OPTIONS, *self._tests)

    def _mutmut(self, *arguments: str) -> str:
        done = self._run("mutmut", *arguments)
        if done.returncode != 0:
            sys.exit(f"mutmut {arguments[0]} failed:\n{done.stdout[-2000:]}{done.stderr}")
        return done.stdout

    def _run(self, program: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        paths = os.pathsep.join([str(self._folder), str(self._folder / "drivers")])
        return subprocess.run(
            [Path(sys.executable).with_name(program), *arguments],
            cwd=self._folder,
            env=os.environ | PYTEST_ENVIRONMENT | {"PYTHONPATH": paths},
            capture_output=True,
            text=True,
        )


def _rewrite(module: Path, text: str) -> None:
    """Its cache goes too: Python tells a stale one only by the size, and the time in whole seconds."""
    module.write_text(text)
    Path(importlib.util.cache_from_source(module)).unlink(missing_ok=True)


def read_diff(name: str, diff: str) -> Mutation:
    """From mutmut's name for a mutation, and its diff."""
    lines = diff.partition("\n@@")[2].splitlines()
    return Mutation(_function_of(name), was=_code_marked("-", lines), now=_code_marked("+", lines))


def _function_of(name: str) -> str:
    """mutmut's names are like `module.x_function__mutmut_3` and `module.xǁClassǁmethod__mutmut_3`."""
    mangled = name.rpartition(".")[2].partition("__mutmut_")[0]
    return mangled[len("x_") :].replace("ǁ", ".")


def _code_marked(sign: str, lines: list[str]) -> str:
    """These lines of a diff as one, without their indents and comments."""
    return " ".join(line[1:].partition("  # ")[0].strip() for line in lines if line.startswith(sign))


def scale_constants(text: str) -> Iterator[tuple[str, str, str]]:
    """Each number that a module names, by each factor: the old line, the new one, and the whole module."""
    module = ast.parse(text)
    for statement in module.body:
        if not isinstance(statement, ast.Assign):
            continue
        original = statement.value
        try:
            number = ast.literal_eval(original)
        except ValueError:
            continue
        if type(number) not in (int, float):
            continue
        was = ast.unparse(statement)
        for factor in CONSTANT_FACTORS:
            statement.value = ast.Constant(type(number)(number * factor))
            yield was, ast.unparse(statement), ast.unparse(module)
        statement.value = original


def compare(survivors: list[Mutation], part: dict) -> list[str]:
    """Complaints of survivors that have no reason, and of reasons that have no survivor."""
    found = set(survivors)
    excused = set()
    for entry in part.get("survivors", ()):
        if entry["reason"]:
            excused.update(Mutation(entry["where"], entry["was"], now) for now in entry["now"])
    complaints = []
    for heading, mutations in (
        ("Survived; add a test or a reason", found - excused),
        ("No longer survives; take its reason out", excused - found),
    ):
        for mutation in sorted(mutations):
            complaints.append(f"{heading}: {mutation.where}\n  - {mutation.was}\n  + {mutation.now}")
    return complaints


def main(names: list[str]) -> int:
    parts = tomllib.loads(TABLE.read_text())
    for name in names:
        if name not in parts:
            sys.exit(f"There is no part `{name}`. Choose from {', '.join(parts)}.")
    total, survived, failed = 0, 0, False
    for name in names or parts:
        with tempfile.TemporaryDirectory() as folder:
            copy = Copy(Path(folder), parts[name])
            constants, constants_survived = copy.mutate_constants()
            functions, functions_survived = copy.mutate_functions()
        count = constants + functions
        survivors = constants_survived + functions_survived
        complaints = compare(survivors, parts[name])
        print(f"{name}: {count - len(survivors)} of {count} killed", *complaints, sep="\n", flush=True)
        total += count
        survived += len(survivors)
        if complaints:
            failed = True
    print(f"In all: {total - survived} of {total} killed ({1 - survived / total:.1%})")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

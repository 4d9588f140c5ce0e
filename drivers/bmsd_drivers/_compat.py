"""Keeps a package's released names working after they have moved, from the tables in its `_moved` module.

A place is written "module:Name" or "module:Class.method".

MODULES   old module -> the modules that hold its names now, searched in order. The old one may be gone,
          or may still exist with some of its names.
NAMES     old module -> {old name: its place now}, for a name that has changed.
VALUES    old module -> {old name: value}, for a constant that nothing uses any more.
MEMBERS   a class's place now -> {old attribute or method: the new one}. That may be a path ("link.problem"),
          or the place of a function or property that does what the old one did.
KEYWORDS  a function's place now -> {old keyword: the new one, or None to ignore it}. A class stands for its
          `__init__`.

Nothing is imported on behalf of an old name until a program asks for it.
"""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


def install(tables: ModuleType) -> None:
    # First in line, or a folder that holds only stale bytecode would pass for an old package.
    sys.meta_path.insert(0, _Finder(tables))


def _follow(start: object, path: Sequence[str]) -> Any:
    return functools.reduce(getattr, path, start)


def _find(place: str) -> Any:
    module, _, path = place.partition(":")
    return _follow(importlib.import_module(module), path.split("."))


class _Finder:
    """Stands in for the modules that are gone, and completes those that have lost a name."""

    def __init__(self, tables: ModuleType) -> None:
        self._tables = tables
        self._with_old_names = {*tables.MODULES, *tables.NAMES, *tables.VALUES}
        self._with_old_members = {place.partition(":")[0] for place in (*tables.MEMBERS, *tables.KEYWORDS)}

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self._with_old_names and name not in self._with_old_members:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.origin is not None:
            spec.loader = _Completing(spec.loader, self._complete)  # type: ignore[assignment]
            return spec
        if name not in self._with_old_names:
            return None
        is_package = any(other.startswith(f"{name}.") for other in self._with_old_names)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _StandIn(spec.name, _OldNames(spec.name, self._tables))

    def exec_module(self, module: ModuleType) -> None:
        """A stand-in has no code."""

    def _complete(self, module: ModuleType) -> None:
        if module.__name__ in self._with_old_names:
            vars(module).setdefault("__getattr__", _OldNames(module.__name__, self._tables).get)
        prefix = f"{module.__name__}:"
        for place, keywords in self._tables.KEYWORDS.items():
            if place.startswith(prefix):
                _accept_keywords(module, place.removeprefix(prefix).split("."), keywords)
        for place, members in self._tables.MEMBERS.items():
            if place.startswith(prefix):
                owner = _follow(module, place.removeprefix(prefix).split("."))
                for old, new in members.items():
                    setattr(owner, old, _OldMember(new))


class _Completing:
    """A module's own loader, and one more step when it has run."""

    def __init__(self, loader: Any, complete: Callable[[ModuleType], None]) -> None:
        self._loader, self._complete = loader, complete

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        self._complete(module)


class _OldNames:
    """The names that one module used to have."""

    def __init__(self, module: str, tables: ModuleType) -> None:
        self._module = module
        self._homes: tuple[str, ...] = tables.MODULES.get(module, ())
        self._places: Mapping[str, str] = tables.NAMES.get(module, {})
        self._values: Mapping[str, object] = tables.VALUES.get(module, {})

    def get(self, name: str) -> Any:
        if name in self._values:
            return self._values[name]
        if place := self.place_of(name):
            return _find(place)
        raise AttributeError(f"module {self._module!r} has no attribute {name!r}")

    def place_of(self, name: str) -> str | None:
        if name in self._places:
            return self._places[name]
        if name.startswith("__"):
            return None
        for home in self._homes:
            found = vars(importlib.import_module(home))
            if name in found and not isinstance(found[name], ModuleType):
                return f"{home}:{name}"
        return None

    def public(self) -> list[str]:
        names = {*self._places, *self._values}
        for home in self._homes:
            names.update(filter(self.place_of, vars(importlib.import_module(home))))
        return sorted(name for name in names if not name.startswith("_"))


class _StandIn(ModuleType):
    """A module that is gone. Reading and setting a name both reach its new home."""

    def __init__(self, name: str, old_names: _OldNames) -> None:
        super().__init__(name, "This module has moved; its package's `_moved` says where.")
        vars(self)["_old_names"] = old_names

    def __getattr__(self, name: str) -> Any:
        return self._old_names.public() if name == "__all__" else self._old_names.get(name)

    def __setattr__(self, name: str, value: object) -> None:
        if isinstance(value, ModuleType) or not (place := self._old_names.place_of(name)):
            super().__setattr__(name, value)
            return
        module, _, path = place.partition(":")
        *owner, last = path.split(".")
        setattr(_follow(importlib.import_module(module), owner), last, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._old_names.public()]


class _OldMember:
    """A class's attribute or method under its old name."""

    def __init__(self, new: str) -> None:
        self._new = new

    def __get__(self, instance: object, owner: type) -> Any:
        if ":" in self._new:
            return _find(self._new).__get__(instance, owner)
        if instance is None:
            return getattr(owner, self._new, self)
        return _follow(instance, self._new.split("."))

    def __set__(self, instance: object, value: object) -> None:
        if ":" in self._new:
            _find(self._new).__set__(instance, value)
            return
        *path, last = self._new.split(".")
        setattr(_follow(instance, path), last, value)


def _accept_keywords(module: ModuleType, path: list[str], keywords: Mapping[str, str | None]) -> None:
    if isinstance(_follow(module, path), type):
        path = [*path, "__init__"]
    owner, name = _follow(module, path[:-1]), path[-1]
    found = vars(owner).get(name) or getattr(owner, name)
    is_wrapped = isinstance(found, classmethod | staticmethod)
    function = found.__func__ if is_wrapped else found

    @functools.wraps(function)
    def accepting(*args: Any, **given: Any) -> Any:
        if not given:  # as most calls on the control path are
            return function(*args)
        for old, new in keywords.items():
            if old in given:
                value = given.pop(old)
                if new is not None:
                    given[new] = value
        return function(*args, **given)

    vars(accepting)["old_keywords"] = keywords
    setattr(owner, name, type(found)(accepting) if is_wrapped else accepting)

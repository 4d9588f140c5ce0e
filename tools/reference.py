"""Write docs/reference/configuration.md from the settings models. A test fails when it is out of date."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from bmsd.chips import CHIPS, FAMILIES
from bmsd.config import Config
from bmsd.settings.base import Model
from bmsd.settings.chemistry import CHEMISTRIES
from bmsd.settings.pack import PackSettings
from bmsd.settings.profile import Profile

PAGE = Path(__file__).resolve().parents[1] / "docs/reference/configuration.md"
HEAD = """\
# Configuration

<!-- Made by `make docs` from bmsd/settings and bmsd/chips. Edit the models, not this page. -->

bmsd reads one TOML file, and this page lists every key in it. This is a complete configuration:

```toml
[mqtt]
host = "localhost"

[web]                      # turns the web page on, at http://127.0.0.1:8640/

[[pack]]
name = "shed"
chip = "bq76952"
bus = "/dev/i2c-1"         # or "sim", to try it without hardware
cells = 16
chemistry = "lfp"
capacity_ah = 280

[pack.balancing]           # optional, and belongs to the [[pack]] above it
strategy = "soc"
bleed_resistance_ohm = 65  # your own board's
```

The file is `/etc/bmsd/bmsd.toml`, unless `-c` or `BMSD_CONFIG` [names another](commands.md).
[config/](../../config) has an example for each chip. Run `bmsd check` after every change. It refuses an
unknown key, an impossible value or a contradiction, and gives the line.

Keys and choices may be in any letter case. The file may be UTF-8 or UTF-16, and up to 1 MiB long. A relative
path starts from the file's folder.

A key's ending gives its unit, and `_c` is °C. A current such as C/40 is the capacity in Ah divided by 40.
A default shown as "derived" depends on the capacity, the chip or the chemistry. It is given in the key's
description or under [Derived defaults](#derived-defaults).
"""
EXAMPLE_CELLS = {"bq79606": 6, "bq76942": 10, "sbs": 4}
DERIVED = {"judge_near_top"}  # although the model has a default
BOUNDS = {"ge": "≥", "gt": ">", "le": "≤"}


def table_of(kind: Any) -> type[Model] | None:
    """The model behind a field that is a TOML table."""
    if isinstance(kind, type) and issubclass(kind, Model):
        return None if kind is Profile else kind
    return next(filter(None, map(table_of, get_args(kind))), None)


def allowed(field: FieldInfo) -> str:
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [f"`{json.dumps(c)}`" for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
    bounds = [
        f"{sign} {getattr(rule, name):g}"
        for rule in field.metadata
        for name, sign in BOUNDS.items()
        if hasattr(rule, name)
    ]
    return ", ".join(choices or bounds)


def sections(model: type[Model], path: str, skip: type[Model] = Model) -> Iterator[str]:
    """A table of the model's keys that `skip` lacks or words otherwise, then its inner tables."""
    inherited = {(key, field.description) for key, field in skip.model_fields.items()}
    fields = {
        key: field for key, field in model.model_fields.items() if (key, field.description) not in inherited
    }
    rows = []
    for key, field in fields.items():
        if table_of(field.annotation):
            continue
        default = (
            ""
            if field.default in (None, ()) or field.default_factory
            else f"`{json.dumps(field.default, default=str)}`"
        )
        if field.is_required():
            default = (
                "derived"
                if path in ("pack.balancing", "pack.limits", "pack.alarms", "pack.charging")
                else "required"
            )
        elif key in DERIVED:
            default = "derived"
        assert field.description, f"{path}.{key} has no description"
        rows.append(f"| `{key}` | {default} | {allowed(field)} | {field.description} |")
    if rows:
        yield "\n".join(["| Key | Default | Values | Meaning |", "|---|---|---|---|", *rows])
    for key, field in fields.items():
        if inner := table_of(field.annotation):
            name = f"{path}.{key}".lstrip(".")
            yield f"{'###' if path else '##'} `{'[[pack]]' if name == 'pack' else f'[{name}]'}`"
            yield from filter(None, [field.description])
            yield from sections(inner, name)


def derived() -> Iterator[str]:
    yield "## Derived defaults"
    yield "The voltages depend on the chemistry, and the bleed settings on the chip."
    keys = {"cell_min_v": "min_v", "cell_empty_v": "empty_v", "floor_v": "floor_v"}
    keys |= {"start_voltage_v": "start_voltage_v", "cell_full_v": "full_v", "cell_max_v": "max_v"}
    lines = [f"| Chemistry | {' | '.join(f'`{key}`' for key in keys)} |", "|---" * (len(keys) + 1) + "|"]
    lines += [
        f"| {name} | {' | '.join(f'{getattr(volts, v):.2f}' for v in keys.values())} |"
        for name, volts in CHEMISTRIES.items()
    ]
    yield "\n".join(lines)
    lines = ["| Chip, one device | Defaults in `[pack.balancing]` |", "|---|---|"]
    for chip, family in CHIPS.items():
        defaults = family.load_settings().balancing_defaults(
            {"chip": chip, "cells": EXAMPLE_CELLS.get(chip, 12)}
        )
        lines.append(
            f"| {chip} | {', '.join(f'`{key} = {json.dumps(value)}`' for key, value in defaults.items())} |"
        )
    yield "\n".join(lines)
    yield "Set `bleed_resistance_ohm` for your own board, because bmsd calculates all bled charge from it."


def render() -> str:
    parts = [HEAD.rstrip(), "## Top level", *sections(Config, "")]
    for family in FAMILIES:
        parts += [
            f"## More `[[pack]]` keys: {family.name}",
            *sections(family.load_settings(), "pack", PackSettings),
        ]
    return "\n\n".join([*parts, *derived()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())

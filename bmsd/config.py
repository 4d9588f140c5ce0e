"""The configuration file as a whole."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from bmsd.chips import pack_settings
from bmsd.errors import InputError
from bmsd.outputs import OutputTable
from bmsd.settings.base import FilePath, refuse
from bmsd.settings.files import load_toml
from bmsd.settings.pack import SIM, PackSettings
from bmsd.settings.store import StoreSettings

DEFAULT_PATH = Path("/etc/bmsd/bmsd.toml")
MAX_PACKS = 256


def _pack_table(table: Any, info: ValidationInfo) -> PackSettings:
    """pydantic passes `info`, which holds the file's folder, only to a validator that requires it."""
    return pack_settings(table, info)


class Config(OutputTable):
    """The daemon's settings. The outputs' keys, such as `mqtt` and `web`, come from `OutputTable`."""

    state_dir: FilePath = Field(
        Path("/var/lib/bmsd"), description="The folder in which learned state and history are kept."
    )
    store: StoreSettings = Field(
        default_factory=StoreSettings, description="How much history is kept; see docs/monitoring/history.md."
    )
    pack: list[Annotated[PackSettings, BeforeValidator(_pack_table)]] = Field(
        description="Write one such table for each pack."
    )

    _pack_tables: Sequence[Any] = PrivateAttr(())

    @property
    def pack_tables(self) -> list[dict[str, Any]]:
        """The [[pack]] tables of a file, as they were written but for the keys' letter case."""
        return [{key.lower(): value for key, value in table.items()} for table in self._pack_tables]

    @model_validator(mode="wrap")
    @classmethod
    def _keep_tables(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        config = handler(data)
        if isinstance(data, Mapping):
            config._pack_tables = next(value for key, value in data.items() if key.lower() == "pack")
        return config

    @field_validator("pack", mode="before")
    @classmethod
    def _is_a_list(cls, packs: Any) -> Any:
        if not isinstance(packs, list) or not 1 <= len(packs) <= MAX_PACKS:
            raise ValueError(f"should be 1 to {MAX_PACKS} tables, each under [[pack]] with double brackets")
        return packs

    @model_validator(mode="after")
    def _packs_are_distinct(self) -> Self:
        names: set[str] = set()
        devices: dict[tuple[str, int | None], str] = {}
        for i, pack in enumerate(self.pack):
            if pack.name.lower() in names:
                raise refuse(f"pack.{i}.name", f"{pack.name} is taken by an earlier pack. Choose another.")
            names.add(pack.name.lower())
            path, address = pack.device
            owner = devices.setdefault((os.path.realpath(path), address), pack.name)
            if owner != pack.name and pack.bus != SIM:
                raise refuse(f"pack.{i}.bus", f"this is {owner}'s chip. Give another bus or address.")
        return self

    @model_validator(mode="after")
    def _logs_keep_away_from_real_packs(self) -> Self:
        """A log is read on the control loop, where a real pack must not wait for a disk (safety rule 6)."""
        real = [pack.name for pack in self.pack if pack.bus != SIM]
        for i, pack in enumerate(self.pack):
            if pack.sim_log and real:
                why = f"cannot be played beside the real pack {real[0]}"
                raise refuse(f"pack.{i}.sim_log", f"{why}. Give it a configuration of its own.")
        return self


def choose_name(names: Sequence[str], name: str | None) -> str:
    """The pack that is meant, where None means the only one."""
    matches = [each for each in names if name in (None, each)]
    if len(matches) != 1:
        problem = "there are several packs" if name is None else f"there is no pack {name!r:.60}"
        raise InputError(f"{problem}. Choose with --pack: {', '.join(names)}")
    return matches[0]


def load_config(path: Path) -> Config:
    if path == DEFAULT_PATH and not os.path.lexists(path.parent):
        raise InputError(f"{path}: does not exist. Name a configuration with -c FILE.")
    return load_toml(path, Config)

"""[notify]: who is told, and of what."""

import re
from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from bmsd.settings.balancing import GpioLine
from bmsd.settings.base import Model, refuse
from bmsd.settings.mqtt import Variable

__all__ = ["NotifySettings", "RelaySettings", "scheme_of"]


def scheme_of(url: str) -> str | None:
    """The one part of a URL that is never a secret."""
    found = re.match(r"([a-z0-9]{1,32})://", url, re.IGNORECASE)
    return found[1].lower() if found else None


class RelaySettings(GpioLine):
    level: Literal["warning", "critical"] = Field(
        "critical", description="The lowest level of alarm that activates the line."
    )


class NotifySettings(Model):
    command: tuple[SecretStr, ...] = Field(
        (),
        max_length=64,
        description="A program and its arguments, run without a shell. "
        "It gets the event as JSON on standard input.",
    )
    urls: tuple[SecretStr, ...] = Field(
        (), max_length=16, description="Apprise URLs to notify. They need the `notify` extra."
    )
    urls_env: Variable | None = Field(
        None, description="An environment variable that holds more URLs, separated by spaces."
    )
    level: Literal["info", "warning", "critical"] = Field(
        "warning", description="The lowest level of event that is sent."
    )
    repeat_s: float = Field(
        900, ge=0, le=604_800, description="Repeats of an event within this time are held back and counted."
    )
    timeout_s: float = Field(30, gt=0, le=600, description="An attempt that takes longer is killed.")
    retry_s: float = Field(
        86_400, ge=0, le=604_800, description="How long bmsd keeps trying to send a message."
    )
    relay: RelaySettings | None = Field(None, description="A GPIO line that is active during an alarm.")

    @model_validator(mode="after")
    def _can_tell_someone(self) -> Self:
        if not (self.command or self.urls or self.urls_env or self.relay):
            raise refuse("command", "is missing, so nobody would be told. Give command, urls or relay.")
        words = [word.get_secret_value() for word in self.command]
        if any("\0" in word for word in words):
            raise refuse("command", "cannot hold a NUL character")
        if words and not re.fullmatch(r"/.+|[^/\s]+", words[0]):
            example = '["/usr/local/bin/on-alarm", "--loud"]'
            raise refuse("command", f"should be a full path or a name, then each argument apart: {example}")
        for number, url in enumerate(self.urls, 1):
            if not scheme_of(url.get_secret_value()):
                raise refuse("urls", f"number {number} should start with its service, as ntfys://host/topic")
        return self

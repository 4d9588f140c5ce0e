"""What is sent."""

from typing import Literal

from bmsd.report.payloads import EventPayload
from bmsd.report.wording import cleared

__all__ = ["RANKS", "Message", "Subject", "body_of", "subject_of", "title_of"]

RANKS = {"info": 0, "warning": 1, "critical": 2}
Subject = tuple[str, str, Literal["alarm", "event"]]


class Message(EventPayload):
    """An event, with what a reader needs who is not looking at the pack's topic."""

    pack: str
    repeats: int  # how many events of this name were held back since the last message
    simulated: bool
    dry_run: bool


def subject_of(message: Message) -> Subject:
    """An alarm's raising and its clearing are about the same thing."""
    is_alarm = message["kind"] in ("alarm_raised", "alarm_cleared")
    return message["pack"], message["name"], "alarm" if is_alarm else "event"


def title_of(message: Message) -> str:
    pack = message["pack"]
    if message["simulated"]:
        pack += " (simulated)"
    if message["dry_run"]:
        pack += " (dry run)"
    what = "cleared" if message["kind"] == "alarm_cleared" else message["level"]
    return f"{pack}: {message['name']}, {what}"


def body_of(message: Message) -> str:
    """It carries its time, since it may arrive hours late."""
    text = message["message"]
    if message["kind"] == "alarm_cleared":
        text = cleared(message["name"], text)
    lines = [text, f"At {message['time'][:19].replace('T', ' ')} UTC."]
    if message["repeats"]:
        lines.append(f"Repeats held back since the last message: {message['repeats']}.")
    return "\n".join(lines)

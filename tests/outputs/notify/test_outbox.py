"""Delivery, to real programs and through the real Apprise."""

import asyncio
import contextlib
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from bmsd.outputs.notify import outbox
from bmsd.outputs.notify.channels import DeliveryError, channels_of
from bmsd.outputs.notify.settings import NotifySettings
from tests.outputs.notify.receivers import SECRET, Hook, message, webhook
from tests.support import eventually

HANG = "sleep 600 & echo $! > new; mv new pid; wait"


def channel(**keys):
    [only] = channels_of(NotifySettings(**keys))
    return only


def is_dead(pid_file):
    try:
        return Path(f"/proc/{int(pid_file.read_text())}/stat").read_text().split()[2] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return pid_file.exists()


@contextlib.asynccontextmanager
async def sending(hook, retry_s=3600, **keys):
    box = outbox.Outbox(channel(command=hook.command, **keys), retry_s)
    task = asyncio.create_task(box.run())
    try:
        yield box
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(outbox, "FIRST_RETRY_S", 0.01)
    monkeypatch.setattr(outbox, "LONGEST_RETRY_S", 0.05)


async def test_arguments_and_text_reach_the_program_as_they_are(tmp_path):
    hook, awkward = Hook(tmp_path, 'printf %s "$1" > argument'), "$HOME; `two words` ü\n"
    sent = message() | {"message": awkward}
    await channel(command=[*hook.command, awkward]).send(sent)
    assert hook.messages == [sent]
    assert (tmp_path / "argument").read_text() == awkward


async def test_the_program_gets_neither_the_daemons_passwords_nor_its_line_to_systemd(tmp_path, monkeypatch):
    for name in ("BMSD_MQTT_PASSWORD", "NOTIFY_SOCKET", "MY_URLS"):
        monkeypatch.setenv(name, SECRET)
    monkeypatch.setenv("ITS_OWN", "kept")
    hook = Hook(tmp_path, "env > environment")
    await channels_of(NotifySettings(command=hook.command, urls_env="MY_URLS"))[0].send(message())
    environment = (tmp_path / "environment").read_text().splitlines()
    assert [line for line in environment if SECRET in line] == []
    assert "ITS_OWN=kept" in environment


async def test_failed_messages_are_tried_again_and_arrive_in_order(tmp_path):
    hook = Hook(tmp_path, "[ -e mended ] || exit 7")
    async with sending(hook) as box:
        box.put(message())
        box.put(message(kind="alarm_cleared"))
        await eventually(lambda: box.problem == "the command: it exited with status 7")
        (tmp_path / "mended").touch()
        await eventually(lambda: box.problem is None)
    assert [kind for _, kind in hook.heard] == ["alarm_raised", "alarm_cleared"]


async def test_a_message_that_always_fails_holds_up_only_its_own_subject(tmp_path):
    hook = Hook(tmp_path, 'case "$line" in *raised*spread*) exit 1;; esac')
    async with sending(hook) as box:
        for each in (message("spread"), message("spread", kind="alarm_cleared"), message("link")):
            box.put(each)
        await eventually(lambda: hook.heard)
    assert hook.heard == [("link", "alarm_raised")]


async def test_a_message_is_given_up_after_retry_s_and_the_problem_stands(tmp_path):
    with capture_logs() as logs:
        async with sending(Hook(tmp_path, "exit 1"), retry_s=0) as box:
            box.put(message())
            await eventually(lambda: logs)
    assert [entry["event"] for entry in logs] == [
        "a notification to the command is dropped: retry_s has passed"
    ]
    assert box.problem


async def test_a_full_queue_keeps_its_critical_messages(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox, "MOST_WAITING", 2)
    hook = Hook(tmp_path)
    async with sending(hook) as box:
        for each in (message("a", "critical"), message("b"), message("c"), message("d")):
            box.put(each)
        await eventually(lambda: len(hook.heard) == 2)
    assert [name for name, _ in hook.heard] == ["a", "d"]


async def test_a_program_that_hangs_is_killed_with_its_children(tmp_path):
    with pytest.raises(DeliveryError, match="took over 1 s, and was killed"):
        await channel(command=Hook(tmp_path, HANG).command, timeout_s=1).send(message())
    await eventually(lambda: is_dead(tmp_path / "pid"))


async def test_stopping_kills_a_program_that_still_runs(tmp_path):
    async with sending(Hook(tmp_path, HANG), timeout_s=600) as box:
        box.put(message())
        await eventually((tmp_path / "pid").exists)
    await eventually(lambda: is_dead(tmp_path / "pid"))


async def test_a_program_that_cannot_run_is_a_problem_before_there_is_anything_to_send(tmp_path):
    hook = Hook(tmp_path)
    hook.path.chmod(0o644)
    async with sending(hook) as box:
        await eventually(lambda: box.problem)
    assert "missing or not executable" in box.problem


async def test_apprise_delivers_a_title_a_body_and_a_type():
    with webhook() as server:
        await channel(urls=[server.url]).send(message(kind="alarm_cleared") | {"repeats": 4})
    [post] = server.posts
    assert (post["title"], post["type"]) == ("shed: cell_overvoltage, cleared", "success")
    assert post["message"].splitlines() == [
        "cell_overvoltage cleared (was: cell 3 is at 4.262 V)",
        "At 2026-01-05 09:30:00 UTC.",
        "Repeats held back since the last message: 4.",
    ]

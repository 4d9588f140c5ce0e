"""The commands that speak to a running daemon, which has no broker unless a test gives it one."""

import asyncio
import json
from types import SimpleNamespace

from bmsd.battery.alarms import Event
from bmsd.daemon.control import requests
from bmsd.outputs.mqtt.local_broker import HOST, free_port
from bmsd.report.wording import ENDED_BY_RESTART
from tests.daemon.live import SHED, TOP, bmsd, live, pack_table
from tests.outputs.running import is_bleeding
from tests.rig import Rig
from tests.support import Subscriber, bmsd_process, eventually

TWO = SHED + pack_table("barn")
ABSENT = "/dev/no-such-i2c"


def on_broker(port, more=""):
    return f'state_dir = "state"\n[mqtt]\nhost = "{HOST}"\nport = {port}\n{more}\n'


async def test_status_and_watch_show_a_live_pack_with_no_broker(tmp_path):
    async with live(tmp_path, dry_run=True) as shed:
        assert "shed  live  on this machine  simulated  dry run" in await shed.bmsd("status")
        told = json.loads(await shed.bmsd("status --json"))["packs"]["shed"]
        assert (told["online"], told["troubles"], len(told["state"]["cells"])) == (True, [], 4)
        with bmsd_process("watch", "--once", "-c", shed.path) as watch:
            assert "the lowest cell" in (await asyncio.to_thread(watch.communicate))[0]
        assert "dry run" in await shed.bmsd("balance --cells 2 --time 1s", 2)
    for command in ("status", "pause", "set-soc 50", "reload"):
        assert "no daemon is running" in await bmsd(shed.path, command, 1)


async def test_a_silent_chip_fails_status_and_stop_but_not_for_the_other_pack(tmp_path, monkeypatch):
    monkeypatch.setattr(requests, "STOP_PATIENCE_S", -1.7)
    async with live(tmp_path, on_broker(free_port()) + pack_table() + pack_table("barn", bus=ABSENT)) as site:
        said = await site.bmsd("status", 1)
        assert "no fresh readings: barn" in said
        assert "no broker" in said
        await site.bmsd("status --pack shed")
        said = await site.bmsd("stop --pack barn", 1)
        assert f"barn: paused, but could not make sure that nothing bleeds: cannot open {ABSENT}" in said


async def test_a_pause_and_its_end_each_survive_a_restart(tmp_path):
    async with live(tmp_path, TWO) as site:
        assert await site.bmsd("pause") == "shed: balancing is paused\nbarn: balancing is paused\n"
        await site.bmsd("resume --pack barn")
    async with live(tmp_path, TWO) as site:
        await site.until(is_bleeding, "barn")
        assert not any(site.service().feed.bled_ah)
        assert (await site.until())["balancing"]["paused"]


async def test_a_pause_by_mqtt_survives_a_restart_too(tmp_path, broker, subscriber):
    async with live(tmp_path, on_broker(broker.port, "commands = true") + pack_table()):
        await subscriber.next("bmsd/shed/state")
        subscriber.send("bmsd/shed/command", {"command": "pause"})
        await eventually((tmp_path / "state/shed.sim.paused").exists)
    async with live(tmp_path) as shed:
        assert (await shed.until())["balancing"]["paused"]


async def test_a_pause_that_cannot_be_kept_holds_and_says_so(tmp_path):
    async with live(tmp_path) as shed:
        (tmp_path / "state/shed.sim.paused").symlink_to(tmp_path / "no/folder")
        assert "A restart will forget this" in await shed.bmsd("pause")
        assert (await shed.until())["balancing"]["paused"]


async def test_stop_returns_once_the_chip_has_confirmed_even_with_a_broken_file(tmp_path):
    async with live(tmp_path, TOP + pack_table(speed=5)) as shed:
        await shed.until(is_bleeding)
        shed.path.write_text(SHED.replace("[[pack]]", "[[pack"))
        assert "nothing is bleeding. The daemon is paused" in await shed.bmsd("stop")
        assert not is_bleeding(shed.service().feed.state)


def test_stop_does_not_trust_a_poll_that_was_decided_before_the_pause():
    rig = Rig([4.0, 4.1, 4.0, 4.01])
    starting = next(decision for _ in range(99) if (decision := rig.run()).mask)
    assert starting.reading.bleeding == 0
    assert not requests._is_stopped(SimpleNamespace(latest=SimpleNamespace(decision=starting)))


async def test_a_pack_that_refuses_does_not_keep_the_command_from_the_others(tmp_path):
    async with live(tmp_path, TOP + pack_table("own", 'strategy = "chip"') + pack_table()) as site:
        said = await site.bmsd("pause", 2)
        assert "own: the chip balances by itself" in said
        assert "shed: balancing is paused" in said
        assert "several packs" in await site.bmsd("set-soc 50", 2)


async def test_balance_goes_through_the_daemon_and_its_guard(tmp_path):
    async with live(tmp_path, TOP + pack_table(more='strategy = "off"')) as shed:
        await shed.until()
        assert "the emptiest cell is never bled" in await shed.bmsd("balance --cells 1 --time 9s", 1)
        assert "in use by the daemon" in await shed.bmsd("balance --cells 2 --time 9s --unattended", 1)
        assert "cell 2 stopped: its time is up" in await shed.bmsd("balance --cells 2 --time 9s")
        assert [bool(ah) for ah in shed.service().feed.bled_ah] == [False, True, False, False]

        long = asyncio.create_task(shed.bmsd("balance --cells 2 --time 1d", 1))
        await eventually(lambda: shed.service().loop.controller.balancer.manual)
        shed.service().loop.controller.pause()
        assert "stopped by another command" in await long


async def test_commands_are_events_which_are_read_with_or_without_the_daemon(tmp_path):
    async with live(tmp_path, TWO) as site:
        await site.bmsd("set-soc 93 --pack shed")
        await site.bmsd("cell-replaced 2-3 --pack barn")
        await site.until()
        await site.until(name="barn")
        told = await site.bmsd("events")
        assert "shed info     the state of charge is set to 93 %" in told
        assert "barn info     cells 2, 3 replaced" in told
    assert (await bmsd(site.path, "events")).startswith(told)
    last = json.loads(await bmsd(site.path, "events --pack barn -n 1 --json"))
    assert (last["pack"], last["name"]) == ("barn", "stopped")
    assert await bmsd(site.path, "events --level critical") == "There are no such events.\n"


async def test_a_retired_pack_leaves_the_broker_and_its_name_starts_afresh(tmp_path, broker, subscriber):
    top = on_broker(broker.port)
    async with live(tmp_path, top + pack_table() + pack_table("barn")) as site:
        await subscriber.next("homeassistant/device/bmsd_barn/config")
        await site.bmsd("pause --pack barn")
        assert "barn is still in use" in await site.bmsd("retire barn", 2)
        await site.reload(top + pack_table())
        assert "kept as barn.retired-1" in await site.bmsd("retire barn")
        with Subscriber(broker.port) as late:
            await late.next("bmsd/shed/state")
            assert not [topic for topic, _ in late.seen if "barn" in topic]
        await site.reload(top + pack_table() + pack_table("barn"))
        assert not (await site.until(name="barn"))["balancing"]["paused"]
        assert "paused" not in await site.bmsd("events --pack barn")


async def test_a_pack_is_retired_without_the_daemon_and_a_missing_broker_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr("bmsd.daemon.log.configure", lambda **_: None)
    async with live(tmp_path, TWO) as site:
        pass
    site.path.write_text(on_broker(free_port()) + pack_table())
    said = await bmsd(site.path, "retire barn", 1)
    assert "kept as barn.retired-1" in said
    assert "but it is still published: no connection to the broker" in said


async def test_retiring_an_unknown_name_fails_unless_the_broker_still_holds_it(tmp_path, broker, subscriber):
    async with live(tmp_path, on_broker(broker.port) + pack_table()) as site:
        assert "brn: nothing is stored or published under this name" in await site.bmsd("retire brn", 2)
        subscriber.send("bmsd/barn/availability", "offline", retain=True)
        await subscriber.next("bmsd/barn/availability")
        assert "barn is retired" in await site.bmsd("retire barn")
        assert "nothing is stored or published" in await site.bmsd("retire barn", 2)


async def test_retiring_an_unknown_name_fails_without_a_daemon_too(tmp_path, monkeypatch):
    monkeypatch.setattr("bmsd.daemon.log.configure", lambda **_: None)
    (path := tmp_path / "bmsd.toml").write_text(SHED)
    assert "Check the spelling" in await bmsd(path, "retire brn", 2)


async def test_a_cleared_alarm_is_printed_as_past(tmp_path):
    async with live(tmp_path) as shed:
        cleared = [("spread", "cells differ by 60 mV"), ("store", ENDED_BY_RESTART)]
        shed.service()._note([Event("alarm_cleared", name, "info", message) for name, message in cleared])
        told = await shed.bmsd("events")
        assert "spread cleared (was: cells differ by 60 mV)\n" in told
        assert "store cleared: bmsd was restarted." in told
        assert '"message": "cells differ by 60 mV"' in await shed.bmsd("events --json")

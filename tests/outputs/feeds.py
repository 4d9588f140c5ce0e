"""Feeds that a real control loop has filled, for the tests of everything that shows them."""

import asyncio
import contextlib
import copy
import functools
from concurrent.futures import ThreadPoolExecutor

from bmsd.daemon.loop import PackLoop
from bmsd.daemon.store import Store
from bmsd.daemon.store.database import Database
from bmsd.outputs.mqtt.local_broker import HOST, free_port
from bmsd.outputs.web import serving
from bmsd.report.feed import Feed
from bmsd.settings.store import StoreSettings
from bmsd.settings.web import WebSettings
from tests.support import sim_pack


@functools.cache
def _bleeding():
    """The feed, and the decision that a silent chip then leads to."""
    pack = sim_pack(sim_speed=10_000, balancing={"settle_s": 0})
    loop, feed = PackLoop(pack), Feed(pack)

    async def run():
        for _ in range(200):
            if any(cell["balancing"] for cell in feed.update(await loop.poll())["cells"]):
                return
            await loop.hardware.driver.wait_until(loop.clock.now() + 1)
        raise AssertionError("nothing bleeds")

    with ThreadPoolExecutor() as pool:  # the caller may be running a loop of its own
        pool.submit(asyncio.run, run()).result()
    for wait_s in range(1, 60):
        silent = loop.controller.step(loop.clock.now() + wait_s, None, "no answer from 0x08", ())
    return feed.state, silent


def state(**changes):
    """Four cells: 1 is the lowest, 2 bleeds, 3 waits its turn."""
    payload = copy.deepcopy(_bleeding()[0])
    for cell, reason in zip(
        payload["cells"], ("lowest", "bleeding", "waiting_turn", "balanced"), strict=True
    ):
        cell.update(reason=reason, balancing=reason == "bleeding")  # whichever the scheduler took first
    return payload | changes


def dry_run_state():
    """As `state`, but cell 2 only would bleed."""
    payload = state(dry_run=True)
    payload["cells"][1].update(reason="dry_run", balancing=False)
    payload["balancing"].update(state="paused", reason="dry run; would bleed cell 2")
    return payload


def long_string(count):
    cells = state()["cells"]
    return [copy.copy(cells[i % 4]) for i in range(count)]


class HeldFeed(Feed):
    """It is as fresh as the test says."""

    online, reporting, age_s = True, True, 0.5

    def __init__(self, name="shed", **changes):
        super().__init__(sim_pack(name=name))
        self.state = state(**changes)

    def fall_silent(self):
        self.update(_bleeding()[1])
        self.online = False


@contextlib.contextmanager
def site(*feeds, history=lambda pack, hours: [], archive=None):
    port = free_port()
    with serving(WebSettings(host=HOST, port=port), feeds, history, archive):
        yield port


@contextlib.contextmanager
def stored(folder, rows=(), events=()):
    """A real store that holds these for `shed`."""
    with contextlib.closing(Database(folder)) as db:
        db.write({}, [("shed", row) for row in rows], [("shed", event) for event in events])
        db.tidy("shed", 1e9, 1e9)
    store = Store(folder, StoreSettings())
    try:
        yield store
    finally:
        with ThreadPoolExecutor() as pool:
            pool.submit(asyncio.run, store.close()).result()

"""The daemon: its packs, its control socket and its word to systemd, from start to signal."""

import asyncio
import contextlib
import gc
import os
import signal
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import structlog

from bmsd.config import Config, load_config
from bmsd.settings.pack import SIM
from bmsd.version import describe_version
from bmsd_drivers import Driver, DriverError
from bmsd_drivers.worker import Worker

from . import systemd
from .control.address import socket_path
from .control.requests import Host
from .control.server import ControlServer
from .packs import SAVE_PATIENCE_S, Packs
from .reloader import Reloader
from .service import PackService
from .store import FLUSH_S

if TYPE_CHECKING:
    from bmsd_drivers.trace import Recorder

BEAT_S = 5.0
FIRST_FLUSH_S = 5.0  # so that a disk that cannot be written is known at once
LAST_FLUSH_S = SAVE_PATIENCE_S


def on_stop_signals(callback: Callable[[], object]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        is_under_nohup = number == signal.SIGHUP and signal.getsignal(number) is signal.SIG_IGN
        if not is_under_nohup:
            asyncio.get_running_loop().add_signal_handler(number, callback)


class Daemon:
    """Runs every pack, saves their state, and tells systemd that they are alive."""

    def __init__(
        self,
        config: Config,
        dry_run: bool = False,
        heartbeat: Path | None = None,
        recorder: "Recorder | None" = None,
        config_path: Path | None = None,
        drivers: Mapping[str, Driver] | None = None,
        load: Callable[[Path], Config] = load_config,
    ) -> None:
        """With a `config_path` it has a control socket, and reloads that file through `load`.

        `drivers`, by pack, take the place of those that the configuration describes.
        """
        self._heartbeat = heartbeat
        self._is_dry_run = dry_run
        self._packs = Packs(config, dry_run, recorder, drivers)
        self.store = self._packs.store
        self.packs = self._packs.services
        self.stopping = asyncio.Event()
        self._version = describe_version()
        self._reloader: Reloader | None = None
        self._control: ControlServer | None = None
        if config_path:
            self._reloader = Reloader(self._packs, config_path, load, dry_run)
            host = Host(self._packs, self._reloader)
            self._control = ControlServer(socket_path(config.state_dir, config_path), host.answer)

    async def run(self) -> None:
        """Until a signal, or every pack's log ends. Raises BusyError if another process has a chip."""
        log = structlog.get_logger()
        self._take_signals()
        asyncio.get_running_loop().set_exception_handler(_log_stray)
        async with self._packs.running(on_end=self.stopping.set):
            jobs = [self._keep_saving(), self.stopping.wait()]
            jobs += [part.run() for part in (self._reloader, self._control) if part]
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                if self._control:
                    await self._control.tried.wait()
                log.info("started", version=self._version, **self._what_runs())
                gc.freeze()  # what exists now is here to stay, so the collector need not walk it again
                systemd.notify("READY=1")
                tasks.append(asyncio.create_task(self._keep_beating()))
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                systemd.notify("STOPPING=1")
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
        for task in done:
            task.result()
        log.info("stopped")

    async def save(self) -> None:
        await self._packs.save()

    def _take_signals(self) -> None:
        """From a terminal, SIGHUP says that the terminal has gone."""
        has_terminal = (
            any(map(os.isatty, (0, 1, 2))) and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN
        )
        on_stop_signals(self.stopping.set)
        if self._reloader and not has_terminal:
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._reloader.is_asked.set)

    def _what_runs(self) -> dict[str, object]:
        words: dict[str, object] = {"packs": ", ".join(each.pack.name for each in self.packs)}
        if simulated := [each.pack.name for each in self.packs if each.pack.bus == SIM]:
            words["simulated"] = ", ".join(simulated)
        if self._is_dry_run:
            words["dry_run"] = True
        return words

    async def _keep_saving(self) -> None:
        await asyncio.sleep(FIRST_FLUSH_S)
        while True:
            await self.save()
            await asyncio.sleep(FLUSH_S)

    async def _keep_beating(self) -> None:
        interval_s = min(BEAT_S, systemd.watchdog_interval_s() or BEAT_S)
        disk = Worker("heartbeat")
        await asyncio.sleep(min(interval_s, 1))
        while True:
            turning = all(pack.loop.is_turning for pack in self._packs.polled)
            lines = [f"STATUS={self.status()}"]
            if turning:
                lines.append("WATCHDOG=1")
            systemd.notify(*lines)
            if self._heartbeat and turning and all(pack.feed.online for pack in self._packs.polled):
                with contextlib.suppress(OSError, DriverError):  # a stale file fails the health check
                    await disk.run(self._heartbeat.touch, interval_s / 2)
            await asyncio.sleep(interval_s)

    def status(self) -> str:
        """One line for `systemctl status`."""
        if len(self.packs) > 3:
            counts = Counter(_brief(pack)[0] for pack in self.packs)
            return f"{len(self.packs)} packs: " + ", ".join(f"{n} {word}" for word, n in counts.items())
        return "; ".join(f"{pack.pack.name}: {', '.join(_brief(pack))}" for pack in self.packs)


def _brief(pack: PackService) -> list[str]:
    state = pack.feed.state
    words = ["no readings"]
    if state and pack.feed.online:
        words = [f"balancing {state['balancing']['state']}"]
        if state["spread_mv"] is not None:
            words.append(f"spread {state['spread_mv']} mV")
        words += [f"alarm {alarm['name']}" for alarm in state["alarms"][:3]]
    return words + pack.output_troubles


def _log_stray(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """When a link drops, which is reported already, aiomqtt leaves failed futures and closed sockets."""
    error = context.get("exception")
    expected = isinstance(error, OSError) or type(error).__module__.startswith("aiomqtt")
    getattr(structlog.get_logger(), "debug" if expected else "error")(context["message"], exc_info=error)

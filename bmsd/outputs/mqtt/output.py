"""MQTT as an output. Each pack has its own connection, so that its will is its own."""

import asyncio
from collections.abc import Sequence

from bmsd.commands import obey
from bmsd.outputs.base import Context, Output, PackState
from bmsd.report.payloads import ResultPayload
from bmsd.settings.mqtt import MqttSettings
from bmsd.settings.pack import PackSettings
from bmsd_drivers import Flag

from .publisher import Publisher
from .retained import clear_retained

__all__ = ["MqttOutput"]

FRESHNESS_CHECK_S = 5.0


class MqttOutput(Output):
    def __init__(self, settings: MqttSettings, context: Context) -> None:
        (self._pack,) = context.packs
        self.publisher = Publisher(settings, self._pack.feed, self._obey)

    @classmethod
    def check(cls, settings: MqttSettings, packs: Sequence[PackSettings]) -> None:
        settings.credentials()

    @classmethod
    async def retire(cls, settings: MqttSettings, pack: str) -> bool:
        return await clear_retained(settings, pack)

    def follow(self, context: Context) -> bool:
        (self._pack,) = context.packs
        self.publisher.announce_again()
        return True

    def offer(self, state: PackState) -> None:
        self.publisher.offer(state.events)

    async def run(self) -> None:
        watching = asyncio.create_task(self._watch_freshness())
        try:
            await self.publisher.run()
        finally:
            watching.cancel()

    def flags(self, pack: str) -> Sequence[Flag]:
        return self.publisher.flags

    def status(self, pack: str) -> str | None:
        return None if self.publisher.connected else "no broker"

    async def _watch_freshness(self) -> None:
        """A poll that hangs offers nothing, and the pack must still go `offline` (safety rule 9)."""
        while True:
            await asyncio.sleep(FRESHNESS_CHECK_S)
            self.publisher.check_freshness()

    def _obey(self, payload: bytes) -> ResultPayload:
        return obey(payload, self._pack.settings, self._pack.controller, self._pack.clock.now())

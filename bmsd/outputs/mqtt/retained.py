"""Clearing what the broker retains of a pack that is gone."""

import asyncio

import aiomqtt

from bmsd.errors import RunError
from bmsd.outputs.homeassistant.discovery import config_topic
from bmsd.settings.mqtt import MqttSettings

from .connection import stay_connected

__all__ = ["clear_retained"]

PATIENCE_S = 12.0


async def clear_retained(settings: MqttSettings, pack: str) -> bool:
    """An empty configuration also makes Home Assistant remove the device.

    Returns whether the broker held anything.
    """
    topics = [f"{settings.topic_prefix}/{pack}/availability"]
    if settings.home_assistant:
        topics.append(config_topic(settings, pack))
    was_held = False

    async def clear(client: aiomqtt.Client) -> None:
        nonlocal was_held
        await client.subscribe([(topic, 0) for topic in topics])
        for topic in topics:
            await client.publish(topic, b"", qos=1, retain=True)
        # What was retained came in answer to the subscription, so before these were acknowledged.
        while len(client.messages):
            if (await anext(client.messages)).payload:
                was_held = True

    trouble: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def give_up(why: str) -> None:
        trouble.set_result(why)
        clearing.cancel()

    clearing = asyncio.create_task(stay_connected(settings, clear, give_up))
    try:
        await asyncio.wait([clearing], timeout=PATIENCE_S)
        if trouble.done():
            raise RunError(trouble.result())
        if not clearing.done():
            raise RunError("no answer from the broker at {}:{}".format(*settings.address))
    finally:
        clearing.cancel()
    return was_held

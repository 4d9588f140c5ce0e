"""The floor: bmsd's core dependencies imported, and one 28-value JSON message a second. Usage: PORT"""

import sys

sys.modules["rich"] = None  # structlog loads it if the development tools have brought it; a Pi has none

import asyncio
import json
import random

import aiomqtt
import click  # noqa: F401
import pydantic
import serial  # noqa: F401
import smbus2  # noqa: F401
import structlog  # noqa: F401


class Settings(pydantic.BaseModel):
    port: int


async def publish(settings: Settings) -> None:
    async with aiomqtt.Client("127.0.0.1", settings.port) as client:
        while True:
            values = {f"value_{n}": round(random.uniform(3, 4), 3) for n in range(28)}
            await client.publish("baseline/state", json.dumps(values))
            await asyncio.sleep(1)


asyncio.run(publish(Settings.model_validate({"port": sys.argv[1]})))

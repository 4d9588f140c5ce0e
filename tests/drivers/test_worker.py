import asyncio
import time

from bmsd_drivers.worker import Worker
from tests.support import PATIENCE_S


async def test_a_delayed_call_is_not_made_early():
    worker, began_s = Worker("bus"), time.monotonic()
    assert await worker.run(time.monotonic, PATIENCE_S, delay_s=0.02) >= began_s + 0.02
    worker.stop()


async def test_a_cancelled_call_is_never_made_and_does_not_hold_up_the_next():
    worker, calls = Worker("bus"), []
    waiting = asyncio.create_task(worker.run(lambda: calls.append("read"), PATIENCE_S, delay_s=3600))
    await asyncio.sleep(0)
    waiting.cancel()
    await worker.run(lambda: calls.append("stop"), PATIENCE_S)
    assert calls == ["stop"]
    worker.stop()

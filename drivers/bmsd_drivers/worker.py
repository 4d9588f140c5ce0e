"""One thread per bus, so that a blocking exchange costs the event loop a single hop."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from .errors import DriverError

T = TypeVar("T")
_Job = tuple[Callable[[], Any], asyncio.Future[Any], float]


class Worker:
    """Runs calls in order on a daemon thread: one stuck in the kernel cannot hold up the exit."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._jobs: queue.SimpleQueue[_Job | None] | None = None
        self._running: asyncio.Future[Any] | None = None
        self._overdue: asyncio.Future[Any] | None = None

    async def run(self, call: Callable[[], T], timeout_s: float, delay_s: float = 0.0) -> T:
        """The thread waits out `delay_s` itself, unless another call comes. That spares the loop a waking."""
        if self._overdue is not None and self._overdue is self._running:
            raise self._hung()
        if self._jobs is None:
            self._jobs = queue.SimpleQueue()
            threading.Thread(target=self._serve, args=(self._jobs,), name=self._name, daemon=True).start()
        loop = asyncio.get_running_loop()
        future: asyncio.Future[T] = loop.create_future()
        timer = loop.call_later(delay_s + timeout_s, self._give_up, future)
        self._jobs.put((call, future, delay_s))
        try:
            return await future
        finally:
            timer.cancel()

    def stop(self) -> None:
        """End the thread, unless it is stuck: a second one must not share its bus. `run` starts another."""
        if self._jobs is not None and self._running is None:
            self._jobs.put(None)
            self._jobs = None

    def _hung(self) -> DriverError:
        return DriverError(
            f"a call to {self._name} does not return. Is a line held low, or the adapter hung?"
        )

    def _give_up(self, future: asyncio.Future[Any]) -> None:
        self._overdue = self._running
        _settle(future, None, self._hung())

    def _serve(self, jobs: queue.SimpleQueue[_Job | None]) -> None:
        following: list[_Job | None] = []
        while job := following.pop() if following else jobs.get():
            call, future, delay_s = job
            if delay_s:
                with contextlib.suppress(queue.Empty):
                    following.append(jobs.get(timeout=delay_s))
            if future.done():  # given up while it waited; a late mask must not reach the chip
                continue
            self._running, result, error = future, None, None
            try:
                result = call()
            except Exception as caught:
                error = caught
            self._running = None
            with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                future.get_loop().call_soon_threadsafe(_settle, future, result, error)


def _settle(future: asyncio.Future[Any], result: object, error: Exception | None) -> None:
    if future.done():
        return
    if error is None:
        future.set_result(result)
    else:
        future.set_exception(error)

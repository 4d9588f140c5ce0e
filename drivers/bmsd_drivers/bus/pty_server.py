"""An emulator on a pseudo-terminal, for any program that opens a serial port."""

import os
import select
import threading
import tty
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

from .mock_uart import UartEmulator

Wire = Callable[[bytes], Iterable[bytes]]


class PtyServer:
    """Serves `chip` from a thread, at the symbolic link `path`. `stop` and `start` are a pull and a plug.

    `inward` and `outward` stand for the wire: each turns bytes into the pieces that arrive, and may wait.
    """

    def __init__(
        self,
        chip: UartEmulator,
        path: str | Path,
        inward: Wire = lambda data: [data],
        outward: Wire = lambda data: [data],
    ) -> None:
        self.chip, self.path = chip, str(path)
        self.inward, self.outward = inward, outward
        self.wire_bytes = 0
        self.lock = threading.Lock()  # hold it to touch the emulator from another thread
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        master, slave = os.openpty()  # the slave stays open here, or the master fails between clients
        try:
            tty.setraw(slave)
            os.set_blocking(master, False)
            Path(self.path).symlink_to(os.ttyname(slave))
        except OSError:
            os.close(master)
            os.close(slave)
            raise
        self._stopping.clear()
        self._thread = threading.Thread(target=self._serve, args=(master, slave), name="pty", daemon=True)
        self._thread.start()

    def _serve(self, master: int, slave: int) -> None:
        try:
            while not self._stopping.is_set():
                if select.select([master], [], [], 0.02)[0]:
                    for piece in self.inward(os.read(master, 4096)):
                        with self.lock:
                            reply = b"".join(self.chip.receive(piece))
                        self.wire_bytes += len(piece) + len(reply)
                        for part in self.outward(reply) if reply else ():
                            _send(master, part)
        finally:
            os.close(master)
            os.close(slave)

    def stop(self) -> None:
        if self._thread is not None:
            Path(self.path).unlink(missing_ok=True)
            self._stopping.set()
            self._thread.join()
            self._thread = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def _send(fd: int, data: bytes) -> None:
    """What nobody reads is lost, as on a real line."""
    while data and select.select([], [fd], [], 0.5)[1]:
        data = data[os.write(fd, data) :]

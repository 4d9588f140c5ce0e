"""bmsd on a real pseudo-terminal."""

import os
import select
import subprocess
import sys
import termios
import time

from tests.support import PATIENCE_S

ENTER, LEAVE = "\x1b[?1049h", "\x1b[?25h\x1b[?1049l"
# As a shell would: a session of its own, in the foreground of this terminal.
_LOGIN = "import os; os.login_tty(0); from bmsd.cli import main; main()"


class Terminal:
    def __init__(self, *arguments):
        self._master, self._slave = os.openpty()
        termios.tcsetwinsize(self._slave, (24, 80))
        self._mode, self._bytes = termios.tcgetattr(self._slave), b""
        env = {**os.environ, "TERM": "xterm", "PYTHONIOENCODING": "utf-8", "LINES": "", "COLUMNS": ""}
        command = [sys.executable, "-c", _LOGIN, *map(str, arguments)]
        self.process = subprocess.Popen(command, stdin=self._slave, env=env)

    @property
    def output(self):
        return self._bytes.decode(errors="replace")

    @property
    def is_restored(self):
        return LEAVE in self.output and termios.tcgetattr(self._master) == self._mode

    def wait(self, text):
        deadline_s = time.monotonic() + PATIENCE_S
        while text not in self.output:
            assert time.monotonic() < deadline_s, f"no {text!r} in {self.output[-2000:]!r}"
            if select.select([self._master], [], [], 0.1)[0]:
                self._bytes += os.read(self._master, 65536)

    def press(self, keys):
        os.write(self._master, keys)

    def finish(self):
        self.wait(LEAVE)
        return self.process.wait(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._master)
        os.close(self._slave)

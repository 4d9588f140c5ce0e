"""The time that each cell has really bled."""

from collections.abc import Collection

from ..masks import cells_of
from .protocol import Chain


class Ledger:
    """Follows a lease through its pauses by the host's clock, and asks the chip where that cannot know."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._offsets = chain, chain.board.offsets
        self._bled_s = [0.0] * sum(chain.board.cells)
        self._nothing = tuple(self._bled_s)
        self._owing = False
        self._inputs: dict[int, int] = {}  # by device, for those that bleed
        self._ran_s: dict[int, float] = {}
        self._since_s: float | None = None
        self._hot: Collection[int] = ()

    def begin(self, inputs: dict[int, int]) -> None:
        self._inputs, self._ran_s = inputs, dict.fromkeys(inputs, 0.0)

    def resume(self, hot: Collection[int]) -> None:
        """The host lets the lease run; the devices in `hot` have paused by themselves."""
        self._since_s, self._hot = self._chain.clock.now(), hot

    def halt(self, now_s: float, hot: Collection[int] | None = None) -> None:
        """The lease was paused or ended at `now_s`. With `hot`, the chain is fit to be asked."""
        since_s, self._since_s = self._since_s, None
        if since_s is None:
            return
        for device, inputs in self._inputs.items():
            before_s = self._ran_s[device]
            after_s = before_s + now_s - since_s
            if device in self._hot or device in (hot or ()):  # it paused or resumed at an unknown moment
                used_s = 0.0 if hot is None else self._chain.timers_used_s(device, inputs)
                after_s = min(after_s, max(before_s, used_s))
            self._ran_s[device], self._owing = after_s, True
            before, after = (self._chain.bank_seconds(inputs, ran_s) for ran_s in (before_s, after_s))
            for cell in cells_of(inputs):
                bank = (cell - 1) % 2
                self._bled_s[self._offsets[device] + cell - 1] += after[bank] - before[bank]

    def collect(self) -> tuple[float, ...]:
        """Each cell's seconds since the last call."""
        if not self._owing:
            return self._nothing
        bled_s, self._bled_s, self._owing = tuple(self._bled_s), list(self._nothing), False
        return bled_s

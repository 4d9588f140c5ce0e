"""Whether the chip bleeds what it was asked to, and nothing else."""

from bmsd_drivers import Flag, cells_of, mask_of

from ._wording import name_cells
from .reasons import Hold, Reason

# A chip has this long to follow a new mask, in seconds and in polls alike.
CONFIRM_S = 5.0
CONFIRM_POLLS = 3


class Stopwatch:
    """Tells when a condition has held without a break for long enough, in seconds and in polls alike."""

    def __init__(self, polls: int) -> None:
        self._polls_needed = polls
        self._polls = 0
        self._since_s: float | None = None

    def has_lasted(self, condition: bool, time_s: float, seconds: float) -> bool:
        """Call it once at each poll."""
        if not condition:
            self._since_s = None
            return False
        if self._since_s is None:
            self._since_s = time_s
            self._polls = 0
        self._polls += 1
        return self._polls >= self._polls_needed and time_s - self._since_s >= seconds


class Feedback:
    """Compares the mask last written with the one that the chip confirms."""

    def __init__(self) -> None:
        self._unasked = Stopwatch(CONFIRM_POLLS)
        self._unconfirmed = Stopwatch(CONFIRM_POLLS)
        self._left_out: dict[int, Stopwatch] = {}  # by cell
        self.refused = 0  # the cells that the chip has left out of a mask whose others it took

    def flags(self, time_s: float, asked: int, confirmed: int) -> tuple[Flag, ...]:
        """A warning once cells have bled for a while that were not asked to."""
        unasked = confirmed & ~asked
        if self._unasked.has_lasted(unasked != 0, time_s, CONFIRM_S):
            return (Flag("bleeding_unasked", f"the chip bleeds {name_cells(unasked)}, unasked"),)
        return ()

    def partial_refusal(self, time_s: float, asked: int, confirmed: int, wanted: int) -> tuple[Flag, ...]:
        """A warning that names each such cell, until it bleeds after all or is no longer `wanted`."""
        left_out = cells_of(asked & ~confirmed) if asked & confirmed else ()
        earlier, self._left_out = self._left_out, {}
        for cell in left_out:
            watch = self._left_out[cell] = earlier.get(cell) or Stopwatch(CONFIRM_POLLS)
            if watch.has_lasted(True, time_s, CONFIRM_S):
                self.refused |= mask_of([cell])
        self.refused &= wanted & ~confirmed
        if self.refused:
            message = f"the chip bleeds other cells as asked, but not {name_cells(self.refused)}"
            return (Flag("bleed_refused", message),)
        return ()

    def refusal(self, time_s: float, asked: int, confirmed: int, withheld: str | None) -> Hold | None:
        """Why the chip bleeds none of what it was asked to: at once if it says why, else after a while."""
        ignored = asked != 0 and confirmed == 0
        overdue = self._unconfirmed.has_lasted(ignored, time_s, CONFIRM_S)
        if ignored and withheld:
            return Hold(Reason.CHIP_REFUSES, withheld)
        if overdue:
            return Hold(Reason.CHIP_REFUSES, "the chip does not confirm that it bleeds")
        return None

"""First contact with a chain of BQ79606A-Q1."""

import contextlib
from dataclasses import replace
from functools import partial

from ..bus.uart import PulseLine, Uart
from ..chain.probe import survey
from ..clock import Clock
from ..errors import BaudError, WrongChipError
from ..probing import Finding
from .protocol import Bq79606Chain

_RATES = (1_000_000, 500_000, 250_000)  # a comm reset brings every base back to the last
_NO_LINE = (
    "The probe had no wake line. The chain now stays awake for an hour, and for ten minutes after bmsd "
    "stops; then it needs another pulse on WAKEUP. For that, see `wake` in docs/chips/daisy-chains.md."
)


def probe(uart: Uart, clock: Clock | None = None, wake: PulseLine | None = None) -> Finding | None:
    """Without `wake`, only a chain whose base is awake already can be found. The caller closes both."""
    for baud in _RATES:
        make = partial(Bq79606Chain, uart, clock=clock or Clock(), wake=wake, baud=baud)
        with contextlib.suppress(BaudError, WrongChipError):  # a BQ7961x that is awake answers too
            if finding := survey(
                make, Bq79606Chain.fewest_cells, {} if baud == _RATES[0] else {"baud": baud}
            ):
                return replace(finding, notes=(*finding.notes, *_notes(baud, wake)))
    return None


def _notes(baud: int, wake: PulseLine | None) -> list[str]:
    notes = []
    if baud != _RATES[0]:
        notes.append(f"Nothing answered above {baud} baud. A CP2102 adapter or a slow isolator does that.")
    if wake is None:
        notes.append(_NO_LINE)
    return notes

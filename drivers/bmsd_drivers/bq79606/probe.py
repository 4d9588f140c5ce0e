"""First contact with a chain of BQ79606A-Q1."""

from ..bus.uart import PulseLine, Uart
from ..chain.probe import survey
from ..clock import Clock
from ..probing import Finding
from .protocol import Bq79606Chain


def probe(uart: Uart, clock: Clock | None = None, wake: PulseLine | None = None) -> Finding | None:
    """Without `wake`, only a chain that is awake already can be found. The caller closes both."""
    return survey(
        lambda board: Bq79606Chain(uart, board, clock or Clock(), wake, 1_000_000),
        Bq79606Chain.fewest_cells,
        {},
    )

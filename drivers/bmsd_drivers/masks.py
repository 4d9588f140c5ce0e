"""Sets of cells as integers: bit n - 1 is cell n, counted in series from the pack's negative end."""

from collections.abc import Iterable, Sequence


def mask_of(cells: Iterable[int]) -> int:
    """The mask of these cell numbers."""
    mask = 0
    for cell in cells:
        mask |= 1 << (cell - 1)
    return mask


def cells_of(mask: int) -> list[int]:
    """The cell numbers in a mask, rising."""
    cells = []
    mask = abs(mask)  # the bits of a negative number never end
    while mask:
        lowest_bit = mask & -mask
        cells.append(lowest_bit.bit_length())
        mask ^= lowest_bit
    return cells


def is_spaced(mask: int, spacing: int) -> bool:
    """Whether at least so many idle cells lie between any two of these."""
    for distance in range(1, spacing + 1):  # noqa: SIM110  (a generator costs more than the test)
        if mask & mask >> distance:
            return False
    return True


def to_inputs(mask: int, inputs: Sequence[int]) -> int:
    """A mask by series position as the chip wants it, by pin. Cell n is wired to inputs[n - 1]."""
    return mask_of(inputs[cell - 1] for cell in cells_of(mask))


def from_inputs(bits: int, inputs: Sequence[int]) -> int:
    """The reverse of `to_inputs`; bits of unused inputs are dropped."""
    if not bits:
        return 0
    return mask_of([cell for cell, pin in enumerate(inputs, 1) if bits >> (pin - 1) & 1])

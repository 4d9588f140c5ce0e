"""Auto-addressing (TI SLVA970E, SLVAE86B and SLUAA17A), and finding where a chain ends."""

from collections.abc import Callable

from ..errors import LinkError
from .frames import Group
from .protocol import Chain

ADDR_WR, STACK_DEV, TOP_STACK = 0x01, 0x02, 0x01
# One lost frame spoils the whole sequence, so on a noisy line it takes many tries; on a dead one, few.
TRIES, TRIES_IN_SILENCE, TRIES_PER_WAKE = 12, 6, 2
WAKES = TRIES // TRIES_PER_WAKE


def address(chain: Chain, devices: int) -> bool:
    """Make a chain of the lowest `devices` monitors, and tell whether they all answer."""
    link, registers = chain.link, chain.addressing
    link.devices = devices
    top = link.addresses[-1]
    for register in registers.dummies:
        link.write(register, 0)
    link.write(registers.role, registers.no_role, Group.BROADCAST)
    link.write(registers.control1, ADDR_WR, Group.BROADCAST)
    for number in range(top + 1):
        link.write(registers.address, number, Group.BROADCAST)
    link.write(registers.role, STACK_DEV, Group.BROADCAST)
    roles = [STACK_DEV * (number > 0) | TOP_STACK * (number == top) for number in link.addresses]
    if not link.bridged and top:
        link.write(registers.role, roles[0], 0)
    link.write(registers.role, roles[-1], top)
    for register in registers.dummies:
        link.dummy_read(register)
    try:
        return [held[0] & (STACK_DEV | TOP_STACK) for held in link.read(registers.role, attempts=2)] == roles
    except LinkError:
        return False


def count(chain: Chain, most: int, tries: int = 2) -> int:
    """How many monitors answer, up to `most`; they are left addressed.

    Replies start from the top of the stack, so a chain that is one short says nothing at all.
    """

    def reaches(devices: int) -> bool:
        for _ in range(most):  # each device beyond the last try still waits for an address, and eats a frame
            chain.link.write(chain.addressing.dummies[0], 0)
        return any(address(chain, devices) for _ in range(tries))

    found, beyond = 0, most + 1
    while beyond - found > 1:
        devices = min(2 * found + 1, (found + beyond) // 2)
        found, beyond = (devices, beyond) if reaches(devices) else (found, devices)
    return found if found and reaches(found) else 0


def bring_up(chain: Chain, once_awake: Callable[[], None]) -> None:
    """Wake, address and identify the whole chain, or say where it ends."""
    link, devices = chain.link, len(chain.board.cells)
    link.heard, link.devices = False, devices
    for attempt in range(TRIES):
        if attempt == TRIES_IN_SILENCE and not link.heard:
            break
        if attempt % TRIES_PER_WAKE == 0:
            chain.wake()
            once_awake()
        if address(chain, devices):
            chain.identify()
            return
    if not (found := count(chain, devices)):
        raise LinkError(f"device 1 of {devices} on {link.uart.name} does not answer. {chain.silence_hint}")
    chain.identify()
    if found < devices:
        raise LinkError(
            f"device {found + 1} of {devices} does not answer on {link.uart.name}. "
            f"Check its cells and the cable from device {found}, or shorten `cells`."
        )

"""The smart battery driver."""

from dataclasses import replace

from ..bus.i2c import I2CBus
from ..clock import Clock
from ..driver import Capabilities, Driver
from ..errors import DriverError, LinkError
from ..reading import Flag, Gauge, Reading
from .gauges import FAMILIES, identify
from .protocol import Link, optional
from .registers import ADDRESS, NOT_AVAILABLE, Command, celsius
from .standard import Nameplate, made_and_serial, read_standard

LAG_S = 5.0  # what SBS 1.1 allows a gauge
MAX_CELL_MV, LEAST_NOMINAL_MV = 5000, 3000
SUM_TOLERANCE_MV = 5  # per cell
PACK_CHANGED = Flag("pack_changed", "Another pack has been connected. Check `cells` and `capacity_ah`.")


class SmartBattery(Driver):
    """Reads a gauge, which protects and balances its pack by itself. `gauge` None asks it for its family."""

    def __init__(
        self, bus: I2CBus, cells: int, *, gauge: str | None = None, clock: Clock | None = None
    ) -> None:
        if gauge is not None and gauge not in FAMILIES:
            raise ValueError(f"the gauge must be one of {', '.join(FAMILIES)}")
        super().__init__(bus, Capabilities(cells, can_bleed=False, balances_itself=True), clock)
        self._i2c, self._link, self._gauge = bus, Link(bus, self.clock), gauge
        self._pack: tuple[Nameplate, str] | None = None
        self._events: tuple[Flag, ...] = ()

    def _open(self) -> None:
        self._i2c.open(ADDRESS)
        try:
            self._meet_pack()
        except LinkError as error:
            hint = "Is the pack asleep or flat? Some wake only with a charger, or a present pin tied low."
            raise LinkError(f"{str(error).rstrip('.')}. {hint}") from error

    def _meet_pack(self) -> tuple[Nameplate, str]:
        plate = Nameplate.read(self._link)
        gauge = self._gauge or identify(self._link)
        if made_and_serial(self._link) != plate.made_and_serial:  # silence must not pass for an unknown gauge
            raise LinkError(f"the pack at {self._link.name} changed while it was being identified")
        if self._pack and self._pack[0].made_and_serial != plate.made_and_serial:
            self._events = (PACK_CHANGED,)
        self.capabilities = replace(self.capabilities, checked_link=self._link.pec)
        self._pack = plate, gauge
        return self._pack

    def _read(self) -> Reading:
        if self._pack is None:
            raise DriverError("the pack has not been identified; open the driver first")
        link, cells, (plate, gauge) = self._link, self.capabilities.cells, self._pack
        if made_and_serial(link) != plate.made_and_serial:
            plate, gauge = self._meet_pack()
        family = FAMILIES[gauge]
        details, flags = read_standard(link, plate)
        status = family.read_status(link, min(cells, family.max_cells))
        soc_pct = optional(link.word, Command.RELATIVE_STATE_OF_CHARGE)
        stack_mv, found = read_voltages(link, plate, gauge, cells)
        if isinstance(found, str):
            flags.append(Flag("cells_unknown", f"No cell voltages: {found}"))
        # These two come last and must be answered: a pack that left midway gives an error, not blanks.
        current_a = plate.amperes(link.word(Command.CURRENT))
        temperature_c = celsius(link.word(Command.TEMPERATURE))
        events, self._events = self._events, ()
        return Reading(
            cells_v=(None,) * cells if isinstance(found, str) else tuple(mv / 1000 for mv in found),
            temperatures_c={"pack": temperature_c},
            stack_v=None if stack_mv is None else stack_mv / 1000,
            current_a=current_a,
            age_s=LAG_S,
            bleeding=0 if status.balancing is False else None,
            charge_fet=status.charge_fet,
            discharge_fet=status.discharge_fet,
            flags=(*flags, *status.flags),
            events=events,
            gauge=Gauge(
                soc_pct=soc_pct if soc_pct is not None and soc_pct <= 100 else None,
                balancing=status.balancing,
                balance_times_s=status.balance_times_s if cells <= family.max_cells else None,
            ),
            details={"gauge": gauge, "sealed": status.sealed, **details, **status.details},
        )


def read_voltages(link: Link, plate: Nameplate, gauge: str, cells: int) -> tuple[int | None, list[int] | str]:
    """The pack's millivolts, and either its cells' or the reason why they cannot be believed."""
    for _ in range(3):  # the gauge may have refreshed between the words, and some glitch now and then
        word = link.word(Command.VOLTAGE)
        stack_mv = None if word == NOT_AVAILABLE else word * plate.volt_scale
        found = _cells_mv(link, plate, gauge, cells, stack_mv)
        if not isinstance(found, str):
            break
    return stack_mv, found


def _cells_mv(link: Link, plate: Nameplate, gauge: str, cells: int, stack_mv: int | None) -> list[int] | str:
    family, hint = FAMILIES[gauge], "Check `cells` and `gauge`."
    if cells > family.max_cells:
        return f"this gauge ({gauge}) has registers for {family.max_cells} cells only. {hint}"
    if not stack_mv:
        return "the gauge gives no pack voltage to check them against."
    try:
        found = family.read_cells_mv(link, cells)
    except LinkError:
        return f"this gauge ({gauge}) does not answer for them. {hint}"
    if max(found) > MAX_CELL_MV or abs(sum(found) - stack_mv) > SUM_TOLERANCE_MV * cells + plate.volt_scale:
        listed = ", ".join(map(str, found))
        return f"their registers hold {listed}, which are not the cells of a pack at {stack_mv} mV. {hint}"
    if not found[-1] and plate.design_mv < LEAST_NOMINAL_MV * cells:  # unused, not dead
        return f"a pack rated {plate.design_mv / 1000:g} V has fewer than {cells} cells. Check `cells`."
    return found

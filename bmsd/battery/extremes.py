"""The highest and lowest of a reading's cells and thermometers, which most rules turn on."""

from dataclasses import dataclass

from bmsd_drivers import Reading
from bmsd_drivers.reading import is_on_board


@dataclass(frozen=True, slots=True)
class Extremes:
    lowest_v: float | None = None  # None unless every cell is believed
    highest_v: float | None = None
    coldest_c: float | None = None  # of the cell sensors
    hottest_c: float | None = None
    mean_c: float | None = None
    board_c: float | None = None  # the hottest die or FET
    every_sensor: bool = False  # none of the thermometers is missing from these

    @classmethod
    def of(cls, reading: Reading | None, cells_v: tuple[float, ...] | None) -> "Extremes":
        cells: list[float] = []
        board: list[float] = []
        for name, celsius in reading.temperatures_c.items() if reading else ():
            if celsius is not None:
                (board if is_on_board(name) else cells).append(celsius)
        return cls(
            min(cells_v) if cells_v else None,
            max(cells_v) if cells_v else None,
            min(cells) if cells else None,
            max(cells) if cells else None,
            sum(cells) / len(cells) if cells else None,
            max(board) if board else None,
            reading is not None and len(cells) + len(board) == len(reading.temperatures_c),
        )

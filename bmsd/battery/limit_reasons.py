"""Why a limit is what it is, and the stages of a charge. docs/monitoring/limits.md explains each."""

from enum import StrEnum
from typing import Literal

__all__ = ["LimitReason", "Stage"]

Stage = Literal["bulk", "absorption", "float"]


class LimitReason(StrEnum):
    """The one cause that holds a limit lowest."""

    CONFIGURED = "configured"  # nothing reduces it
    CELL_HIGH = "cell_high"
    CELL_LOW = "cell_low"
    TOO_COLD = "too_cold"
    TOO_HOT = "too_hot"
    BOARD_HOT = "board_hot"
    FET_OPEN = "fet_open"
    BODY_DIODE = "body_diode"  # the other direction's FET is open
    GAUGE_REQUEST = "gauge_request"
    CHIP_FAULT = "chip_fault"
    NO_DATA = "no_data"
    IMPLAUSIBLE = "implausible"
    SENSOR_FAULT = "sensor_fault"
    RECOVERING = "recovering"  # the cause has gone, and the limit is climbing back
    FLOAT = "float"

"""bq77PL900: 5 to 10 cells over I2C, measured by an external ADC. Data sheet: TI SLUS844B."""

from .driver import Bq77pl900, HostMode
from .meter import Wiring

__all__ = ["Bq77pl900", "HostMode", "Wiring"]

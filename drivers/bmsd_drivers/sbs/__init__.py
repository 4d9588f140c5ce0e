"""Smart batteries (SBS 1.1) over SMBus, read-only, with the extensions of TI's gauges."""

from .driver import SmartBattery

__all__ = ["SmartBattery"]

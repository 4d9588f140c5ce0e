"""TI's BQ79606A-Q1: 3 to 6 cells a device, up to 64 devices."""

from .driver import Bq79606

__all__ = ["Bq79606"]

"""TI's BQ79616, BQ79614 and BQ79612, on the host's UART or behind a BQ79600."""

from .driver import Bq7961x

__all__ = ["Bq7961x"]

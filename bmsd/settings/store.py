"""[store]: how much history is kept."""

from pydantic import Field

from .base import Model

__all__ = ["StoreSettings"]


class StoreSettings(Model):
    history_interval_s: float = Field(
        60, ge=10, le=3600, description="The time that one row of history covers."
    )
    history_days: float = Field(
        90,
        ge=0,
        le=3650,
        description="Days of running time that are kept at full resolution; 0 keeps no history.",
    )
    summary_days: float = Field(
        1100, ge=0, le=36_500, description="Days of running time that are kept as a row for every 15 minutes."
    )

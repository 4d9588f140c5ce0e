"""The pause for heat and cold, with hysteresis (safety rule 4)."""

from bmsd.battery.extremes import Extremes
from bmsd.settings.balancing import BalancingSettings

from .reasons import Hold, Reason


class Thermostat:
    def __init__(self, rules: BalancingSettings) -> None:
        self._rules = rules
        self._hot = self._board_hot = self._cold = False

    def update(self, seen: Extremes) -> Hold | None:
        """A pause ends only when every sensor is past its resume temperature, never for the lack of one."""
        rules, blind = self._rules, not seen.every_sensor
        if seen.hottest_c is not None and seen.coldest_c is not None:
            self._hot &= blind or seen.hottest_c > rules.resume_temperature_c
            self._hot |= seen.hottest_c >= rules.pause_temperature_c
            self._cold &= blind or seen.coldest_c < rules.cold_resume_temperature_c
            self._cold |= seen.coldest_c <= rules.cold_pause_temperature_c
        if seen.board_c is not None:
            self._board_hot &= blind or seen.board_c > rules.die_resume_temperature_c
            self._board_hot |= seen.board_c >= rules.die_pause_temperature_c
        if self._hot:
            return Hold(Reason.TOO_HOT, f"a cell is too hot; resumes at {rules.resume_temperature_c:g} °C")
        if self._board_hot:
            return Hold(
                Reason.TOO_HOT, f"the board is too hot; resumes at {rules.die_resume_temperature_c:g} °C"
            )
        if self._cold:
            return Hold(
                Reason.TOO_COLD, f"a cell is too cold; resumes at {rules.cold_resume_temperature_c:g} °C"
            )
        return None

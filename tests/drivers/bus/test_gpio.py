import errno
import sys
from unittest.mock import Mock

import pytest

from bmsd_drivers import BusyError, DriverError
from bmsd_drivers.bus.gpio import GpioOutput

gpiod = pytest.importorskip("gpiod")


def test_a_line_starts_inactive_follows_set_and_is_released(monkeypatch):
    request_lines = Mock(return_value=Mock(spec=gpiod.LineRequest))
    monkeypatch.setattr(gpiod, "request_lines", request_lines)
    output = GpioOutput("/dev/gpiochip0", 17, active_low=True)
    output.open()
    wanted = request_lines.call_args.args[1][17]
    assert (wanted.active_low, wanted.output_value) == (True, gpiod.line.Value.INACTIVE)
    output.set(True)
    request_lines.return_value.set_value.assert_called_once_with(17, gpiod.line.Value.ACTIVE)
    output.close()
    request_lines.return_value.release.assert_called_once()
    with pytest.raises(DriverError, match="not open"):
        output.set(False)


def test_a_missing_controller_is_explained(tmp_path):
    with pytest.raises(DriverError, match="gpiodetect"):
        GpioOutput(str(tmp_path / "gpiochip9"), 1).open()


def test_a_line_in_use_is_busy(monkeypatch):
    monkeypatch.setattr(gpiod, "request_lines", Mock(side_effect=OSError(errno.EBUSY, "busy")))
    with pytest.raises(BusyError, match="line 4"):
        GpioOutput("/dev/gpiochip0", 4).open()


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpiod", None)
    with pytest.raises(DriverError, match=r"bmsd\[gpio\]"):
        GpioOutput("/dev/gpiochip0", 4).open()

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd_drivers.thermistor import Thermistor

CURVES = Thermistor.from_beta(), Thermistor(1.129241e-3, 2.341077e-4, 8.775468e-8)


def test_a_beta_curve_passes_through_the_two_points_that_define_it():
    assert CURVES[0].celsius(10_000) == pytest.approx(25)
    assert CURVES[0].celsius(1451) == pytest.approx(85, abs=0.05)  # a 103AT, whose B is for 25 and 85 °C


@pytest.mark.parametrize(("ohms", "celsius"), [(32_650, 0), (10_000, 25), (3603, 50)])
def test_steinhart_hart_follows_the_table_of_a_10_kilohm_part(ohms, celsius):
    assert CURVES[1].celsius(ohms) == pytest.approx(celsius, abs=0.05)


@given(st.sampled_from(CURVES), st.floats(-49, 149))
def test_ohms_is_the_reverse_of_celsius(curve, celsius):
    assert curve.celsius(curve.ohms(celsius)) == pytest.approx(celsius, abs=1e-6)


@pytest.mark.parametrize("ohms", [-1, 0, 1e-9, 20, 5e6, math.inf, math.nan])
def test_an_open_or_shorted_thermistor_has_no_temperature(ohms):
    assert [curve.celsius(ohms) for curve in CURVES] == [None, None]

import json

import pytest
from click.testing import CliRunner

from bmsd.cli import main


def design(arguments):
    return CliRunner().invoke(main, ["design", *arguments.split()], catch_exceptions=False)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--resistor-ohm 20", {"current_ma": 64.6, "bleed_resistance_ohm": 65, "resistor_rating_w": 0.25}),
        (
            "--current-ma 240 --switch-ohm 5 --switch-min-ohm 1.25",
            {
                "resistor_ohm": 6.25,
                "standard_resistor_ohm": 6.8,
                "worst_current_ma": 305,
                "resistor_power_w": 0.583,
            },
        ),
        ("--cell-v 3.6 --resistor-ohm 100 --switch-ohm 340 --duty-pct 40", {"seconds_per_mah": 1350}),
        (
            "--cell-v 3.9 --resistor-ohm 100 --switch-ohm 500 --imbalance-mah 200 --hours-per-day 2",
            {"mah_per_day": 11.14, "days_to_balance": 17.95},
        ),
        ("--current-ma 150 --switch-ohm 5 --capacity-ah 15 --imbalance-pct 2", {"bleed_hours": 2}),
        ("--current-ma 100 --imbalance-mah 100 --cells 4", {"bleed_hours": 2}),
        ("--current-ma 100 --imbalance-mah 100 --cells 13 --max-cells 4", {"bleed_hours": 3}),
        (
            "--capacity-ah 300 --drift-pct-per-month 1 --hours-per-day 2 --duty-pct 50",
            {"least_current_ma": 100},
        ),
        ("--current-ma 60 --capacity-ah 300 --drift-pct-per-month 1 --hours-per-day 1", {"keeps_up": False}),
    ],
)
def test_the_sums(arguments, expected):
    figures = json.loads(design(f"{arguments} --json").stdout)
    assert {key: figures[key] for key in expected} == pytest.approx(expected, rel=0.002)


def test_the_text_has_a_line_with_a_unit_for_each_figure():
    lines = [" ".join(line.split()) for line in design("--resistor-ohm 20").stdout.splitlines()]
    assert {"Bleed current 64.6 mA", "rating to choose 0.25 W", "Time for 1 mAh 55.7 s"} <= set(lines)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("", "--resistor-ohm or --current-ma"),
        ("--resistor-ohm 20 --current-ma 50", "Give one"),
        ("--current-ma 500", "only 168 mA"),
        ("--resistor-ohm 0 --switch-ohm 0", "short circuit"),
        ("--resistor-ohm nan", "finite"),
        ("--resistor-ohm 20 --switch-min-ohm 30", "above --switch-ohm"),
        ("--resistor-ohm 20 --imbalance-pct 5", "--capacity-ah"),
        ("--resistor-ohm 20 --imbalance-pct 5 --imbalance-mah 5", "Give one"),
        ("--drift-pct-per-month 1", "--capacity-ah"),
    ],
)
def test_a_question_without_an_answer_is_refused(arguments, complaint):
    result = design(arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert complaint in result.stderr

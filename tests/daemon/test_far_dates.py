"""Dates after January 2038, which the C library of a 32-bit Debian 12 cannot convert."""

import time
from contextlib import closing
from dataclasses import replace
from datetime import datetime

import pytest
from click.testing import CliRunner

from bmsd.cli import main
from bmsd.daemon.store.database import Database
from bmsd.daemon.store.reader import HistoryReader
from bmsd.report.history import Window
from tests.daemon.lived import minute
from tests.support import sim_pack, write_config

DAY_S = 86_400
LEAP_S = datetime.fromisoformat("2096-10-02T23:30:00Z").timestamp()


@pytest.fixture(autouse=True)
def two_hours_east():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "EET-2")
        time.tzset()
        yield
    time.tzset()


@pytest.fixture
def state(tmp_path):
    """An hour of history, in which one time stamp is far ahead: by damage, or from another host's clock."""
    rows = [minute(n, (3.3,) * 8) for n in range(60)]
    rows[30] = replace(rows[30], time=LEAP_S)
    (folder := tmp_path / "state").mkdir()
    with closing(Database(folder)) as db:
        db.write({}, [("shed", row) for row in rows], [])
    return folder


def test_it_is_summarised_and_charted_on_its_local_day(state):
    with closing(Database(state)) as db:
        while db.tidy("shed", DAY_S, DAY_S):
            pass
    with HistoryReader(state, sim_pack(bus="/dev/i2c-1")) as reader:
        days = reader.overview(Window(hours=2)).days
    assert sorted(day.date for day in days) == ["2026-01-01", "2096-10-03"]


def test_it_is_exported_and_can_be_asked_for_in_local_time(state):
    command = ["export", "-c", str(write_config(state.parent, 1883))]
    result = CliRunner().invoke(main, [*command, "--since", "2096-10-03", "--until", "2096-10-04"])
    assert result.exit_code == 0, result.output
    assert [line.partition(",")[0] for line in result.stdout.splitlines()[1:]] == ["2096-10-02T23:30:00.000Z"]

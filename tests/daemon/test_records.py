"""The lines of a pack's log."""

from types import SimpleNamespace

from structlog.testing import capture_logs

from bmsd.balancing.reasons import Reason
from bmsd.daemon.records import LogOutput


def poll(state, summary, reason, events=()):
    decision = SimpleNamespace(state=state, summary=summary, reasons=[Reason.LOWEST, reason])
    return SimpleNamespace(decision=decision, events=events)


def logged(*polls):
    with capture_logs() as lines:
        output = LogOutput("shed")
        for each in polls:
            output.offer(each)
    return [line["event"] for line in lines]


def test_a_cleared_alarm_is_logged_as_past():
    raised = {
        "kind": "alarm_raised",
        "name": "spread",
        "level": "warning",
        "message": "cells differ by 60 mV",
    }
    cleared = raised | {"kind": "alarm_cleared", "level": "info"}
    lines = logged(poll("idle", "level", Reason.BALANCED, [raised, cleared]))
    assert lines[:2] == ["cells differ by 60 mV", "spread cleared (was: cells differ by 60 mV)"]


def test_a_dry_run_is_not_logged_as_a_pause():
    dry = poll("paused", "dry run; would bleed cell 2", Reason.DRY_RUN)
    assert logged(dry, dry, poll("paused", "too hot", Reason.TOO_HOT)) == [
        "dry run; would bleed cell 2",
        "balancing is paused: too hot",
    ]

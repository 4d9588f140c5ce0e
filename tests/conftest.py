import gc
import os
from collections import Counter, defaultdict
from pathlib import Path

import pytest
import structlog
from hypothesis import HealthCheck, settings

from bmsd.outputs.mqtt.local_broker import Broker
from tests.support import Subscriber

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is collected stays to the end, so the garbage collector need never walk it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def default_logging():
    """A command that runs in this process sets the log's level, which must not outlast its test."""
    yield
    structlog.reset_defaults()


@pytest.fixture(scope="session")
def measured():
    """The folder of measured cell data, which is not part of this repository."""
    folder = Path(os.environ.get("DATA") or Path(__file__).resolve().parents[2] / "shared" / "data").resolve()
    if not all((folder / part).is_dir() for part in ("logs", "ocv", "packs")):
        pytest.skip(
            "needs public measured data that is not part of this repository, in the folder that DATA= names: "
            "see docs/development/evidence.md#measured-data"
        )
    return folder


@pytest.fixture
def broker():
    with Broker() as running:
        yield running


@pytest.fixture
def subscriber(broker):
    with Subscriber(broker.port) as client:
        yield client


def pytest_terminal_summary(terminalreporter, config):
    """Add up the fault campaign's counts, in its long run."""
    totals = defaultdict(Counter)
    for report in terminalreporter.stats.get("", ()) if config.option.markexpr != "not slow" else ():
        for _, (test, counts) in report.user_properties if report.when == "teardown" else ():
            totals[test].update(counts, runs=1)
    for test, counts in sorted(totals.items()):
        terminalreporter.write_line(f"{test}: {', '.join(f'{n} {what}' for what, n in counts.items())}")

from collections import Counter

import pytest


@pytest.fixture(params=[0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 21))])
def seed(request):
    """One seed in `make test`, and twenty more in `make campaign`."""
    return request.param


@pytest.fixture
def tally(request):
    """Counts for the table that `make campaign` prints."""
    counts = Counter()
    yield counts
    request.node.user_properties.append(("tally", (request.node.originalname, dict(counts))))

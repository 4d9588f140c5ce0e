import pytest

from tests.drivers.chain.rig import CHAINS, Rig


@pytest.fixture(params=CHAINS)
def keys(request):
    return CHAINS[request.param] | {"thermistors": [[1, 6], [], [2]]}


@pytest.fixture
async def rig(keys):
    rig = await Rig(**keys).opened()
    yield rig
    assert not rig.chip.forbidden_writes
    assert not rig.neighbours_overlapped()

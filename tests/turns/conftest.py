import pytest

from tests.memory import Rig
from tests.turns.machines import Machine


@pytest.fixture
async def rig(autojump_clock):
    return await Rig(3).create()


@pytest.fixture
def laptop(rig):
    return Machine(rig, "laptop")


@pytest.fixture
def desktop(rig):
    return Machine(rig, "desktop")

import pytest

from tests.memory import Rig


@pytest.fixture
async def rig():
    return await Rig().create()

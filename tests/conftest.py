import pytest

from tests.real import Volume


@pytest.fixture
def scratch(tmp_path):
    """A place for a real volume, not yet made. Whatever is mounted there is unmounted after."""
    volume = Volume(tmp_path)
    yield volume
    volume.close()


@pytest.fixture
def volume(scratch):
    """A real 3-of-5 volume on directories."""
    return scratch.init()

import signal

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


@pytest.fixture(autouse=True, scope="session")
def _away_from_home(tmp_path_factory):
    """What runs in this process, or inherits from it, keeps its notes and cache out of the home."""
    with pytest.MonkeyPatch.context() as patch:
        for variable in ("XDG_STATE_HOME", "XDG_CACHE_HOME"):
            patch.setenv(variable, str(tmp_path_factory.mktemp("xdg")))
        yield


@pytest.fixture(autouse=True, scope="session")
def _interruptible():
    """A shell's background job ignores Ctrl-C, and so would every command that a test starts."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)

import os
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.real import Volume

_PATIENCE = 280


@contextmanager
def _watched(volume):
    """No signal frees a test that is stuck in a request, but the daemon's end does."""
    timer = threading.Timer(_PATIENCE, volume.close)
    timer.start()
    try:
        yield volume
    finally:
        timer.cancel()


@pytest.fixture
def volume(volume):
    with _watched(volume):
        yield volume


@pytest.fixture(scope="package")
def shared(tmp_path_factory):
    """One mounted volume, for all the tests that need no remount."""
    volume = Volume(tmp_path_factory.mktemp("posix")).init()
    options = ("-o", "allow_other,suid,dev") if os.geteuid() == 0 else ()
    with volume.mounted(*options) as path:
        yield volume, path


@pytest.fixture
def here(shared):
    """Work in an empty directory on a mount. Relative paths let other users in, too."""
    volume, path = shared
    before, umask = Path.cwd(), os.umask(0o022)
    with _watched(volume):
        folder = Path(tempfile.mkdtemp(dir=path))
        folder.chmod(0o777)
        os.chdir(folder)
        try:
            yield folder
        finally:
            os.chdir(before)
            os.umask(umask)

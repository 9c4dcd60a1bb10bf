import os

import pytest
import trio

from keylessfs.config import load
from keylessfs.files.commands import get_put
from keylessfs.progress import silent


class Files:
    """get and put in this process, which spares each call the start of another."""

    def __init__(self, config):
        self.config = config

    def _run(self, command, *arguments):
        complaints = {}

        def complain(path, why):
            complaints[os.fsdecode(path)] = why

        trio.run(command, load(self.config), *arguments, complain, silent)
        return complaints

    def put(self, local, path):
        return self._run(get_put.put, os.fsencode(local), os.fsencode(path))

    def get(self, path, local):
        return self._run(get_put.get, os.fsencode(path), os.fsencode(local), None)


@pytest.fixture(autouse=True)
def notes_stay_in_the_test(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture
def files(volume):
    return Files(volume.config)

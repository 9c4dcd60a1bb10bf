import os
from functools import partial

import pytest
import trio

from keylessfs.config import load
from keylessfs.files.commands import get_put
from keylessfs.files.exclusion import Exclusion
from keylessfs.files.options import Options
from keylessfs.progress import silent


class Files:
    """get and put in this process, which spares each call the start of another."""

    def __init__(self, config):
        self.config = config

    def _run(self, command, *arguments, exclude=(), **flags):
        complaints = {}

        def complain(path, why):
            complaints[os.fsdecode(path)] = why

        self.told = []
        options = Options(
            exclude=Exclusion(exclude) if exclude else None,
            announce=lambda action, path: self.told.append(f"{action} {os.fsdecode(path)}"),
            **flags,
        )
        work = partial(command, load(self.config), *arguments, complain, silent, options=options)
        self.summary = trio.run(work)
        return complaints

    def put(self, local, path, **flags):
        sources = local if isinstance(local, list) else [local]
        return self._run(get_put.put, list(map(os.fsencode, sources)), os.fsencode(path), **flags)

    def get(self, path, local, **flags):
        return self._run(get_put.get, os.fsencode(path), os.fsencode(local), None, **flags)


@pytest.fixture(autouse=True)
def notes_stay_in_the_test(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture
def files(volume):
    return Files(volume.config)

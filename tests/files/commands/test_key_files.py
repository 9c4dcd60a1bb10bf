import errno
import os

import pytest

from keylessfs.errors import Error
from keylessfs.upkeep import key_files


def test_a_key_that_may_not_be_on_disk_is_not_left_for_the_next_run(tmp_path, monkeypatch):
    def failing(_):
        raise OSError(errno.EIO, "Input/output error")

    (tmp_path / "old").write_bytes(b"precious")
    monkeypatch.setattr(os, "fsync", failing)
    for name in ("new", "old"):
        with pytest.raises(Error, match="can't write"):
            key_files.write_new(tmp_path / name, bytes(32))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old": b"precious"}

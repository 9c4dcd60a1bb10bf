import os
import sys

from tests import real
from tests.posix.calls import refusal

FLAWED = """
from keylessfs.cli import main
from keylessfs.fs.directories import Directories

def link(self, number, parent, name):
    raise KeyError(name)

Directories.link = link
main()
"""


def test_a_bug_in_a_handler_fails_one_request_and_is_logged_without_names(volume, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(real, "COMMAND", [sys.executable, "-c", FLAWED])
        mount = volume.start()
    (mount.path / "secret-old").write_text("before")
    assert refusal(os.link, mount.path / "secret-old", mount.path / "secret-new") == "EIO"
    (mount.path / "after").write_text("alive")
    assert sorted(os.listdir(mount.path)) == ["after", "secret-old"]
    volume.stop(mount)
    assert "bug in link: KeyError" in mount.log
    assert "secret-" not in mount.log

"""Who may mount, and who may enter."""

import os
import sys

from tests.posix.calls import needs_root, opened, refusal, run, user
from tests.posix.ordinary import as_nobody

SESSION = """
set -e
export HOME="$PWD"
unset XDG_STATE_HOME
keylessfs() { "$0" -m keylessfs "$@"; }
keylessfs init volume.toml --backend a --backend b --backend c >&2
mkdir mount
keylessfs mount volume.toml mount
trap 'fusermount3 -uz mount' EXIT
echo kept > mount/file
test "$(stat -c %u mount/file)" = "$(id -u)"
keylessfs umount mount >&2
keylessfs mount volume.toml mount
cat mount/file
keylessfs umount mount >&2
trap - EXIT
id -u
"""


def test_an_ordinary_user_mounts_writes_and_unmounts(tmp_path):
    command = ["sh", "-c", SESSION, sys.executable]
    content, uid = run(*(command if os.geteuid() else as_nobody(*command)), cwd=tmp_path).split()
    assert content == "kept"
    assert uid != "0"


@needs_root
def test_without_allow_other_no_other_user_gets_in(volume):
    with volume.mounted() as path, opened(path, os.O_PATH) as root:
        (path / "public").touch(0o644)
        with user(4001):
            assert refusal(os.open, "public", os.O_RDONLY, dir_fd=root) == "EACCES"

"""The commands of docs/backup.md lead from a first backup to a restore."""

import re
import subprocess
import sys
from pathlib import Path

from tests.real import contents, is_mounted, populate

PAGE = (Path(__file__).parent.parent / "docs/backup.md").read_text()
MAKE, NIGHTLY, MONTHLY, *RESTORE = re.findall(r"```sh\n(.*?)```", PAGE, re.S)
# There is no session of systemd's to ask, so this has it check a unit, and runs a service's lines.
SYSTEMCTL = r"""
systemctl() {
    local unit=~/.config/systemd/user/${*: -1}
    [[ -f $unit ]]
    if type systemd-analyze >/dev/null; then
        XDG_RUNTIME_DIR=$HOME systemd-analyze --user verify $unit
    fi
    sed -z 's/\\\n//g' $unit | sed -n "s|%h|$HOME|g; s|%E|$HOME/.config|g; s/^ExecStart=//p" | sh -e
}
"""
NEXT_NIGHT = """
echo second > ~/Documents/letter.txt
rm -r ~/Pictures/confidential-1
systemctl --user start backup.service
systemctl --user start backup-gc.service
"""


def test_the_how_to_ends_in_a_restore(scratch):
    home = scratch.home
    (programs := home / ".local/bin").mkdir(parents=True)
    (programs / "keylessfs").symlink_to(Path(sys.executable).parent / "keylessfs")
    populate(home / "Documents"), populate(home / "Pictures", 1), populate(home / "Pictures", 2)
    (home / "Documents/letter.txt").write_text("first\n")
    (home / "Documents/draft.tmp").touch()
    script = "\n".join([SYSTEMCTL, MAKE, NIGHTLY, MONTHLY, NEXT_NIGHT, *RESTORE])
    try:
        done = subprocess.run(
            ["bash", "-ec", script],
            env=scratch.environment | {"PATH": f"{programs}:{scratch.environment['PATH']}"},
            capture_output=True,
            text=True,
            timeout=280,
        )
    finally:
        if is_mounted(home / "backup"):
            scratch.run("umount", "--force", home / "backup")
    assert done.returncode == 0, done.stdout + done.stderr
    assert not re.search(r"\.(service|timer):\d", done.stderr)
    assert (home / "letter.txt").read_text() == "second\n"
    (home / "Documents/draft.tmp").unlink()
    for name in "Documents", "Pictures":
        assert contents(home / "restored" / name) == contents(home / name)

"""The commands of docs/tutorial.md, on a directory, an SFTP server and an rclone remote."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from tests.real import contents, is_mounted, populate
from tests.remotes.servers import Ssh, WebDav, script

PAGE = (Path(__file__).parent.parent / "docs/tutorial.md").read_text()
MAKE, USE, BACK_UP, DEGRADED, REPLACE, RESTORE = re.findall(r"```sh\n(.*?)```", PAGE, re.S)


def test_it_leads_from_nothing_to_a_restore_on_a_new_machine(scratch):
    folder, documents = scratch.folder, populate(scratch.home / "Documents")
    for each in "media/usb", "media/new", "programs", "new home":
        (folder / each).mkdir(parents=True)

    def shell(text, home=scratch.home):
        path = f"{folder}/programs:{Path(sys.executable).parent}:{scratch.environment['PATH']}"
        own = {"HOME": str(home), "PATH": path, "RCLONE_CONFIG": str(folder / "rclone.conf")}
        done = subprocess.run(
            ["bash", "-ec", text.replace("/media/", f"{folder}/media/")],
            env=scratch.environment | own,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    with Ssh(folder / "nas") as nas, WebDav(folder / "drive") as drive:
        options = shlex.split(nas.command())[1:]
        script(folder / "programs/ssh", f'exec {shlex.join([shutil.which("ssh"), *options])} "$@"')
        (folder / "rclone.conf").write_text(drive.remote("drive"))
        try:
            assert "The volume is healthy." in shell(MAKE + USE + BACK_UP)
        finally:
            if is_mounted(scratch.home / "vault"):
                scratch.run("umount", "--force", scratch.home / "vault")
        shutil.rmtree(folder / "media/usb")
        said = shell(DEGRADED)
        assert "degraded" in said and "not healthy" in said and "Grandma" in said
        assert "Clean" in shell(REPLACE)
        shutil.rmtree(folder / "media/new")
        shutil.rmtree(scratch.home)
        assert "Grandma" in shell(RESTORE, folder / "new home")
    assert contents(folder / "new home/restored/Documents") == documents

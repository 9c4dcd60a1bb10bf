"""The real `ssh`: host keys, refusals, and questions for the user."""

import fcntl
import os
import select
import subprocess
import termios
import time
from dataclasses import replace
from pathlib import Path

import pytest

from keylessfs.backends import BackendError, connect
from keylessfs.backends.base import Unreachable
from tests.real import COMMAND, LIMIT, store
from tests.remotes.servers import free_port, make_key, script


async def refusal(location):
    backend = connect(location)
    with pytest.raises(BackendError) as caught:
        await backend.create()
    backend.close()
    return caught.value


@pytest.fixture(autouse=True)
def _no_terminal(monkeypatch):
    """Whoever runs the tests is asked nothing."""
    monkeypatch.setattr("keylessfs.backends.sftp.login._in_foreground", lambda: False)


async def test_an_unknown_host_key_is_refused_whatever_the_config_says(ssh, tmp_path, fresh):
    known = tmp_path / "known"
    location = ssh.location(fresh, tmp_path, UserKnownHostsFile=known, StrictHostKeyChecking="no")
    assert "host key of nas is not known. Run `ssh nas`" in str(await refusal(location))
    assert not known.exists() and not (ssh.files / fresh).exists()


async def test_a_changed_host_key_is_refused(ssh, tmp_path, fresh):
    (tmp_path / "known").write_text(f"server {Path(f'{ssh.key}.pub').read_text()}")
    location = ssh.location(fresh, tmp_path, UserKnownHostsFile=tmp_path / "known")
    assert "has changed" in str(await refusal(location))


async def test_a_refused_login_is_not_tried_again_at_once(ssh, tmp_path, fresh):
    make_key(tmp_path / "stranger")
    location = ssh.location(fresh, tmp_path, IdentityFile=tmp_path / "stranger")
    counting = script(
        tmp_path / "ssh", f'echo >> {tmp_path}/runs; exec {location.ssh_command} "$@"'
    )
    backend = connect(replace(location, ssh_command=counting))
    for _ in range(3):
        with pytest.raises(BackendError, match=r"refused the login.*ssh-add"):
            await backend.create()
    assert (tmp_path / "runs").read_text() == "\n"


async def test_a_server_that_is_down_may_come_back(ssh, tmp_path):
    error = await refusal(ssh.location("v", tmp_path, Port=free_port()))
    assert isinstance(error, Unreachable) and "connection refused" in str(error)


async def test_a_missing_ssh_is_named(ssh, tmp_path):
    location = replace(ssh.location("v", tmp_path), ssh_command=str(tmp_path / "absent"))
    assert "install OpenSSH's client" in str(await refusal(location))


def typing(scratch, answer, seconds, *arguments):
    """Run a command on a terminal, where the user takes that long over a passphrase."""
    ours, theirs = os.openpty()
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        env=scratch.environment,
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    ) as process:
        shown, answered, deadline = b"", 0, time.monotonic() + LIMIT
        try:
            while (ready := select.select([ours], [], [], 0.05)[0]) or process.poll() is None:
                assert time.monotonic() < deadline, shown
                shown += os.read(ours, 4096) if ready else b""
                if shown.count(b"Enter passphrase") > answered:
                    answered += 1
                    time.sleep(seconds)
                    os.write(ours, f"{answer}\n".encode())
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)
    assert (process.returncode, answered) == (0, 1), shown
    return shown.decode()


def test_the_time_for_a_passphrase_is_no_timeout(scratch, ssh, tmp_path, fresh):
    key = tmp_path / "locked"
    key.write_bytes(ssh.key.read_bytes())
    key.chmod(0o600)
    subprocess.run(["ssh-keygen", "-qp", "-a1", "-P", "", "-N", "sesame", "-f", key], check=True)
    url = ssh.url(fresh, tmp_path, IdentityFile=key) + "&timeout=3"
    # Both backends are needed, so nothing works unless the command waits for the user.
    places = ["--backend", url, "--backend", tmp_path / "disk", "--threshold", 2]
    assert "ssh-agent" in typing(scratch, "sesame", 4, "init", scratch.config, *places)

    (tmp_path / "mount").mkdir()
    try:
        assert "aside" not in typing(
            scratch, "sesame", 4, "mount", scratch.config, tmp_path / "mount"
        )
        store(tmp_path / "mount/file", b"after the terminal has gone")
    finally:
        unmounted = scratch.run("umount", "--force", tmp_path / "mount", expect=None)
    assert unmounted.returncode == 0, unmounted.stderr

    unattended = scratch.run("ls", scratch.config, expect=1, start_new_session=True)
    assert "ssh-add" in unattended.stderr

"""Real SFTP and WebDAV servers on loopback, and the settings by which a client reaches them."""

import os
import shlex
import shutil
import socket
import subprocess
from pathlib import Path
from urllib.parse import quote

from keylessfs.backends import Location
from tests.real import wait_for
from tests.s3.server import program

SFTP_SERVER = shutil.which(
    "sftp-server", path="/usr/lib/openssh:/usr/libexec/openssh:/usr/lib/ssh:/usr/libexec"
)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def openssh(folder, *flags, before=""):
    """An `ssh_command` that is OpenSSH's own SFTP server, with no ssh in between."""
    return script(folder / "sftp-server", f"{before}\nexec {SFTP_SERVER} {' '.join(flags)}")


def children(pid, name):
    """The running processes of that name whose parent is `pid`."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        if _status(process.name)[:2] == (name, pid):
            found.append(int(process.name))
    return found


def is_running(pid):
    return _status(pid) != ()


def _status(pid):
    try:
        head, _, tail = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")
    except OSError:
        return ()
    state, parent, *_ = tail.split()
    return () if state == "Z" else (head.partition("(")[2], int(parent))


class _Server:
    """`rclone serve`, with the files that it serves in `files`.

    It caches listings, so change them only through it. With the cache off it spins.
    """

    def __init__(self, folder):
        self.folder = Path(folder)
        self.files = self.folder / "files"
        self.files.mkdir(parents=True)
        self.port = free_port()

    def __enter__(self):
        command = [program("rclone"), "serve", *self.arguments(), self.files, "--config="]
        command += [f"--addr=127.0.0.1:{self.port}"]
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                command, env={"HOME": str(self.folder)}, stdout=log, stderr=log
            )
        wait_for(self._listens)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def _listens(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class WebDav(_Server):
    def arguments(self):
        return ["webdav"]

    def remote(self, name, port=None, **settings):
        """A section of rclone's config."""
        url = f"http://127.0.0.1:{port or self.port}"
        settings = {"type": "webdav", "url": url, **settings}
        return f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in settings.items())


class Ssh(_Server):
    """For the real `ssh`, with a config, a key and known hosts that are not the user's."""

    def __init__(self, folder):
        super().__init__(folder)
        self.key, self.host_key = self.folder / "key", self.folder / "host-key"
        for path in (self.key, self.host_key):
            make_key(path)
        self.known_hosts = self.folder / "known_hosts"
        self.known_hosts.write_text(f"server {Path(f'{self.host_key}.pub').read_text()}")

    def arguments(self):
        return ["sftp", f"--key={self.host_key}", f"--authorized-keys={self.key}.pub"]

    def command(self, folder=None, **options):
        """An `ssh_command`. Its config is written into `folder`."""
        options = {
            "HostName": "127.0.0.1",
            "Port": self.port,
            "HostKeyAlias": "server",
            "IdentityFile": self.key,
            "IdentitiesOnly": "yes",
            "IdentityAgent": "none",
            "UserKnownHostsFile": self.known_hosts,
            "GlobalKnownHostsFile": os.devnull,
            **options,
        }
        config = (folder or self.folder) / "ssh_config"
        config.write_text("".join(f'{key} "{value}"\n' for key, value in options.items()))
        return shlex.join(["ssh", "-F", str(config)])

    def location(self, path, folder=None, timeout=10.0, **options):
        command = self.command(folder, **options)
        return Location(f"sftp://nas/{path}", "nas", timeout=timeout, ssh_command=command)

    def url(self, path, folder=None, host="nas", **options):
        return f"sftp://{host}/{path}?ssh_command={quote(self.command(folder, **options))}"


def make_key(path, passphrase=""):
    command = ["ssh-keygen", "-q", "-t", "ed25519", "-a", "1", "-N", passphrase, "-f", path]
    subprocess.run(command, check=True, timeout=60)

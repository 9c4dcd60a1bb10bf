import itertools
import os

import pytest

from keylessfs.backends import Location, connect
from tests.remotes.servers import Ssh, WebDav
from tests.s3.proxy import Proxy
from tests.s3.rclone import RcloneServer
from tests.s3.server import ENVIRONMENT, Server

_prefixes = (f"test{number}" for number in itertools.count())


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path_factory):
    """None of the user's own credentials, endpoints or proxies."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "BOTO_", "RCLONE_", "SSH_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
    monkeypatch.setenv("BOTO_CONFIG", os.devnull)


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("seaweedfs"), ["vault", "versioned"]) as server:
        yield server


@pytest.fixture(scope="package")
def rclone_server(tmp_path_factory):
    with RcloneServer(tmp_path_factory.mktemp("rclone")) as server:
        yield server


@pytest.fixture
def rclone_bucket(rclone_server):
    return connect(rclone_server.location("vault", next(_prefixes)))


@pytest.fixture
def proxy(server):
    with Proxy(server.port) as proxy:
        yield proxy


@pytest.fixture
def open_bucket(server, proxy):
    """Connects through the proxy, to a prefix that no other test uses."""
    opened = []
    fresh = next(_prefixes)

    def open_bucket(bucket="vault", prefix="", **settings):
        settings = {"endpoint": proxy.endpoint, **settings}
        opened.append(connect(server.location(bucket, f"{fresh}/{prefix}", **settings)))
        return opened[-1]

    yield open_bucket
    for backend in opened:
        backend.close()


@pytest.fixture(scope="package")
def ssh(tmp_path_factory):
    with Ssh(tmp_path_factory.mktemp("ssh")) as server:
        yield server


@pytest.fixture(scope="package")
def webdav(tmp_path_factory):
    with WebDav(tmp_path_factory.mktemp("webdav")) as server:
        yield server


@pytest.fixture
def fresh():
    """A folder's name that no other test uses on a server."""
    return next(_prefixes)


@pytest.fixture
def open_remote(monkeypatch, tmp_path_factory):
    """Connects to a path of the remote `cloud`, which this config of rclone's defines."""

    def open_remote(config, path, **settings):
        file = tmp_path_factory.mktemp("rclone") / "rclone.conf"
        file.write_text(config)
        monkeypatch.setenv("RCLONE_CONFIG", str(file))
        return connect(Location(f"rclone:cloud:{path}", "cloud", **settings))

    return open_remote


async def ready(backend):
    await backend.create()
    await backend.prepare(["data", "commits"])
    return backend


async def listed(backend, folder):
    return sorted([name async for page in backend.list(folder) for name in page])

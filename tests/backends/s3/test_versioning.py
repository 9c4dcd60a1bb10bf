"""What a versioned bucket keeps of deleted objects is listed and destroyed, and nothing else."""

import pytest

from keylessfs.backends import BackendError
from keylessfs.backends.s3 import versioning
from keylessfs.store.connection import Connection
from keylessfs.volume.maintenance.old_versions import purge
from tests.backends.conftest import listed


@pytest.fixture
def backend(open_bucket, server):
    server.set_versioning("versioned", "Enabled")
    return open_bucket("versioned", "a b+c")


def kept(server, backend):
    prefix = backend.location.url.removeprefix("s3://versioned/") + "/"
    return [key.removeprefix(prefix) for key, _ in server.versions("versioned", prefix)]


async def purge_data(backend):
    await purge(Connection(backend), ["data"], lambda name: name != "data/foreign")


@pytest.mark.parametrize("status", ["Enabled", "Suspended"])
@pytest.mark.parametrize("page", [3, 1000])
async def test_only_the_versions_of_deleted_objects_go(backend, server, monkeypatch, status, page):
    monkeypatch.setattr(versioning, "PAGE", page)
    gone = [f"data/{letter}" for letter in "acdegh"]
    for name in [*gone, *gone[:3], "data/b", "data/foreign", "commits/a"]:
        await backend.put(name, b"old")
    server.set_versioning("versioned", status)
    await backend.put("data/b", b"new")
    await backend.delete([*gone, "data/foreign", "commits/a"])
    assert set(gone) < set(kept(server, backend))
    await purge_data(backend)
    assert kept(server, backend) == ["commits/a", "data/b", "data/b", "data/foreign"]
    assert await listed(backend, "data") == ["data/b"]
    assert await backend.get("data/b", 0, 9) == b"new"


async def test_a_bucket_that_was_never_versioned_needs_no_more_permissions(open_bucket, proxy):
    await purge_data(open_bucket())
    assert [request.target for request in proxy.requests()] == ["/vault?versioning="]


async def test_an_object_in_use_is_spared_though_the_server_calls_it_old(open_bucket, proxy):
    backend = open_bucket()
    await backend.put("data/a", b"x")
    key = backend.location.url.removeprefix("s3://vault/") + "/data/a"
    entry = f"<Version><Key>{key}</Key><VersionId>null</VersionId><IsLatest>false</IsLatest>"
    entry += "</Version><IsTruncated>false</IsTruncated>"
    body = f"<ListVersionsResult>{entry}</ListVersionsResult>"
    proxy.fail(403, "AccessDenied", match="versioning=")
    proxy.fail(200, body=body, match="versions=")
    await purge_data(backend)
    assert any("versions=" in request.target for request in proxy.requests())
    assert await backend.get("data/a", 0, 1) == b"x"


@pytest.mark.parametrize(
    ("match", "status", "code", "message"),
    [
        ("versions=", 403, "AccessDenied", "s3:ListBucketVersions"),
        ("versions=", 501, "NotImplemented", "HTTP 501"),
        ("versionId=", 403, "AccessDenied", "s3:DeleteObjectVersion"),
        ("versionId=", 204, "", "keeps old versions"),
    ],
)
async def test_versions_that_remain_are_reported(backend, proxy, match, status, code, message):
    await backend.put("data/a", b"x")
    await backend.delete(["data/a"])
    proxy.fail(status, code, match=match, times=100)
    conn = Connection(backend)
    with pytest.raises(BackendError, match=message):
        await purge(conn, ["data"], bool)
    assert conn.fault is None

"""Commands that retire a sharing leave no old version of it, or say that they have."""

import pytest

from keylessfs.store.records import FOLDERS
from tests.s3.proxy import Proxy
from tests.s3.server import Server


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


def create(scratch, server, prefix, *options, **settings):
    server.set_versioning("vault", "Enabled")
    bucket = server.config("vault", prefix, name="bucket", **settings)
    scratch.config.write_text(scratch.config_of("abc").read_text() + bucket)
    scratch.run("init", scratch.config, *options)


def stored(server, prefix, *folders):
    """The objects of which any version can be read."""
    return {key for folder in folders for key, _ in server.versions("vault", f"{prefix}/{folder}")}


@pytest.mark.parametrize(
    ("status", "command", "scheme", "folders"),
    [
        ("Enabled", ["refresh"], "perfect", ["anchors", "commits", "data"]),
        ("Suspended", ["replace", "a", "d"], "compact", ["anchors", "commits"]),
    ],
)
def test_no_version_of_the_old_sharing_is_left(scratch, server, status, command, scheme, folders):
    create(scratch, server, scheme, "--scheme", scheme)
    (scratch.folder / "file").write_text("content")
    scratch.run("put", scratch.config, scratch.folder / "file", "/file")
    server.set_versioning("vault", status)
    old = stored(server, scheme, *folders)
    assert "kept" not in scratch.run(command[0], scratch.config, *command[1:]).stderr
    assert old and not old & stored(server, scheme, *folders)
    scratch.run("fsck", scratch.config)


def test_versions_that_may_not_be_deleted_are_named_and_go_with_the_next_refresh(scratch, server):
    with Proxy(server.port) as proxy:
        create(scratch, server, "denied", endpoint=proxy.endpoint)
        old = stored(server, "denied", "anchors")
        proxy.fail(403, "AccessDenied", match="versionId=", times=100)
        said = " ".join(scratch.run("refresh", scratch.config, expect=1).stderr.split())
        assert "bucket: old versions may remain" in said and "s3:DeleteObjectVersion" in said
        assert old < stored(server, "denied", "anchors")
        proxy.clear()
        scratch.run("refresh", scratch.config)
        assert not old & stored(server, "denied", "anchors")


@pytest.mark.parametrize(
    ("command", "folders"),
    [(["replace", "bucket", "d"], ["anchors"]), (["reshape", "--remove", "bucket"], FOLDERS)],
)
def test_a_bucket_that_leaves_keeps_no_version_of_what_it_loses(scratch, server, command, folders):
    create(scratch, server, command[0])
    assert stored(server, command[0], *folders)
    scratch.run(command[0], scratch.config, *command[1:])
    assert not stored(server, command[0], *folders)


def test_a_purge_leaves_no_version_of_a_pack_with_deleted_data(scratch, server):
    create(scratch, server, "purged")
    (scratch.folder / "file").write_text("secret")
    scratch.run("put", scratch.config, scratch.folder / "file", "/file")
    old = stored(server, "purged", "data", "commits")
    (scratch.folder / "file").write_text("redacted")
    scratch.run("put", scratch.config, scratch.folder / "file", "/file")
    scratch.run("gc", scratch.config)
    assert old and old < stored(server, "purged", "data", "commits")
    assert not scratch.run("gc", scratch.config, "--purge").stderr
    assert not old & stored(server, "purged", "data", "commits")

"""What cloud providers do, played by a proxy before a real WebDAV server."""

import re

import pytest
import trio

from keylessfs.backends import BackendError, Full, Missing, Transient
from keylessfs.backends.base import Denied, Unreachable
from keylessfs.backends.rclone.address import parse
from keylessfs.backends.rclone.providers import DEFAULTS, identify
from keylessfs.backends.rclone.refusals import NameTaken, explain
from tests.backends.conftest import listed, ready
from tests.remotes.proxy import Provider
from tests.s3.server import ACCESS_KEY, SECRET_KEY, Server

ADDRESS = parse("rclone:cloud:vault")


@pytest.fixture
def provider(webdav):
    with Provider(webdav.port) as provider:
        yield provider


@pytest.fixture
async def backend(webdav, provider, open_remote, fresh):
    return await ready(open_remote(webdav.remote("cloud", provider.port), fresh, timeout=0.5))


def refusing(refused, *answers):
    """Each answer once, to requests of that method."""
    left = list(answers)
    return lambda method: left.pop() if method == refused and left else None


def response_for(name):
    return rb"<D:response><D:href>[^<]*/%s/?</D:href>.*?</D:response>" % name


async def test_a_rate_limit_is_waited_out(backend, provider):
    provider.refuse = refusing("PUT", (429, b"slow down"), (429, b"slow down"))
    await backend.put("data/a", b"1")
    assert provider.refuse("PUT") is None
    assert await backend.get("data/a", 0, 9) == b"1"


async def test_a_put_over_quota_is_full_and_spares_the_old_object(backend, provider):
    await backend.put("data/a", b"old")
    provider.refuse = refusing("PUT", *[(507, b"")] * 9)
    with pytest.raises(Full, match="trash"):
        await backend.put("data/a", b"new")
    assert await backend.get("data/a", 0, 9) == b"old"


async def test_an_upload_has_no_name_until_it_is_whole(backend, provider):
    provider.refuse = refusing("MOVE", (403, b""))
    with pytest.raises(BackendError, match="access denied"):
        await backend.put("data/a", b"1")
    assert await listed(backend, "data") == []


async def test_an_object_is_replaced_where_a_rename_wont_overwrite(backend, provider):
    await backend.put("data/a", b"old")
    provider.refuse = refusing("MOVE", (412, b""))
    await backend.put("data/a", b"new")
    assert await backend.get("data/a", 0, 9) == b"new"


async def test_a_provider_that_fails_has_not_lost_the_object(backend, provider):
    await backend.put("data/a", b"1")
    for method in ("GET", "PROPFIND"):
        provider.refuse = refusing(method, *[(401, b"")] * 99)
        with pytest.raises(BackendError) as caught:
            await backend.get("data/a", 0, 1)
        assert not isinstance(caught.value, Missing)


async def test_a_listing_that_lags_is_not_believed(backend, provider):
    await backend.put("commits/new", b"1")

    def lagging(method, body):
        is_listing = body.count(b"<D:response>") > 1
        return re.sub(response_for(b"new"), b"", body) if is_listing else body

    provider.rewrite = lagging
    with pytest.raises(Transient, match="lag"):
        await listed(backend, "commits")


async def test_twin_files_are_listed_once_and_twin_folders_refused(backend, provider, caplog):
    await backend.put("data/abc", b"1")
    provider.rewrite = lambda _, body: re.sub(response_for(b"abc"), rb"\g<0>\g<0>", body)
    assert await listed(backend, "data") == ["data/abc"]
    assert "rclone dedupe" in caplog.text
    provider.rewrite = lambda _, body: re.sub(response_for(b"a"), rb"\g<0>\g<0>", body)
    with pytest.raises(BackendError, match="two folders called a; run `rclone dedupe"):
        await listed(backend, "data")


async def test_a_versioned_bucket_behind_rclone_is_said_to_keep_shares(open_remote, tmp_path):
    with Server(tmp_path) as server:
        backend = open_remote(
            f"[cloud]\ntype = s3\nprovider = SeaweedFS\nendpoint = {server.endpoint}\n"
            f"access_key_id = {ACCESS_KEY}\nsecret_access_key = {SECRET_KEY}\n",
            "vault/shares",
        )
        assert not await backend.keeps_deleted()
        await trio.to_thread.run_sync(server.set_versioning, "vault", "Enabled")
        assert "versioned" in (await backend.keeps_deleted())[0]


class Configured:
    """Answers as an rclone with these remotes would, without asking any provider."""

    def __init__(self, **remotes):
        self._remotes = remotes

    async def call(self, method, name=None, **_):
        answers = {"operations/fsinfo": {"Features": {"Move": True}}, "config/paths": {}}
        return dict(self._remotes[name]) if method == "config/get" else answers[method]


@pytest.mark.parametrize(
    ("settings", "variables", "kept"),
    [
        ({"type": "drive"}, {}, False),
        ({"type": "drive"}, {"RCLONE_DRIVE_USE_TRASH": "true"}, True),
        ({"type": "dropbox"}, {}, True),
        ({"type": "onedrive"}, {}, True),
        ({"type": "onedrive", "hard_delete": "true"}, {}, False),
        ({"type": "webdav", "vendor": "nextcloud"}, {}, True),
        ({"type": "azureblob"}, {}, True),
        ({"type": "sftp"}, {}, False),
    ],
)
async def test_a_trash_is_known_even_behind_another_remote(settings, variables, kept):
    client = Configured(cloud={"type": "crypt", "remote": "inner:x"}, inner=settings)
    assert bool((await identify(client, ADDRESS, DEFAULTS | variables)).keeps_deleted) is kept


async def test_a_remote_that_caches_listings_is_refused():
    client = Configured(cloud={"type": "cache", "remote": "inner:"}, inner={"type": "drive"})
    with pytest.raises(BackendError, match="name the remote that it wraps"):
        await identify(client, ADDRESS, DEFAULTS)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("object not found", Missing),
        ("googleapi: Error 403: User Rate Limit Exceeded, userRateLimitExceeded", Transient),
        ("googleapi: Error 403: Quota exceeded for 'Queries per minute'", Transient),
        ("googleapi: Error 403: The quota has been exceeded., storageQuotaExceeded", Full),
        ("upload failed: path/insufficient_space/..", Full),
        ("upload failed: too_many_write_operations/.", Transient),
        ("quotaLimitReached: Insufficient Space Available", Full),
        ('Put "https://host/429?key=s3cret": dial tcp: connection refused', Unreachable),
        ("rename a b: file already exists", NameTaken),
        ("couldn't fetch token: invalid_grant", Denied),
        ('Get "https://host/?key=s3cret": something new', BackendError),
    ],
)
def test_a_providers_words_are_given_their_meaning_and_no_address_is_repeated(text, kind):
    error = explain(text, ADDRESS)
    assert type(error) is kind and "s3cret" not in str(error)

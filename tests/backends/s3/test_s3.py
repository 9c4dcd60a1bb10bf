"""A real server behind a proxy that misbehaves."""

import random
from contextlib import suppress
from email.utils import formatdate
from functools import partial

import pytest
import trio

from keylessfs.backends import BackendError, Full, Missing, Transient, connect, prove
from keylessfs.backends.base import Denied, Unreachable
from keylessfs.backends.wrappers.retry import Stalled
from tests.backends.conftest import listed
from tests.s3.proxy import ProxyProcess
from tests.s3.server import Server

CONTENT = random.Random(3).randbytes(300_000)


def calls(backend):
    return [
        lambda: backend.put("data/a", CONTENT),
        lambda: backend.get("data/a", 0, len(CONTENT)),
        lambda: backend.size("data/a"),
        lambda: listed(backend, "data"),
        lambda: backend.delete(["data/b", "data/c"]),
    ]


async def refused(call, message, kind=BackendError):
    with pytest.raises(BackendError, match=message) as caught:
        await call()
    assert type(caught.value) is kind


@pytest.mark.parametrize(
    "fault", [(429, ""), (500, "InternalError"), (503, "SlowDown"), (400, "RequestTimeout"), "cut"]
)
async def test_a_passing_fault_costs_one_more_request(open_bucket, proxy, fault):
    results = []
    for call in calls(open_bucket()):
        proxy.cut() if fault == "cut" else proxy.fail(*fault)
        results.append(await call())
    assert results == [None, CONTENT, len(CONTENT), ["data/a"], None]
    assert len(proxy.requests()) == 10


async def test_a_server_that_stays_busy_is_given_up(open_bucket, proxy):
    proxy.fail(503, "SlowDown", times=1000)
    await refused(lambda: open_bucket(timeout=0.5).size("data/a"), "503 SlowDown", Transient)
    assert len(proxy.requests()) <= 8


async def test_a_missing_bucket_is_named_and_is_never_a_missing_object(open_bucket, proxy):
    backend = open_bucket("absent")
    proxy.fail(404, "NoSuchBucket")  # the put, for which SeaweedFS would make the bucket
    for call in [*calls(backend), lambda: backend.prepare(["data"]), backend.cautions]:
        await refused(call, "no such bucket")
    assert len(proxy.requests()) == 7


@pytest.mark.parametrize(
    ("status", "code", "headers", "message", "kind"),
    [
        (404, "", {}, "HTTP 404", BackendError),
        (403, "AccessDenied", {}, "access denied", Denied),
        (403, "RequestTimeTooSkewed", {}, "clock", BackendError),
        (403, "AccessDenied", {"Date": formatdate(1e9, usegmt=True)}, "clock", BackendError),
        (301, "", {"x-amz-bucket-region": "eu-west-1"}, 'set region = "eu-west-1"', BackendError),
        (307, "", {"Location": "/vault/elsewhere"}, "wrong region", BackendError),
        (403, "QuotaExceeded", {}, "no space", Full),
        (507, "XMinioStorageFull", {}, "no space", Full),
    ],
)
async def test_a_refusal_is_named_at_once(open_bucket, proxy, status, code, headers, message, kind):
    proxy.fail(status, code, times=1000, headers=headers)
    for call in calls(open_bucket(region="us-west-2")):
        await refused(call, message, kind)
    assert len(proxy.requests()) == 5


async def test_without_a_region_the_servers_is_learnt_once(open_bucket, proxy):
    body = "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-north-1</Region></Error>"
    proxy.fail(400, body=body, match="/us-east-1/s3/", times=1000)
    backend = open_bucket()
    await backend.put("data/a", b"x")
    assert await backend.size("data/a") == 1
    assert len(proxy.requests()) == 3


@pytest.mark.parametrize(
    "body",
    [
        "<html>Sign in to this network</html>",
        "<ListBucketResult><IsTruncated>false</IsTruncated><Contents>",
        "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>",
        "<ListBucketResult/>",
        "<ListBucketResult><IsTruncated>true</IsTruncated>"
        "<NextContinuationToken>same</NextContinuationToken></ListBucketResult>",
        '<!DOCTYPE a [<!ENTITY no "false">]>'
        "<ListBucketResult><IsTruncated>&no;</IsTruncated></ListBucketResult>",
    ],
)
async def test_nonsense_is_not_taken_for_an_empty_folder_or_a_success(open_bucket, proxy, body):
    backend = open_bucket().backend
    proxy.fail(200, body=body, times=1000)
    put, _, _, list_, delete = calls(backend)
    for call in (put, list_, delete):
        with pytest.raises(BackendError) as caught:
            await call()
        assert not isinstance(caught.value, Missing)


async def test_a_range_is_checked_and_may_be_ignored_by_the_server(open_bucket, proxy):
    backend = open_bucket()
    proxy.fail(200, body="0123456789")
    assert await backend.get("data/a", 2, 3) == b"234"
    for sent in ("bytes 0-2/10", "bytes 2-3/10"):
        proxy.fail(206, body="012", headers={"Content-Range": sent})
        await refused(lambda: backend.get("data/a", 2, 3), "another range")


async def test_a_range_that_comes_with_the_status_200_is_read_rightly(open_bucket, proxy):
    backend = open_bucket()
    for body, sent in [("234", "2-4"), ("0123456789", "0-9")]:
        proxy.fail(200, body=body, headers={"Content-Range": f"bytes {sent}/10"})
        assert await backend.get("data/a", 2, 3) == b"234"
    proxy.fail(200, body="0", headers={"Content-Range": "bytes 0-0/10"})
    assert await backend.size("data/a") == 10
    proxy.fail(200, body="345", headers={"Content-Range": "bytes 3-5/10"})
    await refused(lambda: backend.get("data/a", 2, 3), "another range")


@pytest.mark.parametrize(
    "words",
    [
        "Forbidden: Bucket size quota is reached, maximum total size of objects: 1000",
        "Forbidden: Object quota is reached, maximum objects for this bucket: 10",
        "Cannot upload files, storage cap exceeded.",
    ],
)
async def test_a_quota_that_is_reported_as_a_denial_means_full(open_bucket, proxy, words):
    body = f"<Error><Code>AccessDenied</Code><Message>{words}</Message></Error>"
    proxy.fail(403, body=body, times=2)
    backend = open_bucket()
    await refused(lambda: backend.put("data/a", CONTENT), "no space", Full)
    await refused(lambda: backend.size("data/a"), "access denied", Denied)


@pytest.mark.parametrize("which", range(5), ids=["put", "get", "size", "list", "delete"])
async def test_connections_that_died_in_silence_cost_one_retry(open_bucket, proxy, which):
    backend = open_bucket(timeout=1)
    proxy.set_delay(0.1)
    async with trio.open_nursery() as nursery:
        for letter in "abcde":
            nursery.start_soon(backend.put, f"data/{letter}", CONTENT)
    proxy.set_delay(0)
    proxy.forget_connections()
    proxy.clear()
    await calls(backend)[which]()
    assert await backend.get("data/a", 0, len(CONTENT)) == CONTENT
    dead, *alive = [request.connection for request in proxy.requests()]
    assert alive == [alive[0]] * 2 != [dead] * 2


async def test_no_request_carries_a_checksum_header(open_bucket, proxy):
    for spelling in ("checksum", "Checksum", "aws-chunked"):
        proxy.fail(400, "InvalidArgument", match=spelling, times=100)
    for call in calls(open_bucket()):
        await call()
    assert len(proxy.requests()) == 5


async def test_a_batch_delete_that_fails_for_one_key_fails(open_bucket, proxy):
    backend = open_bucket()
    result = "<DeleteResult><Error><Key>k</Key><Code>{}</Code></Error></DeleteResult>"
    proxy.fail(200, body=result.format("InternalError"))
    proxy.fail(200, body=result.format("AccessDenied"))
    await refused(lambda: backend.delete(["data/a", "data/b"]), "access denied", Denied)
    assert len(proxy.requests()) == 2


async def test_a_store_without_batch_deletes_gets_single_ones(open_bucket, proxy):
    backend = open_bucket()
    for name in "abcde":
        await backend.put(f"data/{name}", b"x")
    proxy.fail(501, "NotImplemented", match="POST ", times=1000)
    await backend.delete(["data/a", "data/b", "data/z"])
    await backend.delete(["data/c", "data/d"])
    assert await listed(backend, "data") == ["data/e"]
    assert [request.method for request in proxy.requests()].count("POST") == 1


async def test_an_awkward_prefix_works_and_foreign_keys_are_ignored(open_bucket, server):
    backend = open_bucket(prefix="a b+c&d=é%20<e>")
    for name in ("data/a", "data/b", "data/c"):
        await backend.put(name, b"x")
    await backend.delete(["data/b", "data/c"])
    path = backend.location.url.split("/")[3] + "/a%20b%2Bc%26d%3D%C3%A9%2520%3Ce%3E/data"
    assert server.request("GET", f"/vault/{path}/a") == (200, b"x")
    for foreign in ("README.txt", "nested/a"):
        assert server.request("PUT", f"/vault/{path}/{foreign}", b"x")[0] == 200
    assert await listed(backend, "data") == ["data/a"]


async def test_requests_run_side_by_side_on_a_bounded_pool(open_bucket, server):
    with ProxyProcess(server.port) as proxy:
        backend = open_bucket(endpoint=proxy.endpoint)
        await backend.put("data/a", CONTENT)
        for call in calls(backend):
            await call()
        assert len({request.connection for request in proxy.requests()}) == 1
        proxy.set_delay(0.2)
        async with trio.open_nursery() as nursery:
            for _ in range(80):
                nursery.start_soon(backend.size, "data/a")
        assert 8 < len({request.connection for request in proxy.requests()}) <= 32


async def test_a_versioned_bucket_earns_a_caution(open_bucket, server, proxy):
    for status, words in [("Enabled", "is versioned, so"), ("Suspended", "is suspended, so")]:
        server.set_versioning("versioned", status)
        [caution] = await open_bucket("versioned").cautions()
        assert words in caution
    proxy.fail(403, "AccessDenied")
    [caution] = await open_bucket().cautions()
    assert "cannot tell" in caution
    proxy.fail(501, "NotImplemented")
    assert not await open_bucket().cautions()


async def test_the_proof_names_the_permission_that_is_lacking(open_bucket, proxy):
    proxy.fail(403, "AccessDenied", match="DELETE ")
    backend = open_bucket()
    await refused(lambda: prove(backend), "cannot delete: .*access denied")
    assert await listed(backend, "keylessprobe") == []


async def test_a_server_that_hangs_or_dies_is_used_again_on_its_return(tmp_path):
    with Server(tmp_path) as server:
        backend = connect(server.location("vault", timeout=30))
        await backend.put("data/a", CONTENT)
        server.pause()
        impatient = connect(server.location("vault", timeout=0.2))
        await refused(lambda: impatient.size("data/a"), "no answer", Stalled)
        server.kill()
        await refused(lambda: backend.size("data/a"), "connection refused", Unreachable)
        server.start()
        assert await backend.get("data/a", 0, len(CONTENT)) == CONTENT
        backend.close()


@pytest.mark.parametrize("size", [b"-1", b"-5", b"f" * 40])
async def test_a_chunk_of_impossible_size_is_not_read_without_end(open_bucket, size):
    sent = 0

    async def flood(stream):
        nonlocal sent
        await stream.receive_some()
        with suppress(trio.BrokenResourceError):
            await stream.send_all(
                b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%s\r\n" % size
            )
            for _ in range(200):
                await stream.send_all(bytes(1 << 20))
                sent += 1

    async with trio.open_nursery() as nursery:
        (listener,) = await nursery.start(partial(trio.serve_tcp, flood, 0, host="127.0.0.1"))
        backend = open_bucket(endpoint=f"http://127.0.0.1:{listener.socket.getsockname()[1]}")
        with suppress(BackendError):
            assert len(await backend.get("data/a", 0, 100)) <= 100
        nursery.cancel_scope.cancel()
    assert sent < 50

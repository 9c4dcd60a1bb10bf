"""Slow transfers show their progress, and cancelled ones stop."""

import socket
from contextlib import asynccontextmanager, suppress
from functools import partial

import pytest
import trio

from keylessfs.backends import Full

SLICE = 16 << 10
STORED = b"HTTP/1.1 200 OK\r\nETag: 1\r\nContent-Length: 0\r\n\r\n"


@asynccontextmanager
async def serving(handler):
    """The endpoint of a server whose small buffer hides as little as a real line's."""
    async with trio.open_nursery() as nursery:
        (listener,) = await nursery.start(partial(trio.serve_tcp, handler, 0, host="127.0.0.1"))
        listener.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SLICE)
        yield f"http://127.0.0.1:{listener.socket.getsockname()[1]}"
        nursery.cancel_scope.cancel()


async def test_a_slow_upload_is_counted_as_it_moves_and_outlasts_the_timeout(open_bucket):
    size, seen = 40 * SLICE, []

    async def sip(stream):
        taken = len((await stream.receive_some(SLICE)).partition(b"\r\n\r\n")[2])
        while taken < size:
            await trio.sleep(0.04)
            taken += len(await stream.receive_some(SLICE))
            seen.append(abs(backend.traffic.sent - taken))
        await stream.send_all(STORED)

    async with serving(sip) as endpoint:
        backend = open_bucket(endpoint=endpoint, timeout=1)
        await backend.put("data/a", bytes(size))
    assert backend.traffic.sent == size
    assert max(seen) < size / 2


async def test_a_slow_download_is_counted_as_it_moves(open_bucket):
    async def drip(stream):
        await stream.receive_some()
        await stream.send_all(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (5 * SLICE))
        for count in range(1, 6):
            await stream.send_all(bytes(SLICE))
            while backend.traffic.received < count * SLICE:
                await trio.sleep(0.01)

    async with serving(drip) as endpoint:
        backend = open_bucket(endpoint=endpoint)
        assert await backend.get("data/a", 0, 1 << 20) == bytes(5 * SLICE)


async def test_a_refusal_that_comes_before_the_body_has_gone_is_heard(open_bucket):
    async def refuse(stream):
        await stream.receive_some()
        await stream.send_all(b"HTTP/1.1 507 Full\r\nContent-Length: 0\r\n\r\n")

    async with serving(refuse) as endpoint:
        with pytest.raises(Full):
            await open_bucket(endpoint=endpoint).put("data/a", bytes(8 << 20))


async def test_a_cancelled_upload_leaves_the_line(open_bucket):
    scope, ended, taken = trio.CancelScope(), trio.Event(), []

    async def sip(stream):
        with suppress(trio.BrokenResourceError):
            async for piece in stream:
                taken.append(len(piece))
                if len(taken) == 3:
                    scope.cancel()
                await trio.sleep(0.02)
        ended.set()

    async with serving(sip) as endpoint:
        with scope:
            await open_bucket(endpoint=endpoint).put("data/a", bytes(8 << 20))
        await ended.wait()
    assert sum(taken) < 1 << 20


async def test_a_cancelled_download_leaves_the_line(open_bucket):
    scope, ended = trio.CancelScope(), trio.Event()

    async def drip(stream):
        await stream.receive_some()
        await stream.send_all(b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\nsome")
        scope.cancel()
        with suppress(trio.BrokenResourceError):
            await stream.receive_some()
        ended.set()

    async with serving(drip) as endpoint:
        with scope:
            await open_bucket(endpoint=endpoint, timeout=600).get("data/a", 0, 1 << 20)
        with trio.fail_after(20):
            await ended.wait()
    assert scope.cancelled_caught

"""A command believes only the very process that holds the lease, and only about its own mount."""

import os
import socket
import subprocess
from contextlib import contextmanager

import pytest
import trio
from msgspec.structs import replace

from keylessfs.control.client import reach
from keylessfs.control.protocol import new_address
from keylessfs.volume.holder import Process
from tests.real import Volume, contents

SCRATCH_USER = 54321
ME = Process().describe()


@contextmanager
def listening_as(user, address):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("\0" + address)
        own = os.geteuid()
        os.seteuid(user)
        try:
            listener.listen()
        finally:
            os.seteuid(own)
        yield trio.socket.from_stdlib_socket(listener)


async def is_believed(holder, user, folder):
    address = new_address(str(folder))

    async def greet(listener):
        connection, _ = await listener.accept()
        with connection:
            await connection.send(b'{"mountpoint": "/", "urls": []}\n')

    with listening_as(user, address) as listener, trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(greet, listener)
            async with reach(address, holder.is_peer) as daemon:
                nursery.cancel_scope.cancel()
                return daemon is not None


@pytest.mark.parametrize("holder", [ME, replace(ME, uid=None)], ids=["with uid", "without"])
class TestTheListener:
    async def test_is_believed_if_it_holds_the_lease(self, holder, tmp_path):
        assert await is_believed(holder, os.geteuid(), tmp_path)

    @pytest.mark.parametrize("started", ["1", ""])
    async def test_is_not_believed_for_having_the_same_pid(self, holder, tmp_path, started):
        assert not await is_believed(replace(holder, started=started), os.geteuid(), tmp_path)

    @pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
    async def test_is_not_believed_if_it_is_another_user(self, holder, tmp_path):
        assert not await is_believed(holder, SCRATCH_USER, tmp_path)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount one volume over another")
def test_put_does_not_write_to_another_volume_that_covers_the_mount(volume):
    other = Volume(volume.folder / "other").init(backends=3)
    try:
        mount, cover = volume.start(), other.start()
        subprocess.run(["mount", "--bind", cover.path, mount.path], check=True, timeout=60)
        try:
            refusal = volume.run("put", volume.config, volume.config, "file", expect=1).stderr
        finally:
            subprocess.run(["umount", "-il", mount.path], check=True, timeout=60)
        assert "another mount is there" in refusal
        assert contents(cover.path) == {}
    finally:
        other.close()

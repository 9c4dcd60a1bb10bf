"""get and put: where a copy goes, by the rules of cp."""

import os
import stat
from collections.abc import Iterator
from contextlib import closing, contextmanager

from keylessfs.config import Config
from keylessfs.errors import Error, UsageError
from keylessfs.files import opening, paths
from keylessfs.files.commands import streams
from keylessfs.files.commands.inbox_sender import sending
from keylessfs.files.copying import Complain, Copy, reason
from keylessfs.files.folder import Sink, new_entry
from keylessfs.files.local import LocalFolder
from keylessfs.progress import Progress
from keylessfs.upkeep.directories import look_at_each
from keylessfs.upkeep.inbox.records import TOP, Address
from keylessfs.volume.volume import Wait


@contextmanager
def about(path: bytes) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Error(f"{os.fsdecode(path)}: {reason(error)}") from None


def _own_name(path: bytes) -> bytes:
    """The name that a source takes in a directory: "." if only its contents go there."""
    name = os.path.basename(path.rstrip(b"/"))
    return name if paths.is_name(name) else b"."


async def get(
    config: Config,
    path: bytes,
    local: bytes,
    snapshot: str | None,
    complain: Complain,
    progress: Progress,
) -> None:
    with about(local):
        streaming = streams.can_pour(local)
    async with opening.reading(config, snapshot) as reader:
        root = reader.root
        with about(path):
            follow = streaming or path.endswith((b"/", b"/."))
            names, entry = await paths.existing(root, path, follow=follow)
        async with paths.inside(root, names[:-1]) as source:
            if streaming:
                if not entry.is_file:
                    raise Error(f"{os.fsdecode(path)} is no regular file, so it can't be streamed")
                with about(b"copying %s to %s" % (path, local)):
                    await streams.pour(source.pieces(names[-1]), local, entry.size, progress)
                return
            with about(local):
                if os.path.isdir(local) or (local.endswith(b"/") and not entry.is_folder):
                    folder, new = local, _own_name(path)
                else:
                    folder, new = os.path.split(local.rstrip(b"/"))
                os.makedirs(folder or b".", exist_ok=True)
                top = LocalFolder.at(folder or b".")
            with closing(top):
                await Copy(top, complain, progress).run(source, paths.last(names), new, path)


async def identities_of_backends(config: Config) -> set[tuple[int, int]]:
    return {(x.st_dev, x.st_ino) for x in (await look_at_each(config, os.stat)).values()}


async def put(
    config: Config,
    local: bytes,
    path: bytes,
    complain: Complain,
    progress: Progress,
    wait: Wait | None = None,
) -> bool:
    """Gives whether it went to the inbox."""
    descriptor = streams.descriptor_of(local, streams.STDIN)
    streaming = descriptor is not None
    own = b"" if streaming else _own_name(local)
    with about(local):
        # A descriptor that is closed now would be one of the volume's own by the time it is read.
        found = os.lstat(local) if descriptor is None else os.fstat(descriptor)
    is_folder = not streaming and stat.S_ISDIR(found.st_mode)
    into = path.endswith((b"/", b"/.")) and not is_folder
    if streaming and (into or not paths.split(path)):
        raise UsageError("a stream has no name. Give the whole path of the file to write.")

    async def copy(top: Sink, new: bytes) -> None:
        job = Copy(top, complain, progress)
        if descriptor is not None:
            with about(path):
                await job.file(streams.drink(descriptor), new_entry(await top.entry(new)), top, new)
            return
        if is_folder:
            backends = await identities_of_backends(config)
            job.avoid |= dict.fromkeys(backends, "it is a backend of this volume")
        folder, name = (local, b".") if is_folder else os.path.split(local)
        with closing(LocalFolder.at(folder or b".")) as source:
            await job.run(source, name, new, local)

    async with opening.store_of(config) as (store, settings):
        if opening.is_write_only(store):
            if b".." in (names := paths.split(path)):
                raise UsageError("a path for the inbox can't hold `..`. Give it from the root.")
            if own == b".":
                own = os.path.basename(os.path.realpath(local))
            async with sending(
                store, settings, Address(names, own, into), wait=not wait or wait.wanted
            ) as inbox:
                await copy(inbox, TOP)
            return True
        async with opening.writing(store, settings, wait) as writable:
            with about(path):
                names, new = await paths.destination(writable.root, path, own, into=into)
                async with paths.inside(writable.root, names, create=True) as top:
                    await copy(top, new)
        return False

"""get and put: where a copy goes, by the rules of cp."""

import logging
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial

from keylessfs.config import Config
from keylessfs.errors import Error, UsageError
from keylessfs.files import opening, paths
from keylessfs.files.commands import protection, streams
from keylessfs.files.commands.inbox_sender import sending
from keylessfs.files.commands.meter import metered
from keylessfs.files.copying import ABSENT, Copy, reason
from keylessfs.files.deletion import is_empty
from keylessfs.files.folder import Folder, Sink, new_entry
from keylessfs.files.local import LocalFolder
from keylessfs.files.options import Complain, Options, Summary
from keylessfs.files.resuming import IsPresent
from keylessfs.fs.records import NAME_MAX
from keylessfs.progress import Progress
from keylessfs.upkeep.inbox.records import TOP, Address
from keylessfs.volume.volume import Wait

log = logging.getLogger(__name__)

_PLAIN = Options()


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


def _require_plain(options: Options) -> None:
    if options.update or options.delete or options.exclude or options.dry_run:
        raise UsageError("--update, --delete, --exclude and --dry-run are not for a stream.")


async def _require_filled(source: Folder, path: bytes) -> None:
    if await is_empty(source):
        raise Error(
            f"{os.fsdecode(path)} is empty, as a disk that is not mounted would be, so --delete "
            "refuses to empty its copy. If it is meant to be empty, put any file in it."
        )


def _joined(folder: bytes, new: bytes) -> bytes:
    return folder if new == b"." else os.path.join(folder, new)


async def _inside(folder: Folder, name: bytes) -> tuple[Folder, bytes]:
    return await folder.enter(name), b"."


async def get(
    config: Config,
    path: bytes,
    local: bytes,
    snapshot: str | None,
    complain: Complain,
    progress: Progress,
    options: Options = _PLAIN,
) -> Summary | None:
    """Gives None for a stream."""
    with about(local):
        streaming = streams.can_pour(local)
    if streaming:
        _require_plain(options)
    async with opening.reading(config, snapshot) as reader, metered(progress, options) as meter:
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
                return None
            with about(local):
                if os.path.isdir(local) or (local.endswith(b"/") and not entry.is_folder):
                    folder, new = local, _own_name(path)
                else:
                    folder, new = os.path.split(local.rstrip(b"/"))
                guarded, shown = {}, _joined(folder, new)
                if options.delete and entry.is_folder:
                    await _require_filled(await source.enter(paths.last(names)), path)
                    guarded = await protection.protected(config)
                    protection.require_outside(shown, guarded)
                folder = folder or b"."
                if not options.dry_run:
                    os.makedirs(folder, exist_ok=True)
                top: Sink = LocalFolder.at(folder) if os.path.exists(folder) else ABSENT
            if entry.is_folder and reader.filesystem.volume.roster.has_remote:
                meter.count(partial(_inside, source, paths.last(names)))
                if not (options.update or options.exclude):
                    reader.filesystem.expect_whole(entry.identity[1])
            with closing(top):
                job = Copy(top, complain, meter, options)
                job.protected |= guarded
                job.irreplaceable = protection.irreplaceable(config)
                await job.run(source, paths.last(names), new, path, shown)
                with about(shown):
                    await job.delete()
                return job.summary


@dataclass(frozen=True)
class _Source:
    path: bytes
    own: bytes = b""
    is_folder: bool = False
    descriptor: int | None = None

    @classmethod
    def at(cls, path: bytes) -> "_Source":
        with about(path):
            if (descriptor := streams.descriptor_of(path, streams.STDIN)) is None:
                return cls(path, _own_name(path), stat.S_ISDIR(os.lstat(path).st_mode))
            # One that is closed now would be one of the volume's own by the time it is read.
            os.fstat(descriptor)
            return cls(path, descriptor=descriptor)

    def open(self) -> tuple[LocalFolder, bytes]:
        """A directory, and the source's name in it."""
        folder, name = (self.path, b".") if self.is_folder else os.path.split(self.path)
        with about(self.path):
            return LocalFolder.at(folder or b"."), name

    async def opened(self) -> tuple[Folder, bytes]:
        return self.open()


async def _vet(sources: Sequence[_Source], path: bytes, into: bool, options: Options) -> None:
    taken: dict[bytes, bytes] = {}
    for source in sources:
        shown = os.fsdecode(source.path)
        if source.descriptor is not None:
            if into or not paths.split(path):
                raise UsageError("a stream has no name. Give the whole path of the file to write.")
            _require_plain(options)
        if source.own == b"." and options.delete and len(sources) > 1:
            raise UsageError(
                f"--delete for the contents of {shown} would remove the other sources' copies. "
                "Name the directory itself, or give each source a put of its own."
            )
        if source.own != b"." and source.own in taken:
            raise UsageError(
                f"{os.fsdecode(taken[source.own])} and {shown} would be copied to the same name. "
                "Give each a put of its own."
            )
        taken[source.own] = source.path
        if options.delete and source.is_folder:
            with closing(source.open()[0]) as folder, about(source.path):
                await _require_filled(folder, source.path)


async def put(
    config: Config,
    locals_: Sequence[bytes],
    path: bytes,
    complain: Complain,
    progress: Progress,
    wait: Wait | None = None,
    options: Options = _PLAIN,
) -> Summary:
    sources = [_Source.at(each) for each in locals_]
    into = len(sources) > 1 or (path.endswith((b"/", b"/.")) and not sources[0].is_folder)
    await _vet(sources, path, into, options)

    async def copy(top: Sink, folder: bytes, pairs: list[tuple[_Source, bytes]]) -> Summary:
        job = Copy(top, complain, meter, options)
        job.resumes = resumes
        if writable:
            job.turn = writable.turn
        if any(source.is_folder for source, _ in pairs):
            backends = await protection.identities_of_backends(config)
            job.avoid |= dict.fromkeys(backends, protection.BACKEND)
        with ExitStack() as held:
            for source, new in pairs:
                if source.descriptor is not None:
                    with about(path):
                        entry = new_entry(old := await top.entry(new))
                        await job.file(streams.drink(source.descriptor), entry, top, new)
                    if old and old.size and not entry.size:
                        log.warning(
                            "the stream was empty, so %s, which held %d bytes, is now empty. "
                            "If that was not meant, check the program that feeds it.",
                            os.fsdecode(path),
                            old.size,
                        )
                    job.summary.copied += 1
                    continue
                outer, name = source.open()
                with ExitStack() as briefly:
                    needed_later = options.delete and source.is_folder
                    (held if needed_later else briefly).enter_context(closing(outer))
                    await job.run(outer, name, new, source.path, _joined(folder, new))
            await job.delete()
        return job.summary

    async def copy_into(root: Folder) -> Summary:
        found: list[tuple[list[bytes], bytes]] = []

        async def look() -> list[bytes]:
            found.append(await paths.destination(root, path, sources[0].own, into=into))
            return paths.split(b"/".join([*found[-1][0], found[-1][1]]))

        with about(path):
            await (writable.going_by(path, look) if writable else look())
            names, new = found[0]
            pairs = [(sources[0], new), *((each, each.own) for each in sources[1:])]
            folder = b"/" + b"/".join(names)
            if options.dry_run and (await paths.resolve(root, folder, follow=True))[1] is None:
                return await copy(ABSENT, folder, pairs)
            async with paths.inside(root, names, create=not options.dry_run) as top:
                return await copy(top, folder, pairs)

    resumes: IsPresent | None = None
    writable: opening.Writable | None = None
    async with opening.store_of(config) as (store, settings), metered(progress, options) as meter:
        if opening.is_write_only(store):
            names, total = _inbox_path(path, options), Summary(in_inbox=not options.dry_run)
            for source in sources:
                if options.dry_run:
                    total.add(await copy(ABSENT, path, [(source, TOP)]))
                    continue
                own = source.own
                if own == b".":
                    own = os.path.basename(os.path.realpath(source.path))
                address = Address(names, own, into)
                async with sending(store, settings, address, wait=not wait or wait.wanted) as inbox:
                    total.add(await copy(inbox, path, [(source, TOP)]))
            return total
        if not options.dry_run:
            async with opening.writing(store, settings, wait) as writable:
                if store.roster.has_remote:
                    resumes = writable.is_present
                    await meter.follow(writable.upload)
                    for source in sources:
                        if source.descriptor is None:
                            meter.count(source.opened)
                streaming = any(source.descriptor is not None for source in sources)
                if options.update or options.delete or streaming:
                    await writable.see_all()  # it goes by the files that are there
                return await copy_into(writable.root)
    async with opening.reading(config) as reader:
        return await copy_into(reader.root)


def _inbox_path(path: bytes, options: Options) -> list[bytes]:
    if options.update or options.delete:
        raise UsageError(
            "--update and --delete must read the volume, and this config has only the public key. "
            "Leave them out, or set `key_file` under [volume]."
        )
    if b".." in (names := paths.split(path)):
        raise UsageError("a path for the inbox can't hold `..`. Give it from the root.")
    if any(len(name) > NAME_MAX for name in names):
        raise UsageError(f"a name in the volume has at most {NAME_MAX} bytes. Give a shorter one.")
    return names

"""The fsspec filesystem, `keyless://`."""

import errno
import os
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from datetime import UTC, datetime
from glob import has_magic
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from fsspec import AbstractFileSystem
from fsspec.utils import isfilelike, stringify_path

from keylessfs.config import load
from keylessfs.errors import UsageError
from keylessfs.files import paths
from keylessfs.files.copying import drafting
from keylessfs.files.folder import CHUNK, Entry, Folder, new_entry
from keylessfs.files.spec.handles import ReadFile, WriteFile, call, downloading
from keylessfs.files.spec.sessions import Key, Session
from keylessfs.fs.records import refusal

__all__ = ["KeylessFileSystem"]

T = TypeVar("T")


def _details(path: str, entry: Entry, followed: Entry | None) -> dict[str, Any]:
    """As on a local disk, a symlink has the type and size of the file that it leads to."""
    shown = followed or entry
    details = {
        "name": path,
        "size": shown.size,
        "type": "directory" if shown.is_folder else "file" if shown.is_file else "other",
        "islink": entry.is_symlink,
        "mode": shown.mode,
        "uid": shown.uid,
        "gid": shown.gid,
        "mtime": shown.mtime / 1e9,
        "ino": shown.identity[1],
        "nlink": shown.links,
    }
    return details | ({"destination": os.fsdecode(entry.target)} if entry.is_symlink else {})


async def _followed(root: Folder, path: str, entry: Entry) -> Entry | None:
    try:
        found = await paths.existing(root, os.fsencode(path), follow=True) if entry.target else None
    except OSError:
        return None  # it dangles, loops, or leads out of the volume
    return found and found[1]


async def _entries(folder: Folder) -> dict[bytes, Entry]:
    """fsspec's walks take a directory whose listing fails for an empty one."""
    entries: dict[bytes, Entry | None] = {}
    async with aclosing(folder.names()) as listing:
        async for name in listing:
            try:
                if paths.is_name(name):
                    entries[name] = await folder.entry(name)
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise
                entries[name] = None
    for name, entry in entries.items():
        if not (entry and entry.links):  # deleted or replaced since
            entries[name] = await folder.entry(name)
    return {name: entry for name, entry in entries.items() if entry}


async def _real(root: Folder, path: str) -> str:
    try:
        names, _ = await paths.resolve(root, os.fsencode(path), follow=False)
    except OSError:
        return path  # an earlier move may clear the way, and otherwise its own move fails
    return os.fsdecode(b"/" + b"/".join(names))


def _require_no_collision(moves: list[tuple[str, str]]) -> None:
    """No move may land on a file that another has brought there, or has yet to take away."""
    taken = {source for source, _ in moves}
    for source, target in moves:
        taken.discard(source)
        if target in taken:
            raise FileExistsError(errno.EEXIST, "one moved file would replace another", target)
        taken.add(target)


class KeylessFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """The files of a volume, without FUSE.

    `config` is the path of the volume's config. With `snapshot`, that snapshot is read.
    Zarr passes `asynchronous` to every filesystem, and then runs one like this in threads.
    """

    protocol = "keyless"
    root_marker = "/"
    cachable = False  # instances share their open volume anyway, and `config` may be relative

    def __init__(
        self,
        config: str | os.PathLike[str] | None = None,
        snapshot: str | None = None,
        *,
        asynchronous: bool = False,
    ) -> None:
        if config is None:
            raise UsageError('name the volume: config="volume.toml", or that in storage_options')
        super().__init__()
        path = Path(config).expanduser().absolute()
        self._key = Key(path, load(path).id, snapshot)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self._key.config), self._key.snapshot)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        text = stringify_path(path).removeprefix("keyless://").removeprefix("keyless::")
        return "/" + "/".join(name for name in text.split("/") if name not in ("", "."))

    def _read(self, path: str, work: Callable[[Folder], Awaitable[T]]) -> T:
        async def run(session: Session) -> T:
            async with session.readers.borrowed() as reader:
                await reader.catch_up()
                return await work(reader.root)

        return call(self._key, path, run)

    def _require_writable(self, path: str) -> None:
        if self._key.snapshot is not None:
            raise OSError(errno.EROFS, "a snapshot can only be read", path)

    def _change(self, path: str, work: Callable[[Folder], Awaitable[None]]) -> None:
        async def run(session: Session) -> None:
            async with session.writers.borrowed() as writable:
                async with writable.turn(), session.alone_in(writable):
                    await work(writable.root)
                await writable.sync()

        self._require_writable(path)
        call(self._key, path, run)

    def _see_all(self, path: Any) -> None:
        """Before reads that decide which files are changed."""

        async def run(session: Session) -> None:
            async with session.writers.borrowed() as writable:
                await writable.see_all()

        self._require_writable(str(path))
        call(self._key, str(path), run)

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        async def look(root: Folder) -> dict[str, Any]:
            _, entry = await paths.existing(root, os.fsencode(path), follow=False)
            return _details(path, entry, await _followed(root, path, entry))

        return self._read(path := self._strip_protocol(path), look)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        async def look(root: Folder) -> list[dict[str, Any]]:
            names, top = await paths.existing(root, os.fsencode(path), follow=True)
            if not top.is_folder:
                return [_details(path, top, None)]
            found = []
            async with paths.inside(root, names) as folder:
                entries = await _entries(folder)
            for name, entry in entries.items():
                child = f"{path.rstrip('/')}/{os.fsdecode(name)}"
                followed = await _followed(root, child, entry)
                found.append(_details(child, entry, followed))
                if followed and followed.is_folder:
                    found[-1]["type"] = "other"  # or a walk might never end
            return sorted(found, key=lambda details: details["name"])

        found = self._read(path := self._strip_protocol(path), look)
        return found if detail else [details["name"] for details in found]

    def _info_if_any(self, path: str) -> dict[str, Any]:
        """fsspec's own tests of a path would take a volume that can't be read for an empty one."""
        try:
            return self.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return {}

    def lexists(self, path: str, **_: Any) -> bool:
        return bool(self._info_if_any(path))

    def exists(self, path: str, **_: Any) -> bool:
        details = self._info_if_any(path)
        return bool(details) and not (details["islink"] and details["type"] == "other")

    def isdir(self, path: str) -> bool:
        return self._info_if_any(path).get("type") == "directory"

    def isfile(self, path: str) -> bool:
        return self._info_if_any(path).get("type") == "file"

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def _open(self, path: str, mode: str = "rb", **options: Any) -> ReadFile | WriteFile:
        if mode == "rb":
            return ReadFile(self, self._key, path, **options)
        self._require_writable(path)
        return WriteFile(self, self._key, path, mode, **options)

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        async def make(root: Folder) -> None:
            names, _ = await paths.resolve(root, os.fsencode(path), follow=False)
            async with paths.inside(root, names[:-1], create=create_parents) as folder:
                await folder.make_folder(paths.last(names), 0o777)

        self._change(path := self._strip_protocol(path), make)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if exist_ok and self.isdir(path):
            return
        try:
            self.mkdir(path)
        except FileExistsError:
            if not (exist_ok and self.isdir(path)):
                raise

    def _remove(self, path: str, *, folder: bool | None, recursive: bool = False) -> None:
        async def remove(root: Folder) -> None:
            names, entry = await paths.existing(root, os.fsencode(path), follow=False)
            if recursive and entry.is_folder:
                await paths.empty(root, names)
                if not names:
                    return
            async with paths.inside(root, names[:-1]) as parent:
                as_folder = entry.is_folder if folder is None else folder
                await parent.remove(paths.last(names), folder=as_folder)

        self._change(path := self._strip_protocol(path), remove)

    def rmdir(self, path: str) -> None:
        self._remove(path, folder=True)

    def rm_file(self, path: str) -> None:
        self._remove(path, folder=False)

    def _not_through_symlinks(self, found: list[str]) -> dict[str, dict[str, Any]]:
        """fsspec's expansion of a symlink to a directory holds all that it leads to."""
        kept: dict[str, dict[str, Any]] = {}
        for each in sorted(found):
            above = (kept.get(str(parent)) for parent in PurePosixPath(each).parents)
            if not any(details and details["islink"] for details in above):
                kept[each] = self.info(each)
        return kept

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """A name that exists is never taken for a pattern, nor an empty one for the root."""
        given = [path] if isinstance(path, str | os.PathLike) else list(path)
        if "" in given:
            raise FileNotFoundError(errno.ENOENT, "the path is empty. For the root, write /", "")
        names = set(self._strip_protocol(given))
        stepwise = recursive and bool(maxdepth)
        if stepwise or any(map(has_magic, names)):
            self._see_all(path)
        literal = {name for name in names if has_magic(name) and self.lexists(name)}
        rest = self.expand_path(names - literal, stepwise, maxdepth) if names - literal else []
        found = sorted({*literal, *(self._not_through_symlinks(rest) if stepwise else rest)})
        for each in reversed(found):
            self._remove(
                each, folder=None if recursive else False, recursive=recursive and not maxdepth
            )

    def touch(self, path: str, truncate: bool = True, **_: Any) -> None:
        async def touch(root: Folder) -> None:
            names, entry = await paths.resolve(root, os.fsencode(path), follow=True)
            async with paths.inside(root, names[:-1], create=True) as folder:
                if entry:
                    await folder.touch(paths.last(names))
                    return
                async with drafting(folder, names[-1]) as draft:
                    await draft.finish(names[-1], new_entry(None), replace=False)

        if truncate:
            self.pipe_file(path, b"")
        else:
            self._change(path := self._strip_protocol(path), touch)

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        with self.open(path, "xb" if mode == "create" else "wb", **options) as file:
            file.write(value)

    def get_file(self, rpath: str, lpath: Any = None, *more: Any, **options: Any) -> None:
        """fsspec's own would empty the local file before it has read anything."""
        if lpath is None or isfilelike(lpath) or options.get("outfile") or self.isdir(rpath):
            super().get_file(rpath, lpath, *more, **options)
            return
        with downloading(os.fsencode(lpath)) as file:
            super().get_file(rpath, file, *more, **options)

    def put(
        self, lpath: Any, rpath: Any, recursive: bool = False, *more: Any, **options: Any
    ) -> None:
        if recursive:  # a tree goes into a directory that exists, and else takes its name
            self._see_all(rpath)
        super().put(lpath, rpath, recursive, *more, **options)

    def copy(self, path1: Any, path2: Any, *more: Any, **options: Any) -> None:
        self._see_all(path2)
        super().copy(path1, path2, *more, **options)

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        if self.isdir(path1):
            return self.makedirs(path2, exist_ok=True)
        with self.open(path1, "rb") as source, self.open(path2, "wb") as target:
            while data := source.read(4 * CHUNK):
                target.write(data)
        return None

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """Each path is renamed, so that none is ever deleted in the hope that it was copied."""
        if isinstance(path1, list) and isinstance(path2, list):
            if len(path1) != len(path2):
                raise ValueError(f"{len(path1)} sources need as many targets, not {len(path2)}")
            self._rename_all(list(zip(*self._strip_protocol([path1, path2]), strict=True)))
        elif list in (type(path1), type(path2)) or maxdepth or self._is_pattern(path1):
            self._move_as_copied(path1, path2, recursive, maxdepth)
        else:
            source, target = self._strip_protocol([path1, path2])
            self._rename(source, target, into=stringify_path(path2).endswith("/"))

    def _is_pattern(self, path: Any) -> bool:
        if not has_magic(self._strip_protocol(path)):
            return False
        self._see_all(path)
        return not self.lexists(path)

    def _rename(self, source: str, target: str, *, into: bool | None) -> None:
        """With None for `into`, the target is the new name even if it is a directory."""

        async def rename(root: Folder) -> None:
            old, entry = await paths.existing(root, os.fsencode(source), follow=False)
            if not old:
                raise refusal(errno.EBUSY)
            own = b"" if into is None or source == target else old[-1]
            names, new = await paths.destination(
                root, os.fsencode(target), own, into=bool(into) and not entry.is_folder
            )
            async with (
                paths.inside(root, old[:-1]) as folder,
                paths.inside(root, names, create=True) as to,
            ):
                await folder.rename(old[-1], to, new)

        self._change(source, rename)

    def _rename_all(self, moves: list[tuple[str, str]]) -> None:
        async def resolved(root: Folder) -> list[tuple[str, str]]:
            return [(await _real(root, old), await _real(root, new)) for old, new in moves]

        if len(moves) > 1:
            self._see_all(moves[0][0])
            _require_no_collision(self._read(moves[0][0], resolved))
        for source, target in moves:
            self._rename(source, target, into=None)

    def _move_as_copied(
        self, path1: Any, path2: Any, recursive: bool, maxdepth: int | None
    ) -> None:
        """Each file goes where fsspec would copy it, which only a rehearsal of that can tell."""
        rehearsal = _Rehearsal(self._key.config, self._key.snapshot)
        rehearsal.copy(path1, path2, recursive=recursive, maxdepth=maxdepth)
        targets = rehearsal.targets
        found = self._not_through_symlinks(list(targets))
        folders = [x for x, it in found.items() if it["type"] == "directory" and not it["islink"]]
        self._rename_all([(x, targets[x]) for x in sorted(found.keys() - set(folders))])
        for folder in folders:
            self.makedirs(targets[folder], exist_ok=True)
        wanted = set(targets.values())
        for folder in reversed(folders):
            if recursive and folder not in wanted and not self.ls(folder):
                self.rmdir(folder)


class _Rehearsal(KeylessFileSystem):
    """Copies nothing, and notes where each path would have gone."""

    def __init__(self, config: Path, snapshot: str | None) -> None:
        super().__init__(config, snapshot)
        self.targets: dict[str, str] = {}

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        self.targets[path1] = self._strip_protocol(path2)

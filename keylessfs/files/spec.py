"""The fsspec filesystem, `keyless://`."""

import errno
import os
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

from fsspec import AbstractFileSystem
from fsspec.utils import stringify_path

from keylessfs.config import load
from keylessfs.errors import UsageError
from keylessfs.files import paths
from keylessfs.files.folder import CHUNK, Entry, Folder
from keylessfs.files.handles import ReadFile, WriteFile, call
from keylessfs.files.sessions import Key, Session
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


class KeylessFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """The files of a volume, without FUSE.

    `config` is the path of the volume's config. With `snapshot`, that snapshot is read.
    """

    protocol = "keyless"
    root_marker = "/"
    cachable = False  # instances share their open volume anyway, and `config` may be relative

    def __init__(
        self, config: str | os.PathLike[str] | None = None, snapshot: str | None = None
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
                await work(writable.root)
                await writable.sync()

        self._require_writable(path)
        call(self._key, path, run)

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
            async with paths.inside(root, names) as folder, aclosing(folder.names()) as listing:
                async for name in listing:
                    if paths.is_name(name) and (entry := await folder.entry(name)):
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

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        # fsspec's own expansion would go through a symlink, and delete what it leads to.
        found = self.expand_path(path, recursive=recursive and bool(maxdepth), maxdepth=maxdepth)
        for each in reversed(found):
            self._remove(
                each, folder=None if recursive else False, recursive=recursive and not maxdepth
            )

    def touch(self, path: str, truncate: bool = True, **_: Any) -> None:
        async def touch(root: Folder) -> None:
            names, _ = await paths.existing(root, os.fsencode(path), follow=True)
            async with paths.inside(root, names[:-1]) as folder:
                await folder.touch(paths.last(names))

        if truncate or not self.exists(path):
            self.pipe_file(path, b"")
        else:
            self._change(path := self._strip_protocol(path), touch)

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        with self.open(path, "xb" if mode == "create" else "wb", **options) as file:
            file.write(value)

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
        """One path is renamed in one step. Patterns and lists are copied, and then deleted."""

        async def rename(root: Folder) -> None:
            old, entry = await paths.existing(root, os.fsencode(source), follow=False)
            new, there = await paths.resolve(root, os.fsencode(target), follow=False)
            if not old:
                raise refusal(errno.EBUSY)
            is_folder = there.is_folder if there else into and not entry.is_folder
            new = [*new, old[-1]] if is_folder and new != old else new
            async with (
                paths.inside(root, old[:-1]) as folder,
                paths.inside(root, new[:-1], create=True) as to,
            ):
                await folder.rename(old[-1], to, new[-1])

        several = isinstance(path1, list) or isinstance(path2, list) or maxdepth
        if several or not self.lexists(path1):
            return self._move_by_copying(path1, path2, recursive, maxdepth)
        source, target = self._strip_protocol([path1, path2])
        into = stringify_path(path2).endswith("/")
        return self._change(source, rename)

    def _move_by_copying(
        self, path1: Any, path2: Any, recursive: bool, maxdepth: int | None
    ) -> None:
        before = {each: self.info(each) for each in self.expand_path(path1, recursive, maxdepth)}
        self.copy(path1, path2, recursive=recursive, maxdepth=maxdepth, on_error="raise")
        for each, details in reversed(before.items()):
            if details["type"] == "directory" and not details["islink"]:
                if recursive and not self.ls(each):
                    self.rmdir(each)
            elif self.info(each)["ino"] == details["ino"]:  # or a copy has taken its place
                self.rm_file(each)

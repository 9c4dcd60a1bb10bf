"""Listing and tidying, for a remote backend that keeps its objects as a tree of files."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from keylessfs.backends.base import Location, Missing, Traffic
from keylessfs.backends.layout import FANNED, Temporaries
from keylessfs.backends.names import check_folder, is_word
from keylessfs.backends.paged import Page, PagedBackend
from keylessfs.backends.parallel import for_each

_SUBFOLDERS_AT_ONCE = 8


@dataclass(frozen=True, slots=True)
class Entry:
    """A regular file or a directory."""

    name: str
    is_directory: bool
    modified: float


class FileTreeBackend(PagedBackend):
    traffic: Traffic
    checks_witness = True

    def __init__(self, location: Location) -> None:
        self.location = location
        self.traffic = Traffic()
        self._temporaries = Temporaries()

    @abstractmethod
    async def _entries(self, directory: str, *, times: bool = False) -> Sequence[Entry]:
        """What a directory below the root holds, or `Missing`. Times may cost more requests."""

    @abstractmethod
    async def _remove(self, paths: Sequence[str]) -> None:
        """Remove files durably. One that is not there is no error."""

    async def page(self, folder: str, token: str | None) -> Page:
        """A token is the one-letter subfolders that are still to be listed."""
        check_folder(folder)
        if folder != FANNED:
            return Page(await self._names(folder, ""), None)
        left = token or await self._subfolders()
        found = await for_each(
            left[:_SUBFOLDERS_AT_ONCE], lambda each: self._names(folder, each), _SUBFOLDERS_AT_ONCE
        )
        return Page([name for names in found for name in names], left[_SUBFOLDERS_AT_ONCE:] or None)

    async def tidy(self) -> None:
        async def sweep(directory: str) -> None:
            with suppress(Missing):
                entries = await self._entries(directory, times=True)
                files = {f"{directory}/{x.name}": x.modified for x in entries if not x.is_directory}
                await self._remove([x for x in files if self._temporaries.is_stale(x, files[x])])

        await self._remove(self._temporaries.take_abandoned())
        folders = [x.name for x in await self._entries("") if x.is_directory and is_word(x.name)]
        if FANNED in folders:
            folders += [f"{FANNED}/{each}" for each in await self._subfolders()]
        await for_each(folders, sweep, _SUBFOLDERS_AT_ONCE)

    async def _subfolders(self) -> str:
        names = {entry.name for entry in await self._entries(FANNED) if entry.is_directory}
        return "".join(sorted(name for name in names if len(name) == 1 and is_word(name)))

    async def _names(self, folder: str, subfolder: str) -> Sequence[str]:
        entries = await self._entries(f"{folder}/{subfolder}".rstrip("/"))
        leaves = {entry.name for entry in entries if not entry.is_directory}
        return [f"{folder}/{x}" for x in leaves if is_word(x) and x.startswith(subfolder)]

"""A backend whose listings can be resumed, so that a failed page can be asked for again."""

from abc import abstractmethod
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from keylessfs.backends.base import Backend


@dataclass(frozen=True, slots=True)
class Page:
    names: Sequence[str]
    following: str | None
    """What to ask for next, or None on the last page."""


class PagedBackend(Backend):
    @abstractmethod
    async def page(self, folder: str, token: str | None) -> Page:
        """The first page of a folder, or the one that an earlier page's `following` names."""

    async def list(self, folder: str) -> AsyncIterator[Sequence[str]]:
        token = None
        while True:
            page = await self.page(folder, token)
            if page.names:
                yield page.names
            if (token := page.following) is None:
                return

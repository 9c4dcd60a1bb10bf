"""A backend whose listings can be resumed, so that a failed page can be asked for again."""

from abc import abstractmethod
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from keylessfs.backends.base import Backend
from keylessfs.backends.names import PAGE


@dataclass(frozen=True, slots=True)
class Page:
    names: Sequence[str]
    following: str | None
    """What to ask for next, or None on the last page."""


class PagedBackend(Backend):
    checks_witness: ClassVar[bool] = False
    """Whether its `put_beside` is its own, and so must be repeated as a whole."""

    @abstractmethod
    async def page(self, folder: str, token: str | None) -> Page:
        """The first page of a folder, or the one that an earlier page's `following` names."""

    async def list(self, folder: str) -> AsyncIterator[Sequence[str]]:
        token = None
        while True:
            page = await self.page(folder, token)
            for start in range(0, len(page.names), PAGE):
                yield page.names[start : start + PAGE]
            if (token := page.following) is None:
                return

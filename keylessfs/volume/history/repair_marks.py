"""Repair takes no lease and makes no commit, so it marks the head before it fills a backend.

A writer keeps a marked commit, though it may never reach that backend. A mark that is forged or
stays behind costs only room.
"""

from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import Kind, Layout, ObjectId
from keylessfs.volume.holder import Holder
from keylessfs.volume.turns.notices import REPAIRS, Notices, list_notices


class RepairMarks:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._notices = Notices(store, REPAIRS)
        self._found = Listing()

    async def include(self, head: ObjectId, layout: Layout) -> bool:
        """Whether this head is marked. In doubt it is."""
        marked = await self.look(head.epoch, layout)
        return marked is None or head.number in marked

    async def look(self, epoch: int, layout: Layout) -> set[int] | None:
        """The numbers of this epoch's marked commits, or None if no quorum answers."""
        if (names := await list_notices(self._store, layout)) is None:
            return None
        self._found = self._notices.among(names)
        return {x.number for x in self._found.objects if x.epoch == epoch}

    async def post(self, head: ObjectId, layout: Layout) -> None:
        roster, readable = self._store.roster, self._store.roster.usable()
        mark = self._store.new_id(Kind.LEASE, head.epoch, head.number)
        await self._notices.post(mark, Holder("", 0), layout)
        # One that has only refused a write, as read-only media do, still serves the repair.
        await roster.ask([conn for conn in readable if conn.fault], roster.probe)

    async def remove_found(self) -> None:
        """Once a later commit says what is to be kept."""
        found, self._found = self._found, Listing()
        if found.objects:
            await self._notices.remove(found)

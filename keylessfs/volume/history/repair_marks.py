"""Repair takes no lease and makes no commit, so it marks the head before it fills a backend.

A writer keeps a marked commit, though it may never reach that backend. A mark that is forged or
stays behind costs only room.
"""

from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import LEASES, Kind, Layout, ObjectId
from keylessfs.volume.turns.notices import REPAIRS, Notices


class RepairMarks:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._notices = Notices(store, REPAIRS)
        self._found = Listing()

    async def look(self, epoch: int, layout: Layout) -> set[int]:
        """The numbers of this epoch's marked commits. Fails unless a write quorum answers."""
        names = await self._store.roster.ask_quorum([layout], lambda x: x.list(LEASES, bool))
        self._found = self._notices.among(names)
        return {x.number for x in self._found.objects if x.epoch == epoch}

    async def post(self, head: ObjectId, layout: Layout) -> None:
        mark = self._store.new_id(Kind.LEASE, head.epoch, head.number)
        await self._notices.mark(mark, layout)

    async def remove_found(self) -> None:
        """Once a later commit says what is to be kept."""
        found, self._found = self._found, Listing()
        if found.objects:
            await self._notices.remove(found)

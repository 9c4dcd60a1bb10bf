"""Show that a mount with claims is alive, and tell whether another is."""

from collections import defaultdict
from functools import cached_property

import trio
from msgspec.structs import replace

from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import Kind, Layout
from keylessfs.volume.history.retention import WEEK
from keylessfs.volume.holder import Process
from keylessfs.volume.turns.claims import Claim
from keylessfs.volume.turns.notices import HEARTBEATS, Notices, Stillness, list_notices

BEAT = 7.0
LAPSE = 25.0
"""Less than an open waits, so that a dead machine's file opens at the first try."""
_TIDYING = 2.0


class Heartbeats:
    def __init__(self, store: Store, process: Process) -> None:
        self._store = store
        self._process = process
        self._notices = Notices(store, HEARTBEATS)
        self._count = 0
        self._last = Listing()
        self._others = defaultdict[int, Stillness](Stillness)

    @cached_property
    def mount(self) -> int:
        return int.from_bytes(self._store.host.random(8)) >> 1

    def claim(self) -> Claim:
        return Claim(self.mount, replace(self._process.describe(), until=self._store.host.now()))

    async def beat(self, layout: Layout) -> None:
        self._count += 1
        notice, earlier = self._store.new_id(Kind.LEASE, self.mount, self._count), self._last
        self._last = await self._notices.post(notice, self.claim().holder, layout)
        await self._notices.remove(earlier)

    async def stop(self) -> None:
        last, self._last = self._last, Listing()
        if last.objects:
            with trio.move_on_after(_TIDYING):
                await self._notices.remove(last)

    async def _of(self, claim: Claim, layout: Layout) -> Listing | None:
        if (names := await list_notices(self._store, layout)) is None:
            return None
        listed = self._notices.among(names).objects
        return Listing([], {x: held for x, held in listed.items() if x.epoch == claim.mount})

    async def has_lapsed(self, claim: Claim, layout: Layout) -> bool:
        """Takes repeated calls, over as long as `LAPSE`."""
        stillness = self._others[claim.mount]
        if (beats := await self._of(claim, layout)) is None:
            stillness.reset()
            return False
        # A mount stops its heartbeat while it has no claims, so an older silence says nothing.
        sign = max(beats.objects, default=claim.holder.until)
        if stillness.observe(sign) < LAPSE and not self._process.outlived(claim.holder):
            return False
        await self._notices.remove(beats)
        return True

    async def is_abandoned(self, claim: Claim, layout: Layout) -> bool:
        """At one look, by the clock."""
        if (beats := await self._of(claim, layout)) is None:
            return False
        last = await self._notices.read(max(beats.objects), beats) if beats.objects else None
        silence = self._store.host.now() - (last or claim.holder).until
        if abandoned := silence > WEEK or self._process.outlived(claim.holder):
            await self._notices.remove(beats)
        return abandoned

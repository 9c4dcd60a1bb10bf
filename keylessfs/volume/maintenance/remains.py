"""Read what remains of a damaged volume's packs: their good chunks, and other commits' copies."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from keylessfs.backends import Bytes
from keylessfs.store import scrub
from keylessfs.store.codec import Checked
from keylessfs.store.errors import Damaged, Unavailable, Unreadable
from keylessfs.store.objects import Store
from keylessfs.store.records import ObjectRef
from keylessfs.store.scrub import Scrub
from keylessfs.volume.errors import MayBeElsewhere
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.view import Range, View

_SCRUBS_KEPT = 2


class Side(NamedTuple):
    """A fork, whose gc may have stored anew the packs that it has deleted under the volume."""

    view: View
    shared_packs: int


def _counting(volume: State) -> list[int]:
    """A member that a reshape is removing no longer counts once it is out of the config too."""
    staying, listed = volume.codec.layout.members, {conn.url for conn in volume.roster.conns}
    return [x for x, url in volume.shape.places.items() if x in staying or url in listed]


def absent_members(volume: State) -> list[str]:
    roster = volume.roster
    away = [roster.label(x) for x in _counting(volume) if not roster.usable([x])]
    # Shares that this user may not read are as good as away.
    return away + [conn.name for conn in roster.conns if conn.denial and conn.name not in away]


class Remains:
    """Bytes count as lost only once every backend has been asked for their shares.

    A read that merely fails raises `Unavailable`, which nothing here or above takes for a loss.
    """

    def __init__(self, volume: State, ancestors: Sequence[View], forks: Sequence[Side]) -> None:
        self._volume = volume
        self._ancestors = ancestors
        self._forks = forks
        self._scrubs: dict[ObjectRef, Scrub] = {}
        self._whole: dict[ObjectRef, bool] = {}
        self.broken: set[int] = set()
        """The packs that are in the catalog, and can't be read whole."""

    async def _examine(self, store: Store, ref: ObjectRef) -> Scrub:
        if ref not in self._scrubs:
            found = await scrub.examine(store, ref)
            if found.margin < 0:
                self._require_everyone(found)
            if len(self._scrubs) == _SCRUBS_KEPT:
                del self._scrubs[next(iter(self._scrubs))]
            self._scrubs[ref], self._whole[ref] = found, found.margin >= 0
        return self._scrubs[ref]

    def _require_everyone(self, found: Scrub) -> None:
        volume, members = self._volume, found.codec.members(found.ref.id)
        silent = {members[i] for i, x in found.verdicts.items() if x is scrub.Verdict.AWAY}
        absent = absent_members(volume) or [
            volume.roster.label(x) for x in _counting(volume) if x in silent
        ]
        if absent:
            raise MayBeElsewhere(absent)

    async def is_whole(self, ref: ObjectRef) -> bool:
        if ref.layout not in self._volume.store.codecs:
            return False
        if ref not in self._whole:
            await self._examine(self._volume.store, ref)
        return self._whole[ref]

    async def confirm_loss(self, ref: ObjectRef, error: Unreadable) -> None:
        """After a read of the object has failed."""
        if await self.is_whole(ref):
            raise Unavailable(f"a backend failed during the repair ({error}). Run this again.")

    async def is_sound(self, pack: int, offset: int, length: int) -> bool:
        """Whether a pointer may stay as it is."""
        try:
            await when_unblocked(self._volume.view.locate, pack, offset, length)
        except (Unreadable, Damaged):
            return False
        return pack not in self.broken

    async def read(self, pack: int, offset: int, length: int) -> Bytes:
        """Raises `Unreadable` if any of it is lost."""
        if await self.is_sound(pack, offset, length):
            place = await when_unblocked(self._volume.view.locate, pack, offset, length)
            if not isinstance(place, Range):
                return place
            try:
                return await self._volume.store.read(*place)
            except Unreadable as error:
                await self.confirm_loss(place.ref, error)
                self.broken.add(pack)
        parts = await self.parts(pack, offset, length)
        if [len(data) for _, data in parts] != [length]:
            raise Unreadable(f"part of pack {pack} is lost")
        return parts[0][1]

    async def parts(self, pack: int, offset: int, length: int) -> list[tuple[int, bytes]]:
        """The runs of a range that can be had, each with its distance from the start."""
        best: list[tuple[int, bytes]] = []
        forks = (fork.view for fork in self._forks if pack < fork.shared_packs)
        for view in (self._volume.view, *self._ancestors, *forks):
            parts = await self._parts_in(view, pack, offset, length)
            best = max(best, parts, key=_size)
            if _size(best) == length:
                break
        return best

    async def _parts_in(
        self, view: View, pack: int, offset: int, length: int
    ) -> list[tuple[int, bytes]]:
        try:
            place = await when_unblocked(view.locate, pack, offset, length)
            if not isinstance(place, Range):
                return [(0, place)]
            found = await self._examine(view.store, place.ref)
        except (Unreadable, Damaged):
            return []
        runs: list[tuple[int, bytearray]] = []
        for start, data in _good_chunks(found, place.start, place.end):
            if runs and runs[-1][0] + len(runs[-1][1]) == start - place.start:
                runs[-1][1].extend(data)
            else:
                runs.append((start - place.start, bytearray(data)))
        return [(start, bytes(data)) for start, data in runs]


def _size(parts: list[tuple[int, bytes]]) -> int:
    return sum(len(data) for _, data in parts)


def _good_chunks(found: Scrub, start: int, end: int) -> Iterator[tuple[int, bytes]]:
    codec, ref = found.codec, found.ref
    stripe = codec.geometry(ref.size).stripe
    chunk = stripe // codec.threshold
    while start < end:
        at = start // stripe
        shares = {
            i: Checked(x.rows[at : at + 1], x.good[at : at + 1]) for i, x in found.shares.items()
        }
        stop = min(end, (at + 1) * stripe)
        if codec.margin(shares) >= 0:
            payload = memoryview(codec.decode(ref, shares, at))
            yield start, bytes(payload[start - at * stripe : stop - at * stripe])
        elif codec.traits.systematic:
            stop = min(stop, (start // chunk + 1) * chunk)
            with suppress(Unreadable):
                yield start, codec.salvage(ref, shares, start, stop)
        start = stop

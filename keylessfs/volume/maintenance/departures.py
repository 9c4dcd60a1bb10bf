"""Marks of the places that `replace` has left, until a new sharing makes their anchors useless.

That may be long in coming: the command can be killed, or a backend be away. Meanwhile a command
from an old config would refill or use the old place, and two backends would be one member.
"""

from itertools import product

from keylessfs.store.connection import Connection
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import LEASES, Kind
from keylessfs.store.secret import derive
from keylessfs.volume.records import Shape
from keylessfs.volume.state import State
from keylessfs.volume.turns.notices import DEPARTURES, Notices


def _digest(shape: Shape, member: int, url: str) -> int:
    """A new sharing records every place anew, so no mark that stays behind outlasts it."""
    return int.from_bytes(derive("place", shape.floors[member] + url.encode())[:7])


async def _listed(store: Store) -> Listing:
    calls = await store.roster.ask(store.roster.usable(), lambda conn: conn.list(LEASES, bool))
    return Notices(store, DEPARTURES).among(calls.answers)


async def announce(volume: State, member: int, old: Connection, new: Connection) -> None:
    """The member's new place is complete, and is about to take the old one's in the config."""
    staying = {new.url, *(conn.url for conn in volume.roster.conns if conn is not old)}
    for each, url in volume.shape.places.items():
        # If disks have traded places, the one that leaves is recorded for another member.
        if (each == member or url == old.url) and url not in staying:
            digests = _digest(volume.shape, each, url), _digest(volume.shape, each, new.url)
            mark = volume.store.new_id(Kind.LEASE, *digests)
            others = [conn for conn in volume.roster.usable() if conn is not old]
            await Notices(volume.store, DEPARTURES).mark(mark, volume.codec.layout, others)


async def departed(store: Store, shape: Shape, successor: str | None = None) -> set[str]:
    """The recorded and the former places that have been left, other than for `successor`."""
    moves = {(mark.epoch, mark.number) for mark in (await _listed(store)).objects}
    recorded = {_digest(shape, member, url) for member, url in shape.places.items()}
    returning, found = {new for old, new in moves if old in recorded} - recorded, set()
    for member, url in (*shape.places.items(), *product(shape.places, shape.former)):
        place = _digest(shape, member, url)
        successors = {new for old, new in moves if old == place}
        if successor is not None:
            successors.discard(_digest(shape, member, successor))
        if successors and place not in returning:
            found.add(url)
    return found


async def heed(store: Store, shape: Shape) -> None:
    """A place that was away as it left still has its anchor, and must count in no quorum."""
    is_outdated = any(conn.url in shape.former for conn in store.roster.conns)
    store.roster.leave_out(await departed(store, shape) if is_outdated else ())


async def remove(volume: State, filled: str | None = None) -> None:
    """All marks, after a new sharing. Or those of one place, which is a member's again."""
    listed, shape = await _listed(volume.store), volume.shape
    void = {_digest(shape, member, url) for member, url in shape.places.items() if url == filled}
    spent = {x: held for x, held in listed.objects.items() if filled is None or x.epoch in void}
    await Notices(volume.store, DEPARTURES).remove(Listing(listed.answered, spent))

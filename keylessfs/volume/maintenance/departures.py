"""Marks of the places that `replace` has left, until every member has a commit that says so.

That may be long in coming: the command can be killed, or a backend be away. Meanwhile a command
from an old config would refill the old place, and two backends would be one member.
"""

from keylessfs.store.connection import Connection
from keylessfs.store.parcels import Listing
from keylessfs.store.records import LEASES, Kind
from keylessfs.store.secret import derive
from keylessfs.volume.state import State
from keylessfs.volume.turns.notices import DEPARTURES, Notices


def _digest(volume: State, member: int, url: str) -> int:
    """A new sharing records every place anew, so no mark that stays behind outlasts it."""
    return int.from_bytes(derive("place", volume.shape.floors[member] + url.encode())[:7])


async def _listed(volume: State) -> Listing:
    calls = await volume.roster.ask(volume.roster.usable(), lambda conn: conn.list(LEASES, bool))
    return Notices(volume.store, DEPARTURES).among(calls.answers)


async def announce(volume: State, member: int, old: Connection, new: Connection) -> None:
    """The member's new place is complete, and is about to take the old one's in the config."""
    staying = {new.url, *(conn.url for conn in volume.roster.conns if conn is not old)}
    for each, url in volume.shape.places.items():
        # If disks have traded places, the one that leaves is recorded for another member.
        if (each == member or url == old.url) and url not in staying:
            digests = _digest(volume, each, url), _digest(volume, each, new.url)
            mark = volume.store.new_id(Kind.LEASE, *digests)
            others = [conn for conn in volume.roster.usable() if conn is not old]
            await Notices(volume.store, DEPARTURES).mark(mark, volume.codec.layout, others)


async def departed(volume: State, successor: str | None = None) -> set[str]:
    """The recorded places that have been left, for any other place than `successor`."""
    marks = (await _listed(volume)).objects
    return {
        url
        for member, url in volume.shape.places.items()
        for mark in marks
        if mark.epoch == _digest(volume, member, url)
        and (successor is None or mark.number != _digest(volume, member, successor))
    }


async def remove(volume: State, filled: str | None = None) -> None:
    """All marks, after a new sharing. Or those of one place, which is a member's again."""
    listed, places = await _listed(volume), volume.shape.places
    void = {_digest(volume, member, url) for member, url in places.items() if url == filled}
    spent = {x: held for x, held in listed.objects.items() if filled is None or x.epoch in void}
    await Notices(volume.store, DEPARTURES).remove(Listing(listed.answered, spent))

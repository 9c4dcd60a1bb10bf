"""Marks of the places that `replace` has left, until a new sharing makes their anchors useless.

That may be long in coming: the command can be killed, or a backend be away. Meanwhile a command
from an old config would refill or use the old place, and two backends would be one member.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import product

from keylessfs.errors import Error
from keylessfs.store.connection import Connection
from keylessfs.store.membership import DEPARTED
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import LEASES, Kind
from keylessfs.store.secret import derive
from keylessfs.volume.records import Shape
from keylessfs.volume.state import State
from keylessfs.volume.turns.notices import DEPARTURES, Names, Notices


def _digest(shape: Shape, member: int, url: str) -> int:
    """A new sharing records every place anew, so no mark that stays behind outlasts it."""
    return int.from_bytes(derive("place", shape.floors[member] + url.encode())[:7])


async def _listed(store: Store) -> Listing:
    roster = store.roster
    conns = [x for x in roster.conns if x.usable or (x.doubt == DEPARTED and not x.fault)]
    calls = await roster.ask(conns, lambda conn: conn.list(LEASES, bool))
    return Notices(store, DEPARTURES).among(calls.answers)


@asynccontextmanager
async def announcing(
    volume: State, member: int, old: Connection, new: Connection
) -> AsyncIterator[None]:
    """The member's new place is complete, and is about to take the old one's in the config.

    The marks are taken back if the block fails.
    """
    staying = {new.url, *(conn.url for conn in volume.roster.conns if conn is not old)}
    notices, marks, layout = Notices(volume.store, DEPARTURES), Listing(), volume.codec.layout
    await volume.roster.ask([old], volume.roster.probe)  # its path may mean another disk by now
    # If disks have traded places, the one that leaves is recorded for another member.
    left = [(x, url) for x, url in volume.shape.places.items() if x == member or url == old.url]
    if new.url in volume.roster.membership.leaving:
        left.append((member, old.url))  # it goes back before any commit has recorded the move
    try:
        for each, url in [x for x in left if x[1] not in staying]:
            digests = _digest(volume.shape, each, url), _digest(volume.shape, each, new.url)
            sent = await notices.mark(volume.store.new_id(Kind.LEASE, *digests), layout)
            marks.objects |= sent.objects
            # If an earlier run has marked it, the old place answers and is no longer usable.
            if len(sent.answered) + (old.doubt == DEPARTED) < layout.threshold:
                raise volume.roster.shortfall(layout, sent.answered, {})
        yield
    except Error:
        await notices.remove(marks)
        raise
    known = volume.roster.membership
    volume.roster.leave_out(known.departed, known.leaving - {new.url})


async def departed(store: Store, shape: Shape, successor: str | None = None) -> set[str]:
    """The recorded and the former places that have been left, other than for `successor`."""
    return _departed(_moves(await _listed(store)), shape, successor)


def _moves(marks: Listing) -> set[tuple[int, int]]:
    return {(mark.epoch, mark.number) for mark in marks.objects}


def _departed(moves: set[tuple[int, int]], shape: Shape, successor: str | None = None) -> set[str]:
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


async def heed(store: Store, shape: Shape, listed: Names | None = None) -> bool:
    """A place that has left may still have its anchor, and must count in no quorum.

    A writer has `listed` the folder since storing its lease. So either it sees the mark, or the
    `replace` that stores one sees its lease. Gives whether there was news.
    """
    marks = await _listed(store) if listed is None else Notices(store, DEPARTURES).among(listed)
    if not (moves := _moves(marks)):
        return store.roster.leave_out(set(), set())
    # A member that has gone back to a place leaves marks both ways.
    one_way = {(old, new) for old, new in moves if (new, old) not in moves}
    return store.roster.leave_out(_departed(moves, shape), _departed(one_way, shape))


async def remove(volume: State, filled: str | None = None) -> None:
    """All marks, after a new sharing. Or those of one place, which is a member's again."""
    listed, shape = await _listed(volume.store), volume.shape
    void = {_digest(shape, member, url) for member, url in shape.places.items() if url == filled}
    spent = {x: held for x, held in listed.objects.items() if filled is None or x.epoch in void}
    await Notices(volume.store, DEPARTURES).remove(Listing(listed.answered, spent))
    known = volume.roster.membership
    back = {filled} if filled else known.departed
    volume.roster.leave_out(known.departed - back, known.leaving - back)

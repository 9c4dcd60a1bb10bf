"""Marks of the places that `replace` has left, until a new sharing makes their anchors useless.

That may be long in coming: the command can be killed, or a backend be away. Meanwhile a command
from an old config would refill or use the old place, and two backends would be one member.
"""

import dataclasses
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import product

from keylessfs.errors import Error
from keylessfs.store.connection import Connection
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import LEASES, Kind
from keylessfs.store.secret import derive
from keylessfs.volume.history.commits import History
from keylessfs.volume.records import Shape
from keylessfs.volume.state import State
from keylessfs.volume.turns.notices import DEPARTURES, Names, Notices


def _digest(shape: Shape, member: int, url: str) -> int:
    """A new sharing records every place anew, so no mark that stays behind outlasts it."""
    return int.from_bytes(derive("place", shape.floors[member] + url.encode())[:7])


async def _listed(store: Store) -> Listing:
    calls = await store.roster.ask(store.roster.usable(), lambda conn: conn.list(LEASES, bool))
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
    try:
        for each, url in volume.shape.places.items():
            # If disks have traded places, the one that leaves is recorded for another member.
            if (each == member or url == old.url) and url not in staying:
                digests = _digest(volume.shape, each, url), _digest(volume.shape, each, new.url)
                sent = await notices.mark(volume.store.new_id(Kind.LEASE, *digests), layout)
                marks.objects |= sent.objects
                if len(sent.answered) < layout.threshold:
                    raise volume.roster.shortfall(layout, sent.answered, {})
        yield
    except Error:
        await notices.remove(marks)
        raise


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


async def heed(store: Store, history: History, listed: Names | None = None) -> None:
    """A place that has left may still have its anchor, and must count in no quorum.

    A writer has `listed` the folder since storing its lease. So either it sees the mark, or the
    `replace` that stores one sees its lease.
    """
    roster, shape = store.roster, history.commits[-1].shape
    if listed is not None:
        moves = _moves(Notices(store, DEPARTURES).among(listed))
    elif history.doubts or any(conn.url in shape.former for conn in roster.conns):
        moves = _moves(await _listed(store))
    else:
        moves = set()
    roster.leave_out(departed := _departed(moves, shape) if moves else set())
    # A member that has gone back to a place leaves marks both ways.
    one_way = {(old, new) for old, new in moves if (new, old) not in moves}
    roster.leaving = _departed(one_way, shape) if one_way else set()
    if any(conn.url in departed for conn in roster.conns):
        # Its successor, which this config lacks, may hold what seems to be lost.
        history.doubts = [dataclasses.replace(x, hopeless=False) for x in history.doubts]


async def remove(volume: State, filled: str | None = None) -> None:
    """All marks, after a new sharing. Or those of one place, which is a member's again."""
    listed, shape = await _listed(volume.store), volume.shape
    void = {_digest(shape, member, url) for member, url in shape.places.items() if url == filled}
    spent = {x: held for x, held in listed.objects.items() if filled is None or x.epoch in void}
    await Notices(volume.store, DEPARTURES).remove(Listing(listed.answered, spent))
    volume.roster.leaving = set() if filled is None else volume.roster.leaving - {filled}

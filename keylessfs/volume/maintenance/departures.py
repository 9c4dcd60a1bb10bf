"""Marks of the places that `replace` has left, until a new sharing makes their anchors useless.

That may be long in coming: the command can be killed, or a backend be away. Meanwhile a command
from an old config would refill or use the old place, and two backends would be one member.

A member's marks are counted, and its last one says where it belongs. So none has to be deleted in
time, and one that a backend shows again does no harm.
"""

from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import NamedTuple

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

_SUBJECT_BITS, _COUNT_BITS, _PLACE_BITS = 23, 40, 31
_LAST_COUNT = (1 << _COUNT_BITS) - 1


class _Move(NamedTuple):
    ordinal: int
    origin: int
    successor: int


def _place(url: str) -> int:
    return int.from_bytes(derive("place", url.encode())[:4]) >> 1


def _subject(generation: bytes, member: int) -> int:
    """A new sharing records every place anew, so no mark that stays behind outlasts it."""
    return (int.from_bytes(derive("members", generation)[:3]) + member) % (1 << _SUBJECT_BITS)


def _moves(marks: Listing, generation: bytes, member: int) -> list[_Move]:
    """In their order."""
    subject = _subject(generation, member) if marks.objects else None
    return sorted(
        _Move(mark.epoch & _LAST_COUNT, *divmod(mark.number, 1 << _PLACE_BITS))
        for mark in marks.objects
        if mark.epoch >> _COUNT_BITS == subject
    )


def _barred(moves: list[_Move], recorded: str, urls: Iterable[str]) -> set[str]:
    """Of these places, the ones that do not stand for the member."""
    left = {place for move in moves for place in move[1:]} - {moves[-1].successor}
    if _place(recorded) in left:
        # No commit has the move yet, and another machine may know the old place by any name.
        return {url for url in urls if _place(url) != moves[-1].successor}
    return {url for url in urls if _place(url) in left}


def _still_answers(conn: Connection) -> bool:
    """A place that a mark has made unusable can be asked all the same."""
    return conn.doubt == DEPARTED and not conn.fault


async def _listed(store: Store) -> Listing:
    roster = store.roster
    conns = [x for x in roster.conns if x.usable or _still_answers(x)]
    calls = await roster.ask(conns, lambda conn: conn.list(LEASES, bool))
    return Notices(store, DEPARTURES).among(calls.answers)


@asynccontextmanager
async def announcing(
    volume: State, old: Connection, places: Mapping[int, str], member: int
) -> AsyncIterator[None]:
    """The members are about to be at these places, since that one's successor is complete.

    The marks are taken back if the block fails.
    """
    store, roster, shape, layout = volume.store, volume.roster, volume.shape, volume.codec.layout
    await roster.ask([old], roster.probe)  # its path may mean another disk by now
    notices, earlier, marks = Notices(store, DEPARTURES), await _listed(store), Listing()
    try:
        for each, url in places.items():
            moves, recorded = _moves(earlier, shape.floors[each], each), shape.places[each]
            turns_back = each == member and moves and moves[-1].successor != _place(url)
            if url == recorded and not turns_back:
                continue
            # The backends with the last mark may be away, but a commit has followed that.
            ordinal = max([volume.chain[-1].number, *(move.ordinal + 1 for move in moves)])
            ordinal = min(ordinal, _LAST_COUNT)
            epoch = _subject(shape.floors[each], each) << _COUNT_BITS | ordinal
            number = _place(recorded) << _PLACE_BITS | _place(url)
            sent = await notices.mark(store.new_id(Kind.LEASE, epoch, number), layout)
            marks.objects |= sent.objects
            if len(sent.answered) + sum(map(_still_answers, roster.conns)) < layout.threshold:
                raise roster.shortfall(layout, sent.answered, {})
        yield
    except Error:
        await notices.remove(marks)
        raise
    roster.leave_out({x: urls - {places[x]} for x, urls in roster.membership.barred.items()})


async def is_successor(volume: State, member: int, url: str) -> bool:
    """Whether the member's last mark names this place."""
    moves = _moves(await _listed(volume.store), volume.shape.floors[member], member)
    return bool(moves) and moves[-1].successor == _place(url)


async def heed(store: Store, shape: Shape, listed: Names | None = None) -> bool:
    """A place that has left may still have its anchor, and must count in no quorum.

    A writer has `listed` the folder since storing its lease. So either it sees the mark, or the
    `replace` that stores one sees its lease. Gives whether there was news.
    """
    marks = await _listed(store) if listed is None else Notices(store, DEPARTURES).among(listed)
    urls, barred = [conn.url for conn in store.roster.conns], {}
    for member, generation in shape.floors.items():
        if moves := _moves(marks, generation, member):
            recorded = shape.places[member]
            barred[member] = _barred(moves, recorded, [*urls, recorded])
    return store.roster.leave_out(barred)


async def elsewhere(store: Store) -> list[Connection]:
    """For one who reads no commit: the backends whose members a mark puts at another URL."""
    marks = await _listed(store)
    return [
        conn
        for conn in store.roster.usable()
        for anchor in conn.anchors.values()
        if (moves := _moves(marks, anchor.generation, anchor.member))
        and moves[-1].successor != _place(conn.url)
    ]


async def remove(volume: State) -> None:
    """After a new sharing."""
    marks, writer = await _listed(volume.store), volume.writing()
    if marks.objects:
        await writer.lease.check(writer.layouts)  # or else some may be a later writer's
        await Notices(volume.store, DEPARTURES).remove(marks)
    volume.roster.leave_out({})

"""The rollback guard: a head must descend from the last commit that this machine has seen."""

import logging

from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.objects import Store
from keylessfs.volume.history.ancestry import Ancestry, DamagedAncestry, lineage_of
from keylessfs.volume.history.commits import History
from keylessfs.volume.history.forks import Outsiders, find_outsiders
from keylessfs.volume.history.local_state import LocalState
from keylessfs.volume.view import View

log = logging.getLogger(__name__)


async def descends_from_note(view: View, history: History, note: LocalState) -> bool:
    head, heard_all = history.head, view.store.roster.roll_call()
    try:
        return await Ancestry(view.catalog, head, history.commits[-1]).includes(*note.seen)
    except (Unreadable, Damaged) as error:
        log.warning("a rollback may go unnoticed, since the ancestry can't be read: %s", error)
        if not heard_all():
            note.hold()  # so that the next to open the volume looks again
        return (head.epoch, head.number) >= note.seen


def take_note(store: Store, history: History, note: LocalState) -> None:
    """Of a head that a write quorum holds. One on fewer may yet be passed over, and rightly.

    So may one beside a commit of a later epoch, since its writer may have been fenced by then.
    """
    if any(each.epoch > history.head.epoch for each in history.listing.objects):
        return
    listed = history.listing.objects.get(history.head, ())
    holders = [conn for conn in listed if conn.usable and conn not in history.lacking]
    if store.roster.quorate([history.codec.layout], holders):
        note.advance(history.head.epoch, history.head.number)


async def outsiders_of(view: View, history: History, note: LocalState) -> Outsiders:
    head, commit = history.head, history.commits[-1]
    layouts = [*history.trusted, *commit.shape.layouts]
    known, listing = lineage_of(head, commit).forks, history.listing

    async def outside(ancestry: Ancestry) -> Outsiders:
        return await find_outsiders(view.store, listing, ancestry, layouts, known, note.seen)

    try:
        return await outside(Ancestry(view.catalog, head, commit))
    except (Unreadable, Damaged) as error:
        log.warning("a fork may go unnoticed, since the ancestry can't be read: %s", error)
    # A fork's gc may be the very cause, and that side is then the one that is whole.
    first = min(x.number for x in [*history.ids, *listing.objects] if x.epoch == head.epoch)
    return await outside(DamagedAncestry(view.catalog, head, commit, first))

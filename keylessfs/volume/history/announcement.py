"""Take back the announcement of a layout whose backends have died before the reshape ended."""

import logging

from msgspec.structs import replace

from keylessfs.store.roster import Roster
from keylessfs.volume.history.commits import History

log = logging.getLogger(__name__)


def is_stranded(history: History, roster: Roster) -> bool:
    """Whether the head announces a layout in which nothing can be read, nor a member rebuilt."""
    *earlier, announced = history.layouts
    return bool(earlier) and len(roster.usable(announced.members)) < announced.threshold


def way_on(history: History, roster: Roster) -> str:
    cause = "A reshape is unfinished, and too few of its backends answer to go on with it."
    if unlisted := roster.unlisted(history.layouts[-1]):
        return f"{cause}{unlisted}\nAdd those, or copy the config of the machine that began it."
    return (
        f"{cause} Reconnect them. Only if they are lost for good, mount with --accept-rollback, "
        "which gives up the reshape and all that was written since it began."
    )


def may_withdraw(history: History, roster: Roster) -> bool:
    """A backend that the config lacks has not been asked, and may be perfectly well."""
    return is_stranded(history, roster) and not roster.unlisted(history.layouts[-1])


def withdraw(history: History, roster: Roster) -> None:
    """Make the head as if it had announced nothing. The next commit records that."""
    log.warning("the reshape is given up, with all that was written since it began")
    head = history.commits[-1]
    codings = head.shape.codings[:-1]
    members = {member for coding in codings for member in coding.layout.members}
    places = {member: url for member, url in head.shape.places.items() if member in members}
    shape = replace(head.shape, codings=codings, places=places)
    owed = {member: debt for member, debt in head.owed.items() if member in members}
    history.commits[-1], history.passed_over = replace(head, shape=shape, owed=owed), True
    roster.enrol(shape.layouts, shape.places, shape.floors)

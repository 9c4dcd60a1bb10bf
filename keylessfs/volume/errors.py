"""Why a volume refuses to open, to be written to or to be changed."""

from keylessfs.errors import Error
from keylessfs.store.errors import Unavailable, Unreadable
from keylessfs.volume.holder import Holder


class ReadOnly(Error):
    """The volume is not open for writing."""


class Stale(Error):
    """What a reader had open is no longer part of the volume."""


class NoSnapshot(Error):
    def __init__(self, name: str) -> None:
        super().__init__(f"there is no snapshot {name!r}. `keylessfs snapshot list` shows them.")


class Busy(Error):
    """Another writer holds the lease."""

    def __init__(self, holder: Holder | None, now: int) -> None:
        self.holder = holder
        who, wait = "a process whose lease can't be read", ""
        if holder:
            who = f"process {holder.pid} on {holder.host}"
            who += f", which has it mounted on {holder.mountpoint}" * bool(holder.mountpoint)
            wait = f" wait {max(1, (holder.until - now) // 60_000_000_000 + 1)} minutes or"
        super().__init__(
            f"the volume is open for writing by {who}.\n"
            f"Unmount it there, or mount with --read-only. If that machine is dead,{wait} "
            "mount with --steal."
        )


class NoTurn(Error):
    def __init__(self, holder: Holder | None, seconds: float) -> None:
        super().__init__(
            f"no turn to write came in {seconds:.0f} s, the last being with "
            f"{holder or 'another writer'}. `keylessfs status` shows who has it and who waits. "
            "Try again, or raise `patience` under [mount]."
        )


class Taken(Error):
    def __init__(self) -> None:
        super().__init__("another writer has the turn, or waits for it")


class Revoked(Error):
    def __init__(self, cause: str) -> None:
        super().__init__(f"what was uploaded can't be used, since {cause}. Run this again.")


class GiveWay(Error):
    def __init__(self) -> None:
        super().__init__("the work gave way to another writer. Run it again to go on.")
        self.done: object = None
        """What the work would have reported so far."""


class Fenced(Error):
    def __init__(self, *, turn: bool = False) -> None:
        super().__init__(
            "another writer has taken the turn over before the last changes were stored."
            if turn
            else "another writer has taken the volume over. Mount it again to go on."
        )


class RolledBack(Error):
    def __init__(self, seen: int, found: int) -> None:
        behind = f"is {found}" if found < seen else f"is {found}, which does not build on it"
        super().__init__(
            f"this machine has seen commit {seen}, but the newest on the backends {behind}.\n"
            "If some backends are missing, reconnect them. If all were restored from a backup "
            "on purpose, mount with --accept-rollback."
        )


class Forked(RolledBack):
    def __init__(self, seen: int) -> None:
        Error.__init__(
            self,
            f"the volume's history has forked: another writer went on without commit {seen}, "
            "which this machine has seen.\nNothing is lost. `keylessfs fsck --repair` goes on from "
            "that writer's state, and copies what only this side has to /lost+found.",
        )


class Downgrade(Error):
    """The backends ask for less secrecy than this machine or its config knows of."""


class StillKept(Error):
    """A backend keeps what is deleted from it."""


class ForkInTheWay(Error):
    def __init__(self, doing: str) -> None:
        super().__init__(
            f"{doing} would destroy a fork of the volume's history. Run `keylessfs fsck --repair`, "
            "which copies what only the fork has to /lost+found, and then run this again."
        )


class Unfolded(Unreadable):
    """A snapshot is only a root, so it can't hold the changes that a checkpoint carries."""

    def __init__(self) -> None:
        super().__init__(
            "recent changes fall into a part of the tree that can't be read, so no snapshot can "
            "hold them. Reconnect every backend, and run `keylessfs fsck`."
        )


class ForkMayBeHidden(Unavailable):
    def __init__(self) -> None:
        super().__init__(
            "backends that are away or fail may hold a fork, whose data must be kept. "
            "Reconnect, repair or replace them, and run this again."
        )


class MayBeElsewhere(Unavailable):
    def __init__(self, absent: list[str]) -> None:
        super().__init__(
            f"nothing was given up, since the missing shares may be on {', '.join(absent)}. "
            "Reconnect that, or `keylessfs replace` it if it is gone for good, and run this again."
        )

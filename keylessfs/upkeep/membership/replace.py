"""Rebuild one member at a new place, and make the old place's shares useless."""

from collections.abc import Callable

from keylessfs.progress import Progress, silent
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unavailable, Unreadable
from keylessfs.store.membership import NO_ANCHOR
from keylessfs.upkeep.membership import unproven
from keylessfs.volume.errors import ForkInTheWay, StillKept
from keylessfs.volume.volume import Volume

_ADVICE = "the old backend's shares still count until you run `keylessfs refresh`"


async def replace(
    volume: Volume,
    old: Connection,
    new: Connection,
    switch: Callable[[], None],
    progress: Progress = silent,
) -> int:
    """As `Maintenance.replace_member`, for whichever member `old` is."""
    async with volume.maintenance.exclusive():
        member = await unproven.to_be_replaced(volume, old, new)
        return await volume.maintenance.replace_member(member, old, new, switch, progress)


def is_disowned(old: Connection) -> bool:
    """After `replace`: whether the old backend is known to pass for a member no longer."""
    return old.doubt == NO_ANCHOR


async def retire(volume: Volume, url: str = "") -> list[str]:
    """The second half, which needs a writer. Gives notes, unless the old shares are now useless."""
    maintenance = volume.maintenance
    try:
        async with maintenance.exclusive():
            if volume.writable:
                await maintenance.record_place(url)
            if not volume.writable or len(volume.shape.codings) > 1:
                return [f"{_ADVICE}, once the volume is whole"]
            await maintenance.renew_sharing()
            notes = await maintenance.remains_of_old_sharing()
    except (Unavailable, Unreadable, ForkInTheWay) as error:
        return [f"{_ADVICE}: {error}"]
    except StillKept as error:
        return [f"the old backend's shares may still count, since {error}"]
    return (
        notes
        if volume.codec.traits.cipher
        else [*notes, f"this scheme has no cipher, so {_ADVICE}"]
    )

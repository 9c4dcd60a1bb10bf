"""Deal the volume secret anew, and make sure that the old sharing is gone."""

from collections.abc import Mapping

from msgspec.structs import replace

from keylessfs.backends import BackendError, Missing
from keylessfs.errors import Error
from keylessfs.store import anchor as anchors
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import table
from keylessfs.store.errors import Unavailable
from keylessfs.store.records import ANCHORS, COMMITS, FOLDERS, INBOX, ObjectId
from keylessfs.volume.errors import Fenced, ForkInTheWay, StillKept
from keylessfs.volume.maintenance import departures, old_versions
from keylessfs.volume.maintenance.healing import supply_commits
from keylessfs.volume.maintenance.sweep import list_commits
from keylessfs.volume.records import Coding, Shape
from keylessfs.volume.state import State


def next_generation(volume: State) -> bytes:
    writer = volume.writing()
    return anchors.generation(writer.lease.epoch, writer.fresh_number())


async def everyone(volume: State, members: tuple[int, ...], doing: str) -> dict[int, Connection]:
    """The backends of all these members, each of which must be well."""
    roster = volume.roster
    await roster.ask(roster.conns, roster.probe)
    if absent := [member for member in members if not roster.usable([member])]:
        rows = table([(conn, conn.state) for conn in roster.conns if not conn.usable])
        raise Unavailable(
            f"{doing} needs every backend, and lacks {', '.join(map(roster.label, absent))}{rows}\n"
            "Reconnect, repair or replace it, and run this again."
        )
    conns = {member: roster.holders[member] for member in members}
    if (outsiders := await volume.outsiders_now()).forks:
        raise ForkInTheWay(doing)
    outsiders.require_sure()
    return conns


async def deal(volume: State, coding: Coding, conns: Mapping[int, Connection]) -> None:
    """Store and verify a new generation of anchors on every member, beside the old."""
    writer = volume.writing()
    if writer.chain[-1].epoch != writer.lease.epoch:
        # Until then, an earlier writer's late commit may become the head, and name its anchors.
        await writer.checkpoint()
    dealt = anchors.deal(volume.store.secret, coding.layout, coding.generation)
    roster, members = volume.roster, {conn: member for member, conn in conns.items()}
    floors = volume.shape.floors
    in_use = {x.generation for x in (*volume.shape.codings, *writer.last.shape.codings)}
    own = anchors.generation(writer.lease.epoch, 0)

    async def deal_to(conn: Connection) -> None:
        member = members[conn]
        if member not in floors:
            await roster.admit(conn, member, coding.generation)
        elif conn.usable and conn.proves(member, floors[member]):
            # Each attempt that failed has left a generation behind.
            unused = [x for x in conn.anchors if floors[member] < x < own and x not in in_use]
            await conn.delete([anchors.name_of(generation) for generation in unused])
        await roster.put_anchor(conn, dealt[member])

    calls = await roster.ask(members, deal_to)
    if calls.failures:
        rows = table([(conn, str(error)) for conn, error in calls.failures.items()])
        raise Unavailable(
            f"the new anchors could not be stored{rows}\nMend that, and run this again."
        )


async def renew(volume: State) -> None:
    """New anchors and new commits for the one layout there is. Needs the upkeep lock."""
    writer = volume.writing()
    (coding,) = writer.shape.codings
    conns = await everyone(volume, coding.layout.members, "sharing the keys anew")
    coding = replace(coding, generation=next_generation(volume))
    await deal(volume, coding, conns)
    async with writer.lock:
        places = {member: conn.url for member, conn in conns.items()}
        writer.reshape(Shape((coding,), places), renamed=True)
        await writer.commit()
        first = writer.chain[0]
    await writer.checkpoint()
    await destroy_old(volume, first)


async def destroy_old(volume: State, first: ObjectId) -> None:
    """Delete earlier anchors, and commits before `first`. Fails while any member holds one."""
    (coding,) = volume.shape.codings
    conns = await everyone(volume, coding.layout.members, "deleting the old sharing")
    members, parse = {conn: member for member, conn in conns.items()}, volume.store.secret.parse

    # These requests may outlive a killed command, or sleep through a takeover. Anchors dealt
    # meanwhile may by then be the only ones.
    current, later = anchors.name_of(coding.generation), anchors.name_of(next_generation(volume))

    async def old_names(conn: Connection) -> list[str]:
        others = [*await conn.list(ANCHORS, lambda name: name < later)]
        if current not in others:  # its path may have come to mean another disk
            raise BackendError("lacks the new anchor")
        others.remove(current)
        commits = await conn.list(COMMITS, lambda name: (x := parse(name)) and x[0] in spent)
        return [*others, *commits]

    for member, conn in conns.items():
        await supply_commits(volume, member, conn)  # before it loses the commits that it has
    spent = await volume.writing().retention.spent(await list_commits(volume), first)

    async def destroy_on(conn: Connection) -> str | None:
        if not conn.proves(members[conn], coding.generation):
            return "lacks the new anchor"
        await conn.call(conn.backend.tidy, 1 << 20)
        await conn.delete(await old_names(conn))
        return "does not delete what it is told to" if await old_names(conn) else None

    calls = await volume.roster.ask(members, destroy_on)
    left = [(conn, str(why)) for conn, why in (calls.answers | calls.failures).items() if why]
    if left:
        raise Error(f"the old sharing is not gone yet{table(left)}\nMend that, and run this again.")
    await volume.roster.ask(members, volume.roster.probe)
    await departures.remove(volume)


async def remains(volume: State) -> list[str]:
    """After a new sharing, purge the old one's versions. Gives notes on what may still be there."""
    notes, roster = [], volume.roster
    strays = volume.writing().retention.lineage.strays
    if (await volume.outsiders_now()).epochs or (strays and not volume.codec.traits.cipher):
        notes.append(
            "shares of a commit that never arrived whole are kept for a week in case it does, and "
            "are still of the old sharing. `keylessfs gc --purge --force` deletes them now."
        )
    # Under a cipher, packs are no part of a sharing, unless an earlier layout had none.
    keys_only = volume.codec.traits.cipher and volume.codec.layout.id == 1
    folders = (ANCHORS, COMMITS, INBOX) if keys_only else FOLDERS
    # Healing must not put an object back between its listing as deleted and its purge.
    async with volume.upkeep:
        asked = roster.usable()
        kept, doubts = await purge_versions(volume, folders)
    for member in volume.codec.layout.members:
        if roster.holders.get(member) not in asked:
            notes.append(
                f"{roster.label(member)} went away, so any old versions on it remain. "
                "Run `keylessfs refresh` once it is back."
            )
    if kept:
        raise StillKept("\n".join(["the old sharing was deleted, but may still be kept", *kept]))
    return notes + doubts


async def purge_versions(
    volume: State, folders: tuple[str, ...] = FOLDERS
) -> tuple[list[str], list[str]]:
    """Needs the upkeep lock. Says which backends still keep deleted objects, and which might."""
    roster, asked = volume.roster, volume.roster.usable()
    purges = await roster.ask(asked, lambda conn: _purge(volume, conn, folders))
    calls = await roster.ask(asked, lambda conn: conn.call(conn.backend.keeps_deleted))
    kept = [f"{x.name}: old versions may remain: {error}" for x, error in purges.failures.items()]
    kept += [f"{x.name}: {text}" for x, texts in calls.answers.items() for text in texts]
    return kept, [
        f"can't tell whether {conn.name} keeps what is deleted from it: {error}"
        for conn, error in calls.failures.items()
    ]


async def _purge(volume: State, conn: Connection, folders: tuple[str, ...]) -> None:
    parse = volume.store.secret.parse
    await old_versions.purge(conn, folders, lambda x: x.startswith(f"{ANCHORS}/") or parse(x))


async def wipe(volume: State, conn: Connection) -> bool:
    """Delete all of this volume, and nothing else, from a backend that has left it.

    Gives False, and deletes nothing of a member's, if it turns out to be one under another address.
    """
    parse, epoch = volume.store.secret.parse, volume.writing().lease.epoch

    async def is_member() -> bool:
        await volume.roster.probe(conn)
        if max(conn.anchors, default=b"") >= anchors.generation(epoch + 1, 0):
            raise Fenced
        return any(coding.generation in conn.anchors for coding in volume.shape.codings)

    if await is_member():
        return False
    # The anchors first: without them, what is left can't pass for a member's.
    await conn.delete([anchor.name for anchor in conn.anchors.values()])
    for folder in FOLDERS:
        try:
            async for page in conn.pages(folder, parse):
                if await is_member():  # its path may have come to mean another disk
                    return False
                await conn.delete(
                    [name for name in page if (x := parse(name)) and x[0].epoch <= epoch]
                )
        except Missing:
            continue  # a folder that isn't there holds nothing
    if conn.backend.keeps_reserve:
        await conn.call(conn.backend.drop_reserve)
    await _purge(volume, conn, FOLDERS)
    return True

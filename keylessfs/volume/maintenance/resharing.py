"""Deal the volume secret anew, and make sure that the old sharing is gone."""

from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from keylessfs.backends import BackendError, Missing
from keylessfs.errors import Error
from keylessfs.store import anchor as anchors
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import table
from keylessfs.store.errors import Unavailable, Unreadable
from keylessfs.store.records import ANCHORS, COMMITS, FOLDERS, INBOX, ObjectId
from keylessfs.volume.errors import Fenced, ForkInTheWay, StillKept
from keylessfs.volume.maintenance import departures, old_versions
from keylessfs.volume.maintenance.healing import pay, supply_commits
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


async def _of_unseen_reshapes(volume: State, conns: Iterable[Connection]) -> set[bytes]:
    """The generations of a later layout, from writers of whom this history has no commit.

    A writer commits before it deals, so these are of a fork that is on its way. It may have deleted
    every pack of the present layout, and only these anchors vouch for its own.
    """
    found = [anchor for conn in conns for anchor in conn.anchors.values()]
    oldest = volume.shape.layouts[0].id  # an unfinished reshape here may have taken the same id
    unseen: set[bytes] = set()
    for generation in {x.generation for x in found if x.layout.id > oldest}:
        if not await volume.ancestry.includes(anchors.epoch_of(generation), 1):
            unseen.add(generation)
    return unseen


async def _require_no_unseen_reshape(volume: State, conns: Iterable[Connection]) -> None:
    if await _of_unseen_reshapes(volume, conns):
        raise Unavailable(
            "the backends hold the anchors of a reshape whose commits have not arrived. Let them "
            "finish syncing. If those commits will never come, run that reshape again here."
        )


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
    shown = {generation for conn in members for generation in conn.anchors}
    spent = shown - in_use - await _of_unseen_reshapes(volume, members)

    async def deal_to(conn: Connection) -> None:
        member = members[conn]
        if member not in floors:
            await roster.admit(conn, member, coding.generation)
        await roster.put_anchor(conn, dealt[member])

    async def tidy(conn: Connection) -> None:
        """So that attempts that fail or are killed don't pile up."""
        member = members[conn]
        if member not in floors or not (conn.usable and conn.proves(member, floors[member])):
            return
        # What looks like such an attempt may be a refresh whose commit is on its way, and that has
        # deleted all other anchors. So it goes only once every member has the new one.
        earlier = [x for x in conn.anchors if floors[member] < x < own and x in spent]
        unused = [coding.generation] if calls.failures else earlier
        await conn.delete([anchors.name_of(generation) for generation in unused])

    calls = await roster.ask(members, deal_to)
    await roster.ask(calls.answers, tidy)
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
    await _require_no_unseen_reshape(volume, conns.values())
    coding = replace(coding, generation=next_generation(volume))
    await deal(volume, coding, conns)
    async with writer.lock:
        places = {member: conn.url for member, conn in conns.items()}
        # The marks are about to go, so a place that a killed replace has left must be on record.
        barred, before = volume.roster.membership.barred, writer.shape
        if moved := {x: url for x, url in places.items() if before.places[x] in barred.get(x, ())}:
            writer.reshape(Shape(before.codings, before.places | moved))
        writer.reshape(Shape((coding,), places), renamed=True)
        await writer.commit()
        first = writer.chain[0]
    await writer.checkpoint()
    await outgrow(volume, first)
    await destroy_old(volume, first)


async def outgrow(volume: State, first: ObjectId) -> None:
    """Keep no commit before `first`, once every member holds a later one with all it reaches."""
    writer = volume.writing()
    retention, members = writer.retention, volume.codec.layout.members
    if not retention.keeps_before(first):
        return
    retention.may_be_whole()
    for member in members:
        await writer.debts.wait_for_uploads(member)
    await everyone(volume, members, "deleting the old sharing")
    for member in members:
        heard_all = volume.roster.roll_call()
        try:
            await pay(volume, member)
        except Unreadable:
            if not heard_all():  # or else it is past repair, and no reason to keep the old sharing
                raise
        except BackendError as error:
            raise Unavailable(
                f"the old sharing is kept, since {volume.roster.label(member)} is behind and can't "
                f"catch up: {error}. Mend that, and run this again."
            ) from None
    async with writer.lock:
        retention.let_go_before(first)
        await writer.commit(checkpoint=True)


async def destroy_old(volume: State, first: ObjectId, *, recoded: bool = False) -> None:
    """Delete earlier anchors, and commits before `first`. Fails while any member holds one.

    `recoded` says that every object has just been stored anew, so no other writer can delete one.
    """
    (coding,) = volume.shape.codings
    conns = await everyone(volume, coding.layout.members, "deleting the old sharing")
    shown = {conn: set(conn.stored or ()) for conn in conns.values()}
    if not recoded:
        await _require_no_unseen_reshape(volume, conns.values())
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
        # An anchor that has only just arrived is judged by the next run.
        names = await old_names(conn)
        await conn.delete([x for x in names if x in shown[conn] or not x.startswith(ANCHORS)])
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
    if conn.backend.keeps_reserve and not conn.foreign:
        await conn.call(conn.backend.drop_reserve)
    await _purge(volume, conn, FOLDERS)
    return True

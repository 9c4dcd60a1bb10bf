"""Examine every share of one object, and rewrite the bad ones from the good."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

from keylessfs.backends import BackendError, Bytes, Missing
from keylessfs.backends.base import Denied, Unreachable
from keylessfs.backends.wrappers.retry import Stalled
from keylessfs.schemes.base import DecodeError
from keylessfs.store.codec import Checked, Codec
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unreadable
from keylessfs.store.objects import Store
from keylessfs.store.records import ObjectRef


class Verdict(Enum):
    GOOD = "good"
    MISSING = "missing"
    CORRUPT = "corrupt"
    AWAY = "away"
    """The backend could not be asked."""


@dataclass(repr=False)
class Scrub:
    """What became of an object's shares, by share index."""

    codec: Codec
    ref: ObjectRef
    verdicts: dict[int, Verdict]
    shares: dict[int, Checked] = field(default_factory=dict)
    header: Callable[[int], bytes] = lambda _: b""
    """What stands before the chunks in each share."""

    def bad(self) -> list[int]:
        return [i for i, x in self.verdicts.items() if x in (Verdict.MISSING, Verdict.CORRUPT)]

    @property
    def margin(self) -> int:
        if self.shares:
            return self.codec.margin(self.shares)
        return sum(x is Verdict.GOOD for x in self.verdicts.values()) - self.codec.threshold


async def fetch_all(
    store: Store, codec: Codec, ref: ObjectRef, indices: Collection[int], *, quick: bool = False
) -> tuple[dict[int, Verdict], dict[int, Bytes]]:
    holders, names = store.holders(codec, ref.id), codec.names(ref.id)
    size = codec.share_size(ref.size)
    data: dict[int, Bytes] = {}

    async def length(conn: Connection) -> int:
        index = holders[conn]
        if quick:
            return await conn.size(names[index])
        data[index] = await conn.get(names[index], 0, size + 1)
        return len(data[index])

    async def judge(conn: Connection) -> Verdict:
        for _ in range(2):
            try:
                return Verdict.GOOD if await length(conn) == size else Verdict.CORRUPT
            except Missing:
                return Verdict.MISSING
            except BackendError as error:
                if conn.remote and isinstance(error, Unreachable | Stalled):
                    raise  # that is the line's doing, and says nothing of the share
                await store.roster.probe(conn)
                if isinstance(error, Denied):
                    return Verdict.AWAY  # the share may well be sound
        return Verdict.CORRUPT  # the backend is well, and this one share can't be read

    conns = [conn for conn, index in holders.items() if index in indices]
    calls = await store.roster.ask_enough(conns, judge, codec.threshold)
    verdicts = dict.fromkeys(indices, Verdict.AWAY)
    verdicts.update((holders[conn], verdict) for conn, verdict in calls.answers.items())
    return verdicts, data


def check_all(survey: Scrub, data: Mapping[int, Bytes]) -> Scrub:
    codec, ref = survey.codec, survey.ref
    stripes = codec.geometry(ref.size).stripes
    for index, share in data.items():
        survey.shares[index] = codec.check(ref, index, codec.rows(ref.size, share, stripes), 0)
        if not all(survey.shares[index].good):
            survey.verdicts[index] = Verdict.CORRUPT
    return survey


async def examine(
    store: Store, ref: ObjectRef, *, quick: bool = False, only: Collection[int] | None = None
) -> Scrub:
    """Read and check the shares; if `quick`, only ask for their sizes."""
    codec = store.codec_of(ref)
    indices = range(codec.shares) if only is None else only
    verdicts, data = await fetch_all(store, codec, ref, indices, quick=quick)
    survey = Scrub(codec, ref, verdicts)
    await store.host.compute(
        lambda: check_all(survey, data), 0 if quick else ref.size, codec.checking
    )
    found = list(survey.verdicts.values())
    if Verdict.CORRUPT in found or len(survey.bad()) > codec.shares - codec.threshold:
        store.quarantine.found_bad(ref)
    elif Verdict.MISSING in found:
        store.quarantine.recheck(ref)
    elif not quick and found.count(Verdict.GOOD) == codec.shares:
        store.quarantine.found_whole(ref)
    return survey


async def is_gone(store: Store, ref: ObjectRef) -> bool:
    """Whether so many backends say that they lack it that no absent one can make up for them."""
    codec = store.codec_of(ref)
    holders, names = store.holders(codec, ref.id), codec.names(ref.id)

    async def lacks(conn: Connection) -> bool:
        failures = conn.failures
        try:
            await conn.get(names[holders[conn]], 0, 1)
        except Missing:
            return conn.usable and conn.failures == failures  # or else it may be another disk
        return False

    calls = await store.roster.ask([conn for conn in holders if conn.usable], lacks)
    return sum(calls.answers.values()) > codec.shares - codec.threshold


async def rebuild(store: Store, survey: Scrub, wanted: Sequence[int]) -> dict[int, Bytes]:
    codec, ref = survey.codec, survey.ref
    if not survey.shares:
        raise Unreadable(f"no share of {ref} is within reach")
    try:
        made = await store.host.compute(
            lambda: codec.rebuild(ref, survey.shares, wanted), ref.size, codec.rebuilding
        )
    except DecodeError as error:
        raise Unreadable(f"{ref} can't be rebuilt: {error}") from None
    headers = {index: survey.header(index) for index in made}
    return {i: headers[i] + share if headers[i] else share for i, share in made.items()}


async def rebuild_cheaply(store: Store, ref: ObjectRef, wanted: Sequence[int]) -> dict[int, Bytes]:
    """Rebuild from the scheme's shortest repair list, and from all shares only if that fails."""
    codec = store.codec_of(ref)
    holders = store.holders(codec, ref.id)
    others = [i for conn, i in holders.items() if i not in wanted and conn.fault is None]
    cheap = [i for conn, i in holders.items() if i in others and not conn.read_last]
    others = cheap if len(cheap) >= codec.threshold else others
    try:
        sources = codec.scheme.repair_sources(wanted, others)
        return await rebuild(store, await examine(store, ref, only=sources), wanted)
    except (DecodeError, Unreadable):
        return await rebuild(store, await examine(store, ref), wanted)


async def rewrite(
    store: Store, survey: Scrub, may_write: Callable[[Connection], bool] = lambda conn: conn.usable
) -> list[int]:
    """Replace the bad shares, read them back, and say which are now good."""
    holders, names = store.holders(survey.codec, survey.ref.id), survey.codec.names(survey.ref.id)
    bad = survey.bad()
    conns = [conn for conn, index in holders.items() if index in bad and may_write(conn)]
    if not conns:
        return []
    shares = await rebuild(store, survey, [holders[conn] for conn in conns])
    members = survey.codec.members(survey.ref.id)

    async def put(conn: Connection) -> None:
        index = holders[conn]
        await conn.put_verified(members[index], names[index], shares[index])

    calls = await store.roster.ask(conns, put)
    return [holders[conn] for conn in conns if conn in calls.answers]

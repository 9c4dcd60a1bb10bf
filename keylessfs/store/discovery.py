"""From a list of backends, in any order, to the secret of the volume that they hold."""

from collections import defaultdict
from dataclasses import dataclass

import trio

from keylessfs.backends import BackendError, Missing, Witness
from keylessfs.errors import Error
from keylessfs.store import anchor as anchors
from keylessfs.store.anchor import Anchor, Envelope
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Damaged, TooNew, Unavailable
from keylessfs.store.fanout import Fanout
from keylessfs.store.membership import BAD_ANCHOR, FOREIGN, NO_ANCHOR
from keylessfs.store.records import ANCHORS
from keylessfs.store.secret import Secret

_MOST_ANCHORS = 1000
_AT_ONCE = 16
_GRACE = 2.0  # a first request has to wake a disk, or shake hands
_DENIED = (
    "A backend that denies permission may well be sound. Give this user access to it, "
    "or run the command as its owner."
)


@dataclass(frozen=True)
class Found:
    """What one backend has in its anchor folder."""

    stored: dict[str, bytes]
    envelopes: tuple[Envelope, ...]
    claims: tuple[Anchor, ...]
    too_new: TooNew | None


async def _fetch_anchors(conn: Connection) -> dict[str, bytes]:
    """All of them: each refresh that fails leaves one more, and any may be the one in use."""
    seen, stored, failures = 0, dict[str, bytes](), list[BackendError]()

    def few(_: str) -> bool:
        nonlocal seen
        seen += 1
        return seen <= _MOST_ANCHORS

    try:
        names = sorted(await conn.list(ANCHORS, few))
    except Missing:
        return {}

    async def fetch() -> None:
        while names and not failures:
            name = names.pop()
            try:
                stored[name] = bytes(await conn.get(name, 0, Witness.LENGTH))
            except Missing:
                continue  # it was deleted since the listing
            except BackendError as error:
                failures.append(error)

    async with trio.open_nursery() as nursery:
        for _ in range(min(len(names), _AT_ONCE)):
            nursery.start_soon(fetch)
    if failures:
        raise failures[0]
    return stored


async def find_anchors(conn: Connection) -> Found:
    stored = await _fetch_anchors(conn)
    envelopes, claims, too_new = [], [], None
    for name in sorted(stored, reverse=True):
        try:
            envelopes.append(Envelope.unwrap(stored[name]))
            claim = envelopes[-1].read()
        except TooNew as error:
            too_new = error
        except Damaged:
            continue  # shows as a name with no claim
        else:
            if claim.name == name:
                claims.append(claim)
    return Found(stored, tuple(envelopes), tuple(claims), too_new)


def record(conn: Connection, found: Found, secret: Secret) -> None:
    """Keep on the link what it showed. Which member that makes it is for `Membership` to say."""
    conn.anchors, conn.stored, conn.foreign = {}, found.stored, True
    proven = [each.read() for each in found.envelopes if each.proves(secret)]
    conn.anchors = {anchor.generation: anchor for anchor in proven if anchor in found.claims}
    others = [claim.volume for claim in found.claims if claim.volume != secret.volume_id]
    conn.foreign = not conn.anchors and bool(others or found.too_new)


def table(rows: list[tuple[Connection, str]]) -> str:
    width = max((len(conn.name) for conn, _ in rows), default=0)
    return "".join(
        f"\n  {conn.name:{width}}  {text if conn.url in text else f'{conn.url}: {text}'}"
        for conn, text in rows
    )


class _Search:
    def __init__(
        self, nursery: trio.Nursery, conns: list[Connection], volume: bytes | None
    ) -> None:
        self.conns = conns
        self.volume = volume
        self.calls = Fanout(nursery, find_anchors)

    def volumes(self) -> dict[bytes, list[Connection]]:
        holders = defaultdict(list)
        for conn in self.conns:
            if found := self.calls.answers.get(conn):
                for volume in sorted({claim.volume for claim in found.claims}):
                    holders[volume].append(conn)
        return holders

    def claims(self, volume: bytes) -> list[Anchor]:
        found = self.calls.answers.values()
        return [claim for each in found for claim in each.claims if claim.volume == volume]

    def secret(self) -> Secret | None:
        for volume in [self.volume] if self.volume else self.volumes():
            secret = anchors.recover(self.claims(volume), volume)
            if secret and (self.volume or 2 * self._provers(secret) > len(self.conns)):
                return secret
        return None

    def _provers(self, secret: Secret) -> int:
        found = self.calls.answers.values()
        return sum(any(envelope.proves(secret) for envelope in each.envelopes) for each in found)

    def mixed(self) -> Error:
        rows = [(x, f"volume {v.hex()}") for v, conns in self.volumes().items() for x in conns]
        return Error(
            f"these backends belong to different volumes{table(rows)}\n"
            "Remove the strangers from the config, or set `id` under [volume] to the one you mean."
        )

    def failure(self) -> Error:
        for found in self.calls.answers.values():
            if found.too_new and not found.claims:
                return found.too_new
        volumes = self.volumes()
        volume = self.volume or next(iter(volumes), b"")
        holders = volumes.get(volume, [])
        rows = table([(x, x.state) for x in self.conns if x not in holders])
        failed = [conn for conn in self.conns if conn.fault]
        denied = _DENIED if failed and all(conn.denial for conn in failed) else None
        if not holders:
            what = f"volume {volume.hex()}" if volume else "a volume"
            if denied or (failed and volume):
                return Unavailable(
                    f"none of the {len(self.conns)} backends shows {what}{rows}\n"
                    + (denied or "Check the config, or reconnect the backends.")
                )
            return Unavailable(
                f"none of the {len(self.conns)} backends holds {what}{rows}\n"
                "Check the config, reconnect the backends, or make a volume with `keylessfs init`."
            )
        claims = self.claims(volume)
        if anchors.recover(claims, volume):
            return Unavailable(
                f"only {len(holders)} of the {len(self.conns)} listed backends prove the volume, "
                f"and without an id that takes a majority{rows}\n"
                f'If these are yours, set id = "{volume.hex()}" under [volume].'
            )
        newest = max(claims, key=lambda claim: claim.generation)
        have = len({claim.member for claim in claims if claim.generation == newest.generation})
        for conn in holders:
            if all(c.generation != newest.generation for c in self.calls.answers[conn].claims):
                rows += table([(conn, "holds only a sharing that has been replaced")])
        layout = newest.layout
        reconnect = (
            f"Reconnect {max(layout.threshold - have, 1)} more, or add "
            "the missing ones to the config, and try again."
        )
        return Unavailable(
            f"{have} of {len(layout.members)} backends answer, and {layout.threshold} are needed"
            f"{rows}\n{denied or reconnect}"
        )

    def trouble(self, conn: Connection) -> str | None:
        """What can be said of a backend that answered, without the secret."""
        found = self.calls.answers[conn]
        if not found.claims:
            return BAD_ANCHOR if found.stored else NO_ANCHOR
        claimed = found.claims[0].volume
        return f"{FOREIGN}, {claimed.hex()}" if self.volume not in (None, claimed) else None


async def discover(nursery: trio.Nursery, conns: list[Connection], volume: bytes | None) -> Secret:
    """Recover the secret and record what the links showed. The rest are left to probes."""
    search = _Search(nursery, conns, volume)
    await search.calls.gather(conns, lambda: search.secret() is not None, _GRACE)
    for conn in search.calls.answers:
        conn.doubt = search.trouble(conn)
    if volume is None and len(search.volumes()) > 1:
        raise search.mixed()
    secret = search.secret()
    if secret is None:
        raise search.failure()
    for conn, found in search.calls.answers.items():
        record(conn, found, secret)
    return secret

"""Objects that are found by listing, and so must say for themselves how to decode them.

Each share of a parcel starts with a header that holds the layout and a Shamir share of the
parcel's keys. Commits are parcels, which is why there is no key to keep.
"""

from collections import Counter
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from hmac import compare_digest

import msgspec
from blake3 import blake3

from keylessfs.backends import Bytes, Missing
from keylessfs.schemes import shamir
from keylessfs.schemes.base import KEY_SIZE, DecodeError
from keylessfs.store.codec import TAG_SIZE, Codec
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.objects import Store
from keylessfs.store.records import Layout, ObjectId, ObjectRef, decode, encode
from keylessfs.store.roster import Roster
from keylessfs.store.scrub import Scrub, Verdict, check_all
from keylessfs.store.secret import Secret, pack_id

_FIRST_READ = 256 << 10
_LENGTH = 4


class Header(msgspec.Struct, frozen=True, array_like=True):
    layout: Layout
    size: int
    chunks: int
    """How many bytes follow the header."""
    key_share: bytes


@dataclass
class Listing:
    """Who holds which share of which object, in one folder."""

    answered: list[Connection] = field(default_factory=list)
    objects: dict[ObjectId, dict[Connection, int]] = field(default_factory=dict)

    @classmethod
    def of(cls, secret: Secret, names: Mapping[Connection, Iterable[str]]) -> "Listing":
        listing = cls(sorted(names, key=lambda conn: conn.name))
        for conn in listing.answered:
            for object_id, index in filter(None, map(secret.parse, names[conn])):
                held = listing.objects.setdefault(object_id, {})
                # A stray copy of another member's share must not hide the backend's own.
                if conn not in held or _may_be_its_own(conn, object_id, index):
                    held[conn] = index
        return listing


def _may_be_its_own(conn: Connection, object_id: ObjectId, index: int) -> bool:
    places = [(x.index, len(x.layout.members)) for x in conn.anchors.values()]
    return any(index == (at - object_id.nonce[0]) % count for at, count in places)


async def list_folder(roster: Roster, folder: str, needed: int) -> Listing:
    """List wherever shares may be, and wait for `needed` proven backends at least."""
    calls = await roster.ask_enough(
        [conn for conn in roster.conns if not conn.foreign],
        lambda conn: conn.list(folder, roster.secret.parse),
        roster.threshold,
        lambda answers: sum(conn.usable for conn in answers) >= needed,
    )
    return Listing.of(roster.secret, calls.answers)


def _header_tag(secret: Secret, object_id: ObjectId, index: int, body: Bytes) -> bytes:
    context = b"header" + pack_id(object_id) + bytes([index])
    return blake3(context + body, key=secret.tag_key).digest(TAG_SIZE)


def _frame(codec: Codec, ref: ObjectRef, index: int, key_share: bytes) -> bytes:
    body = encode(Header(codec.layout, ref.size, codec.share_size(ref.size), key_share))
    return len(body).to_bytes(_LENGTH) + body + _header_tag(codec.secret, ref.id, index, body)


def split_share(
    secret: Secret, object_id: ObjectId, index: int, share: Bytes
) -> tuple[Header, int]:
    """A share's header, checked, and where its chunks start."""
    end = _LENGTH + int.from_bytes(share[:_LENGTH])
    body, tag = share[_LENGTH:end], bytes(share[end : end + TAG_SIZE])
    if not compare_digest(_header_tag(secret, object_id, index, body), tag):
        raise Damaged("a share's header is damaged")
    return decode(body, Header), end + TAG_SIZE


async def put_parcel(store: Store, codec: Codec, object_id: ObjectId, content: Bytes) -> set[int]:
    return await store.put(codec, object_id, await encode_parcel(store, codec, object_id, content))


async def encode_parcel(
    store: Store, codec: Codec, object_id: ObjectId, content: Bytes
) -> list[bytes]:
    payload = len(content).to_bytes(_LENGTH) + content
    ref = store.new_ref(codec, object_id, len(payload))
    keys = ref.key + codec.shared_key
    key_shares = shamir.split(keys, codec.shares, codec.threshold) if keys else [b""] * codec.shares
    chunks = await store.encode(codec, ref, payload)
    return [_frame(codec, ref, i, key_shares[i]) + chunks[i] for i in range(codec.shares)]


@dataclass(repr=False)
class Parcel:
    """A parcel's shares, as far as they could be fetched."""

    id: ObjectId
    verdicts: dict[Connection, Verdict]
    layout: Layout | None = None
    survey: Scrub | None = None
    """Present if enough headers are whole."""
    distrusted: bool = False
    """Whether its headers name only layouts that were not allowed."""
    vanished: bool = False
    """Whether a listed share was not there, as when its path has come to mean another disk."""

    def content(self) -> bytes:
        survey = self.survey
        if survey is None or survey.margin < 0:
            raise Unreadable(
                f"{self.id.kind.name.lower()} {self.id.number} has too few good shares"
            )
        try:
            payload = survey.codec.decode(survey.ref, survey.shares, 0)
        except DecodeError as error:
            raise Damaged(f"{survey.ref} does not decode though its tags are right") from error
        return bytes(payload[_LENGTH : _LENGTH + int.from_bytes(payload[:_LENGTH])])


async def get_parcel(
    store: Store,
    object_id: ObjectId,
    listing: Listing,
    *,
    thorough: bool = False,
    layouts: Container[Layout] | None = None,
) -> Parcel:
    """Fetch a listed parcel. Unless `thorough`, a backend that isn't needed isn't waited for.

    Given `layouts`, a share whose header names any other is taken for corrupt.
    """
    holders = listing.objects.get(object_id, {})

    async def fetch(conn: Connection) -> tuple[Header, Bytes, bool] | None:
        index = holders[conn]
        name = store.secret.names(object_id, index + 1)[index]
        share = await conn.get(name, 0, _FIRST_READ)
        try:
            header, start = split_share(store.secret, object_id, index, share)
        except Damaged:
            return None
        if len(share) == _FIRST_READ <= start + header.chunks:
            share = await conn.get(name, 0, start + header.chunks + 1)
        chunks = bytes(share[start:])
        return header, chunks, len(chunks) == header.chunks

    def assemble(answers: Mapping[Connection, tuple[Header, Bytes, bool] | None]) -> Parcel:
        parcel = Parcel(object_id, dict.fromkeys(answers, Verdict.CORRUPT))
        whole = {conn: answer for conn, answer in answers.items() if answer}
        named = Counter((header.layout, header.size) for header, _, _ in whole.values())
        agreed = [x for x, _ in named.most_common() if layouts is None or x[0] in layouts][:1]
        parcel.distrusted = bool(named) and not agreed
        whole = {x: each for x, each in whole.items() if (each[0].layout, each[0].size) in agreed}
        parcel.verdicts.update((x, Verdict.GOOD) for x, (_, _, exact) in whole.items() if exact)
        headers = {holders[conn]: header for conn, (header, _, _) in whole.items()}
        if headers:
            parcel.layout = next(iter(headers.values())).layout
            if len(headers) >= parcel.layout.threshold:
                parcel.survey = _survey(store, object_id, headers)
                check_all(parcel.survey, {holders[x]: data for x, (_, data, _) in whole.items()})
        return parcel

    assembled: dict[int, Parcel] = {}

    def so_far(answers: Mapping[Connection, tuple[Header, Bytes, bool] | None]) -> Parcel:
        if len(answers) not in assembled:
            assembled.clear()
            assembled[len(answers)] = assemble(answers)
        return assembled[len(answers)]

    def readable(answers: Mapping[Connection, tuple[Header, Bytes, bool] | None]) -> bool:
        survey = None if thorough else so_far(answers).survey
        return survey is not None and survey.margin >= 0

    roster = store.roster
    calls = await roster.ask(holders, fetch, readable)
    if len(calls.answers) < roster.threshold and any(conn.away for conn in holders):
        calls = await roster.ask_enough(holders, fetch, roster.threshold, readable)
    parcel = so_far(calls.answers)
    parcel.vanished = any(isinstance(error, Missing) for error in calls.failures.values())
    for conn in listing.answered:
        if conn not in holders or isinstance(calls.failures.get(conn), Missing):
            parcel.verdicts[conn] = Verdict.MISSING
    if survey := parcel.survey:
        for conn, index in store.holders(survey.codec, object_id).items():
            verdict = parcel.verdicts.get(conn, Verdict.AWAY)
            if verdict is Verdict.GOOD and holders[conn] != index:
                verdict = Verdict.MISSING
            if survey.verdicts[index] is not Verdict.CORRUPT:
                survey.verdicts[index] = verdict
            parcel.verdicts[conn] = survey.verdicts[index]
    return parcel


def _survey(store: Store, object_id: ObjectId, headers: Mapping[int, Header]) -> Scrub:
    header = next(iter(headers.values()))
    points = {i: each.key_share for i, each in list(headers.items())[: header.layout.threshold]}
    keys = shamir.combine(points) if header.key_share else b""
    plain = store.codec(header.layout)
    shared_key = keys[plain.key_size :][:KEY_SIZE]
    codec = store.codec(header.layout, shared_key)
    ref = ObjectRef(object_id, header.layout.id, header.size, keys[: plain.key_size])
    return Scrub(
        codec,
        ref,
        dict.fromkeys(range(codec.shares), Verdict.AWAY),
        header=lambda i: _frame(codec, ref, i, shamir.extend(points, i) if keys else b""),
    )

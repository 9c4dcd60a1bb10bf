"""The anchor: the one object that a backend holds in the clear, with its share of the secret."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from hmac import compare_digest

import msgspec
from blake3 import blake3

from keylessfs.schemes import shamir
from keylessfs.store import password_hash
from keylessfs.store.errors import Damaged, TooNew
from keylessfs.store.records import ANCHORS, Layout, decode, encode
from keylessfs.store.secret import SECRET_SIZE, Secret, derive

FORMAT = 1
FEATURES = frozenset({password_hash.FEATURE})
_MAGIC = b"keylessfs\n"
_TAG, _CHECKSUM = 32, 16


class _Version(msgspec.Struct):
    format: int
    features: tuple[str, ...]


class Anchor(msgspec.Struct, frozen=True):
    format: int
    features: tuple[str, ...]
    volume: bytes
    generation: bytes
    layout: Layout
    digests: tuple[bytes, ...]
    """Of every member's share, so that a forged one is told without trying subsets."""
    member: int
    share: bytes

    def __repr__(self) -> str:
        return f"<anchor of member {self.member}>"

    @property
    def index(self) -> int:
        return self.layout.members.index(self.member)

    @property
    def name(self) -> str:
        return name_of(self.generation)

    def stored(self, secret: Secret) -> bytes:
        body = _MAGIC + encode(self)
        tagged = body + blake3(body, key=secret.anchor_key).digest()
        return tagged + blake3(tagged).digest(_CHECKSUM)


@dataclass(frozen=True, repr=False)
class Envelope:
    """An anchor as read: whole, but of unproven origin. Its frame is the same in every format."""

    body: bytes
    tag: bytes

    @classmethod
    def unwrap(cls, stored: bytes) -> "Envelope":
        # The checksum needs no secret, so decay is never mistaken for another volume.
        tagged = stored[:-_CHECKSUM]
        if not tagged.startswith(_MAGIC) or blake3(tagged).digest(_CHECKSUM) != stored[-_CHECKSUM:]:
            raise Damaged("an anchor is damaged")
        return cls(tagged[:-_TAG], tagged[-_TAG:])

    def proves(self, secret: Secret) -> bool:
        return compare_digest(blake3(self.body, key=secret.anchor_key).digest(), self.tag)

    def read(self) -> Anchor:
        fields = self.body[len(_MAGIC) :]
        version = decode(fields, _Version)
        unknown = sorted(set(version.features) - FEATURES)
        if version.format != FORMAT or unknown:
            needs = f"feature {unknown[0]!r:.40}" if unknown else f"format {version.format}"
            raise TooNew(
                f"this volume uses {needs}, which this version does not know. "
                "Nothing was changed. Upgrade keylessfs to open it."
            )
        anchor = decode(fields, Anchor)
        members = anchor.layout.members
        if not (
            anchor.member in members
            and 1 <= anchor.layout.threshold <= len(members) == len(anchor.digests) <= 255
            and len(anchor.share) == SECRET_SIZE
            and anchor.digests[anchor.index] == _digest(anchor.share)
        ):
            raise Damaged("an anchor contradicts itself")
        return anchor


def _digest(share: bytes) -> bytes:
    return derive("anchor share", share)[:16]


def generation(epoch: int, number: int) -> bytes:
    return epoch.to_bytes(8) + number.to_bytes(8)


def epoch_of(generation: bytes) -> int:
    return int.from_bytes(generation[:8])


def name_of(generation: bytes) -> str:
    return f"{ANCHORS}/{generation.hex()}"


def deal(secret: Secret, layout: Layout, generation: bytes) -> dict[int, Anchor]:
    """A fresh sharing of the secret: one anchor for each member."""
    shares = shamir.split(secret.value, len(layout.members), layout.threshold)
    digests = tuple(map(_digest, shares))
    volume, features = secret.volume_id, (password_hash.FEATURE,) if layout.key_salt else ()
    return {
        member: Anchor(FORMAT, features, volume, generation, layout, digests, member, share)
        for member, share in zip(layout.members, shares, strict=True)
    }


def _points(anchors: Iterable[Anchor]) -> Mapping[int, bytes] | None:
    by_index = {anchor.index: anchor for anchor in anchors}
    if not by_index or len(by_index) < next(iter(by_index.values())).layout.threshold:
        return None
    return {index: anchor.share for index, anchor in by_index.items()}


def recover(anchors: Iterable[Anchor], volume: bytes) -> Secret | None:
    """The secret of that volume, if any one sharing has enough anchors here."""
    sharings = defaultdict(list)
    for anchor in anchors:
        sharings[anchor.generation, anchor.layout, anchor.digests].append(anchor)
    for sharing in sharings.values():
        if points := _points(sharing):
            secret = Secret(shamir.combine(points))
            if secret.volume_id == volume:
                return secret
    return None


def rebuild(sharing: list[Anchor], member: int) -> Anchor | None:
    """A member's anchor from proven ones of the same generation, if they are enough."""
    points = _points(sharing)
    if points is None:
        return None
    share = shamir.extend(points, sharing[0].layout.members.index(member))
    return msgspec.structs.replace(sharing[0], member=member, share=share)

"""The schemes and shapes that a volume may have."""

from typing import NamedTuple

from keylessfs import schemes
from keylessfs.store.codec import UserKeys
from keylessfs.volume.settings import Declared

SHAPES = [(2, 2), (3, 2), (3, 2), (3, 2), (3, 2), (4, 2), (4, 3), (5, 3), (5, 3), (5, 2)]
KEY = bytes(range(128, 160))


class Coding(NamedTuple):
    scheme: str
    count: int
    threshold: int
    options: tuple = ()
    has_key_file: bool = False

    @property
    def shape(self):
        return self.count, self.threshold

    @property
    def terms(self):
        return self.scheme, self.count, self.threshold, self.has_key_file

    @property
    def keys(self):
        return UserKeys(KEY if self.has_key_file else None)

    @property
    def declared(self):
        return Declared(self.scheme, self.threshold, dict(self.options))

    def create(self):
        return schemes.create(self.scheme, *self.shape, dict(self.options), self.keys.key)


_WITH_INBOX = Coding("safe", 2, 2, (("noise", "t"),), has_key_file=True)
_FIXED = [
    Coding("binary", 7, 5, (("code", "8,4,4"),)),
    Coding("vandermonde", 2, 2),
    Coding("vandermonde", 3, 3),
    Coding("safe", 2, 2),
    _WITH_INBOX,
]


def draw(pick, theme):
    """The slow schemes are rare."""
    if theme == "inbox":
        return _WITH_INBOX
    if theme == "impostors":
        # One to lie and one to be away.
        return Coding("compact", *pick.choice([(4, 2), (5, 3), (5, 3)]))
    if pick.random() < 0.03:
        return pick.choice(_FIXED)
    (scheme,) = pick.choices(["compact", "perfect", "sec", "svd"], [68, 20, 10, 2])
    has_key_file = scheme in ("sec", "svd") and pick.random() < 0.6
    return Coding(scheme, *pick.choice(SHAPES), has_key_file=has_key_file)
